"""What one draw of the CAR-plus-shift model says of the rain, the readings and later scans.

Merging, forecasts, held-out scores and simulation all come through these few functions, and
`check_predictions` holds them to the declaration.
"""

import numpy as np
import pymc as pm

from rainfield.distributions.zero_inflated import ZeroInflatedReadings
from rainfield.modelling.declaration import declaration
from rainfield.models.car_shift.inputs import design_of
from rainfield.numerics.car_shift import shifts
from rainfield.numerics.car_shift.design import CarDesign, State, dynamics_of, zero_logit
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift.checking import kernel_terms, trial_values
from rainfield.samplers.shared.agreement import Terms, check_agreement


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


def check_predictions(model: pm.Model) -> None:
    """Refuse a model that these functions, or the sampler's kernels, would not follow.

    Held-out scores use those kernels after any sampler. Predictions have only the storm and the
    settings to go by, so the design is made from those.
    """
    declared = declaration(model)
    design = design_of(declared.storm, declared.settings)
    radar = declared.storm.radar.values
    gauge = declared.storm.gauge.values
    user = f"The code that samples and predicts for {declared.name}"

    def terms(values: Values) -> Terms:
        field = values["log_rain"]
        shift = design.shift(values)
        # The noise that lies behind this field must give the field back, and so its density.
        _, precision, dependence = dynamics_of(values)
        white = shifts.white_from(design.innovations(values, shift), precision, dependence)
        redrawn = fields_from(white, values, design.forcing(values), shift)
        of_radar = radar_readings(design, values, field).logp(radar)
        of_gauges = gauge_readings(values, field[:, *design.gauge_cells]).logp(gauge)
        predicted = {
            "log_rain": design.field_logp(values | {"log_rain": redrawn}, shift),
            "reflectivity": of_radar[np.isfinite(radar)].sum(),
            "gauge": of_gauges[np.isfinite(design.gauge)].sum(),
        }
        # An error in either statement of a term shows in their mean.
        kernels = kernel_terms(design, values)
        return {
            name: (kernels[name] + predicted[name]) / 2 for name in predicted if name in kernels
        }

    check_agreement(model, terms, user, trial_values(model, design, user))
