"""A quick approximation to the posterior of two advected layers, from the last few scans.

Stochastic EM (Celeux and Diebolt, 1985) fills the dry and unseen readings at random, then takes
Gauss-Newton steps on the imputed readings' posterior, and so on in turn. The parameters are then
taken to be Gaussian around the last estimates, with the positive ones on a log scale. The sd of
a faint layer is split normal (Geweke, 1989).

The likelihood is a product over modes, and high wavenumbers are by far the most. No model of a few
parameters suits all scales, and a forecast needs the low wavenumbers, so the rest count less.
Those that count least are stood for by a sample.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri, softmax

from rainfield.numerics.fourier.basis import FourierBasis, fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.spectral import layers
from rainfield.numerics.spectral.imputation import impute
from rainfield.numerics.spectral.layers import Layers
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral.velocity_walk import VelocityWalk
from rainfield.samplers.shared.priors import FixedPriors

NAMES = (*layers.NAMES, "radar_sd", "mean")
PAIRS = ("cell_stretch", "envelope_stretch", "envelope_velocity")
_SIGNED = (*PAIRS, "cell_velocity", "mean")
_AMPLITUDES = ("cell_sd", "envelope_sd")
_VAGUE = 0.5
"""A layer is faint if the log of its sd has a larger posterior sd."""
_WIDTHS = (1.0, 0.7, 0.5, 0.35)
"""Those tried in turn for the upper half of its normal."""
_NARROWEST = 0.25
"""The width if none of those is narrow enough."""
_DAMPING = 3.0
"""Added to the curvature, as by Levenberg and Marquardt, where the readings say little."""
_LONGEST_STEP = 1.0
"""In any coordinate, before the line search."""
_STEP_LENGTHS = (2, 1, 0.4, 0.1)
"""The line search takes the first of these multiples of the step that gains."""
_DIFFERENCE = 1e-3
"""The step of the finite differences of a prior."""
_DRY_WORTH = 0.5
"""The information in a dry reading, relative to a wet one."""
_DRY_DEPTH = 2.0
"""The field's sd that is assumed in guessing its mean from the share of dry readings."""
_DRY_TRIES = 200
"""Without rain, each draw is the driest of so many from the prior."""
_FEWEST_CELLS = 150
"""The high wavenumbers count for at least a grid of so many cells, or members would be grainy."""
_GUSTS = np.linspace(-3, 3, 25)
"""The logs of the gusts that are tried, about the prior's typical one."""
_FINER = 2000
"""The points at which their density is interpolated."""
_SAMPLED_WEIGHT = 0.1
"""Modes that count for less are sampled, so that each one in the sample counts for this much."""
_SLACK = 0.5
"""The sd in cells a scan by which the window's first velocity may differ from the tracked one."""


class StochasticEM:
    """`readings` (time, row, column) are on the field's scale: NaN if unseen, `limit` if dry.

    `fixed` has the model's constants. A mode of length `detail` in cells counts a third. `velocity`
    is where the search starts, and `walk` has the motion of the scans before these.
    """

    def __init__(
        self,
        readings: np.ndarray,
        limit: float,
        dynamics: Layers,
        priors: FixedPriors,
        fixed: Mapping[str, Any],
        detail: float,
        velocity: np.ndarray,
        walk: VelocityWalk,
    ) -> None:
        self.readings = readings
        self.limit = limit
        self.priors = priors
        self.fixed = dict(fixed)
        self.dynamics = dynamics
        self.scans = len(readings)
        self.velocity = velocity

        # Imputing needs every mode. The likelihood makes do with a sample of them.
        grid = fourier_basis(*readings.shape[1:])
        sample = grid.sample(np.minimum(_weights(grid, detail) / _SAMPLED_WEIGHT, 1))
        self.weights = np.maximum(_weights(sample, detail), _SAMPLED_WEIGHT)
        self.whole = Smoother(dynamics, grid, self.scans)
        self.smoother = Smoother(dynamics, sample, self.scans)
        self.wet = float(np.mean(readings > limit))

        # Where each free parameter lies among the coordinates.
        self.shapes = dict.fromkeys(PAIRS, (2,)) | {"cell_velocity": (2, self.scans)}
        self.free = [name for name in NAMES if name not in fixed]
        ends = np.cumsum([math.prod(self.shapes.get(name, ())) for name in self.free])
        self.at = dict(zip(self.free, map(slice, [0, *ends], ends), strict=False))

        # The gust is no coordinate: it is integrated out over a grid of its values.
        gust = self.fixed.get("gust")
        self.gusts = (
            np.array([gust]) if gust is not None else priors.typical("gust") * np.exp(_GUSTS)
        )
        earlier = len(walk.measured) - (self.scans - 1) * bool(self.wet)
        evidence, means, variances = walk.evidence(self.gusts, earlier)
        prior = [priors.logp({"gust": gust}, ["gust"]) for gust in self.gusts]
        self.gust_prior = evidence + np.array(prior) + np.log(self.gusts)
        """The log density of the log gusts, given the earlier scans."""
        best = self.gust_prior.argmax()
        first_velocity = means[best]
        self.first_sd = min(math.sqrt(variances[best] + _SLACK**2), self.fixed["speed_sd"])
        # The coordinates of the cells' velocity are measured from where the earlier scans left it.
        self.origin = np.zeros(ends[-1])
        self._place = self.at["cell_velocity"]
        self.origin[self._place] = np.repeat(first_velocity, self.scans)
        self.walks = self._walks(self.gusts)

    def first_guess(self, riding: bool) -> np.ndarray:
        """The cells move as the scans match best; the envelope is `riding` with them, or still."""
        values = self._typical()
        seen = self.readings[np.isfinite(self.readings)]
        if seen.size and "mean" in values:
            # EM hardly lowers a field that is under the limit, so a dry storm must start deep.
            dry = np.clip(np.mean(seen <= self.limit), 0.5, 1 - 1e-4)
            guess = np.maximum(seen, self.limit).mean() - _DRY_DEPTH * ndtri(dry)
            if np.isfinite(self.priors.logp({"mean": guess}, ["mean"])):
                values["mean"] = guess
        values["cell_velocity"] = np.repeat(self.velocity[:, None], self.scans, 1)
        return self.vector(values | {"envelope_velocity": riding * self.velocity})

    def vector(self, values: Mapping[str, Any]) -> np.ndarray:
        """The free parameters as coordinates."""
        vector = np.empty(self.at[self.free[-1]].stop)
        for name, place in self.at.items():
            vector[place] = np.ravel(values[name] if name in _SIGNED else np.log(values[name]))
        return vector - self.origin

    def values(self, vector: np.ndarray) -> Values:
        """The free parameters at some coordinates, which may have leading axes."""
        values = {}
        vector = vector + self.origin
        for name, place in self.at.items():
            part = vector[..., place].reshape((*vector.shape[:-1], *self.shapes.get(name, ())))
            values[name] = part if name in _SIGNED else np.exp(part)
        return values

    def estimate(
        self, vector: np.ndarray, iterations: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, Values]:
        """The coordinates after some iterations from `vector`, and draws about the last few."""
        if not self.wet:
            return vector, self._without_rain(count, rng)
        grid = self.smoother.fourier
        path = []
        for iteration in range(iterations):
            # The stochastic E-step: fill in the dry and the unseen readings.
            mean = self._set(vector, self.whole)
            y = impute(self.whole, self.readings - mean, self.limit - mean, rng)[0]
            y = grid.transform(y + mean)
            # The M-step, which goes further in the first iterations.
            for _ in range(3 if 3 * iteration < iterations - 2 else 2):
                vector, information, chances = self._step(vector, y)
            path.append(vector)
        # Imputed readings seem to say as much as wet ones, which unseen and dry ones do not.
        known = self.wet + _DRY_WORTH * np.mean(self.readings <= self.limit)
        centres = rng.choice(path[-max(2, iterations // 3) :], count)
        draws, gusts = self._scattered(centres, known * information, chances, rng)
        for i, excess in self._excesses(vector, y, known, information, chances):
            draws -= np.outer((draws - centres)[:, i].clip(0), excess)
        return vector, self._named(draws, gusts, centres[0])

    def _without_rain(self, count: int, rng: np.random.Generator) -> Values:
        """EM has nothing to go on, so keep those of many prior draws that are driest."""
        vector = self.vector(self._typical())
        tries = count * (_DRY_TRIES if np.isfinite(self.readings).any() else 1)
        bend = self._prior(vector)[2]
        bend[self._place] = self.first_sd**-2
        scattered = vector + rng.standard_normal((tries, vector.size)) / np.sqrt(bend)
        draws = self._named(scattered, self._gusts(self.gust_prior, tries, rng), vector)
        at = self.fixed | draws
        variance = (at["envelope_sd"] ** 2 + at["level_sd"] ** 2) / (2 * at["envelope_decay"])
        variance += at["cell_sd"] ** 2 / (2 * at["cell_decay"]) + at["radar_sd"] ** 2
        height = np.broadcast_to((at["mean"] - self.limit) / np.sqrt(variance), tries)
        driest = rng.permutation(np.argsort(height)[:count])
        return {name: values[driest] for name, values in draws.items()}

    def _scattered(
        self, centres: np.ndarray, information: np.ndarray, chances: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A normal draw about each of the centres, and a gust for it."""
        gusts = self._gusts(chances, len(centres), rng)
        curvature = np.tile(information + np.diag(self._prior(centres[0])[2]), (len(gusts), 1, 1))
        curvature[:, self._place, self._place] += self._walks(gusts)
        white = rng.standard_normal((*centres.shape, 1))
        return centres + np.linalg.solve(np.linalg.cholesky(curvature).mT, white)[..., 0], gusts

    def _gusts(self, chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from the density that is interpolated between the gusts that were tried."""
        possible = np.isfinite(self.gust_prior)
        tried = np.log(self.gusts[possible])
        logs = chances[possible]
        if len(tried) == 1:
            return np.full(count, self.gusts[possible][0])
        fine = np.linspace(tried[0], tried[-1], _FINER)
        logs = CubicSpline(tried, logs)(fine)
        below = np.exp(logs - logs.max()).cumsum()
        return np.exp(np.interp(rng.uniform(below[0], below[-1], count), below, fine))

    def _excesses(
        self, vector: np.ndarray, y: np.ndarray, known: float, information: Any, chances: Any
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each faint layer's coordinate, and what to take off a draw for each unit it is above.

        The data allow such a layer to be far fainter, but not much stronger, so its log sd is
        skewed. The upper half of the normal is narrowed until it falls as the posterior does.
        """
        walk = self._typical_walk(chances, vector.size)
        covariance = np.linalg.inv(known * information + walk + np.diag(self._prior(vector)[2]))

        def height(x: np.ndarray) -> float:
            likelihood = np.vdot(self.weights, self._by_wave(x, y)[0])
            return float(known * likelihood + self._prior(x)[0] - x @ walk @ x / 2)

        for i in (self.at[name].start for name in _AMPLITUDES if name in self.at):
            if (sd := np.sqrt(covariance[i, i])) > _VAGUE:
                floor = height(vector) - 2
                two_sds = 2 * covariance[i] / sd
                width = next(
                    (w for w in _WIDTHS if height(vector + w * two_sds) > floor), _NARROWEST
                )
                yield i, (1 - width) * covariance[i] / sd**2

    def _named(self, draws: np.ndarray, gusts: np.ndarray, middle: np.ndarray) -> Values:
        """The draws' values. One that its prior rules out is put back to the `middle`."""
        values = self.values(draws)
        centre = self.values(middle)
        for name in self.priors.bounded(values):
            outside = [not np.isfinite(self.priors.logp({name: v}, [name])) for v in values[name]]
            values[name][outside] = centre[name]
        return values | ({} if "gust" in self.fixed else {"gust": gusts})

    def _typical(self) -> Values:
        return {n: 0.0 if n == "cell_velocity" else self.priors.typical(n) for n in self.free}

    def _set(self, vector: np.ndarray, smoother: Smoother) -> float:
        values = self.fixed | self.values(vector)
        smoother.set([values[name] for name in layers.NAMES], values["radar_sd"] ** 2)
        return float(values["mean"])

    def _by_wave(self, vector: np.ndarray, y: np.ndarray) -> tuple[Any, ...]:
        centred = y.copy()
        centred[0, :, 0, 0] -= self._set(vector, self.smoother) * np.sqrt(self.whole.fourier.size)
        return *self.smoother.by_wave(centred), centred

    def _step(self, vector: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Better coordinates, the likelihood's information, and the chance of each gust."""
        height, gradient, information = self._likelihood(vector, y)
        chances = self._gust_chances(vector, gradient, information)
        walk = self._typical_walk(chances, vector.size)
        log_prior, slope, bend = self._prior(vector)
        curvature = information + walk + np.diag(bend + _DAMPING)
        step = np.linalg.solve(curvature, gradient + slope - walk @ vector)
        step *= _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())

        def gain(tried: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                there = np.vdot(self.weights, self._by_wave(tried, y)[0]) + self._prior(tried)[0]
            return there - height - log_prior - (tried - vector) @ walk @ (tried + vector) / 2

        tries = (vector + length * step for length in _STEP_LENGTHS)
        return next((tried for tried in tries if gain(tried) > 0), vector), information, chances

    def _likelihood(
        self, vector: np.ndarray, y: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value, gradient and information, which is from the modes' gradients (BHHH)."""
        each, d_system, d_nugget, centred = self._by_wave(vector, y)
        values = self.fixed | self.values(vector)
        grid = self.smoother.fourier
        found = self.dynamics.scores(grid, [values[name] for name in layers.NAMES], d_system)
        found += [2 * values["radar_sd"] * d_nugget, 0 * each]
        by_name = dict(zip(NAMES, found, strict=True))
        parts = (by_name[n] * (1 if n in _SIGNED else values[n]) for n in self.free)
        scores = np.concatenate([part.reshape(-1, each.size) for part in parts])
        weighted = scores * self.weights.ravel()
        gradient = weighted.sum(1)
        information = weighted @ scores.T
        if "mean" in self.at:  # it acts on one mode alone
            solved = self.smoother.solve_level()
            place = self.at["mean"]
            gradient[place] = np.sqrt(grid.size) * solved @ centred[0, :, 0, 0]
            information[place, place] = grid.size * solved.sum()
        return float(np.vdot(self.weights, each)), gradient, information

    def _prior(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Of all but the cells' velocity: the log prior, and its slope and bend along each axis."""
        total = 0.0
        slope, bend = np.zeros((2, vector.size))
        for name in (name for name in self.free if name != "cell_velocity"):
            place = self.at[name]
            shape = self.shapes.get(name, ())

            def logp(x: np.ndarray, name: str = name, shape: tuple[int, ...] = shape) -> float:
                value, jacobian = (x, 0) if name in _SIGNED else (np.exp(x), x.sum())
                return self.priors.logp({name: value.reshape(shape)}, [name]) + jacobian

            total += (here := logp(vector[place]))
            for i, nudge in enumerate(_DIFFERENCE * np.eye(place.stop - place.start), place.start):
                up = logp(vector[place] + nudge)
                down = logp(vector[place] - nudge)
                smooth = np.isfinite([up, here, down]).all()
                slope[i] = (up - down) / (2 * _DIFFERENCE) if smooth else 0
                bend[i] = (2 * here - up - down) / _DIFFERENCE**2 if smooth else 0
            # A flat stretch of a prior is not an endless one.
            bend[place] = np.maximum(bend[place], 0.01 if name in _SIGNED else 0.25)
        return total, slope, bend

    def _walks(self, gusts: np.ndarray) -> np.ndarray:
        """The prior precision of the cells' velocity, for each gust."""
        changes = np.eye(self.scans) - np.eye(self.scans, k=-1)
        first, later = (np.kron(np.eye(2), c.T @ c) for c in (changes[:1], changes[1:]))
        return first / self.first_sd**2 + later / gusts[:, None, None] ** 2

    def _typical_walk(self, chances: np.ndarray, size: int) -> np.ndarray:
        """That at the geometric mean of the gusts, among all coordinates."""
        precision = np.zeros((size, size))
        gust = np.exp(softmax(chances) @ np.log(self.gusts))
        precision[self._place, self._place] = self._walks(np.array([gust]))[0]
        return precision

    def _gust_chances(self, vector: np.ndarray, gradient: Any, information: Any) -> np.ndarray:
        """The gusts' log posterior, with the velocities integrated out of a normal likelihood."""
        information = information[self._place, self._place]
        pull = gradient[self._place] + information @ vector[self._place]
        precision = information + self.walks
        fit = np.linalg.solve(precision, pull) @ pull - np.linalg.slogdet(precision)[1]
        return fit / 2 - 2 * (self.scans - 1) * np.log(self.gusts) + self.gust_prior


def _weights(grid: FourierBasis, detail: float) -> np.ndarray:
    """What each mode counts for in the likelihood."""
    weights = (1 + (grid.kx**2 + grid.ky**2) * (detail / (2 * np.pi)) ** 2) ** -1.5
    return np.maximum(weights, min(1, _FEWEST_CELLS / grid.size))
