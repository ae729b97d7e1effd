"""The readings and known surfaces of the CAR-plus-shift model, and its density given values.

Values are named as in `rainfield.models.car_shift`. Every fit checks these densities against that
declaration.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.car_shift.splines import tensor_basis
from rainfield.numerics.car_shift.updates import (
    Dynamics,
    Evidence,
    ShiftBasis,
    fill_shift,
    zeros_logp,
)

type State = Mapping[str, Any]

STAGES = ("initial", "innovation")
ABSENT: dict[str, Any] = {
    "initial_effects": np.empty(0),
    "change_effects": np.empty(0),
    "bias_weights": np.empty(0),
    "wind_effect": 0.0,
    "gauge_noise": 1.0,
    "gauge_zero_intercept": 0.0,
    "gauge_zero_slope": 0.0,
}
"""Values without effect, for the variables that a model lacks when it has no data for them."""


def dynamics_of(values: State) -> Dynamics:
    """The parameters of the field's prior."""
    precision, dependence = (
        np.array([values[f"{stage}_{name}"] for stage in STAGES], float)
        for name in ("precision", "dependence")
    )
    return Dynamics(float(values["persistence"]), precision, dependence)


def zero_logit(values: State, instrument: str, log_rain: Any) -> Any:
    """The log-odds that "radar" or "gauge" reads zero."""
    return values[f"{instrument}_zero_intercept"] + values[f"{instrument}_zero_slope"] * log_rain


@dataclass(frozen=True)
class CarDesign:
    """Everything that the model takes as known."""

    reflectivity: np.ndarray
    """(scan, row, column) in mm⁶/m³. Here and in `gauge`, zero is dry and NaN is missing."""
    gauge: np.ndarray
    """(scan, station) in mm/h."""
    gauge_cells: tuple[np.ndarray, np.ndarray]
    law: tuple[float, float]
    """The a and b of Z = a R^b that turned the radar's rates into `reflectivity`."""
    initial_covariates: np.ndarray
    """(covariate, row, column)"""
    change_covariates: np.ndarray
    """(covariate, scan − 1, row, column)"""
    covariate_names: tuple[str, ...]
    bias_basis: np.ndarray
    """(function, row, column), with no functions if the bias is constant."""
    motion: ShiftBasis
    smooth: bool = False
    """Whether the shift acts through cubic B-splines."""

    @cached_property
    def motion_basis(self) -> np.ndarray:
        """(function, row, column)"""
        return tensor_basis(self.motion.down, self.motion.across.T)

    @cached_property
    def wet(self) -> np.ndarray:
        """Where the radar read rain."""
        return self.reflectivity > 0

    @cached_property
    def log_reflectivity(self) -> np.ndarray:
        """log Z where the radar read rain, and zero elsewhere."""
        return np.log(np.where(self.wet, self.reflectivity, 1))

    @cached_property
    def radar_zero(self) -> np.ndarray:
        """1 for a zero, −1 for rain and 0 for a missing reading."""
        return (self.reflectivity == 0).astype(np.int8) - self.wet

    @cached_property
    def wet_count(self) -> int:
        """How many radar readings are above zero."""
        return int(self.wet.sum())

    @cached_property
    def _radar_halves(self) -> tuple[np.ndarray, np.ndarray]:
        return self.radar_zero / 2, abs(self.radar_zero) / 2

    @cached_property
    def gauge_readings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each gauge reading's place in the flattened field, and its code as in `radar_zero`."""
        scan, station = np.nonzero(np.isfinite(self.gauge))
        cells = (scan, *(axis[station] for axis in self.gauge_cells))
        zero = np.where(self.gauge[scan, station] > 0, -1, 1).astype(np.int8)
        return np.ravel_multi_index(cells, self.wet.shape), zero

    @cached_property
    def wet_gauges(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the logarithms of the gauge readings above zero."""
        places, zero = self.gauge_readings
        return places[zero < 0], np.log(self.gauge[self.gauge > 0])

    @cached_property
    def gauge_maps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In each cell: the dry gauges, the wet gauges, and the sum of their logarithms."""
        places, zero = self.gauge_readings
        dry, wet, logs = (
            np.bincount(cells, weights, self.wet.size).reshape(self.wet.shape)
            for cells, weights in ((places, zero > 0), (places, zero < 0), self.wet_gauges)
        )
        return dry.astype(np.int16), wet.astype(np.int16), logs

    def bias(self, values: State) -> np.ndarray:
        """The map c₁."""
        return values["radar_bias"] + _combine(values["bias_weights"], self.bias_basis)

    def on_radar_scale(self, values: State, field: np.ndarray) -> np.ndarray:
        """c₁ + c₂Y: the mean of log Z where the radar reads rain."""
        return self.bias(values) + values["radar_exponent"] * field

    def from_radar_scale(self, values: State, log_reflectivity: np.ndarray) -> np.ndarray:
        """The inverse of `on_radar_scale`."""
        return (log_reflectivity - self.bias(values)) / values["radar_exponent"]

    def coefficients(self, values: State) -> np.ndarray:
        """All that the shift depends on, in the order of `ShiftBasis`."""
        return np.append(values["motion_weights"], values["wind_effect"])

    def shift(self, values: State) -> np.ndarray:
        """The shift in cells, as `shifts` takes it."""
        shift = np.empty(self.motion.wind.shape)
        for component in range(2):
            fill_shift(shift, component, self.coefficients(values), self.motion)
        return shift.view(shifts.Smooth) if self.smooth else shift

    def forcing(self, values: State) -> np.ndarray:
        """The mean of what each scan adds to what it was handed."""
        forcing = np.full(self.wet.shape, (1 - values["persistence"]) * values["mean"])
        forcing[0] = values["mean"]
        if self.covariate_names:
            forcing[0] += _combine(values["initial_effects"], self.initial_covariates)
            forcing[1:] += _combine(values["change_effects"], self.change_covariates)
        return forcing

    def innovations(self, values: State, shift: np.ndarray) -> np.ndarray:
        """The CAR field of each scan."""
        inputs = shifts.inputs_of(values["log_rain"], values["persistence"], shift)
        return inputs - self.forcing(values)

    def radar_errors(self, values: State) -> np.ndarray:
        """ε_r where the radar read rain, and zero elsewhere."""
        expected = self.on_radar_scale(values, values["log_rain"])
        return self.wet * (self.log_reflectivity - expected)

    def evidence(self, values: State) -> Evidence:
        """What the readings say of each cell."""
        dry, wet, logs = self.gauge_maps
        exponent = values["radar_exponent"]
        gauge = values["gauge_noise"] ** -2
        radar = self.wet * (exponent / values["radar_noise"] ** 2)
        logit: Any = tuple(
            float(values[f"{instrument}_zero_{part}"])
            for instrument in ("radar", "gauge")
            for part in ("intercept", "slope")
        )
        information = radar * (self.log_reflectivity - self.bias(values)) + gauge * logs
        return Evidence(
            radar * exponent + gauge * wet, information, self.radar_zero, dry, wet, logit
        )

    def field_logp(self, values: State, shift: np.ndarray) -> float:
        """The field's log prior. Like those below, it leaves out a constant."""
        innovations = self.innovations(values, shift)
        _, *pairs = dynamics_of(values)
        return sum(
            self.car_logp(len(part), lattice.energy(part, rho), tau, rho)
            for part, tau, rho in zip((innovations[:1], innovations[1:]), *pairs, strict=True)
        )

    def car_logp(self, maps: int, energy: float, precision: float, dependence: float) -> float:
        """The log density of so many CAR fields, from their `lattice.energy`."""
        _, rows, columns = self.wet.shape
        volume = lattice.log_determinant(rows, columns, dependence)
        return (maps * (volume + rows * columns * np.log(precision)) - precision * energy) / 2

    def radar_zeros_logp(self, values: State) -> float:
        """The log-probability of where the radar read zero and where it did not."""
        logit = values["radar_zero_intercept"], values["radar_zero_slope"]
        return zeros_logp(values["log_rain"].ravel(), self.radar_zero.ravel(), *logit)

    def radar_logp(self, values: State) -> float:
        """The radar's log-likelihood."""
        errors = self.radar_errors(values).ravel()
        noise = values["radar_noise"]
        wet = -np.count_nonzero(self.wet) * np.log(noise) - errors @ errors / (2 * noise**2)
        return wet + self.radar_zeros_logp(values)

    def gauge_logp(self, values: State, gain: float = 1.0, offset: float = 0.0) -> float:
        """The gauges' log-likelihood, for the field times `gain` plus `offset`."""
        field = values["log_rain"].ravel()
        noise = values["gauge_noise"]
        places, zero = self.gauge_readings
        wet_places, logs = self.wet_gauges
        errors = logs - gain * field[wet_places] - offset
        logit = values["gauge_zero_intercept"], values["gauge_zero_slope"]
        zeros = zeros_logp(gain * field[places] + offset, zero, *logit)
        return zeros - errors.size * np.log(noise) - errors @ errors / (2 * noise**2)

    def logp(self, values: State, shift: np.ndarray) -> float:
        """The log density of the field and all readings, given the parameters."""
        return self.field_logp(values, shift) + self.radar_logp(values) + self.gauge_logp(values)

    def zeros_gradient(self, values: State, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the zeros' log-probability: in the radar's log-odds, and in `field`."""
        # With the code c, the derivative of log expit(c x) is (c − c² tanh(x / 2)) / 2.
        halves, squares = self._radar_halves
        surprise = field * (values["radar_zero_slope"] / 2)
        surprise += values["radar_zero_intercept"] / 2
        np.tanh(surprise, out=surprise)
        surprise *= squares
        np.subtract(halves, surprise, out=surprise)
        pull = values["radar_zero_slope"] * surprise
        places, zero = self.gauge_readings
        at_gauges = _logistic(values, "gauge", field.ravel()[places], zero)[0]
        np.subtract.at(pull.ravel(), places, at_gauges)
        return surprise, pull

    def zeros_derivatives(self, values: State) -> tuple[np.ndarray, np.ndarray]:
        """Minus the first and second derivatives of the zeros' log-probability in the field."""
        field = values["log_rain"].ravel()
        first, second = _logistic(values, "radar", field, self.radar_zero.ravel())
        places, zero = self.gauge_readings
        at_gauges = _logistic(values, "gauge", field[places], zero)
        np.add.at(first, places, at_gauges[0])
        np.add.at(second, places, at_gauges[1])
        return first.reshape(self.wet.shape), second.reshape(self.wet.shape)

    def other_readings(self, values: State) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log-likelihood's first and second derivatives, without the radar's errors."""
        first, second = self.zeros_derivatives(values)
        wet, logs = self.wet_gauges
        errors = values["log_rain"].ravel()[wet] - logs
        variance = values["gauge_noise"] ** 2
        np.add.at(first.ravel(), wet, errors / variance)
        np.add.at(second.ravel(), wet, 1 / variance)
        return first, second


def forces_of(
    innovations: np.ndarray, dynamics: Dynamics, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the gradient of the field's log prior: in the innovations, and in the field."""
    parts = zip((innovations[:1], innovations[1:]), *dynamics[1:], strict=True)
    forces = np.concatenate([tau * lattice.times(part, rho) for part, tau, rho in parts])
    pull = forces.copy()
    pull[:-1] -= dynamics.persistence * shifts.carry_back(forces[1:], shift)
    return forces, pull


def _logistic(
    values: State, instrument: str, field: np.ndarray, zero: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    slope = float(values[f"{instrument}_zero_slope"]) * zero
    surprise = (1 - np.tanh(zero * zero_logit(values, instrument, field) / 2)) / 2
    return -slope * surprise, slope**2 * surprise * (1 - surprise)


def _combine(weights: np.ndarray, surfaces: np.ndarray) -> Any:
    if not len(surfaces):
        return 0.0
    return (weights @ surfaces.reshape(len(surfaces), -1)).reshape(surfaces.shape[1:])
