"""Gaussian models of many forms, against the posterior that dense algebra gives."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

from rainfield.distributions import AdvectionDiffusion
from rainfield.samplers import Exact
from rainfield.samplers.exact.joint import LEAST_TUNE
from tests import dense
from tests.monte_carlo import assert_gaussian, limit
from tests.samplers.gaussian_case import GAUGES, PARAMETERS, SHAPE, SIZE, STENCIL

PYTHON = {"mode": "FAST_COMPILE"}
ELEVATION = np.sin(np.arange(20.0)).reshape(SHAPE[1:])
STATIONS = np.array([0, 1, 2, 0, 1, 0, 1, 2])
SEEN = np.r_[0:17, 22:60]
PRIORS = {"mean": (0.5, 1.0, ()), "lapse": (0, 0.5, ()), "scan": (-0.3, 0.7, (3,))}
PRIORS |= {"own": (0, 0.4, (3,))}

# Each instrument is its location, from NumPy or PyTensor variables alike, and its sd.
RADAR = (lambda v: v["scan"][:, None, None] - 1.3 * v["field"] + v["lapse"] * ELEVATION**2, 0.9)
GAPPY_RADAR = (lambda v: RADAR[0](v).ravel()[SEEN], 0.9)
UNEVEN_RADAR = (
    lambda v: (v["field"] * (1.5 + ELEVATION / 3) + v["scan"][:, None, None]).ravel()[SEEN],
    np.linspace(1.5, 2.5, SEEN.size),
)
BUCKETS = (lambda v: 2 * v["field"].ravel()[GAUGES] + v["own"][STATIONS], np.linspace(0.4, 1, 8))
LINKS = (lambda v: v["field"][:, 1].mean(-1) - v["lapse"], 0.4)
TOTALS = (lambda v: v["field"][:, 2].sum(0), 1.5)


def mean_of(v):
    return v["mean"] + v["lapse"] * ELEVATION


def problem(instruments, as_potentials=(), free=tuple(PRIORS)):
    """The model, and the posterior mean and covariance of its field and then its parameters."""
    shapes = {"field": SHAPE} | {name: PRIORS[name][2] for name in free}
    fixed = {name: np.full(shape, mean + 0.2) for name, (mean, _, shape) in PRIORS.items()}
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])

    def linear(function):
        """A function of all variables as a matrix and a constant."""

        def of(vector):
            parts = map(np.reshape, np.split(vector, ends[:-1]), shapes.values())
            return np.ravel(function(fixed | dict(zip(shapes, parts, strict=True))))

        zero = of(np.zeros(ends[-1]))
        return np.column_stack([of(unit) - zero for unit in np.eye(ends[-1])]), zero

    rng = np.random.default_rng(7)
    rows = []
    with pm.Model() as model:
        v = fixed | {n: pm.Normal(n, *PRIORS[n][:2], shape=shapes[n]) for n in free}
        dynamics = PARAMETERS._asdict() | {"imputed_steps": 1, "spacing": (-1, 1)}
        v["field"] = AdvectionDiffusion("field", mean_of(v), **dynamics, shape=SHAPE)
        for number, instrument in enumerate([*instruments, *as_potentials]):
            location, sd = instrument
            matrix, constant = linear(location)
            observed = rng.normal(0.3, 1, constant.size)
            if number < len(instruments):
                pm.Normal(f"y{number}", location(v).ravel(), sd, observed=observed)
            else:
                pm.Potential(f"y{number}", -(((location(v).ravel() - observed) / sd) ** 2) / 2)
            rows.append((matrix, np.broadcast_to(sd, observed.shape) ** 2, observed - constant))

    # The field is its mean plus a part that is independent of the parameters.
    loadings, level = linear(lambda v: np.broadcast_to(mean_of(v), SHAPE))
    mixing = np.eye(ends[-1])
    mixing[:SIZE] += loadings
    centre, sd = (
        np.concatenate([[], *(np.full(shapes[n], PRIORS[n][i]).ravel() for n in free)])
        for i in (0, 1)
    )
    own = dense.field_covariance(STENCIL, SHAPE[1:], SHAPE[0], PARAMETERS)
    prior = mixing @ linalg.block_diag(own, np.diag(sd**2)) @ mixing.T
    readings = map(np.concatenate, zip(*rows, strict=True))
    return model, *dense.conditioned(mixing @ np.r_[level, centre], prior, *readings)


def run(model, count, tune=0, **options):
    step = Exact(model=model, compile_kwargs=PYTHON, **options)
    step.setup_chain(np.random.default_rng(0), tune, count)
    point = {v.name: np.zeros(step.graph.probe.shapes[v]) for v in model.free_RVs}
    names = ["field", *(name for name in PRIORS if name in point)]
    draws = []
    for done in range(tune + count):
        if done == tune:
            step.stop_tuning()
        point, _ = step.step(point)
        draws.append(np.hstack([point[name].ravel() for name in names]))
    return np.array(draws[tune:])


def assert_moments(draws, mean, covariance, batches=40):
    """For correlated draws: long batches have nearly independent means."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T).T
    scaled = (draws - mean) / np.sqrt(np.diag(covariance))
    squares = white**2 - 1
    moments = np.column_stack([white, scaled, squares, scaled**2 - 1, squares.mean(1)])
    means = moments.reshape(batches, -1, moments.shape[1]).mean(1)
    t = means.mean(0) / means.std(0, ddof=1) * np.sqrt(batches)
    assert stats.norm.isf(stats.t.sf(np.abs(t).max(), batches - 1)) < limit(t.size)
    # A chain that hardly moved would have wide errors, and prove nothing.
    assert means.std(0)[: mean.size].max() < 0.75


@pytest.mark.parametrize(
    "instruments",
    [[RADAR, BUCKETS, LINKS], pytest.param([BUCKETS, TOTALS], marks=pytest.mark.long)],
    ids=["three instruments", "no radar"],
)
def test_the_field_and_its_coefficients_are_drawn_together_and_independently(instruments):
    model, mean, covariance = problem(instruments)
    assert_gaussian(run(model, 500, overrelaxation=0), mean, covariance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "instruments",
    [[GAPPY_RADAR, BUCKETS, LINKS], [UNEVEN_RADAR, BUCKETS], [GAPPY_RADAR, UNEVEN_RADAR]],
    ids=["missing cells", "an uneven radar", "two radars"],
)
def test_a_completed_radar_gives_the_same_posterior(instruments):
    model, mean, covariance = problem(instruments)
    assert_moments(run(model, 2500)[100:], mean, covariance)


@pytest.mark.parametrize(
    ("instruments", "tune", "free"),
    [
        pytest.param([RADAR], 0, (), marks=pytest.mark.long, id="no tuning"),
        pytest.param([], 30, (), marks=pytest.mark.slow, id="no radar"),
        pytest.param([RADAR, BUCKETS], 60, tuple(PRIORS), marks=pytest.mark.slow, id="parameters"),
        pytest.param([GAPPY_RADAR], LEAST_TUNE, ("mean", "lapse", "scan"), marks=pytest.mark.slow),
    ],
)
def test_a_potential_of_the_field_counts_in_full(instruments, tune, free):
    model, mean, covariance = problem(instruments, [LINKS, TOTALS], free)
    assert_moments(run(model, 1250, tune)[50:], mean, covariance)
