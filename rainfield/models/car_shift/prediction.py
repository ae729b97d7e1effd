"""What one draw of the CAR-plus-shift model says of the rain, the readings and later scans.

Merging, forecasts, held-out scores and simulation all come through these few functions, and
`kernel_check` holds them to the declaration.
"""

import numpy as np

from rainfield.distributions.zero_inflated import ZeroInflatedReadings
from rainfield.numerics.car_shift import shifts
from rainfield.numerics.car_shift.design import CarDesign, State, dynamics_of, zero_logit


def surface_rain(values: State, field: np.ndarray) -> np.ndarray:
    """exp(Y), but dry where it is so light that the radar would more likely than not read zero."""
    return np.where(zero_logit(values, "radar", field) > 0, 0, np.exp(field))


def radar_readings(design: CarDesign, values: State, field: np.ndarray) -> ZeroInflatedReadings:
    """The distribution of the reflectivity Z, turned into the storm's mm/h by Z = a R^b."""
    a, b = design.law
    mu = (design.on_radar_scale(values, field) - np.log(a)) / b
    return ZeroInflatedReadings(zero_logit(values, "radar", field), mu, values["radar_noise"] / b)


def gauge_readings(
    values: State, field: np.ndarray, ignored: np.ndarray | bool = False
) -> ZeroInflatedReadings:
    """The distribution of the gauges' readings, where `field` is Y in their cells."""
    logit = zero_logit(values, "gauge", field)
    return ZeroInflatedReadings(logit, field, np.array(values["gauge_noise"]), ignored)


def fields_from(
    white: np.ndarray,
    values: State,
    forcing: np.ndarray,
    shift: np.ndarray,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """Y (time, y, x) from standard normal draws. A forecast gives its `first` scan."""
    persistence, precision, dependence = dynamics_of(values)
    inputs = shifts.innovations_from(white, precision, dependence) + forcing
    if first is not None:
        inputs[0] = first
    return shifts.evolve(inputs, persistence, shift)
