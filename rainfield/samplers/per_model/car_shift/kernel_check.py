"""Holding the kernels of the CAR-plus-shift sampler to the model's own log-density.

The sampler reads priors and fixed values from the model's graph. Its speed comes from knowing the
form of the field and of the likelihoods, so it must restate those, and is checked against them.
"""

from functools import partial
from statistics import fmean

import numpy as np
import pymc as pm

from rainfield.numerics.car_shift.design import ABSENT, STAGES, CarDesign
from rainfield.numerics.car_shift.updates import evidence_logp
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift.regression import field_regression
from rainfield.samplers.per_model.car_shift.slice_paths import exchange_bias
from rainfield.samplers.shared.agreement import (
    POINTS,
    Terms,
    check_agreement,
    declared_values,
    disagreement,
    trial_points,
)


def check_sampler(model: pm.Model, design: CarDesign) -> None:
    """Refuse a model whose field or likelihoods are not those that `CarShiftGibbs` samples."""
    user = "CarShiftGibbs"
    check_agreement(model, partial(kernel_terms, design), user, trial_values(model, design, user))


def kernel_terms(design: CarDesign, values: Values) -> Terms:
    """The log densities of the field and the readings, up to constants, as the updates have them.

    Where two updates have a term in different forms, an error in either shows in their mean.
    """
    field = values["log_rain"]
    shift = design.shift(values)
    as_regression = field_regression(design, field, shift)(values)
    of_gauges = design.gauge_logp(values)

    # The updates of single cells see both instruments at once, and only relative to Y = 0.
    at_zero = values | {"log_rain": np.zeros(field.shape)}
    of_both = design.radar_logp(at_zero) + design.gauge_logp(at_zero)
    of_both += evidence_logp(field, design.evidence(values))

    # One move trades the bias's level for its weights, and takes the radar to be indifferent.
    exchanged = exchange_bias(values, 1.0)[0] if len(design.bias_basis) else {}
    of_radar = [design.radar_logp(values), design.radar_logp(values | exchanged)]

    terms: dict[str | tuple[str, ...], float] = {
        "log_rain": fmean([design.field_logp(values, shift), as_regression]),
        "reflectivity": fmean([*of_radar, of_both - of_gauges]),
    }
    if np.isfinite(design.gauge).any():
        terms["gauge"] = of_gauges
    return terms


def trial_values(model: pm.Model, design: CarDesign, user: str) -> list[Values]:
    """Values of all variables at which to compare: the same for every fit of this model.

    Free parameters are of order one whatever their priors say, so that no term is lost in the
    rounding of another. The others are what the model makes them.
    """
    rng = np.random.default_rng(0)
    trials = [_ordinary_values(design, rng) for _ in range(POINTS)]
    if unknown := [name for name, value in trials[0].items() if not _has(model, name, value)]:
        raise disagreement(user, unknown)
    if any(variable.name not in trials[0] for variable in model.free_RVs):
        added = trial_points(model)
        trials = [others | trial for others, trial in zip(added, trials, strict=True)]

    free = [variable.name for variable in model.free_RVs]
    others = declared_values(model, {name: model[name] for name in trials[0] if name not in free})
    for trial in trials:
        trial |= {name: np.array(value, float)[()] for name, value in others(trial).items()}
    return [ABSENT | trial for trial in trials]


def _ordinary_values(design: CarDesign, rng: np.random.Generator) -> Values:
    """A random value for each variable that a model of this design has."""
    # The rain moves by a cell or two, so that a rounded shift is not zero.
    cells_moved = rng.normal(0, 2, (2, len(design.motion_basis)))
    values: Values = {
        "log_rain": rng.normal(size=design.wet.shape),
        "motion_weights": cells_moved / design.motion.cells[:, None],
    }
    reals = ["mean", "radar_bias", "radar_zero_intercept", "radar_zero_slope"]
    positives = ["radar_exponent", "radar_noise", *(f"{stage}_precision" for stage in STAGES)]
    shares = ["persistence", *(f"{stage}_dependence" for stage in STAGES)]
    if np.isfinite(design.gauge).any():
        reals += ["gauge_zero_intercept", "gauge_zero_slope"]
        positives += ["gauge_noise"]
    if design.motion.wind.any():
        reals += ["wind_effect"]
    values |= {name: rng.normal() for name in reals}
    values |= {name: rng.uniform(0.5, 2) for name in positives}
    values |= {name: rng.uniform(0.3, 0.9) for name in shares}
    sizes = {
        "initial_effects": len(design.covariate_names),
        "change_effects": len(design.covariate_names),
        "bias_weights": len(design.bias_basis),
    }
    return values | {name: rng.normal(size=size) for name, size in sizes.items() if size}


def _has(model: pm.Model, name: str, like: float | np.ndarray) -> bool:
    """Whether the model has a variable of this name, and of this shape where its labels tell."""
    if name not in model.named_vars or model[name].ndim != np.ndim(like):
        return False
    labels = [model.coords.get(dim) for dim in model.named_vars_to_dims.get(name, ())]
    pairs = zip(labels, np.shape(like), strict=False)
    return all(axis is None or len(axis) == size for axis, size in pairs)
