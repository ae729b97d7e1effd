"""`assimilate`, from PyMC models to the Kalman filter's answers."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import rainfield as rf
from examples import lorenz
from rainfield.distributions import RoundedLogNormal, StateSpace, Tobit, ZeroInflatedLogNormal
from tests import dense
from tests.ensembles import evidence, linear_prior
from tests.monte_carlo import FALSE_ALARM
from tests.samplers.gaussian_case import SIZE, gaussian_case

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
RNG = np.random.default_rng(0)
STEPS = 8
MATRIX = RNG.normal(0, 0.4, (4, 4))
H = RNG.normal(size=(2, 4))
PRIOR = linear_prior(MATRIX, np.vstack([np.ones(4), np.zeros((7, 4))]), [[2] * 4] + [[0.5] * 4] * 7)
TIMES, SITES = RNG.integers(STEPS, size=12), RNG.integers(4, size=12)


def linear_states(**options):
    noise = {"initial_mean": 1.0, "initial_sd": 2.0, "innovation_sd": 0.5}
    return StateSpace("x", lambda x: MATRIX @ x, **noise | options, shape=(STEPS, 4))


def assert_kalman(found, prior, design, variances, y):
    """The last filtered state and the likelihood, which a square-root filter has exactly."""
    mean, covariance = dense.conditioned(*prior, design, np.full(y.size, variances), y)
    last = found["filtered"][:, -1].values.reshape(found.sizes["member"], -1)
    size = last.shape[1]
    assert_allclose(last.mean(0), mean[-size:], atol=1e-6)
    assert_allclose(np.cov(last.T).reshape(size, size), covariance[-size:, -size:], atol=1e-6)
    assert found["log_likelihood"].sum() == pytest.approx(evidence(*prior, design, variances, y))


LINEAR = {
    "all": lambda x: x,
    "some steps": lambda x: 2 * x[1::3, ::2] - 1,
    "scattered and repeated": lambda x: x[TIMES, SITES] * np.arange(1, 13),
    "a matrix": lambda x: x @ H.T,
    "time last": lambda x: H @ x[::2].T + np.arange(4),
    "means": lambda x: x[2:].mean(1),
    "differences": lambda x: (x[:, 1:] - x[:, :-1]).ravel()[::2],
    "running sums": lambda x: x.cumsum(1)[TIMES, SITES],
}


@pytest.mark.parametrize("name", LINEAR)
def test_any_linear_reading_with_gaps_gives_the_kalman_filter(name):
    read = LINEAR[name]
    offset = read(np.zeros((STEPS, 4)))
    design = np.array([(read(unit.reshape(-1, 4)) - offset).ravel() for unit in np.eye(32)]).T
    y = RNG.normal(size=offset.shape)
    y.flat[1::5] = np.nan
    with pm.Model():
        pm.Normal("y", read(linear_states()), 0.7, observed=y)
        found = rf.assimilate(members=12, random_seed=0)
    seen = np.isfinite(y).ravel()
    assert_kalman(found, PRIOR, design[seen], 0.49, (y - offset).ravel()[seen])


def test_a_random_walk_and_an_autoregression_have_time_last_and_their_labels():
    days = pd.date_range("2020-01-01", periods=STEPS)
    y = RNG.normal(size=(2, STEPS))
    with pm.Model(coords={"day": days, "town": ["a", "b"]}) as model:
        sd = pm.HalfNormal("sd", shape=2)
        first = pm.Normal.dist([1, 2], 3)
        x = pm.GaussianRandomWalk("x", [0.1, -0.2], sd, init_dist=first, dims=("town", "day"))
        pm.Normal("y", x, 0.7, observed=y)
    found = rf.assimilate(model, parameters={"sd": [0.4, 0.9]}, members=10)
    assert found["smoothed"].dims == ("member", "day", "town")
    assert (found["day"] == days).all() and list(found["town"]) == ["a", "b"]
    prior = linear_prior(np.eye(2), [[1, 2]] + [[0.1, -0.2]] * 7, [[3, 3]] + [[0.4, 0.9]] * 7)
    assert_kalman(found, prior, np.eye(16), 0.49, y.T.ravel())

    with pm.Model() as model:
        first = pm.Normal.dist([1, 2], [3, 0.5])
        x = pm.AR("x", [0.3, 0.5, -0.4], 0.6, constant=True, init_dist=first, shape=STEPS)
        pm.Normal("y", x, 0.7, observed=y[0])
    carry = np.eye(STEPS) - 0.5 * np.eye(STEPS, k=-1) + 0.4 * np.eye(STEPS, k=-2)
    carry[1, 0] = 0
    carry = np.linalg.inv(carry)
    loadings = carry * ([3, 0.5] + [0.6] * 6)
    prior = carry @ ([1, 2] + [0.3] * 6), loadings @ loadings.T
    assert_kalman(rf.assimilate(model, members=10), prior, np.eye(STEPS), 0.49, y[0])


def test_without_innovations_the_smoother_is_exact_too():
    y = RNG.normal(size=(STEPS, 4))
    with pm.Model():
        pm.Normal("y", linear_states(innovation_sd=0), 0.7, observed=y)
        found = rf.assimilate(members=10, lag=STEPS)
    prior = linear_prior(
        MATRIX, PRIOR[0].reshape(-1, 4) * np.eye(8, 1), 2 * np.eye(8, 1) * np.ones(4)
    )
    mean, covariance = dense.conditioned(*prior, np.eye(32), np.full(32, 0.49), y.ravel())
    members = found["smoothed"].values.reshape(10, -1)
    assert_allclose(members.mean(0), mean, atol=1e-6)
    assert_allclose(np.cov(members.T), covariance, atol=1e-6)


def test_an_advection_diffusion_field_gets_the_dense_posterior():
    model, mean, covariance = gaussian_case(coefficients=False)
    last = rf.assimilate(model, members=120, random_seed=0)["filtered"][:, -1]
    last = last.values.reshape(120, -1)
    own = slice(SIZE - last.shape[1], SIZE)
    assert_allclose(last.mean(0), mean[own], atol=1e-3)  # in single precision
    assert_allclose(np.cov(last.T), covariance[own, own], atol=1e-3)


THRESHOLDS = np.array([0.5, 1.5, 2.5])
LIKELIHOODS = {
    "log-normal": (lambda x: pm.LogNormal.dist(x, 0.5), 3.0),
    "dry": (lambda x: Tobit.dist(x, 4.0), 0.0),
    "student": (lambda x: pm.StudentT.dist(3, mu=2 * x, sigma=0.5), 1.0),
    "rounded": (lambda x: RoundedLogNormal.dist(x, 0.5, THRESHOLDS), 1.0),
    "beyond rounding": (lambda x: RoundedLogNormal.dist(x, 0.5, THRESHOLDS, shift=1), 4.0),
    "zero": (lambda x: ZeroInflatedLogNormal.dist(1 - 2 * x, x, 0.5), 0.0),
    "event": (lambda x: pm.Bernoulli.dist(logit_p=3 * x), 1),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_one_reading_of_any_likelihood_has_pymcs_density_and_moments(name):
    distribution, reading = LIKELIHOODS[name]
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0, 0.6, init_dist=pm.Normal.dist(0.4, 0.8), shape=2)
        model.register_rv(distribution(x[1:]), "y", observed=np.array([reading]))
    found = rf.assimilate(model, members=10).isel(time=1)

    grid = np.linspace(-8, 8, 1601)
    logp = pm.logp(distribution(pt.as_tensor(grid)), np.full(grid.size, reading))
    weights = np.exp(logp.eval(mode="FAST_COMPILE")) * stats.norm.pdf(grid, 0.4, 1.0) * 0.01
    mean = np.average(grid, weights=weights)
    assert found["log_likelihood"] == pytest.approx(np.log(weights.sum()), abs=1e-4)
    assert found["filtered"].mean() == pytest.approx(mean, abs=1e-4)
    variance = np.average((grid - mean) ** 2, weights=weights)
    assert found["filtered"].var(ddof=1) == pytest.approx(variance, rel=1e-3)


def test_a_nonlinear_operator_gives_the_filter_that_matches_its_moments():
    """That is the ensemble filter's limit. It is not the posterior, whose forecasts are skewed."""
    y = np.array([1.5, 0.2, 2.4, -0.7])
    with pm.Model() as model:
        x = pm.AR("x", [0.7], 0.6, init_dist=pm.Normal.dist(), shape=4)
        pm.Normal("y", x + 0.1 * x**2, 0.5, observed=y)
    runs = [rf.assimilate(model, members=2000, random_seed=seed) for seed in range(12)]
    found = np.array([[run["filtered"].mean("member"), run["log_likelihood"]] for run in runs])

    expected = []
    mean, variance = 0.0, 1.0
    for reading in y:
        centre, shared = mean + 0.1 * (mean**2 + variance), variance * (1 + 0.2 * mean)
        spread = shared**2 / variance + 0.02 * variance**2 + 0.25
        mean += shared / spread * (reading - centre)
        expected.append([mean, stats.norm.logpdf(reading, centre, spread**0.5)])
        mean, variance = 0.7 * mean, 0.49 * (variance - shared**2 / spread) + 0.36
    assert stats.ttest_1samp(found, np.transpose(expected)[None]).pvalue.min() > FALSE_ALARM / 8
    assert found.std(0).max() < 0.05


@pytest.mark.parametrize("read", [lambda x: x[:, 0, 0], lambda x: pt.exp(x[:, :2, 0]).mean(1)])
@pytest.mark.parametrize("periodic", [True, False])
def test_a_reading_moves_nothing_beyond_the_taper(periodic, read):
    def analysis(value):
        positions = None if periodic else 10 * np.arange(12.0)[:, None, None]
        with pm.Model():
            x = StateSpace("x", lambda x: x + x.mean(), positions=positions, shape=(2, 12, 1))
            pm.Normal("y", read(x)[1], 0.5, observed=value)
            return rf.assimilate(members=8, taper=2 if periodic else 20, random_seed=0)["smoothed"]

    moved = np.flatnonzero(np.ptp([analysis(1.0), analysis(2.0)], axis=0).any((0, 1, 3)))
    assert set(moved) in ([{11, 0, 1}, {0, 1, 2}] if periodic else [{0, 1}, {0, 1, 2}])


@pytest.mark.long
def test_on_lorenz96_a_small_ensemble_warns_and_each_remedy_mends_it():
    start, truth, y = lorenz.simulate_lorenz96(400, innovation_sd=0, random_seed=1)
    model = lorenz.stochastic_lorenz96(start, y)

    def errors(**options):
        fixed = {"forcing": 8, "innovation_sd": 0}
        found = rf.assimilate(model, parameters=fixed, lag=10, random_seed=1, **options)
        return [(found[k].mean("member") - truth)[200:].std() for k in ("filtered", "smoothed")]

    with pytest.warns(rf.ConvergenceWarning, match=r"'x' diverged near step \d+.*more members"):
        assert errors(members=12)[0] > 2
    for options in (
        {"members": 12, "taper": 16, "inflation": 1.03},
        {"members": 24, "inflation": "adaptive"},
        {"members": 40, "analysis": "perturbed", "inflation": 1.06},
    ):
        with warnings.catch_warnings(action="error"):
            filtered, smoothed = errors(**options)
        assert smoothed < 0.85 * filtered < 0.25


def test_an_overflow_names_its_step_and_the_remedy():
    with pm.Model() as model:
        x = StateSpace("x", lambda x: x**4, initial_mean=10.0, initial_sd=0.1, shape=9)
        pm.Normal("y", x[-1], observed=0.0)
    calls = (
        lambda: rf.assimilate(model),
        lambda: pm.draw(x, mode="FAST_COMPILE"),
        lambda: rf.samplers.EnKS(model=model).step({"x": np.zeros(9)}),
        lambda: rf.samplers.MarginalEnKS(model=model).step({"x": np.zeros(9)}),
    )
    for call in calls:
        with pytest.raises(rf.RainfieldError, match=r"overflowed at step 5.*shorter time step"):
            call()


@pytest.mark.parametrize(
    ("further", "options", "message"),
    [
        (None, {"parameters": {}}, r"sd must still be estimated.*MarginalEnKS"),
        (None, {"parameters": {"sdd": 1}}, "Did you mean 'sd'"),
        (None, {"parameters": {"sd": -1}}, "'sd' is outside its prior"),
        (None, {"parameters": {"sd": [1, 2]}}, r"shape \(\)"),
        (None, {"members": 1}, "members must"),
        (None, {"lag": -1}, "lag must"),
        (None, {"analysis": "sqrt"}, "perturbed, square-root"),
        (None, {"inflation": "auto"}, "adaptive"),
        (None, {"inflation": 0.9}, "inflation must"),
        (None, {"taper": 0}, "taper must"),
        (lambda x: pm.Normal("z", x.sum(), observed=1), {}, "'z' are of several times.*EnKS"),
        (lambda x: pm.Normal("z", x[0] * x[1], observed=1), {}, "does not support 'z'"),
        (lambda x: pm.Poisson("z", pt.exp(x[0]), observed=1), {}, "does not support 'z'"),
        (lambda x: pm.Normal("z", 0, pt.exp(x[0]), observed=1), {}, "does not support 'z'"),
        (lambda x: pm.Normal("z", pt.log(x[1]), observed=1), {}, "'z' infinite.* step 1.*softplus"),
        (lambda x: pm.Potential("z", x[0]), {}, "does not support 'z'"),
        (lambda x: pm.AR("z", [0.5], init_dist=pm.Normal.dist(), shape=3), {}, "found 'x', 'z'"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(further, options, message):
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0, pm.HalfNormal("sd"), init_dist=pm.Normal.dist(), shape=3)
        pm.Normal("y", x, observed=np.zeros(3))
        if further:
            further(x)
    with pytest.raises(rf.RainfieldError, match=message):
        rf.assimilate(model, **{"parameters": {"sd": 1}} | options)
