"""The fast sampler of the CAR-plus-shift model: which updates make a round, and in what order.

The updates themselves are in `joint` (the field with most parameters), `blocks` (a rough shift, and
the bias surface), `noise` and `slice_paths`. `checking` holds them all to the declaration.
"""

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
from rainfield.numerics.car_shift.design import ABSENT, STAGES, CarDesign, dynamics_of
from rainfield.numerics.car_shift.updates import update_field
from rainfield.numerics.car_shift.whitening import ZEROS
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift import slice_paths as paths
from rainfield.samplers.per_model.car_shift.blocks import BiasMove, ShiftWalk
from rainfield.samplers.per_model.car_shift.joint import JointMove
from rainfield.samplers.per_model.car_shift.kernel_check import check_sampler
from rainfield.samplers.per_model.car_shift.noise import NoiseRidge
from rainfield.samplers.per_model.car_shift.regression import field_regression
from rainfield.samplers.per_model.car_shift.slice_paths import Path
from rainfield.samplers.shared.priors import FixedPriors

_READINGS = ("reflectivity", "gauge")
_EFFECTS = ("initial_effects", "change_effects")
_RESCALED = {"mean", "radar_bias", "radar_exponent", "radar_zero_intercept", "radar_zero_slope"}
_RESCALED |= {f"{stage}_precision" for stage in STAGES}
"""What must be free, beside any covariates' effects, for the field to change level and scale."""
_KNOWN = _RESCALED | set(ABSENT) | {f"{stage}_dependence" for stage in STAGES}
_KNOWN |= {"persistence", "radar_noise", "motion_weights", "log_rain", *_READINGS}
"""Every variable that the updates take into account."""

# The constants below affect how well a chain mixes, and never what it converges to.
_OVERRELAXATION = np.array([0.85, 0.85, 0.85, 0.5, 0.0])
"""The passes over the field in one round: overrelaxed ones for wide patterns, then a plain one."""
_EVERYWHERE = np.array([False, False, False, True, True])
"""Which of those passes also visit the cells that a wet reading holds in place."""
_WINDOWS = (0.15, 0.35, 0.6, 0.95)
"""Shares of the tuning that bound the windows in which the noise's path is learnt."""
_SWEEP_EVERY = 20
"""Under a smooth shift, the rounds between passes over single cells."""
_REPEATS = 2
"""Under a smooth shift, the repeats of those updates that cost little beside the joint move."""
_WIDTH_IN_MOVES = 6
"""Tuning makes a slice's interval about so many times as wide as its moves are long."""
_WIDTH_PACE = 0.15
"""The most by which one draw lowers the log of that width. It may raise it by twice as much."""
_WIDEST = 30.0
"""Where a density is flat, the width would otherwise grow until exp(width) overflows."""
_NARROWEST = 1e-12
"""The share of its width at which a shrinking interval is given up, and the chain stays put."""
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

    It follows the model's priors and fixed values. It refuses, by name, a field or a likelihood
    whose log-density is not that of its own kernels.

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
        if observed := [v.name for v in model.observed_RVs if v.name not in _READINGS]:
            raise RainfieldError(
                f"CarShiftGibbs does not support the observed parameter {observed[0]!r}. Fix it "
                "with pm.do instead, or sample with NUTS."
            )
        self._check(model)
        self.free = self.priors.free

        smooth = self.design.smooth
        walking = not smooth and not self.free.isdisjoint(["motion_weights", "wind_effect"])
        biased = "bias_weights" in self.free
        self.joint_move = JointMove(self.design, self.priors) if smooth else None
        self.shift_walk = ShiftWalk(self.design, self.priors) if walking else None
        self.bias_move = BiasMove(self.design, self.priors) if biased else None
        self.noise_ridge = NoiseRidge(self.design, self.priors)
        self.gauge_errors = paths.gauge_errors(self.design)
        self.setup_chain(np.random.default_rng(rng), 0, 0)

    def _check(self, model: pm.Model) -> None:
        check_sampler(model, self.design)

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
        values = self._field(values, shift)
        values = self._dynamics(values, shift)
        values = self._radar_noise(values)
        values = self._radar_ridge(values, shift)
        # These mix faster than the rest, so every other round is enough.
        if not odd:
            values = self._zeros(values, "radar")
            values = self._zeros(values, "gauge")
            values = self._gauge_noise(values, shift)
            values = self._calibration(values, shift)
        if self.shift_walk:
            return self.shift_walk(values, shift, self.memory, self.tune, self.rng)
        return values, math.nan

    def _smooth_round(
        self, move: JointMove, values: Values, shift: np.ndarray
    ) -> tuple[Values, float]:
        """A round under a smooth shift, and the chance with which its joint move was accepted."""
        # Sweeps need no tuning, so they settle a new chain, and free one that the move cannot.
        rounds = self.memory["rounds"]
        sweeping = rounds <= _SWEEP_EVERY or rounds % _SWEEP_EVERY == 0
        if sweeping:
            values = self._field(values, shift)
        # The parameters that the joint move leaves out need updates of their own in every round.
        left = self.free - move.names
        if sweeping or left.intersection(ZEROS):
            values = self._zeros(values, "radar")
        if sweeping or "radar_noise" in left:
            values = self._radar_noise(values)
        if "gauge_noise" in left:
            values = self._gauge_noise(values, shift)
        values = self._dynamics(values, shift, _REPEATS)
        for _ in range(_REPEATS):
            values = self._zeros(values, "gauge")
        values = self._calibration(values, shift, 2 * _REPEATS)
        return move(values, shift, self.memory, self.tune, self.rng)

    def _field(self, values: Values, shift: np.ndarray) -> Values:
        """Passes over the field, cell by cell."""
        field = values["log_rain"].copy()
        innovations = self.design.innovations(values, shift)
        dynamics = dynamics_of(values)
        evidence = self.design.evidence(values)
        update_field(
            field, innovations, shift, dynamics, evidence, _OVERRELAXATION, _EVERYWHERE, self.rng
        )
        return values | {"log_rain": field}

    def _dynamics(self, values: Values, shift: np.ndarray, repeats: int = 1) -> Values:
        """The parameters of the field's prior, one at a time, given the field."""
        density = field_regression(self.design, values["log_rain"], shift)
        moves = {"mean": paths.along("mean"), "persistence": paths.odds("persistence")}
        for stage in STAGES:
            moves[f"{stage}_dependence"] = paths.odds(f"{stage}_dependence")
            moves[f"{stage}_precision"] = paths.scaling(f"{stage}_precision")
        for _ in range(repeats):
            for name, path in moves.items():
                if name in self.free:
                    values = self._slice(name, values, path, density)
            for name in (name for name in _EFFECTS if name in self.free):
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
        """The radar's noise, given the field."""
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

    def _gauge_noise(self, values: Values, shift: np.ndarray) -> Values:
        """The gauges' noise: given the field, and then together with the field under them."""
        if "gauge_noise" not in self.free:
            return values
        path = paths.scaling("gauge_noise")
        values = self._slice("gauge_noise", values, path, self.design.gauge_logp)
        density = partial(self.design.logp, shift=shift)
        return self._slice("gauge ridge", values, self.gauge_errors, density)

    def _calibration(self, values: Values, shift: np.ndarray, repeats: int = 1) -> Values:
        """The Z-R relation and the bias surface."""
        effects = [name for name in _EFFECTS if values[name].size]
        if self.free.issuperset([*_RESCALED, *effects]):
            values = self._rescale(values, repeats)
        else:
            for name, path in (("radar_bias", paths.along), ("radar_exponent", paths.scaling)):
                if name in self.free:
                    values = self._slice(name, values, path(name), self.design.radar_logp)
        if self.bias_move:
            values = self.bias_move(values, shift, self.memory, self.tune, self.rng)
            # The splines add up to one, so only the priors tell their level from `radar_bias`.
            for _ in range(repeats if "radar_bias" in self.free else 0):
                values = self._slice("bias level", values, paths.exchange_bias, lambda v: 0.0)
        return values

    def _rescale(self, values: Values, repeats: int) -> Values:
        """The field's level, and its scale about the typical gauge reading. Only gauges resist."""
        logs = self.design.wet_gauges[1]
        pivot = float(logs.mean()) if logs.size else 0.0
        both = self.free >= {"gauge_zero_intercept", "gauge_zero_slope"}
        instruments = ["radar", "gauge"] if both else ["radar"]

        def line(v: Values, gain: float, offset: float) -> tuple[Values, float]:
            moved, jacobian = paths.rescaled(v, gain, offset, instruments)
            return moved | {"line": (gain * v["line"][0], gain * v["line"][1] + offset)}, jacobian

        def density(v: Values) -> float:
            return self.design.gauge_logp(v, *v["line"])

        def level(v: Values, distance: float) -> tuple[Values, float]:
            return line(v, 1.0, distance)

        def scale(v: Values, distance: float) -> tuple[Values, float]:
            return line(v, math.exp(distance), -pivot * math.expm1(distance))

        # The gain and the offset are gathered in "line", so that the field is rewritten only once.
        values = values | {"line": (1.0, 0.0)}
        for _ in range(repeats):
            values = self._slice("level", values, level, density)
            values = self._slice("scale", values, scale, density)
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
        while high - low > _NARROWEST * width:
            distance = self.rng.uniform(low, high)
            changed, jacobian = path(values, distance)
            gain = jacobian + self.priors.logp(changed, changed) - self.priors.logp(values, changed)
            if gain > -math.inf and gain + density(values | changed) > floor:
                values = values | changed
                break
            if distance < 0:
                low = distance
            else:
                high = distance
        if self.tune:
            ratio = _WIDTH_IN_MOVES * abs(distance) / width
            wider = math.exp(_WIDTH_PACE * (min(ratio, 3) - 1))
            self.memory["widths"][label] = min(width * wider, _WIDEST)
        return values
