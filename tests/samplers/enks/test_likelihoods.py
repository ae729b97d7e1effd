"""The ensemble smoothers under other likelihoods than the paper's: dense algebra, and NUTS."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import rainfield as rf
from rainfield.distributions import AdvectionDiffusion
from rainfield.numerics.diagonal_readings import complete_to_diagonal
from rainfield.samplers import EnKS, EnKSGibbs, IteratedEnKS
from rainfield.samplers.shared.transforms import Transforms
from tests import dense
from tests.monte_carlo import assert_gaussian, limit
from tests.samplers import variations
from tests.samplers.gaussian_case import GAUGES, PARAMETERS, SHAPE, SIZE, STENCIL

PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
RNG = np.random.default_rng(7)
HEIGHT = RNG.normal(0, 1, SHAPE[1:])
SEEN = np.r_[0:30, 36:60]
GAINS = RNG.uniform(0.5, 1.5, SEEN.size)
PRIOR_MEAN = np.array([0.5, 0.2, -0.3, 0.1])
PRIOR_SD = np.array([1.0, 0.5, 0.7, 0.3])
# Each instrument's location, from the field and the coefficients, and its sd.
INSTRUMENTS = {
    "radar": (lambda f, c: GAINS * f.ravel()[SEEN] - c[2], RNG.uniform(0.3, 1.5, SEEN.size)),
    "gauge": (lambda f, c: 2 * f.ravel()[GAUGES] + c[3] * np.arange(8), RNG.uniform(0.1, 1, 8)),
    "shut": (lambda f, c: np.array([0.0, 1.0]) * f[1, 2, :2] + c[3], 0.4),
    "link": (lambda f, c: f[:, 1].mean(-1) + c[2], 0.3),
    "total": (lambda f, c: f[:, 2:, 3].sum(0) + 1, 0.5),
    "change": (lambda f, c: f[1:, 0, 0] - f[:-1, 0, 0], 0.4),
}


def linear_case(names, free):
    """A model, and the posterior of its field and, if they are `free`, its coefficients."""
    locations, sds = zip(*(INSTRUMENTS[name] for name in names), strict=True)

    def read(vector):
        return [location(vector[:SIZE].reshape(SHAPE), vector[SIZE:]) for location in locations]

    offsets = read(np.zeros(SIZE + 4))
    rng = np.random.default_rng(8)
    observed = [rng.normal(1, 1, offset.size) for offset in offsets]
    with pm.Model() as model:
        c = pm.Normal("c", PRIOR_MEAN, PRIOR_SD) if free else PRIOR_MEAN
        dynamics = PARAMETERS._asdict() | {"imputed_steps": 1, "spacing": (-1, 1)}
        field = AdvectionDiffusion("field", c[0] + c[1] * HEIGHT, **dynamics, shape=SHAPE)
        for name, location, sd, values in zip(names, locations, sds, observed, strict=True):
            pm.Normal(name, location(field, c), sd, observed=values)

    loadings = np.vstack([np.zeros((SIZE, 4)), np.eye(4)])
    loadings[:SIZE, 0] = 1
    loadings[:SIZE, 1] = np.broadcast_to(HEIGHT, SHAPE).ravel()
    prior = free * (loadings * PRIOR_SD**2) @ loadings.T
    prior[:SIZE, :SIZE] += dense.field_covariance(STENCIL, SHAPE[1:], SHAPE[0], PARAMETERS)
    offset = np.hstack(offsets)
    design = np.column_stack([np.hstack(read(unit)) - offset for unit in np.eye(SIZE + 4)])
    noise = np.hstack([np.full(y.size, sd) for y, sd in zip(observed, sds, strict=True)]) ** 2
    y = np.hstack(observed) - offset
    mean, covariance = dense.conditioned(loadings @ PRIOR_MEAN, prior, design, noise, y)
    size = SIZE + 4 * free
    return model, mean[:size], covariance[:size, :size]


def assert_keeps_the_posterior(step, mean, covariance, count):
    """One sweep takes exact draws to other exact draws, which are mostly new."""
    rng = np.random.default_rng(9)
    step.setup_chain(rng, 0, count)
    before = rng.multivariate_normal(mean, covariance, count)
    after = []
    for draw in before:
        point, _ = step.step({"field": draw[:SIZE].reshape(SHAPE), "c": draw[SIZE:]})
        after.append(np.r_[point["field"].ravel(), point["c"]])
    assert_gaussian(np.array(after), mean, covariance)
    correlations = ((before - mean) * (after - mean)).mean(0) / np.diag(covariance)
    assert np.median(correlations) < 0.5


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(list(INSTRUMENTS), id="all"),
        pytest.param(["gauge"], id="gauges alone", marks=pytest.mark.long),
        pytest.param(["link", "total"], id="averages alone", marks=pytest.mark.long),
    ],
)
def test_the_iterated_smoother_keeps_the_dense_posterior(names):
    model, mean, covariance = linear_case(names, free=True)
    step = IteratedEnKS(model=model, **PYTHON)
    assert step.coefficients.names == ["c"]
    assert_keeps_the_posterior(step, mean, covariance, 100)


@pytest.mark.long
def test_the_papers_smoother_with_many_members_keeps_it_too():
    model, mean, covariance = linear_case(["radar", "gauge", "shut", "total"], free=False)
    step = EnKS(model=model, members=300, lag=3, **PYTHON)
    assert_keeps_the_posterior(step, mean, covariance, 200)


def test_completed_averages_have_the_diagonal_information():
    rng = np.random.default_rng(10)
    rows = np.array([[3, 3, 3, 0, 0, 0], [0, 0, 1, -1, 0, 0], [0.1, 0, 0, 0, 0.2, 0]])
    information = rows.T @ rows
    white = []
    for _ in range(1000):
        diagonal, noise = complete_to_diagonal(lambda field: information @ field, 6, rng)
        assert diagonal[-1] == noise[-1] == 0
        lacking = (np.diag(diagonal) - information)[:-1, :-1]
        white.append(np.linalg.solve(np.linalg.cholesky(lacking), noise[:-1]))
    assert_gaussian(np.array(white), np.zeros(5), np.eye(5))


def test_the_radars_bias_has_its_full_conditional_under_any_precision():
    sd = INSTRUMENTS["radar"][1]
    observed = np.random.default_rng(11).normal(1, 1, SEEN.size)
    with pm.Model() as model:
        dynamics = PARAMETERS._asdict() | {"imputed_steps": 1, "spacing": (-1, 1)}
        field = AdvectionDiffusion("field", 0.0, **dynamics, shape=SHAPE)
        bias = pm.Normal("bias", 0.3, 0.2)
        pm.Normal("radar", field.ravel()[SEEN] + bias, sd, observed=observed)
    step = EnKSGibbs(model=model, members=5, rng=12)
    point = {"field": np.zeros(SHAPE), "bias": np.array(0.0)}
    precision = 0.2**-2 + (sd**-2).sum()
    errors = []
    for _ in range(200):
        point, _ = step.step(point)
        shift = 0.3 * 0.2**-2 + (observed - point["field"].ravel()[SEEN]) @ sd**-2
        errors.append([point["bias"] - shift / precision])
    assert_gaussian(np.array(errors), 0, np.array([[1 / precision]]))


@pytest.mark.parametrize("step", [EnKS, EnKSGibbs, IteratedEnKS])
def test_a_likelihood_that_is_not_conditionally_gaussian_is_refused_by_name(step):
    with pytest.raises(rf.RainfieldError, match=rf"{step.__name__} .*'hourly'.*with Exact"):
        step(model=variations.build("hourly_gauge"))


@pytest.mark.slow
@pytest.mark.parametrize("name", variations.CONDITIONALLY_GAUSSIAN)
def test_the_iterated_smoother_agrees_with_nuts(name):
    draws = variations.sample(IteratedEnKS, name, draws=600, tune=100)
    variations.assert_agrees_with_nuts(name, draws)


@pytest.mark.slow
@pytest.mark.parametrize("name", variations.CONDITIONALLY_GAUSSIAN)
def test_the_papers_scheme_with_many_members_agrees_with_nuts(name):
    """From each of some of NUTS's draws, with the field forgotten, it must find NUTS's again.

    That needs no step for the other parameters, which stay as NUTS drew them.
    """
    model = variations.build(name)
    nuts = {k: v.reshape(-1, *v.shape[2:]) for k, v in variations.oracle(name).items()}
    transforms = Transforms(model, model.free_RVs)
    step = EnKS(model=model, members=150, lag=3, rng=13)
    chosen = np.arange(0, len(nuts["field"]), 25)
    ours = []
    for draw in chosen:
        point = transforms.point({k: v[draw] for k, v in nuts.items()})
        point["field"] = np.zeros(variations.TINY)
        for _ in range(12):
            point, _ = step.step(point)
        ours.append(transforms.own(point))
    for variable in {"field", "weights"} & set(nuts):
        centre = nuts[variable].mean(0)
        drawn = np.array([own[variable] for own in ours])
        for power in (1, 2):
            gaps = (drawn - centre) ** power - (nuts[variable][chosen] - centre) ** power
            z = gaps.mean(0) / gaps.std(0) * np.sqrt(chosen.size)
            assert_allclose(z, 0, atol=limit(2 * z.size), err_msg=variable)


@pytest.mark.slow
def test_the_papers_scheme_shares_a_chain_with_nuts_and_free_weights():
    draws = variations.sample(lambda: EnKSGibbs(members=150), "gamma_weights", 700, tune=100)
    variations.assert_agrees_with_nuts("gamma_weights", draws)
