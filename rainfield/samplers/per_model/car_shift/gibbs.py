"""The fast sampler of the CAR-plus-shift model."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.state import DataClassState, dataclass_state
from pymc.util import RandomGeneratorState

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.car_shift.design import ABSENT, STAGES, CarDesign, dynamics_of
from rainfield.numerics.car_shift.updates import update_field
from rainfield.numerics.car_shift.whitening import ZEROS
from rainfield.samplers.per_model.car_shift import slice_paths as paths
from rainfield.samplers.per_model.car_shift.blocks import BiasMove, ShiftWalk
from rainfield.samplers.per_model.car_shift.joint import JointMove
from rainfield.samplers.per_model.car_shift.noise import NoiseRidge
from rainfield.samplers.per_model.car_shift.slice_paths import Path, Values
from rainfield.samplers.shared.priors import FixedPriors

_RELABELLED = {"mean", "radar_bias", "radar_exponent", "radar_zero_intercept", "radar_zero_slope"}
_RELABELLED |= {f"{stage}_precision" for stage in STAGES}
_KNOWN = _RELABELLED | set(ABSENT) | {f"{stage}_dependence" for stage in STAGES}
_KNOWN |= {"persistence", "radar_noise", "motion_weights", "log_rain", "reflectivity", "gauge"}
# The passes over the field in one round: overrelaxed ones for wide patterns, then a plain one.
_OVERRELAXATION = np.array([0.85, 0.85, 0.85, 0.5, 0.0])
_EVERYWHERE = np.array([False, False, False, True, True])
_WINDOWS = (0.15, 0.35, 0.6, 0.95)  # shares of the tuning after which the noise path is learnt
_WIDEST = 30.0
# Under a smooth shift: the rounds between sweeps, and the repeats of updates that cost little.
_SWEEP_EVERY = 20
_REPEATS = 2
_WHOLE_MODEL = (
    "CarShiftGibbs samples all variables of a model as rainfield.models.car_shift made it. Give it "
    "no variables, and sample any other model with NUTS."
)


def design_in(model: pm.Model) -> CarDesign:
    """The design of a `car_shift` model, or of a copy of one."""
    if "log_rain" not in model.named_vars or not hasattr(model["log_rain"].tag, "design"):
        raise RainfieldError(_WHOLE_MODEL)
    return model["log_rain"].tag.design


@dataclass_state
class CarGibbsState(DataClassState):
    """All that a chain remembers."""

    rng: RandomGeneratorState
    tune: bool
    memory: dict[str, Any]


class CarShiftGibbs(BlockedStep):
    """A step method for all variables of a `car_shift` model, with a cost linear in its grid cells.

    A round updates each parameter given the field, and moves the weakly identified ones together
    with it: the Z-R relation, the bias surface, each instrument's noise and the shift. With a
    smooth shift, the field and most parameters move at once, by Hamiltonian Monte Carlo. With the
    other shifts, the field moves cell by cell.

    Parameters
    ----------
    vars : None
        It always samples all variables.
    rounds : int
        Rounds in one draw.
    model, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> storm = rf.simulate("car-shift", scans=2, rows=12, columns=12, gauges=9, random_seed=1)
    >>> with rf.models.car_shift(storm):
    ...     trace = pm.sample(step=rf.samplers.CarShiftGibbs(), progressbar=False)
    """

    name = "car_shift_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"shift_acceptance": (np.float64, [])}
    _state_class = CarGibbsState

    def __init__(
        self, vars: Any = None, *, rounds: int = 1, model: Any = None, rng: Any = None, **_: Any
    ) -> None:
        model = pm.modelcontext(model)
        if vars is not None:
            raise RainfieldError(_WHOLE_MODEL)
        self.vars = model.value_vars
        self.rounds = checks.whole("rounds", rounds, 1)
        self.design = design_in(model)
        self.priors = FixedPriors(model, ["log_rain"], _KNOWN, "gibbs")
        self.free = free = self.priors.free
        moving = free & {"motion_weights", "wind_effect"}
        walking = moving and not self.design.smooth
        self.shift_walk = ShiftWalk(self.design, self.priors) if walking else None
        self.joint_move = JointMove(self.design, self.priors) if self.design.smooth else None
        self.bias_move = BiasMove(self.design, self.priors) if "bias_weights" in free else None
        self.noise_ridge = NoiseRidge(self.design, self.priors)
        self.gauge_errors = paths.gauge_errors(self.design)
        self.setup_chain(np.random.default_rng(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = tune > 0
        windows = [int(share * tune * self.rounds) for share in _WINDOWS]
        self.memory: Values = {"rounds": 0, "windows": windows, "widths": {}}

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Values]]:
        """One draw."""
        values = ABSENT | self.priors.values(point)
        accepted = math.nan
        shift = self.design.shift(values)
        for number in range(self.rounds):
            self.memory["rounds"] += 1
            if self.joint_move:
                values, accepted = self._smooth_round(self.joint_move, values, shift)
            else:
                values, accepted = self._walking_round(values, shift, number % 2 == 1)
        return self.priors.point(point, values), [{"shift_acceptance": accepted}]

    def _walking_round(self, values: Values, shift: np.ndarray, odd: bool) -> tuple[Values, float]:
        """A round under a rounded or bilinear shift, and the share of its jumps accepted."""
        values = self._dynamics(self._field(values, shift), shift)
        values = self._radar_ridge(self._radar_noise(values), shift)
        if not odd:  # these mix faster than the rest
            values = self._zeros(self._zeros(values, "radar"), "gauge")
            values = self._calibration(self._gauge_ridge(self._gauge_noise(values), shift), shift)
        if self.shift_walk:
            return self.shift_walk(values, shift, self.memory, self.tune, self.rng)
        return values, math.nan

    def _smooth_round(
        self, move: JointMove, values: Values, shift: np.ndarray
    ) -> tuple[Values, float]:
        """A round under a smooth shift, and the chance with which its joint move was accepted."""
        # Sweeps need no tuning, so they settle a new chain, and free one that the move cannot.
        sweeping = (
            self.memory["rounds"] <= _SWEEP_EVERY or self.memory["rounds"] % _SWEEP_EVERY == 0
        )
        if sweeping:
            values = self._field(values, shift)
        left = self.free - move.names
        if sweeping or left.intersection(ZEROS):
            values = self._zeros(values, "radar")
        if sweeping or "radar_noise" in left:
            values = self._radar_noise(values)
        if "gauge_noise" in left:
            values = self._gauge_ridge(self._gauge_noise(values), shift)
        values = self._dynamics(values, shift, _REPEATS)
        for _ in range(_REPEATS):
            values = self._zeros(values, "gauge")
        values = self._calibration(values, shift, 2 * _REPEATS)
        return move(values, shift, self.memory, self.tune, self.rng)

    def _field(self, values: Values, shift: np.ndarray) -> Values:
        field = values["log_rain"].copy()
        design = self.design
        given = (
            design.innovations(values, shift),
            shift,
            dynamics_of(values),
            design.evidence(values),
        )
        update_field(field, *given, _OVERRELAXATION, _EVERYWHERE, self.rng)
        return values | {"log_rain": field}

    def _dynamics(self, values: Values, shift: np.ndarray, repeats: int = 1) -> Values:
        """The parameters of the field's prior: a regression, given its sums of products."""
        design = self.design
        field = values["log_rain"]
        ones = np.ones(field.shape)
        carried = shifts.carry(field[:-1], shift)
        products = (
            _products([field[:1], ones[:1], *design.initial_covariates[:, None]]),
            _products([field[1:], carried, ones[1:], *design.change_covariates]),
        )

        def density(v: Values) -> float:
            mean = v["mean"]
            persistence = v["persistence"]
            weights = (
                np.array([-1, mean, *v["initial_effects"]]),
                np.array([-1, persistence, (1 - persistence) * mean, *v["change_effects"]]),
            )
            total = 0.0
            for stage, maps, w, sums in zip(
                STAGES, (1, len(carried)), weights, products, strict=True
            ):
                tau = v[f"{stage}_precision"]
                rho = v[f"{stage}_dependence"]
                apart, together = sums @ w @ w
                total += design.car_logp(maps, (1 - rho) * apart + rho * together, tau, rho)
            return total

        moves = {"mean": paths.along("mean"), "persistence": paths.odds("persistence")}
        for stage in STAGES:
            moves[f"{stage}_dependence"] = paths.odds(f"{stage}_dependence")
            moves[f"{stage}_precision"] = paths.scaling(f"{stage}_precision")
        for _ in range(repeats):
            for name, path in moves.items():
                if name in self.free:
                    values = self._slice(name, values, path, density)
            for name in ("initial_effects", "change_effects"):
                for i in range(values[name].size):
                    values = self._slice(f"{name} {i}", values, paths.along(name, i), density)
        return values

    def _zeros(self, values: Values, instrument: str) -> Values:
        """A logistic regression: its two coefficients, and its steepness about even odds."""
        density = self.design.radar_zeros_logp if instrument == "radar" else self.design.gauge_logp
        pair = f"{instrument}_zero_intercept", f"{instrument}_zero_slope"
        for name in pair:
            if name in self.free:
                values = self._slice(name, values, paths.along(name), density)
        if self.free.issuperset(pair):
            values = self._slice(f"{instrument} steepness", values, paths.scaling(*pair), density)
        return values

    def _radar_noise(self, values: Values) -> Values:
        """Given the field."""
        if "radar_noise" not in self.free:
            return values
        count = self.design.wet_count
        squares = (self.design.radar_errors(values) ** 2).sum()

        def density(v: Values) -> float:
            return -count * math.log(v["radar_noise"]) - squares / (2 * v["radar_noise"] ** 2)

        return self._slice("radar_noise", values, paths.scaling("radar_noise"), density)

    def _radar_ridge(self, values: Values, shift: np.ndarray) -> Values:
        """The radar's noise together with the field."""
        if "radar_noise" not in self.free:
            return values
        memory = self.memory
        ridge = self.noise_ridge
        density = partial(self.design.logp, shift=shift)
        values = self._slice("radar ridge", values, ridge.path(memory), density)
        if self.tune and memory["windows"][0] < memory["rounds"] <= memory["windows"][-1]:
            ridge.observe(values, shift, memory)
            if memory["rounds"] in memory["windows"]:
                ridge.learn(values, shift, memory)
        return values

    def _gauge_noise(self, values: Values) -> Values:
        """Given the field."""
        if "gauge_noise" not in self.free:
            return values
        path = paths.scaling("gauge_noise")
        return self._slice("gauge_noise", values, path, self.design.gauge_logp)

    def _gauge_ridge(self, values: Values, shift: np.ndarray) -> Values:
        """The gauges' noise together with the field."""
        if "gauge_noise" not in self.free:
            return values
        density = partial(self.design.logp, shift=shift)
        return self._slice("gauge ridge", values, self.gauge_errors, density)

    def _calibration(self, values: Values, shift: np.ndarray, repeats: int = 1) -> Values:
        """The Z-R relation and the bias surface."""
        if self.free >= _RELABELLED:
            values = self._relabel(values, repeats)
        else:
            for name, path in (("radar_bias", paths.along), ("radar_exponent", paths.scaling)):
                if name in self.free:
                    values = self._slice(name, values, path(name), self.design.radar_logp)
        if self.bias_move:
            values = self.bias_move(values, shift, self.memory, self.tune, self.rng)
            for _ in range(repeats if "radar_bias" in self.free else 0):
                values = self._slice("bias level", values, paths.exchange_bias, lambda v: 0.0)
        return values

    def _relabel(self, values: Values, repeats: int) -> Values:
        """The field's level, and its scale about the typical gauge reading. Only gauges resist."""
        logs = self.design.wet_gauges[1]
        pivot = float(logs.mean()) if logs.size else 0.0
        both = self.free >= {"gauge_zero_intercept", "gauge_zero_slope"}
        instruments = ["radar", "gauge"] if both else ["radar"]

        def line(v: Values, gain: float, offset: float) -> tuple[Values, float]:
            moved, jacobian = paths.relabelled(v, gain, offset, instruments)
            return moved | {"line": (gain * v["line"][0], gain * v["line"][1] + offset)}, jacobian

        def density(v: Values) -> float:
            return self.design.gauge_logp(v, *v["line"])

        values = values | {"line": (1.0, 0.0)}
        for _ in range(repeats):
            values = self._slice("level", values, lambda v, t: line(v, 1.0, t), density)
            values = self._slice(
                "scale", values, lambda v, t: line(v, math.exp(t), -pivot * math.expm1(t)), density
            )
        gain, offset = values.pop("line")
        return values | {"log_rain": gain * values["log_rain"] + offset}

    def _slice(
        self, label: str, values: Values, path: Path, density: Callable[[Values], float]
    ) -> Values:
        """A slice draw along a path (Neal, 2003), by shrinking an interval of tuned width."""
        width = self.memory["widths"].get(label, 1.0)
        floor = density(values) - self.rng.standard_exponential()
        high = width * self.rng.random()
        low = high - width
        while high - low > 1e-12 * width:
            distance = self.rng.uniform(low, high)
            changed, jacobian = path(values, distance)
            gain = jacobian + self.priors.logp(changed, changed) - self.priors.logp(values, changed)
            if gain > -math.inf and gain + density(values | changed) > floor:
                values = values | changed
                break
            low, high = (distance, high) if distance < 0 else (low, distance)
        if self.tune:
            wider = math.exp(0.15 * (min(6 * abs(distance) / width, 3) - 1))
            self.memory["widths"][label] = min(width * wider, _WIDEST)
        return values


def _products(columns: list[np.ndarray]) -> np.ndarray:
    """X'DX and X'(D − W)X for columns that are each (scan, row, column)."""
    stack = np.stack(columns)
    maps = stack.reshape(-1, *stack.shape[2:])
    flat = stack.reshape(len(stack), -1)
    sides = maps * lattice.degrees(*maps.shape[1:]), lattice.times(maps, 1.0)
    return np.stack([flat @ side.reshape(flat.shape).T for side in sides])
