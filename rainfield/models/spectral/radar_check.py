"""The radar's part of `kernel_check`: what the fast sampler approximates, and nowcasts run."""

import dataclasses
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.lib.stride_tricks import as_strided
from pymc.distributions.multivariate import MatrixNormalRV
from pymc.distributions.timeseries import RandomWalkRV
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.basic import NormalRV

from rainfield.distributions.fourier_field import SpectralFieldRV
from rainfield.distributions.local_layers import LocalLayers, LocalLayersRV, noise_scale, unpacked
from rainfield.models.spectral.latent import standardised
from rainfield.models.spectral.local import SHAPING
from rainfield.models.spectral.nowcasting import Nowcaster, wandered
from rainfield.models.spectral.radar import PaddedGrid, recent
from rainfield.models.spectral.trial import Trial, agree, sample_of, trial_scalars
from rainfield.numerics.spectral import local
from rainfield.numerics.spectral.layers import NAMES
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral import stochastic_em

_SCANS = 4
"""The length of the trial series. The trend first remembers an earlier change at the fourth."""
_SMALL_GRID = (4, 5)
"""On which the layers are simulated. An even side has a highest wavenumber, an odd one has none."""


def check_radar(model: pm.Model, padded: PaddedGrid, rng: np.random.Generator) -> None:
    """Refuse a model whose layers, velocity or radar readings are not those of `padded`."""
    trial = Trial(model, _trial_values(padded, rng))
    _check_velocity(trial, padded)
    if padded.local:
        _check_local_layers(trial, padded, rng)
        _check_wandering(trial, "drift")
        _check_wandering(trial, "flow")
    else:
        _check_uniform_layers(trial, padded)
    _check_readings(trial, padded, rng)


def _trial_values(padded: PaddedGrid, rng: np.random.Generator) -> Values:
    """The series are cut short, since each scan's motion follows from that scan's values alone."""
    scans = padded.storm.shape[0]
    few = min(scans, _SCANS)
    values = trial_scalars((*stochastic_em.NAMES, "gust", "speed_sd"), rng)
    values |= {name: rng.normal(size=2) for name in stochastic_em.PAIRS}
    values["cell_velocity"] = rng.normal(size=(2, few))
    values["field"] = _unlike_neighbours((scans, *padded.shape), rng)
    if padded.local:
        values |= trial_scalars(SHAPING, rng)
        # Or the correlations over a long storm would underflow, which is slow.
        values["drift_duration"] *= scans
        values["flow_duration"] *= scans
        values["drift"] = rng.normal(size=(few, 2))
        values["flow"] = rng.normal(size=(few, 2 * padded.basis.size))
        values["layers"] = rng.normal(size=(2, few, *_SMALL_GRID))
        values["noise_scale"] = _unlike_neighbours((scans, *padded.shape), rng)
    return values


def _unlike_neighbours(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Positive values (time, row, column) that take no memory: a view of one short vector."""
    steps = np.array([3, 2, 1])
    vector = rng.uniform(0.5, 1.5, steps @ shape)
    return as_strided(vector, shape, tuple(steps * vector.itemsize), writeable=False)


def _check_velocity(trial: Trial, padded: PaddedGrid) -> None:
    """EM, `VelocityWalk` and the nowcast take the cells' velocity to be a Gaussian random walk."""
    name = "cell_velocity"
    first = None
    if padded.storm.shape[0] > 1:
        first, step, _ = trial.arguments(name, RandomWalkRV)
        trial.compare(name, trial.arguments(name, NormalRV, step), [0, trial.values["gust"]])
    trial.compare(name, trial.arguments(name, NormalRV, first), [0, trial.values["speed_sd"]])


def _check_uniform_layers(trial: Trial, padded: PaddedGrid) -> None:
    """The field's own log-density runs the same filter as EM and the nowcast, given these."""
    declared = trial.arguments("field", SpectralFieldRV)
    op = trial.model["field"].owner.op
    trial.require("field", op.dynamics == padded.dynamics)
    trial.require("field", op.grid == (padded.storm.shape[0], *padded.shape))
    trial.compare("field", declared, [trial.values["mean"], *recent(trial.values, _SCANS).flat()])


def _check_local_layers(trial: Trial, padded: PaddedGrid, rng: np.random.Generator) -> None:
    """The nowcast's dynamics and motion, and the field and noise scale that it makes of layers."""
    values = trial.values
    arguments = trial.arguments("layers", LocalLayersRV)
    layers = trial.model["layers"]
    nowcaster = Nowcaster(padded, [values], 1)
    trial.require("layers", layers.owner.op.signs == nowcaster.filters.signs)
    trial.require("layers", layers.owner.op.grid == (padded.storm.shape[0], *padded.shape))

    dynamics = nowcaster.dynamics(values)
    motion = nowcaster.motion(values, values["cell_velocity"], values["drift"], values["flow"])
    declared, declared_motion = unpacked(nowcaster.filters, arguments)
    trial.compare("layers", _parameters(declared), _parameters(dynamics))
    # No motion leads up to the first scan.
    trial.compare("layers", declared_motion, [part[:, 1:] for part in motion])
    _check_estimated_flow(trial, nowcaster, rng)
    if padded.storm.shape[0] > 1:
        _check_steps(trial, dynamics, motion, rng)

    field = values["mean"] + values["layers"].sum(0)
    trial.compare("field", [trial.expression("field")], [field])
    same = equal_computations([trial.expression("noise_scale")], [noise_scale(layers)])
    trial.require("noise_scale", same)


def _parameters(dynamics: local.LocalDynamics) -> list[Any]:
    """All but the velocities, which are in the motion."""
    named = zip(NAMES, dynamics.p.flat(), strict=True)
    of_layers = [value for name, value in named if not name.endswith("velocity")]
    return [dynamics.limit, dynamics.volatility, dynamics.growth, *of_layers]


def _check_estimated_flow(trial: Trial, nowcaster: Nowcaster, rng: np.random.Generator) -> None:
    """What optical flow finds, once it is the variable `flow`, must deform the layers as found."""
    values = trial.values
    padded = nowcaster.padded
    velocity = values["cell_velocity"][:, -1:]
    weights = rng.normal(size=(2, *padded.basis.shape))
    flow = standardised(padded, weights, values["flow_sd"], velocity)
    motion = nowcaster.motion(values, velocity, values["drift"][-1:], flow[None])
    down, across = padded.basis.field(weights)
    found = np.array([padded.dynamics.east * across, padded.dynamics.north * down])
    trial.require("flow", agree(padded.cropped(motion.flow[:, 0]), found))


def _check_steps(
    trial: Trial, dynamics: local.LocalDynamics, motion: local.Motion, rng: np.random.Generator
) -> None:
    """From layers that the nowcast's steps made, the model must get back their noise and scale."""
    scans = motion.cells.shape[1]
    motion = motion._replace(flow=rng.normal(size=(2, scans, *_SMALL_GRID)))
    prior = LocalLayers.dist(
        dynamics.p.cell_layer._replace(velocity=motion.cells),
        dynamics.p.envelope._replace(velocity=motion.envelope),
        flow=motion.flow,
        limit=np.float64(dynamics.limit),
        volatility=np.float64(dynamics.volatility),
        growth=np.float64(dynamics.growth),
        decay_power=dynamics.p.decay_power,
        level_sd=dynamics.p.level_sd,
        shape=(2, scans, *_SMALL_GRID),
    )
    filters = local.Filters(_SMALL_GRID, prior.owner.op.signs)
    shaping = (dynamics.limit, dynamics.volatility, dynamics.growth)
    small = local.LocalDynamics(filters, dynamics.p, *shaping)
    later = local.Motion(*(part[:, 1:] for part in motion))
    white = rng.normal(size=(scans, 2, 1, *_SMALL_GRID))
    layers = local.simulate(small, later, white)

    noises, scale = local.innovations(small, layers, later, scans - 1)
    for layer, (noise, colour) in enumerate(zip(noises, small.colours, strict=True)):
        trial.require("layers", agree(filters.apply(noise, 1 / colour), white[1:, layer, 0]))
    declared = clone_replace(noise_scale(prior), {prior: pt.constant(layers)}, rebuild_strict=False)
    trial.compare("noise_scale", [declared[0], declared[1:]], [1, scale])


def _check_wandering(trial: Trial, name: str) -> None:
    """The nowcast's recursion, run on one impulse a scan, gives the Cholesky factor in time."""
    scans, count = trial.values[name].shape
    impulses = np.eye(scans)
    root = [impulses[0]]
    for impulse in impulses[1:]:
        root.append(wandered(root[-1], trial.values[f"{name}_duration"], impulse))
    mean, in_time, between = trial.arguments(name, MatrixNormalRV)
    declared = [mean, in_time[:scans, :scans], between]
    trial.compare(name, declared, [0, np.array(root), np.eye(count)])


def _check_readings(trial: Trial, padded: PaddedGrid, rng: np.random.Generator) -> None:
    """The censored likelihood, on the scale and with the limit that EM takes too."""
    radar = padded.storm.radar.values
    seen = np.isfinite(radar)
    picks = sample_of([radar[seen] > padded.scale.dry_threshold], rng)
    cells = np.unravel_index(np.flatnonzero(seen)[picks], radar.shape)
    rates = radar[cells]

    whole = padded.radar_readings(trial.values)
    sd = np.broadcast_to(whole.sd, radar.shape)
    readings = dataclasses.replace(whole, location=whole.location[cells], sd=sd[cells])
    # The model observes the transformed rates, so its density lacks the transform's Jacobian.
    latent = padded.scale.latent(rates)
    jacobian = np.where(latent > padded.scale.limit, padded.scale.log_slope(rates, latent), 0)
    declared = trial.log_likelihoods("radar", int(seen.sum()), picks)
    trial.compare("radar", [declared], [readings.logp(rates) - jacobian])
