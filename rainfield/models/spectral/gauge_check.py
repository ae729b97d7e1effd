"""The gauges' part of `kernel_check`: the kernels of both samplers, and the predictions."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import MatrixNormalRV
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import CategoricalRV, InvGammaRV
from scipy import stats

from rainfield.modelling.declaration import declaration
from rainfield.models.spectral.conditioning import GivenGauges
from rainfield.models.spectral.inputs import UNRELIABILITY, AdditiveInputs, ScaledInputs
from rainfield.models.spectral.trial import Trial, sample_of, trial_scalars
from rainfield.numerics import separable
from rainfield.numerics.quantiles import log_mean_mass
from rainfield.numerics.spectral import rain_posterior, rain_sweep
from rainfield.numerics.spectral.faults import fault_prior
from rainfield.numerics.spectral.footprint import LINE
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral import bias_gibbs, coordinates

_GAUGES = 12
"""The samplers' density of the bias is compared at the first so many, since its cost is cubic."""
_FAINT = 1e-5
"""An sd that takes its term out of a kernel's covariance: its square is far under the tolerance."""


class _Restated(NamedTuple):
    """What a sampler's kernels compute at the trial point."""

    location: np.ndarray
    sd: np.ndarray
    """Of the rain at the gauges on their scale, given the bias. Both are (time, gauge)."""
    limits: np.ndarray
    """Between which the readings put that rain: (lower or upper, time, gauge, fill)."""
    bias_logp: float
    """At the first few gauges."""


def check_gauges(
    model: pm.Model, gauges: ScaledInputs | AdditiveInputs, rng: np.random.Generator
) -> None:
    """Refuse a model whose bias, faults, unreliability or readings are not those of `gauges`."""
    trial = Trial(model, _trial_values(gauges, rng))
    values = trial.values
    if isinstance(gauges, ScaledInputs):
        restated = _scaled(gauges, values)
        chance = float(declaration(model).settings["fault_chance"])
        _check_prior(trial, "fault", CategoricalRV, [fault_prior(chance, len(gauges.rates))])
    else:
        restated = _additive(gauges, values)
    _check_prior(trial, "unreliability", InvGammaRV, list(UNRELIABILITY))
    _check_bias(trial, restated.bias_logp, GivenGauges(gauges).bias_logp(values))
    _check_readings(trial, gauges, restated, rng)


def _trial_values(gauges: ScaledInputs | AdditiveInputs, rng: np.random.Generator) -> Values:
    scans, count = gauges.rates.shape
    scaled = isinstance(gauges, ScaledInputs)
    values = trial_scalars(rain_posterior.SCALARS if scaled else (*LINE, *bias_gibbs.SPREAD), rng)
    # Long enough for all gauges and scans to be correlated, or a wrong correlation would not show.
    values["bias_range"] *= max(gauges.storm.shape[1:])
    values["bias_duration"] *= scans
    values["bias"] = rng.normal(size=(scans, count))
    values["unreliability"] = rng.uniform(0.5, 2, count)
    if isinstance(gauges, ScaledInputs):
        values["slow_hours"] *= 2 * scans * gauges.hours
        # Every other gauge is blocked, once its readings allow it and a third of the storm is over.
        onset = np.maximum(gauges.data.dry_from, (scans + 2) // 3)
        values["fault"] = np.where((np.arange(count) % 2 == 0) & (onset < scans), 1 + onset, 0)
    return values


def _scaled(gauges: ScaledInputs, values: Values) -> _Restated:
    """By the kernels of `rain_sweep`, which know only the sum of the bias and the noise."""
    data = gauges.data
    roots = np.sqrt(values["unreliability"])

    # Without a bias, and each gauge in a block of its own, the errors' root is the noise's sd.
    vector = coordinates.vector(
        values | {"bias_sd": _FAINT, "own_sd": _FAINT}, rain_posterior.SCALARS
    )
    parts = rain_posterior.parts_of(rain_posterior.problem_of(data, block=1), roots, vector)
    location = parts.mean + parts.scale * values["bias"]
    sd = parts.scale * parts.errors.roots[0, :, 0]

    # Without noise, the density of exact readings is that of the bias, stretched by the scale.
    few = dataclasses.replace(data, locations=data.locations[:_GAUGES])
    vector = coordinates.vector(values | {"gauge_sd": _FAINT}, rain_posterior.SCALARS)
    parts = rain_posterior.parts_of(rain_posterior.problem_of(few), roots[:_GAUGES], vector)
    rain = location[:, :_GAUGES].copy()
    logp = rain_posterior.likelihood(
        parts, np.array([rain, rain]), np.zeros_like(rain), rain, False
    )
    bias_logp = logp + np.log(parts.scale).sum()
    return _Restated(location, sd, rain_sweep.opened(data.limits, values["fault"]), bias_logp)


def _additive(gauges: AdditiveInputs, values: Values) -> _Restated:
    """By the algebra of `bias_gibbs`."""
    data = gauges.data
    location = data.line(values) + values["bias"]
    sd = np.broadcast_to(bias_gibbs.noise_sd(values), location.shape)

    bias = values["bias"][:, :_GAUGES]
    few = values | {"unreliability": values["unreliability"][:_GAUGES], "gauge_sd": _FAINT}
    eigen = bias_gibbs.eigenbasis_of(few, gauges.distance[:_GAUGES, :_GAUGES])
    logp = separable.log_likelihood(
        bias_gibbs.modes_of(few, eigen, len(bias)), bias @ eigen.forward
    )
    bias_logp = logp + len(bias) * np.linalg.slogdet(eigen.forward)[1]
    return _Restated(location, sd, np.array([data.lower, data.upper])[..., None], bias_logp)


def _check_prior(trial: Trial, name: str, family: type, arguments: list[Any]) -> None:
    """A variable that was fixed has none."""
    if trial.model[name] not in trial.model.data_vars:
        declared = [argument.squeeze() for argument in trial.arguments(name, family)]
        trial.compare(name, declared, arguments)


def _check_bias(trial: Trial, sampled: float, predicted: float) -> None:
    """Its log-density: the samplers' at the first few gauges, and the predictions' at all."""
    bias = trial.values["bias"]
    mean, in_time, in_space = trial.arguments("bias", MatrixNormalRV)

    def declared(gauges: slice) -> TensorVariable:
        # The first gauges' Cholesky factor is the corner of that of all.
        prior = pm.MatrixNormal.dist(0, rowchol=in_time, colchol=in_space[gauges, gauges])
        return pm.logp(prior, bias[:, gauges])

    terms = [mean, declared(slice(_GAUGES)), declared(slice(None))]
    trial.compare("bias", terms, [0, sampled, predicted])


def _check_readings(
    trial: Trial,
    gauges: ScaledInputs | AdditiveInputs,
    restated: _Restated,
    rng: np.random.Generator,
) -> None:
    """Each reading's likelihood: in the samplers, and in the criteria and predictions."""
    seen = gauges.seen
    above = gauges.storm.radar.values[:, *gauges.storm.gauge_cells]
    picks = sample_of([gauges.rates[seen] > 0, above[seen] > 0], rng)
    at = tuple(index[picks] for index in seen)

    sd = restated.sd[at]
    lower, upper = restated.limits[:, *at]
    low, high = ((limit - restated.location[at][:, None]) / sd[:, None] for limit in (lower, upper))
    jacobian = gauges.scale.log_slope(gauges.rates[at], upper[:, 0])
    density = stats.norm.logpdf(high[:, 0]) - np.log(sd) + jacobian
    sampled = np.where(lower[:, 0] == upper[:, 0], density, log_mean_mass(low, high))
    predicted = gauges.readings(trial.values).logp(gauges.rates)[at]

    declared = trial.log_likelihoods("gauge", seen[0].size, picks)
    trial.compare("gauge", [declared, declared], [sampled, predicted])
