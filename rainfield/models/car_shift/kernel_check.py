"""Holding the predictions of the CAR-plus-shift model, and its kernels, to the declaration."""

import numpy as np
import pymc as pm

from rainfield.modelling.declaration import declaration
from rainfield.models.car_shift.inputs import design_of
from rainfield.models.car_shift.prediction import fields_from, gauge_readings, radar_readings
from rainfield.numerics.car_shift import shifts
from rainfield.numerics.car_shift.design import dynamics_of
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift.kernel_check import kernel_terms, trial_values
from rainfield.samplers.shared.agreement import Terms, check_agreement


def check_kernels(model: pm.Model) -> None:
    """Refuse a model that the predictions, or the sampler's kernels, would not follow.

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
