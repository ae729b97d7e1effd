"""Two block updates of the CAR-plus-shift sampler: the shift, and the bias surface.

Each keeps what it learns while tuning in the dictionary `memory`, which the step saves.
"""

import numpy as np
from scipy.linalg import block_diag, cho_solve, solve_triangular

from rainfield.numerics.car_shift import shifts
from rainfield.numerics.car_shift.design import CarDesign, dynamics_of, forces_of
from rainfield.numerics.car_shift.updates import update_shift
from rainfield.numerics.values import Values
from rainfield.samplers.shared.priors import FixedPriors

# These constants affect how well a chain mixes, and never what it converges to.
_FIRST_SIZE = 0.02
"""The root mean square of a jump of the shift before any tuning, in grid cells."""
_USUAL_JUMPS = (-0.7, 0.5)
"""The range of log₁₀ of a jump's size over the tuned one."""
_RARE_JUMPS = (-3, 0)
"""The range of log₁₀ of the size, in grid cells, of each block's one untuned jump."""
_STRETCHES = (-2, -0.3)
"""The range of log₁₀ of the sd of a stretch's log factor."""
_ROUNDED_TRIES = 12
"""Jumps for each spline under a rounded shift. They are cheap, since few cells change source."""
_ACCEPTANCE = 0.3
"""What tuning aims at: near the optimum of a random walk in a few dimensions."""
_PACE = 0.3
"""The change in a jump's log size for each unit by which its acceptance rate misses that aim."""
_RELEARN = 25
"""Rounds between refits of the jumps' shape while tuning."""
_SHRINKAGE = 0.02
"""How much of the untuned shape each refit keeps, so that no direction is lost."""
_LANGEVIN_SIZES = (0.2, 0.7, 1.0)
"""Of the bias's move. One is a full Newton step; the others serve where that is refused."""
_LANGEVIN_CHANCES = (0.1, 0.4, 0.5)
"""How often each size is tried."""
_REFIT_GROWTH = 1.3
"""While tuning, the bias's curvature is found anew when the chain has grown by this factor."""


def shift_prior(
    design: CarDesign, priors: FixedPriors
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The mean and precision of `CarDesign.coefficients`, and the indices of the free ones."""
    sizes = {"motion_weights": 2 * len(design.motion_basis), "wind_effect": 1}
    means, precisions = zip(
        *(
            priors.gaussian(name, size) if name in priors.free else (np.zeros(size), np.eye(size))
            for name, size in sizes.items()
        ),
        strict=True,
    )
    free = np.repeat([name in priors.free for name in sizes], list(sizes.values()))
    return (np.concatenate(means), block_diag(*precisions)), np.flatnonzero(free)


class ShiftWalk:
    """Many cheap random-walk jumps of the coefficients of a rounded or bilinear shift.

    A rounded shift has no gradient, and its density is a staircase with steps of every size. So
    jumps are shaped like the tuning draws, and a few of them range from a thousandth of a cell
    to a whole one.
    """

    def __init__(self, design: CarDesign, priors: FixedPriors) -> None:
        self.design = design
        count = len(design.motion_basis)
        self.prior, self.free = shift_prior(design, priors)
        # Blocks index the free coefficients: each component alone, and all of them with the wind.
        self.blocks = [np.arange(count), np.arange(count, 2 * count)] * (self.free.size > 1)
        self.blocks += [np.arange(self.free.size)] * ("wind_effect" in priors.free)
        self.metric = (self._mean_square() + self.prior[1])[np.ix_(self.free, self.free)]
        self.tries = _ROUNDED_TRIES * count if design.motion.rounded else count + 1

    def _mean_square(self) -> np.ndarray:
        """The quadratic form that gives a jump's mean square effect on the shift, in cells."""
        basis = self.design.motion_basis
        motion = self.design.motion
        flat = basis.reshape(len(basis), -1)
        count = len(basis)
        form = np.zeros((2 * count + 1, 2 * count + 1))
        for component, cells in enumerate(motion.cells):
            own = slice(component * count, (component + 1) * count)
            wind = motion.wind[:, component]
            form[own, own] = cells**2 * flat @ flat.T / flat.shape[1]
            form[own, -1] = form[-1, own] = cells**2 * (flat * wind.mean(0).ravel()).mean(1)
            form[-1, -1] += cells**2 * (wind**2).mean()
        return form

    def __call__(
        self,
        values: Values,
        shift: np.ndarray,
        memory: Values,
        tune: bool,
        rng: np.random.Generator,
    ) -> tuple[Values, float]:
        """New values and the share of jumps accepted. `shift` follows in place."""
        design = self.design
        if "shift_shape" not in memory:
            memory["shift_shape"] = self.metric
            memory["shift_sizes"] = np.full(len(self.blocks), _FIRST_SIZE)
            memory["shift_history"] = np.empty((0, self.free.size))
        coefficients = design.coefficients(values)
        field = values["log_rain"].copy()
        jumps = np.zeros((len(self.blocks), self.tries + 1, coefficients.size))
        for rows, block, size in zip(jumps, self.blocks, memory["shift_sizes"], strict=True):
            usual = _directions(memory["shift_shape"], block, self.tries, rng)
            sizes = size * 10 ** rng.uniform(*_USUAL_JUMPS, (self.tries, 1))
            rows[1:, self.free[block]] = sizes * usual
            rare_size = 10 ** rng.uniform(*_RARE_JUMPS)
            rows[:1, self.free[block]] = rare_size * _directions(self.metric, block, 1, rng)
        stretches, jacobians = self._stretches(coefficients, memory, tune, rng)
        jumps = np.vstack([stretches, *jumps])
        # Metropolis accepts a fall in log density of less than an exponential draw.
        allowances = rng.standard_exponential(len(jumps))
        allowances[: len(stretches)] += jacobians
        accepted = update_shift(
            coefficients,
            shift,
            field,
            design.innovations(values, shift),
            design.motion,
            self.prior,
            dynamics_of(values),
            design.evidence(values),
            jumps,
            allowances,
        )
        rates = accepted[len(stretches) :].reshape(len(self.blocks), -1)[:, 1:].mean(1)
        if tune:
            self._learn(memory, coefficients[self.free], rates)
        moved = {
            "motion_weights": coefficients[:-1].reshape(2, -1),
            "wind_effect": coefficients[-1],
        }
        return values | moved | {"log_rain": field}, float(rates.mean())

    def _stretches(
        self, coefficients: np.ndarray, memory: Values, tune: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A jump for each component that scales it about a half cell, and their log Jacobians.

        The line where the rounded shift steps across that half cell stays where it is. If there is
        no other such line, the data hardly mind how steeply it is crossed.
        """
        weights = coefficients[:-1].reshape(2, -1)
        cells = self.design.motion.cells
        if self.free.size == 1 or not self.design.motion.rounded:
            return np.empty((0, coefficients.size)), np.empty(0)
        if tune or "shift_pivots" not in memory:
            memory["shift_pivots"] = np.floor(weights.mean(1) * cells) + 0.5
        pivots = (memory["shift_pivots"] + rng.choice([-1, 0, 0, 0, 1], 2)) / cells
        logs = 10 ** rng.uniform(*_STRETCHES, 2) * rng.standard_normal(2)
        jumps = block_diag(*(np.expm1(logs)[:, None] * (weights - pivots[:, None])))
        return np.column_stack([jumps, np.zeros(2)]), weights.shape[1] * logs

    def _learn(self, memory: Values, coefficients: np.ndarray, rates: np.ndarray) -> None:
        """Tune the jumps' sizes, and shape them like the later half of the draws so far."""
        sizes = memory["shift_sizes"] * np.exp(_PACE * (rates - _ACCEPTANCE))
        memory["shift_sizes"] = sizes.clip(1e-6, 1)
        history = memory["shift_history"] = np.vstack([memory["shift_history"], coefficients])
        if len(history) % _RELEARN == 0 and len(history) >= 4 * _RELEARN:
            seen = np.atleast_2d(np.cov(history[len(history) // 2 :].T))
            seen /= np.trace(seen @ self.metric) / len(seen) + 1e-300
            memory["shift_shape"] = np.linalg.inv(seen + _SHRINKAGE * np.linalg.inv(self.metric))


def _directions(
    precision: np.ndarray, block: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows of about unit length in this metric, for one block given the others."""
    factor = np.linalg.cholesky(precision[np.ix_(block, block)])
    white = rng.standard_normal((block.size, count)) / np.sqrt(block.size)
    return solve_triangular(factor.T, white).T


class BiasMove:
    """A Langevin move of the bias surface, with the field moving so that c₁ + c₂Y stays put.

    Given the field, thousands of radar readings pin the surface. Along this path they say nothing,
    and the density is nearly Gaussian, so a full Newton step proposes almost independent draws.
    """

    def __init__(self, design: CarDesign, priors: FixedPriors) -> None:
        self.design = design
        self.basis = design.bias_basis.reshape(len(design.bias_basis), -1)
        self.prior = priors.gaussian("bias_weights", len(self.basis))

    def __call__(
        self,
        values: Values,
        shift: np.ndarray,
        memory: Values,
        tune: bool,
        rng: np.random.Generator,
    ) -> Values:
        if "bias_factor" not in memory or (tune and memory["rounds"] >= memory["bias_due"]):
            memory["bias_due"] = _REFIT_GROWTH * memory["rounds"]
            memory["bias_factor"] = np.linalg.cholesky(self._curvature(values, shift))
        factor = memory["bias_factor"]
        size = rng.choice(_LANGEVIN_SIZES, p=_LANGEVIN_CHANCES)
        # With this share of the Newton step, a Gaussian density would accept every proposal.
        pace = 1 - np.sqrt(1 - size**2)
        white = rng.standard_normal(len(factor))
        before, slope = self._density(values, shift)
        jump = pace * cho_solve((factor, True), slope) + size * solve_triangular(factor.T, white)
        lift = (jump @ self.basis).reshape(shift.shape[2:]) / values["radar_exponent"]
        moved = {
            "bias_weights": values["bias_weights"] + jump,
            "log_rain": values["log_rain"] - lift,
        }
        after, slope = self._density(values | moved, shift)
        # The noise with which the reverse move would come back.
        back = factor.T @ (jump + pace * cho_solve((factor, True), slope)) / size
        gain = after - before + (white @ white - back @ back) / 2
        return values | moved if gain > -rng.standard_exponential() else values

    def _density(self, values: Values, shift: np.ndarray) -> tuple[float, np.ndarray]:
        """The terms of the log density that change along the path, and their gradient."""
        design = self.design
        field = values["log_rain"]
        innovations = design.innovations(values, shift)
        forces, pull = forces_of(innovations, dynamics_of(values), shift)
        pull += self.design.other_readings(values)[0]
        offset = values["bias_weights"] - self.prior[0]
        logp = design.radar_zeros_logp(values) + design.gauge_logp(values)
        logp -= (np.vdot(innovations, forces) + offset @ self.prior[1] @ offset) / 2
        slope = self.basis @ pull.reshape(len(field), -1).sum(0) / values["radar_exponent"]
        return logp, slope - self.prior[1] @ offset

    def _curvature(self, values: Values, shift: np.ndarray) -> np.ndarray:
        """Minus the Hessian of `_density` in the weights."""
        dynamics = dynamics_of(values)
        shape = values["log_rain"].shape
        pulls = self.basis * self.design.other_readings(values)[1].sum(0).ravel()
        for pull, surface in zip(pulls, self.design.bias_basis, strict=True):
            inputs = shifts.inputs_of(
                np.broadcast_to(surface, shape).copy(), dynamics.persistence, shift
            )
            pull += forces_of(inputs, dynamics, shift)[1].sum(0).ravel()
        return self.basis @ pulls.T / values["radar_exponent"] ** 2 + self.prior[1]
