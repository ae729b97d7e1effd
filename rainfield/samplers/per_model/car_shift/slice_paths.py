"""Paths through the CAR-plus-shift model's variables, for slice sampling along them.

A path takes values and a distance, and gives the changed values and the log Jacobian. Going two
distances in turn is the same as going their sum, which makes a draw along the path a valid update
(Liu and Sabatti, 2000).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rainfield.numerics.car_shift.design import STAGES, CarDesign
from rainfield.numerics.values import Values

type Path = Callable[[Values, float], tuple[Values, float]]

_NEARLY_ONE = 1 - 1e-12  # beyond it, rounding could make the CAR's matrix singular


def along(name: str, index: Any = None) -> Path:
    """Add to a variable, or to one element of it."""

    def path(values: Values, distance: float) -> tuple[Values, float]:
        if index is None:
            return {name: values[name] + distance}, 0.0
        moved = values[name].copy()
        moved[index] += distance
        return {name: moved}, 0.0

    return path


def scaling(*names: str) -> Path:
    """Multiply scalars by one factor."""
    return lambda values, t: ({n: values[n] * math.exp(t) for n in names}, len(names) * t)


def odds(name: str) -> Path:
    """Add to the log-odds of a number between 0 and 1."""

    def path(values: Values, distance: float) -> tuple[Values, float]:
        total = 1 + values[name] * math.expm1(distance)
        moved = values[name] * math.exp(distance) / total
        if not 0 < moved < _NEARLY_ONE:
            return {}, -math.inf
        return {name: moved}, distance - 2 * math.log(total)

    return path


def exchange_bias(values: Values, distance: float) -> tuple[Values, float]:
    """Between the bias's level and its weights, which leaves the surface as it is."""
    level = values["radar_bias"]
    weights = values["bias_weights"]
    return {"radar_bias": level + distance, "bias_weights": weights - distance}, 0.0


def rescaled(
    values: Values, gain: float, offset: float, instruments: list[str]
) -> tuple[Values, float]:
    """The parameters under which the field `gain` × Y + `offset` is as likely as Y was.

    Neither the radar nor the field's prior can tell the two apart. The Jacobian is that of the
    parameters, since the field's own cancels against its prior's normaliser.
    """
    moved = {"mean": gain * values["mean"] + offset}
    moved |= {name: gain * values[name] for name in ("initial_effects", "change_effects")}
    moved |= {f"{stage}_precision": values[f"{stage}_precision"] / gain**2 for stage in STAGES}
    lines = [("radar_bias", "radar_exponent")]
    lines += [(f"{name}_zero_intercept", f"{name}_zero_slope") for name in instruments]
    for intercept, slope in lines:
        moved[slope] = values[slope] / gain
        moved[intercept] = values[intercept] - moved[slope] * offset
    # The mean and each effect grow by the gain; a precision falls by its square, a slope by itself.
    power = 1 + 2 * values["initial_effects"].size - 2 * len(STAGES) - len(lines)
    return moved, power * math.log(gain)


def gauge_errors(design: CarDesign) -> Path:
    """Scale the gauges' noise together with their errors, by moving the field under them."""
    places, first = np.unique(design.wet_gauges[0], return_index=True)
    logs = design.wet_gauges[1][first]

    def path(values: Values, distance: float) -> tuple[Values, float]:
        field = values["log_rain"].copy()
        factor = math.exp(distance)
        field.flat[places] = logs + factor * (field.flat[places] - logs)
        moved = {"log_rain": field, "gauge_noise": factor * values["gauge_noise"]}
        return moved, (places.size + 1) * distance

    return path
