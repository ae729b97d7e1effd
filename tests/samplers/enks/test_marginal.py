"""`MarginalEnKS` and `EnKS` on state-space models: quadrature, dense algebra, and NUTS."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import rainfield as rf
from examples import lorenz
from rainfield.distributions import StateSpace, Tobit
from rainfield.samplers import EnKS, EnKSGibbs, MarginalEnKS
from tests import dense
from tests.ensembles import evidence, linear_prior
from tests.monte_carlo import assert_gaussian, assert_same_posterior, limit, mean_and_error

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
QUIET = {"cores": 1, "quiet": True, "compute_convergence_checks": False}
STEPS = 12
RNG = np.random.default_rng(0)
Y = RNG.normal(0, 0.8, STEPS).cumsum() + RNG.normal(0, 0.5, STEPS)
Y[[3, 4]] = np.nan
SEEN = np.isfinite(Y)


def walk(sd=None):
    with pm.Model(coords={"time": range(STEPS)}) as model:
        sd = pm.HalfNormal("sd") if sd is None else sd
        x = pm.GaussianRandomWalk("x", 0, sd, init_dist=pm.Normal.dist(0, 2), dims="time")
        pm.Normal("y", x, 0.5, observed=Y)
    return model


def walk_prior(sd):
    return linear_prior(np.eye(1), np.zeros((STEPS, 1)), [2] + [sd] * (STEPS - 1))


def walk_evidence(sd, until=STEPS):
    seen = np.flatnonzero(SEEN[:until])
    return evidence(*walk_prior(sd), np.eye(STEPS)[seen], 0.25, Y[seen])


def walk_posterior(sd):
    return dense.conditioned(*walk_prior(sd), np.eye(STEPS)[SEEN], np.full(10, 0.25), Y[SEEN])


def sample(step, draws, tune=0, chains=1, **options):
    run = {"tune": tune, "chains": chains, "random_seed": 1, **QUIET, **options}
    return pm.sample(draws, step=step, model=step.graph.model, **run)


def assert_mean(draws, expected):
    mean, error = mean_and_error(draws)
    assert_allclose((mean - expected) / error, 0, atol=limit(np.size(mean)))


@pytest.mark.parametrize("kind", [EnKS, EnKSGibbs, MarginalEnKS])
def test_at_fixed_parameters_states_and_missing_readings_are_the_kalman_smoothers(kind):
    with warnings.catch_warnings(action="error", category=rf.ConvergenceWarning):
        step = kind(model=walk(0.8), members=500, rng=0, **PYTHON)
    point = {"x": np.zeros(STEPS), "y_unobserved": np.zeros(2)}
    points = [step.step(point)[0] for _ in range(200)]
    x, missing = (np.array([p[name] for p in points]) for name in point)
    assert_gaussian(x, *walk_posterior(0.8))
    assert_gaussian(missing - x[:, ~SEEN], 0, 0.25 * np.eye(2))


@pytest.fixture(scope="module")
def walked():
    step = MarginalEnKS(model=walk(), members=200)
    with warnings.catch_warnings(action="error", category=rf.ConvergenceWarning):
        return step, sample(step, 500, tune=100, chains=2)


@pytest.mark.long
def test_a_random_walks_sd_and_states_are_those_of_quadrature(walked):
    _, trace = walked
    grid = np.linspace(0.02, 4, 200)
    weights = np.exp([walk_evidence(sd) for sd in grid]) * stats.halfnorm.pdf(grid)
    weights /= weights.sum()
    means, covariances = map(np.array, zip(*map(walk_posterior, grid), strict=True))
    squares = means**2 + np.einsum("gii->gi", covariances)
    for name, moments in (("sd", (grid, grid**2)), ("x", (means, squares))):
        for power, moment in enumerate(moments, 1):
            assert_mean(trace.posterior[name].values ** power, weights @ moment)
    assert az.ess(trace, var_names=["sd"])["sd"] > 300
    fared = trace.sample_stats
    assert fared["log_likelihood_noise"].max() < 1e-4  # a linear filter of enough members is exact
    assert 0.5 < fared["innovation_ratio"].mean() < 1.5 and not fared["filter_diverged"].any()


@pytest.mark.long
def test_its_predictive_densities_give_the_criteria_and_rank_the_models(walked):
    step, trace = walked
    with pytest.raises(rf.RainfieldError, match="compute_log_likelihood"):
        rf.evaluation.waic(trace)
    trace = step.compute_log_likelihood(trace.copy())
    found = trace.log_likelihood["one_step_ahead"]
    assert list(found["time"]) == list(np.flatnonzero(SEEN))
    sds = trace.posterior["sd"].values
    for draw in (0, 7):
        expected = np.diff([walk_evidence(sds[1, draw], until) for until in range(STEPS + 1)])
        assert_allclose(found[1, draw], expected[SEEN], atol=1e-6)

    table = found.values.reshape(1000, -1)
    waic, dic, loo = (f(trace) for f in (rf.evaluation.waic, rf.evaluation.dic, rf.evaluation.loo))
    lppd = logsumexp(table, 0, 1 / 1000).sum()
    assert waic.elpd == pytest.approx(lppd - table.var(0, ddof=1).sum())
    assert dic.p_d == pytest.approx(2 * (walk_evidence(sds.mean()) - table.sum(1).mean()))
    assert 0.3 < waic.p < 1.5 and 0.5 < dic.p_d < 1.5 and 0.5 < dic.p_variance < 2
    assert loo.elpd == pytest.approx(az.loo(trace).elpd, abs=0.05)

    stiff = MarginalEnKS(model=walk(0.05), members=20)
    rival = stiff.compute_log_likelihood(sample(stiff, 5))
    for criterion in (rf.evaluation.waic, rf.evaluation.dic):
        ranking = az.compare({"stiff": criterion(rival), "free": criterion(trace)})
        assert list(ranking.index) == ["free", "stiff"]


def test_missing_readings_and_gamma_weights_are_drawn_on_their_own_scales():
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0, 0.8, init_dist=pm.Normal.dist(0, 2), shape=STEPS)
        Tobit("censored", x, 4.0, observed=Y)
        pm.LogNormal("positive", x, 0.01, observed=np.exp(Y))
        outlying = np.where(np.arange(STEPS) == 7, 20, Y)[SEEN]
        pm.Normal("wild", x[SEEN], tau=pm.Gamma("weights", 2, 2, shape=10), observed=outlying)
    step = MarginalEnKS(model=model, members=10, rng=0, **PYTHON)
    assert set(step.vars) == set(model.value_vars)
    point, _ = step.step(
        {v.name: np.zeros(s) for v, s in zip(model.value_vars, (12, 2, 2, 10), strict=True)}
    )
    assert (point["censored_unobserved"] >= 0).all()
    assert_allclose(point["positive_unobserved_log__"], point["x"][~SEEN], atol=0.05)
    assert np.argmin(point["weights_log__"]) == 5


def test_a_chain_goes_on_from_its_sampling_state():
    first, second = (MarginalEnKS(model=walk(), members=3, rng=0, **PYTHON) for _ in range(2))
    first.setup_chain(np.random.default_rng(1), 8, 4)
    point = {"sd_log__": np.array(0.0), "x": np.zeros(STEPS), "y_unobserved": np.zeros(2)}
    for _ in range(3):
        point, _ = first.step(point)
    second.sampling_state = first.sampling_state
    other = point
    for _ in range(9):
        (point, _), (other, _) = first.step(point), second.step(other)
    assert all(np.array_equal(point[name], other[name]) for name in point) and point["x"].any()


def test_gibbs_sampling_of_parameters_warns_and_says_what_to_use():
    with pytest.warns(rf.ConvergenceWarning, match=r"'x' approximately, and 'sd'.*MarginalEnKS"):
        EnKS(model=walk())
    with pm.Model() as model:
        StateSpace("x", pt.mul, [pm.Normal("rate")], innovation_sd=0, shape=3)
    with pytest.raises(rf.RainfieldError, match=r"sd of 'x' is zero.*MarginalEnKS"):
        EnKS(model=model)
    with pm.Model() as model:
        pm.Normal("x")
    with pytest.raises(rf.RainfieldError, match="StateSpace, an AdvectionDiffusion"):
        EnKS(model=model)


@pytest.mark.long
def test_a_small_ensemble_on_lorenz96_is_caught_by_its_warnings():
    start, _, y = lorenz.simulate_lorenz96(random_seed=1)
    model = pm.do(lorenz.stochastic_lorenz96(start, y), {"innovation_sd": 0.1})
    with pytest.warns(rf.ConvergenceWarning) as caught:
        fared = sample(MarginalEnKS(model=model, members=8), 10, tune=4).sample_stats
    messages = " ".join(str(warning.message) for warning in caught)
    assert "diverged near step" in messages and "Monte Carlo sd" in messages
    assert fared["filter_diverged"].all() and fared["innovation_ratio"].mean() > 2


@pytest.mark.long
def test_doubling_the_members_moves_only_a_posterior_that_had_too_few():
    y = np.random.default_rng(1).normal(0, [0.3, 0.5], (6, 10, 2)).T
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0, 0.3, init_dist=pm.Normal.dist(0, 2), shape=(10, 6))
        pm.Normal(
            "y", x[:, 1:], pm.HalfNormal("error"), observed=(y[0].cumsum(1) + y[1] + 2)[:, 1:]
        )
    options = {"random_seed": 2, **QUIET}
    for members, moved in ((3, True), (40, False)):
        step = MarginalEnKS(model=model, members=members)
        trace = sample(step, 200, tune=60)
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = step.check_members(trace, **options)
        assert table["moved"].any() == moved
        assert any("ensemble is too small" in str(w.message) for w in caught) == moved


def autoregression(likelihood, operator=lambda x: x, transition=lambda x, a: a * x):
    """Two sites, 25 steps; the persistence and the innovations' sd are unknown."""

    def declared(persistence, sd):
        return StateSpace.dist(transition, [persistence], innovation_sd=sd, shape=(25, 2))

    y = pm.draw(likelihood(operator(declared(0.7, 0.6))), random_seed=3, mode="FAST_COMPILE")
    with pm.Model() as model:
        x = declared(pm.Uniform("persistence", -1, 1), pm.LogNormal("sd", -0.5, 0.3))
        x = model.register_rv(x, "x")
        model.register_rv(likelihood(operator(x)), "y", observed=y)
    return model


def normal(x):
    return pm.Normal.dist(x, 0.5)


CONDITIONALLY_GAUSSIAN = {
    "censored": (lambda x: Tobit.dist(x, 4.0),),
    "student": (lambda x: pm.StudentT.dist(4, mu=x, sigma=0.4),),
    "events": (lambda x: pm.Bernoulli.dist(logit_p=2 * x),),
    "mixed sites": (normal, lambda x: x @ np.array([[1, 0.5], [0.3, -1]])),
}
NONLINEAR = {
    "transition": (normal, lambda x: x, lambda x, a: 2 * a * pt.tanh(x[::-1] / 2)),
}


def nuts(model):
    return pm.sample(1500, model=model, chains=2, target_accept=0.9, random_seed=0, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CONDITIONALLY_GAUSSIAN, "totals"])
def test_gibbs_sampling_with_many_members_agrees_with_nuts(name):
    totals = normal, lambda x: x.reshape((5, 5, 2)).sum(1) / 3
    model = autoregression(*CONDITIONALLY_GAUSSIAN.get(name, totals))
    ours, theirs = sample(EnKS(model=model, members=2000), 1000, 200, 2), nuts(model)
    for variable in ("persistence", "sd", "x"):
        assert_same_posterior(ours.posterior[variable], theirs.posterior[variable], variable)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONDITIONALLY_GAUSSIAN | NONLINEAR)
def test_the_marginal_sampler_is_close_to_nuts(name):
    """The filter takes each forecast for normal, so it may be a tenth of an sd beyond chance."""
    model = autoregression(*(CONDITIONALLY_GAUSSIAN | NONLINEAR)[name])
    ours, theirs = sample(MarginalEnKS(model=model, members=400), 1000, 200, 2), nuts(model)
    for variable in ("persistence", "sd", "x"):
        pair = [trace.posterior[variable].values for trace in (ours, theirs)]
        (a, error_a), (b, error_b) = map(mean_and_error, pair)
        sd = pair[1].std((0, 1))
        print(name, variable, np.abs((a - b) / sd).max(), np.mean(pair[0].std((0, 1)) / sd))
        assert (np.abs(a - b) < 0.1 * sd + limit(np.size(a)) * np.hypot(error_a, error_b)).all()
        assert np.mean(pair[0].std((0, 1)) / sd) == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_a_noisy_likelihood_and_another_steps_parameter_leave_the_posterior_right():
    """Perturbed readings make the likelihood random, and a discrete variable gets its own step."""
    with pm.Model() as model:
        x = pm.GaussianRandomWalk(
            "x", 0, pm.HalfNormal("sd"), init_dist=pm.Normal.dist(0, 2), shape=STEPS
        )
        pm.Normal("y", x[SEEN], 0.5 + 0.2 * pm.Bernoulli("noisy", 0.5), observed=Y[SEEN])
    ours = sample(MarginalEnKS(model=model, members=300, analysis="perturbed"), 2000, 200, 2)
    theirs = pm.sample(3000, model=model, chains=2, random_seed=0, **QUIET)
    assert ours.sample_stats["log_likelihood_noise"].min() > 0.01
    for variable in ("sd", "noisy", "x"):
        assert_same_posterior(ours.posterior[variable], theirs.posterior[variable], variable)


@pytest.mark.slow
def test_on_lorenz96_it_finds_the_parameters_in_several_processes():
    start, truth, y = lorenz.simulate_lorenz96(random_seed=0)
    step = MarginalEnKS(model=lorenz.stochastic_lorenz96(start, y))
    posterior = sample(step, 200, 100, 2, cores=2, mp_ctx="spawn").posterior
    for name, value in (("forcing", 8), ("innovation_sd", 0.1)):
        assert abs(posterior[name].mean() - value) < limit(2) * posterior[name].std()
    low, high = posterior["x"].quantile([0.05, 0.95], ("chain", "draw")).values
    assert 0.84 < ((low < truth) & (truth < high)).mean() < 0.95
