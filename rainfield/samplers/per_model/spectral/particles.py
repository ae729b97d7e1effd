"""Carrying the gauges' posterior on to further scans, by resample-move (Gilks and Berzuini, 2001).

A particle is a draw of the parameters and the faults, with each reading's fill and its level: the
quantile of the imputed rain given all earlier values (see `latent_rain.sequential`). Those have
uniform priors whatever the data. So a particle's weight is its likelihood on the longer storm over
that on the shorter, which also allows for the new radar scans in the windows of earlier readings.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from rainfield.numerics.spectral import latent_rain, rain_sweep
from rainfield.numerics.spectral.rain_posterior import NOISE, SCALARS, likelihood, parts_of
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral import coordinates
from rainfield.samplers.per_model.spectral.rain_gibbs import RainChain, RainSampler
from rainfield.samplers.per_model.spectral.rounds import Running

PARTICLES = 128
_TRIES = 6
"""Sets of fills and levels that each particle tries for the new readings."""
_LEAST_SWEEPS = 2
"""That each particle moves after resampling, which parts its copies."""
_LEAST_EFFECTIVE = 0.04
"""With a smaller share of particles that count, the search for peaks and the tuning are renewed."""
_MOST_GROWTH = 1.5
"""They are renewed too with so many times the wet readings of the last search."""
_RENEWING_TUNE = 100
"""The tuning draws of a renewal."""
_RENEWING_SWEEPS = 24
"""That each particle then moves."""
_BLOCKS = 8
"""Of particles, each with its own random numbers, so that draws do not depend on the threads."""
_BY_READING = ("particle", "gauge_scan", "gauge")
_DIMS = {
    "vector": ("particle", "scalar"),
    "sd": ("particle", "gauge"),
    "fault": ("particle", "gauge"),
    "fill": _BY_READING,
    "levels": _BY_READING,
    "height": ("particle",),
    "steps": ("step", "scalar"),
    "peaks": ("peak", "column"),
    "lattice": ("point", "column"),
    "wet_readings": (),
    "locations": ("gauge", "axis"),
}
_PREFIX = "gauge_"


def state_of(chain: RainChain, drawn: Values, rng: np.random.Generator) -> xr.Dataset:
    """Particles from the draws (chain, draw, ...) of chains that moved like this one."""
    sampler = chain.sampler
    chains, draws = drawn["fault"].shape[:2]
    each = min(draws, max(1, PARTICLES // chains))
    picked = {
        name: values[:, np.arange(each) * draws // each].reshape(-1, *values.shape[2:])
        for name, values in drawn.items()
    }
    vectors = coordinates.vectors(picked, SCALARS)
    particles = (vectors, np.sqrt(picked["unreliability"]), picked["fault"], picked["bias"])
    return _state(sampler, particles, _tuning_of(chain), rng)


def carried(
    sampler: RainSampler, state: xr.Dataset, chains: int, threads: int, rng: np.random.Generator
) -> tuple[Values, Values, xr.Dataset] | None:
    """Draws and statistics (chain, draw, ...) given the sampler's longer storm, and the new state.

    None if the state has no particles, or none that can explain these gauges.
    """
    if _PREFIX + "vector" not in state:
        return None
    old = {name: state[_PREFIX + name].values.copy(order="C") for name in _DIMS}
    count = len(old["vector"])
    if count % chains or not np.array_equal(old["locations"], sampler.problem.locations):
        return None

    # Weigh each particle by the new readings, and resample.
    extended = [_extended(sampler, old, index, rng) for index in range(count)]
    heights, faults, bias = map(np.array, zip(*extended, strict=True))
    if not np.isfinite(logs := heights - old["height"]).any():
        return None
    weights = softmax(np.where(np.isfinite(logs), logs, -np.inf))
    effective = 1 / (weights @ weights)
    places = (np.arange(count) + rng.random()) / count
    chosen = np.searchsorted(np.cumsum(weights), places * weights.sum())  # systematic resampling
    particles = tuple(part[chosen] for part in (old["vector"], old["sd"], faults, bias))

    # Move the particles, by a kernel that leaves the new posterior as it is.
    if effective < _LEAST_EFFECTIVE * count or _wet(sampler) > _MOST_GROWTH * old["wet_readings"]:
        pilot = Running(sampler(_RENEWING_TUNE), {}, rng)
        pilot.run(range(-_RENEWING_TUNE, 0))
        tuning = _tuning_of(pilot.chain)
        sweeps = _RENEWING_SWEEPS
    else:  # the fewer the particles that count, the further their copies move
        tuning = {name: old[name] for name in ("steps", "peaks", "lattice", "wet_readings")}
        sweeps = max(_LEAST_SWEEPS, int(count / effective / 2))
    rates = _move(sampler, tuning, particles, sweeps, threads, rng)

    vector, sd, fault, moved = particles
    values = coordinates.values(vector, SCALARS)
    values |= {"unreliability": sd**2, "fault": fault, "bias": moved}
    stats = {"acceptance_rate": rates, "effective_particles": np.full(count, effective)}
    values, stats = (
        {name: a.reshape(chains, -1, *a.shape[1:]) for name, a in part.items()}
        for part in (values, stats)
    )
    return values, stats, _state(sampler, particles, tuning, rng)


def _tuning_of(chain: Any) -> Values:
    tables = {"peaks": chain.moves.peaks, "lattice": chain.moves.lattice}
    return tables | {"steps": chain.steps, "wet_readings": np.array(_wet(chain.sampler))}


def _state(
    sampler: RainSampler,
    particles: tuple[np.ndarray, ...],
    tuning: Values,
    rng: np.random.Generator,
) -> xr.Dataset:
    found = [_levelled(sampler, one, rng) for one in zip(*particles, strict=True)]
    arrays = dict(zip(("vector", "sd", "fault"), particles, strict=False))
    arrays |= zip(
        ("fill", "levels", "height"), map(np.array, zip(*found, strict=True)), strict=True
    )
    arrays |= tuning | {"locations": sampler.problem.locations}
    return xr.Dataset({_PREFIX + name: (dims, arrays[name]) for name, dims in _DIMS.items()})


def _levelled(
    sampler: RainSampler, particle: tuple[np.ndarray, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """A draw's fills and levels, and its log density with them, less the priors that stay."""
    vector, sd, fault, bias = particle
    parts = parts_of(sampler.problem, sd, vector)
    limits = sampler.moves.limits
    signal = parts.mean + parts.scale * bias
    spread = parts.scale * sd * math.exp(vector[NOISE])
    z, fill = latent_rain.impute(signal, spread, *rain_sweep.opened(limits, fault), rng)
    # An exact reading has no use for either, so they keep their priors.
    exact = limits[0, ..., 0] == limits[1, ..., 0]
    levels = rng.random(z.shape)
    fill[exact] = rng.integers(limits.shape[-1], size=exact.sum())
    height = likelihood(parts, rain_sweep.limits_at(limits, fault, fill), levels, z, True)
    prior = sampler.moves.fault_prior
    return fill.astype(np.int8), levels, height + (np.log(prior[fault]).sum() if prior.size else 0)


def _extended(
    sampler: RainSampler, old: Values, index: int, rng: np.random.Generator
) -> tuple[float, np.ndarray, np.ndarray]:
    """A particle on the longer storm: its log density as a mean over its tries, faults and bias."""
    vector = old["vector"][index]
    sd = old["sd"][index]
    parts = parts_of(sampler.problem, sd, vector)
    limits = sampler.moves.limits
    shape = (_TRIES, *parts.mean.shape)
    known = old["fill"].shape[1]
    fill = rng.integers(limits.shape[-1], size=shape)
    levels = rng.random(shape)
    z = np.empty(shape)
    fill[:, :known] = old["fill"][index]
    levels[:, :known] = old["levels"][index]
    faults, log_prior = _later_faults(sampler, old["fault"][index], known, rng)
    heights = np.full(_TRIES, -np.inf)
    for i, fault in enumerate(faults):
        if not ((fault > 0) & (fault <= sampler.moves.dry_from)).any():  # blocked, yet wet since
            chosen = rain_sweep.limits_at(limits, fault, fill[i])
            heights[i] = likelihood(parts, chosen, levels[i], z[i], False)
    picked = np.argmax(heights + rng.gumbel(size=_TRIES))
    bias = np.zeros(parts.mean.shape)
    if np.isfinite(heights[picked]):
        rain_sweep.split(sampler.problem, parts, z[picked], bias, rng)
    return np.logaddexp.reduce(heights) - math.log(_TRIES) + log_prior, faults[picked], bias


def _later_faults(
    sampler: RainSampler, fault: np.ndarray, known: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Faults (try, gauge) from the prior, given those of the `known` scans; and the log prior of
    the latter. A gauge that has worked so far may be blocked from a new scan on."""
    prior = sampler.moves.fault_prior
    tried = np.tile(fault, (_TRIES, 1))
    if not prior.size:
        return tried, 0.0
    states = np.append(0, np.arange(known + 1, prior.size))
    so_far = prior[states].sum()
    later = rng.choice(states, tried.shape, p=prior[states] / so_far)
    log_prior = np.log(np.where(fault > 0, prior[fault], so_far)).sum()
    return np.where(fault > 0, tried, later), float(log_prior)


def _move(
    sampler: RainSampler,
    tuning: Values,
    particles: tuple[np.ndarray, ...],
    sweeps: int,
    threads: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Sweeps of the chains' own kernel, in place. Returns each particle's acceptance rate."""
    moves = sampler.moves._replace(peaks=tuning["peaks"], lattice=tuning["lattice"])
    steps = tuning["steps"]
    rates = np.ones(len(particles[0]))

    def run(block: np.ndarray, stream: np.random.Generator) -> None:
        for i in block:
            state: list[Any] = [part[i] for part in particles]
            path, accepted = rain_sweep.sweeps(
                sampler.problem, moves, steps, *state, sweeps, stream
            )
            particles[0][i] = path[-1]
            rates[i] = accepted[:, steps.any(1)].mean() if steps.any() else 1.0

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(run, np.array_split(np.arange(rates.size), _BLOCKS), rng.spawn(_BLOCKS)))
    return rates


def _wet(sampler: RainSampler) -> int:
    return int(np.isfinite(sampler.moves.limits[0, ..., 0]).sum())
