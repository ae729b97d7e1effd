"""Johnson's model and its variations, with NUTS on a tiny grid as the oracle for each.

    build("gauge_bias")          on the tiny storm, with all dynamics fixed but the noise's size
    build("gauge_bias", storm)   on any storm, with the paper's priors for the dynamics
    assert_agrees_with_nuts("gauge_bias", sample(Exact, "gauge_bias"))

If RAINFIELD_ORACLES names a folder, the oracle's draws are kept there for later runs.
"""

import inspect
import os
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import rainfield as rf
from rainfield.distributions import (
    AdvectionDiffusion,
    RoundedLogNormal,
    Tobit,
    ZeroInflatedLogNormal,
)
from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from tests import dense
from tests.monte_carlo import assert_same_posterior
from tests.storms import make_storm

TINY = (3, 4, 4)
STENCIL = Stencil(2, north=-1)
RADAR_PRECISION = 2.0
GAUGE_PRECISION = 100.0
TINY_GAUGE_PRECISION = 10.0
"""Noisy gauges and dynamics let every sampler mix in few sweeps."""


def tiny_dynamics(spread):
    """Every sd is in proportion to `spread`, so that the oracle needs only one dense matrix."""
    return StencilParameters(
        persistence=0.8,
        diffusion=0.1,
        velocity=np.repeat([[0.15], [-0.1]], STENCIL.states(TINY[0]), axis=1),
        source_persistence=0.7,
        source_diffusion=0.1,
        field_precision=3 / spread**2,
        source_precision=20 / spread**2,
        initial_field_sd=spread,
        initial_source_sd=0.3 * spread,
    )


@cache
def tiny_covariance():
    return dense.field_covariance(STENCIL, TINY[1:], TINY[0], tiny_dynamics(1.0))


@cache
def tiny_storm():
    """A third of it is dry. It has an outlier, missing readings, and two gauges in one cell."""
    rng = np.random.default_rng(3)
    field = 0.8 + (np.linalg.cholesky(tiny_covariance()) @ rng.standard_normal(48)).reshape(TINY)
    cells = [(1, 1), (1, 1), (3, 2), (0, 3)]
    radar = field - 0.3 + rng.normal(0, RADAR_PRECISION**-0.5, TINY)
    gauge = field[:, *np.transpose(cells)] + rng.normal(0, TINY_GAUGE_PRECISION**-0.5, (3, 4))
    radar[0, 2, 2] = 4.0
    gauge[0, 2] = gauge[1, 2] = gauge[0, 0] = 0
    radar[1, 0, :2] = gauge[2, 2] = np.nan
    return make_storm(np.expm1(np.maximum(radar, 0)), np.expm1(np.maximum(gauge, 0)), cells)


def tiny_field(model, mean):
    dynamics = tiny_dynamics(pm.LogNormal("spread", 0, 0.2))._asdict()
    return AdvectionDiffusion("field", mean, **dynamics, imputed_steps=1, dims=("time", "y", "x"))


def dense_field(model, mean):
    """The same as `tiny_field`, with none of the package's algebra."""
    model.check_bounds = False  # so that there is less to compile
    spread = pm.LogNormal("spread", 0, 0.2)
    field = pm.Flat("field", dims=("time", "y", "x"))
    white = np.linalg.inv(np.linalg.cholesky(tiny_covariance())) @ (field - mean).ravel()
    pm.Potential("density", -((white / spread) ** 2).sum() / 2 - white.size * pt.log(spread))
    return field


def johnsons_field(model, mean):
    """As in `rf.models.advection_diffusion`."""
    shape = (2, Stencil(4).states(model.storm.shape[0]))
    velocity = pm.AR("velocity", [0.95], tau=2000, init_dist=pm.Normal.dist(0, 0.1), shape=shape)
    persistence = pm.TruncatedNormal("persistence", 0.8, tau=250, lower=0, upper=1)
    diffusion = pm.Normal("diffusion", 0.1, tau=500)
    dynamics = (persistence, diffusion, velocity)
    return AdvectionDiffusion("field", mean, *dynamics, imputed_steps=3, dims=("time", "y", "x"))


class Johnson:
    """The parts of the plain model, each with the arguments that a variation changes."""

    def __init__(self, model, make_field, gauge_precision):
        self.model = model
        self.storm = model.storm
        self.at_gauges = model.at_gauges
        self.make_field = make_field
        self.gauge_precision = gauge_precision
        row, column = np.indices(self.storm.shape[1:])
        self.elevation = np.sin(2 * row / len(row) + 0.5) * np.cos(3 * column / len(row))

    def field(self, trend=None):
        mean = pm.Normal("mean", 0, 1)
        field = self.make_field(self.model, mean if trend is None else mean + trend)
        pm.Deterministic("rain", pt.maximum(pt.expm1(field), 0), dims=("time", "y", "x"))
        return field

    def bias(self):
        return pm.Normal("radar_bias", 0, 1)

    def radar(self, location, precision=RADAR_PRECISION):
        self.model.observe("radar", Tobit.dist(location, precision), scale="log1p")

    def gauges(self, location, precision=None):
        precision = self.gauge_precision if precision is None else precision
        self.model.observe("gauge", Tobit.dist(location, precision), scale="log1p")

    def both(self, field):
        self.radar(field + self.bias())
        self.gauges(self.at_gauges(field))


def plain(parts):
    parts.both(parts.field())


def rounded_gauges(parts):
    field = parts.field()
    parts.radar(field + parts.bias())
    thresholds = np.arange(0.3, 4, 0.6)
    sd = parts.gauge_precision**-0.5
    rounded = RoundedLogNormal.dist(parts.at_gauges(field), sd, thresholds, shift=1)
    parts.model.observe("gauge", rounded, scale="mm/h")


def gauge_bias(parts):
    field = parts.field()
    parts.radar(field + parts.bias())
    parts.gauges(parts.at_gauges(field) + pm.Normal("own", 0, 0.2, dims="station"))


def scan_bias(parts):
    field = parts.field()
    parts.radar(field + pm.Normal("own", 0, 0.5, dims="time")[:, None, None])
    parts.gauges(parts.at_gauges(field))


def gauge_precision(parts):
    field = parts.field()
    parts.radar(field + parts.bias())
    precision = pm.Gamma("precision", 5, 5 / parts.gauge_precision, dims="station")
    parts.gauges(parts.at_gauges(field), precision)


def radar_slope(parts):
    field = parts.field()
    parts.radar(pm.Normal("slope", 1, 0.2) * field + parts.bias())
    parts.gauges(parts.at_gauges(field))


def offset_map(parts):
    field = parts.field()
    parts.radar(field + parts.bias() + 0.5 * parts.elevation)
    parts.gauges(parts.at_gauges(field))


def elevation_in_mean(parts):
    parts.both(parts.field(pm.Normal("lapse", 0, 0.5) * parts.elevation))


def elevation_in_radar(parts):
    field = parts.field()
    parts.radar(field + parts.bias() + pm.Normal("lapse", 0, 0.5) * parts.elevation)
    parts.gauges(parts.at_gauges(field))


def elevation_in_gauges(parts):
    field = parts.field()
    parts.radar(field + parts.bias())
    parts.gauges(parts.at_gauges(field + pm.Normal("lapse", 0, 0.5) * parts.elevation))


def student(parts):
    field = parts.field()
    errors = pm.StudentT.dist(4, field + parts.bias(), lam=RADAR_PRECISION)
    parts.model.observe("radar", errors, scale="log1p")
    parts.gauges(parts.at_gauges(field))


def censored_student(parts):
    field = parts.field()
    errors = pm.StudentT.dist(pm.Gamma("nu", 8, 2), field + parts.bias(), lam=RADAR_PRECISION)
    parts.model.observe("radar", pm.Censored.dist(errors, lower=0), scale="log1p")
    parts.gauges(parts.at_gauges(field))


def gamma_weights(parts):
    field = parts.field()
    weights = pm.Gamma("weights", 2, 2, dims=("time", "y", "x"))
    parts.radar(field + parts.bias(), RADAR_PRECISION * weights)
    parts.gauges(parts.at_gauges(field))


def subtracted_bias(parts):
    field = parts.field()
    parts.radar(field - parts.bias())
    parts.gauges(parts.at_gauges(field))


def cell_averages(parts):
    """The radar's beam takes in the next column too."""
    field = parts.field()
    parts.radar(0.7 * field + 0.3 * pt.roll(field, 1, axis=2) + parts.bias())
    parts.gauges(parts.at_gauges(field))


def scan_averages(parts):
    """A gauge reads the mean of the scans at the two ends of its interval."""
    field = parts.field()
    parts.radar(field + parts.bias())
    before = np.maximum(np.arange(parts.storm.shape[0]) - 1, 0)
    parts.gauges(parts.at_gauges(field + field[before]) / 2)


def three_instruments(parts):
    """A microwave link reads the mean along a row."""
    field = parts.field()
    parts.both(field)
    link = pm.Normal.dist(field[:, 2].mean(-1), pm.LogNormal("link_sd", np.log(0.3), 0.3))
    readings = np.nanmean(parts.storm.radar.values[:, 2], axis=-1)
    parts.model.observe("link", link, scale="log1p", readings=readings)


def zero_inflated(parts):
    """The field tells both whether a gauge is wet, and how wet."""
    field = parts.field()
    parts.radar(field + parts.bias())
    there = parts.at_gauges(field)
    logit_zero = pm.Normal("dryness", 1, 1) - 3 * there
    parts.model.observe("gauge", ZeroInflatedLogNormal.dist(logit_zero, 1.3 * there - 0.7, 0.5))


def hourly_gauge(parts):
    """A gauge reads the mean rain of up to twelve scans, which is not linear in the field."""
    field = parts.field()
    parts.radar(field + parts.bias())
    rain = pt.softplus(4 * pt.expm1(parts.at_gauges(field))) / 4
    hours = [slice(first, first + 12) for first in range(0, parts.storm.shape[0], 12)]
    mean = pt.stack([rain[hour].mean(0) for hour in hours])
    readings = np.array([parts.storm.gauge.values[hour].mean(0) for hour in hours])
    hourly = pm.Normal.dist(pt.log1p(mean), 0.3)
    parts.model.observe("hourly", hourly, scale="log1p", readings=readings)


def _named(*functions):
    return {function.__name__: function for function in functions}


TWELVE = _named(
    rounded_gauges,
    gauge_bias,
    scan_bias,
    gauge_precision,
    radar_slope,
    offset_map,
    elevation_in_mean,
    elevation_in_radar,
    elevation_in_gauges,
    student,
    censored_student,
    gamma_weights,
)
CONDITIONALLY_GAUSSIAN = (
    _named(plain)
    | TWELVE
    | _named(subtracted_bias, cell_averages, scan_averages, three_instruments, zero_inflated)
)
VARIATIONS = CONDITIONALLY_GAUSSIAN | _named(hourly_gauge)


def build(name, storm=None, tiny_field=tiny_field):
    """A variation as a `StormModel`."""
    with rf.StormModel(tiny_storm() if storm is None else storm, name) as model:
        if storm is None:
            VARIATIONS[name](Johnson(model, tiny_field, TINY_GAUGE_PRECISION))
        else:
            VARIATIONS[name](Johnson(model, johnsons_field, GAUGE_PRECISION))
    return model


def sample(make_step, name, draws=1000, tune=300, seed=1, tiny_field=tiny_field):
    """The draws (chain, draw, ...) of each free variable of a variation on the tiny storm."""
    with build(name, tiny_field=tiny_field) as model:
        names = [variable.name for variable in model.free_RVs]
        options = {"chains": 2, "cores": 1, "quiet": True, "compute_convergence_checks": False}
        options["compile_kwargs"] = {"mode": "FAST_COMPILE"}  # of the trace, and not of the step
        trace = pm.sample(
            draws, tune=tune, step=make_step(), random_seed=seed, var_names=names, **options
        )
    return {name: trace.posterior[name].values for name in names}


@cache
def oracle(name):
    """The same by NUTS."""
    folder = os.environ.get("RAINFIELD_ORACLES")
    stated = (VARIATIONS[name], Johnson, tiny_storm, tiny_dynamics, dense_field)
    stamp = zlib.crc32("".join(map(inspect.getsource, stated)).encode())
    path = Path(folder, f"{name}-{stamp:08x}.npz") if folder else None
    if path and path.exists():
        return dict(np.load(path))
    draws = sample(pm.NUTS, name, draws=1250, tune=300, seed=0, tiny_field=dense_field)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(unfinished, **draws)
        unfinished.replace(path)
    return draws


def assert_agrees_with_nuts(name, draws):
    """Every variable, the field too, has the oracle's means and variances."""
    for variable, expected in oracle(name).items():
        assert_same_posterior(draws[variable], expected, f"{name}: {variable}")
