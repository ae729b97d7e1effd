"""The normal distribution of a field θ and the coefficients β, given normal readings of them.

    −2 log p = e' B e + Σ r' D r + (β − b)' P (β − b) + a constant

e is the field's innovations, each r is an instrument's locations less its readings, and D is their
precisions. Perturb all three residuals by their own noise, and the mode is an exact draw. It is
found by conjugate gradients, as a change from the present values.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from rainfield.errors import RainfieldError
from rainfield.numerics.innovations import Innovations

_TOLERANCE = 1e-4
"""For the norm of the whole preconditioned residual, whose unit is about one conditional sd."""
_MOST_ITERATIONS = 5000


class View(NamedTuple):
    """An instrument, whose locations change by A δθ + C δβ."""

    read: Callable[[np.ndarray], np.ndarray]
    """A times a field."""
    spread: Callable[[np.ndarray, np.ndarray], None]
    """Adds A' times its first argument to its second."""
    design: np.ndarray
    """C, (reading or 1, coefficient)."""
    precision: np.ndarray


class Residuals(NamedTuple):
    """Each in units of its own sd."""

    modes: np.ndarray
    """The innovations' coefficients."""
    readings: Sequence[np.ndarray]
    coefficients: np.ndarray


class Conditional:
    """`design` (cell or 1, coefficient) is what β adds to the field's level.

    The first view is the radar, which reads most cells.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        prior: Innovations,
        design: np.ndarray,
        prior_sd: np.ndarray,
        views: Sequence[View],
    ) -> None:
        self.shape = shape
        self.prior = prior
        self.design = design
        self.prior_sd = prior_sd
        self.views = views
        self._root_spectrum = np.sqrt(prior.spectrum)
        self._root_precisions = [np.sqrt(view.precision) for view in views]

        # The preconditioner takes the radar to read all cells equally well, and drops what joins
        # one scan to the next and the field to the coefficients.
        radar = views[0]
        radar_precision = np.mean(radar.read(np.ones(shape)) ** 2 * radar.precision)
        radar_precision *= radar.precision.size / np.prod(shape)
        self._mode_sd = (prior.spectrum * (1 + prior.persistence**2) + radar_precision) ** -0.5
        self._root = cholesky(self._coefficients_precision(), lower=True)

    def standardised(
        self, field: np.ndarray, level: np.ndarray, errors: Sequence[np.ndarray], off: np.ndarray
    ) -> Residuals:
        """From the field and its level, the locations less the readings, and β − b."""
        modes = self._root_spectrum * self.prior.to_modes(self.prior.of(field, level))
        readings = [root * error for root, error in zip(self._root_precisions, errors, strict=True)]
        return Residuals(modes, readings, off / self.prior_sd)

    def change(
        self, now: Residuals, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """From the values with these residuals to a new draw: δθ, δβ, and the iterations taken."""

        def to_noise(residual: np.ndarray) -> np.ndarray:
            return rng.standard_normal(residual.shape) - residual

        readings = [to_noise(residual) for residual in now.readings]
        target = self._transposed(
            Residuals(to_noise(now.modes), readings, to_noise(now.coefficients))
        )
        iterations = 0

        def times(vector: np.ndarray) -> np.ndarray:
            nonlocal iterations
            iterations += 1
            return self._transposed(self._effect(*self._unscaled(vector)))

        failed = not np.isfinite(target).all()
        if not failed:
            matrix = LinearOperator((target.size, target.size), times, dtype=float)
            solution, failed = cg(matrix, target, rtol=0, atol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
        if failed:
            raise RainfieldError(
                "The field could not be drawn, because its precision or the readings' is too "
                "extreme. Give those tighter priors, or use the sampler nuts."
            )
        return *self._unscaled(solution), iterations

    def _unscaled(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """δθ and δβ, from the coordinates in which the preconditioner is the identity."""
        modes, rest = np.split(vector, [self._mode_sd.size])
        field = self.prior.from_modes(self._mode_sd * modes.reshape(self._mode_sd.shape))
        return field, solve_triangular(self._root, rest, trans="T", lower=True)

    def _effect(self, field: np.ndarray, coefficients: np.ndarray) -> Residuals:
        """What δθ and δβ add to the residuals."""
        errors = [view.read(field) + view.design @ coefficients for view in self.views]
        return self.standardised(field, self._level(coefficients), errors, coefficients)

    def _transposed(self, weights: Residuals) -> np.ndarray:
        """The transpose of `_unscaled` followed by `_effect`."""
        innovations = self.prior.from_modes(self._root_spectrum * weights.modes)
        field, level = self.prior.back(innovations)
        coefficients = weights.coefficients / self.prior_sd + _back(self.design, level.ravel())
        for view, root, own in zip(
            self.views, self._root_precisions, weights.readings, strict=True
        ):
            weighted = root * own
            view.spread(weighted, field)
            coefficients += _back(view.design, weighted)
        modes = self._mode_sd * self.prior.to_modes(field)
        rest = solve_triangular(self._root, coefficients, lower=True)
        return np.concatenate([modes.ravel(), rest])

    def _level(self, coefficients: np.ndarray) -> np.ndarray:
        level = self.design @ coefficients
        return level if level.size == 1 else level.reshape(self.shape)

    def _coefficients_precision(self) -> np.ndarray:
        """Given the field."""
        precision = np.diag(self.prior_sd**-2)
        for view in self.views:
            weights = view.precision if len(view.design) > 1 else view.precision.sum()
            precision += (view.design.T * weights) @ view.design
        in_level = np.flatnonzero(self.design.any(0))
        effects = np.empty((in_level.size, self._root_spectrum.size))
        for effect, unit in zip(effects, np.eye(len(precision))[in_level], strict=True):
            innovations = self.prior.of(np.zeros(self.shape), self._level(unit))
            effect[:] = np.ravel(self._root_spectrum * self.prior.to_modes(innovations))
        precision[np.ix_(in_level, in_level)] += effects @ effects.T
        return precision


def _back(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The transpose of a design times the weights. A design of one row stands for equal rows."""
    return weights @ design if len(design) > 1 else weights.sum() * design[0]
