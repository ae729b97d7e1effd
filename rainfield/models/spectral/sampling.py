"""The samplers of the `spectral` model, with all their priors read from the PyMC model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.sampler_kinds import CARRIED, Run, Sampled
from rainfield.models.spectral.inputs import (
    UNRELIABILITY,
    AdditiveInputs,
    ScaledInputs,
    gauge_inputs,
)
from rainfield.models.spectral.latent import latent_variables
from rainfield.models.spectral.local import LATENT, SHAPING
from rainfield.models.spectral.radar import PaddedGrid
from rainfield.numerics.spectral.blocks import compact_order
from rainfield.numerics.spectral.tracking import track
from rainfield.numerics.values import Values
from rainfield.progress import progress_bars
from rainfield.samplers.exact.step import OVERRELAXATION, Exact
from rainfield.samplers.per_model.spectral import particles, rain_gibbs, stochastic_em
from rainfield.samplers.per_model.spectral.bias_gibbs import BiasChain
from rainfield.samplers.per_model.spectral.gauge_step import GaugeChain, GaugeStep
from rainfield.samplers.per_model.spectral.rounds import Running, run_rounds
from rainfield.samplers.per_model.spectral.stochastic_em import StochasticEM
from rainfield.samplers.per_model.spectral.velocity_walk import VelocityWalk
from rainfield.samplers.shared.priors import FixedPriors

WINDOW = 6
"""The last scans, from which EM learns the layers."""
ITERATIONS = 9
"""Of EM."""
DETAIL = 40.0
"""The wavelength in cells of a mode that counts a third in EM's likelihood."""
_LATER_ITERATIONS = 2
"""Of EM in an update, which starts from the last estimate."""
_MOST_TURN = 1.5
"""In cells a scan. After a greater change of the velocity, an update starts EM afresh."""
_MOST_WETTING = 1.5
"""It does so too with so many times the share of wet readings."""
_FEW_READINGS = 2500
"""Up to so many of the gauges, a sweep is cheap: a draw takes three, and rounds may be added."""
_FEW_DRAWS = 200
"""A run of fewer is a trial, and gets no further rounds."""
_MOST_ROUNDS = 16
_AS_THEY_ARE = slice(None)
_BY_GAUGE = ("unreliability", "fault", "bias")
_STRUCTURED = ("field", *LATENT, "cell_velocity", *_BY_GAUGE)
_KNOWN = (*stochastic_em.NAMES, *rain_gibbs.NAMES, *LATENT, "gust", "field", "radar", "gauge")


def fast(
    model: pm.Model,
    run: Run,
    state: xr.Dataset | None,
    *,
    window: int = WINDOW,
    iterations: int = ITERATIONS,
    detail: float = DETAIL,
    sweeps: int | None = None,
    rounds: int = _MOST_ROUNDS,
    block: int | None = None,
) -> Sampled:
    """Stochastic EM for the layers on the last `window` scans, and MCMC for the gauges on all.

    EM starts twice, with the envelope still and with it riding with the cells. The posterior often
    has a peak of each kind, and the draws take them in turn. Unless `sweeps` to a draw are given,
    the gauges' chains of a small storm run on for up to so many `rounds`, and are thinned.
    Given the `state` of an earlier fit, the gauges' draws are carried on as particles. With
    `block`, the gauges' likelihood is a composite one, of independent groups of so many neighbours.
    """
    window = checks.whole("window", window, 1)
    iterations = checks.whole("iterations", iterations, 1)
    detail = checks.number("detail", detail, 0)
    padded = padded_grid_in(model)
    fixed = constants(model)
    gauges = padded.gauges
    small = gauges.rates.size <= _FEW_READINGS and sweeps is None and run.draws >= _FEW_DRAWS
    usual = 3 if gauges.rates.size <= _FEW_READINGS else 1
    sweeps = usual if sweeps is None else checks.whole("sweeps", sweeps, 1)
    priors = priors_of(model, "fast")
    rounds = checks.whole("rounds", rounds, 1)
    em, walk = _em(padded, priors, fixed, window, detail)
    scans = padded.storm.shape[0]
    count = run.chains * run.draws
    with progress_bars(run.progressbar) as progress:
        task = progress.add_task("Layers", total=2)
        parts = []
        centres = []
        for riding in (0, 1):
            rng = np.random.default_rng([run.seed, scans, riding])
            warm = None if state is None else _carried_on(em, state.isel(start=riding), scans)
            guess = em.first_guess(bool(riding)) if warm is None else warm
            passes = iterations if warm is None else min(iterations, _LATER_ITERATIONS)
            centre, draws = em.estimate(guess, passes, -(-count // 2), rng)
            parts.append(_whole_storm(em, walk, draws, rng))
            centres.append(em.values(centre))
            progress.advance(task)
        values = {
            name: np.stack([first, parts[1][name]], 1).reshape(-1, *first.shape[1:])[:count]
            for name, first in parts[0].items()
        }
        values = {k: v.reshape(run.chains, run.draws, *v.shape[1:]) for k, v in values.items()}

        stats: Values = {}
        later = _state(centres, em.wet, scans)
        if gauges.any:
            task = progress.add_task("Gauges", total=None)
            order = np.arange(len(gauges.locations))
            if block is not None:
                order = compact_order(gauges.locations, checks.whole("block", block, 2))
                storm = Storm(padded.storm.dataset.isel(station=order))
                gauges = gauge_inputs(storm, declaration(model).settings)
            drawn, stats, carrying = _gauges(
                gauge_chains(model, gauges, priors, sweeps, block, order),
                _in_order(fixed, order),
                run,
                state,
                rounds if small else 1,
                lambda done, total: progress.update(task, completed=done, total=total),
            )
            count = stats["acceptance_rate"].shape[1]
            values = {name: draws[:, :count] for name, draws in values.items()}
            drawn = _in_order(drawn, order.argsort())
            values |= {name: draws for name, draws in drawn.items() if name not in fixed}
            later = later.merge(carrying, combine_attrs="no_conflicts")
    return Sampled(values, stats, later)


def _in_order(values: Values, order: np.ndarray | slice) -> Values:
    """With the gauges, which are an array's last axis, in this order."""
    return values | {name: values[name][..., order] for name in _BY_GAUGE if name in values}


def _gauges(
    new_chain: Callable[[int], GaugeChain],
    fixed: Values,
    run: Run,
    state: xr.Dataset | None,
    rounds: int,
    report: Callable[[int, int], None],
) -> tuple[Values, Values, xr.Dataset]:
    """The draws, statistics and state of the gauges' part: carried on if it can be, else afresh."""
    if state is not None and isinstance(new_chain, rain_gibbs.RainSampler):
        rng = np.random.default_rng([run.seed, len(new_chain.problem.around), 2])
        if found := particles.carried(new_chain, state, run.chains, run.cores, rng):
            return *found[:2], found[2].assign_attrs({CARRIED: 1})
    rngs = [np.random.default_rng([run.seed, number]) for number in range(run.chains)]
    chains = [Running(new_chain(run.tune), fixed, rng) for rng in rngs]
    drawn = run_rounds(chains, run.tune, run.draws, rounds, run.cores, report)
    stats = {"acceptance_rate": drawn.pop("acceptance_rate")}
    first = chains[0].chain
    if isinstance(first, rain_gibbs.RainChain):
        return drawn, stats, particles.state_of(first, drawn, rngs[0])
    return drawn, stats, xr.Dataset()


def exact(model: pm.Model, *, overrelaxation: float = OVERRELAXATION, sweeps: int = 1) -> list[Any]:
    """The exact sampler for the layers, and beside it the gauges' own."""
    if declaration(model).settings["dynamics"] == "local":
        raise RainfieldError(
            'The exact sampler does not support dynamics="local". Leave that setting out, or use '
            "the sampler fast, or nuts on a small grid."
        )
    gauged = [variable for variable in model.free_RVs if variable.name in rain_gibbs.NAMES]
    others = [variable for variable in model.free_RVs if variable not in gauged]
    steps = [Exact(others, overrelaxation=overrelaxation, model=model)]
    if not gauged:
        return steps
    priors = priors_of(model, "exact")
    sweeps = checks.whole("sweeps", sweeps, 1)
    new_chain = gauge_chains(model, padded_grid_in(model).gauges, priors, sweeps)
    return [*steps, GaugeStep(gauged, new_chain=new_chain, fixed=constants(model), model=model)]


def start(model: pm.Model, rng: np.random.Generator) -> Values:
    """A draw like those of the fast sampler, with the field of the whole storm."""
    padded = padded_grid_in(model)
    fixed = constants(model)
    try:
        priors = priors_of(model, "fast")
    except RainfieldError:  # a model that a user has extended starts at PyMC's initial point
        return {}
    em, walk = _em(padded, priors, fixed, WINDOW, DETAIL)
    draws = em.estimate(em.first_guess(rng.random() < 0.5), ITERATIONS, 1, rng)[1]
    draws = _whole_storm(em, walk, draws, rng)
    values = {name: draw[0] for name, draw in draws.items()}
    if padded.gauges.any:
        values |= gauge_chains(model, padded.gauges, priors, 1)(0).start(fixed, rng)
    return values | latent_variables(padded, fixed | values, rng)


def padded_grid_in(model: pm.Model) -> PaddedGrid:
    """The padded grid that a model was built in."""
    declared = declaration(model)
    return PaddedGrid(declared.storm, declared.settings)


def priors_of(model: pm.Model, sampler: str) -> FixedPriors:
    """The scalars' priors. What the sampler of this name does not support is refused."""
    for name in (v.name for v in model.free_RVs if v.name in SHAPING):
        raise RainfieldError(
            f"The {sampler} sampler does not learn {name}. Give it a number, or use the sampler "
            "nuts on a small grid."
        )
    return FixedPriors(model, _STRUCTURED, _KNOWN, sampler)


def gauge_chains(
    model: pm.Model,
    gauges: ScaledInputs | AdditiveInputs,
    priors: FixedPriors,
    sweeps: int,
    block: int | None = None,
    order: np.ndarray | slice = _AS_THEY_ARE,
) -> Callable[[int], GaugeChain]:
    """What makes a chain of the gauges' part, given its number of tuning draws.

    `gauges` are those of the model, in this `order`.
    """
    if isinstance(gauges, AdditiveInputs):
        if block is not None:
            raise RainfieldError(
                "The option block cannot be combined with ground=additive. Leave out one of them."
            )
        if "unreliability" in constants(model):
            raise RainfieldError(
                "The sampler of ground=additive does not support a fixed unreliability. Use the "
                "default ground, or the sampler nuts."
            )
        return partial(BiasChain, gauges.data, priors, UNRELIABILITY, sweeps=sweeps)
    fixed = constants(model) | {"fault_chance": declaration(model).settings["fault_chance"]}
    fixed = _in_order(fixed, order)
    return rain_gibbs.RainSampler(gauges.data, priors, fixed, UNRELIABILITY, sweeps, block)


def _em(
    padded: PaddedGrid, priors: FixedPriors, fixed: Values, window: int, detail: float
) -> tuple[StochasticEM, VelocityWalk]:
    """EM for the last scans, and the walk of the velocity through all."""
    shift, precision, _ = track(padded.heights(slice(None)))
    # From rows and columns to east and north.
    turn = np.array([[0, padded.dynamics.east], [padded.dynamics.north, 0]])
    walk = VelocityWalk(shift @ turn.T, turn @ precision @ turn.T, float(fixed["speed_sd"]))
    flow = padded.flow(fixed)
    readings = padded.readings(window, padded.shape, flow=flow)
    velocity = turn @ flow.velocity
    limit = padded.scale.limit
    dynamics = padded.dynamics
    return StochasticEM(readings, limit, dynamics, priors, fixed, detail, velocity, walk), walk


def _whole_storm(
    em: StochasticEM, walk: VelocityWalk, draws: Values, rng: np.random.Generator
) -> Values:
    """The draws, with the cells' velocity tracked at the scans of which EM knows nothing."""
    recent = draws["cell_velocity"][..., 1 if em.wet else em.scans :]
    gusts = np.broadcast_to((em.fixed | draws)["gust"], len(recent))
    return draws | {"cell_velocity": walk.draw(gusts, recent, rng)}


def _state(centres: list[Values], wet: float, scans: int) -> xr.Dataset:
    dims = ("start", "pair", "recent_scan")
    stacked = {name: np.array([centre[name] for centre in centres]) for name in centres[0]}
    state = {name: (dims[: values.ndim], values) for name, values in stacked.items()}
    return xr.Dataset(state, attrs={"wet_share": wet, "scans": scans})


def _carried_on(em: StochasticEM, state: xr.Dataset, scans: int) -> np.ndarray | None:
    """The last estimate as a start for this window; None if the weather is no longer like it."""
    values = {str(name): variable.values for name, variable in state.items()}
    new = scans - int(state.attrs["scans"])
    velocity = values["cell_velocity"]
    velocity = np.pad(velocity, ((0, 0), (0, new)), "edge")[:, -em.scans :]
    turned = np.abs(velocity.mean(1) - em.velocity).max() > _MOST_TURN
    if turned or 2 * new > em.scans or em.wet > _MOST_WETTING * state.attrs["wet_share"]:
        return None
    return em.vector(values | {"cell_velocity": velocity})
