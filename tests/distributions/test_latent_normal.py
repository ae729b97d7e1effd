"""Each likelihood's parts, against PyMC's own log-density and its gradient."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from scipy import stats

from rainfield.distributions import RoundedLogNormal, Tobit, ZeroInflatedLogNormal
from rainfield.distributions.latent_normal import latent_normals
from rainfield.distributions.rounded import RoundedBoxCox
from rainfield.errors import RainfieldError
from rainfield.numerics.gauge_regression.scale import DepthScale

PYTHON = Mode("py", None)
THRESHOLDS = [0.1, 0.3, 0.5]
RAIN = np.array([0.0, 0.2, 0.4, 0.0, 0.9, 2.0])
POSITIVE = np.maximum(RAIN, 0.2)
LIMITS = np.array([0.0, 0.2, -np.inf, 0.0, 0.5, 1.0])
LIKELIHOODS = {
    "normal": (lambda m, s, nu: pm.Normal.dist(m, s), RAIN),
    "log-normal": (lambda m, s, nu: pm.LogNormal.dist(m, s), POSITIVE),
    "student": (lambda m, s, nu: pm.StudentT.dist(nu, m, sigma=s), RAIN),
    "tobit": (lambda m, s, nu: Tobit.dist(m, s**-2), RAIN),
    "censored above": (lambda m, s, nu: pm.Censored.dist(pm.Normal.dist(m, s), None, 2), RAIN),
    "censored log-normal": (
        lambda m, s, nu: pm.Censored.dist(pm.LogNormal.dist(m, s), 0.2, 2),
        POSITIVE,
    ),
    "censored student": (
        lambda m, s, nu: pm.Censored.dist(pm.StudentT.dist(nu, m, sigma=s), LIMITS, 2),
        RAIN,
    ),
    "rounded": (lambda m, s, nu: RoundedLogNormal.dist(m, s, THRESHOLDS), RAIN),
    "shifted": (lambda m, s, nu: RoundedLogNormal.dist(m, s, THRESHOLDS, shift=1), RAIN),
    "box-cox": (lambda m, s, nu: RoundedBoxCox.dist(m, s, DepthScale(0.3, 2), THRESHOLDS), RAIN),
    "zero-inflated": (lambda m, s, nu: ZeroInflatedLogNormal.dist(1 - 2 * m, m, s), RAIN),
    "hurdle": (lambda m, s, nu: pm.HurdleLogNormal.dist(pm.math.sigmoid(2 * m), m, s), RAIN),
    "constant hurdle": (lambda m, s, nu: pm.HurdleLogNormal.dist(1 / nu, m, s), RAIN),
    "bernoulli": (lambda m, s, nu: pm.Bernoulli.dist(logit_p=m), (RAIN > 0).astype(int)),
}


def symbols():
    return [pt.vector("m", shape=RAIN.shape), pt.scalar("s"), pt.scalar("nu")]


def compiled(inputs, outputs):
    return pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_parts_add_up_to_the_log_density_but_for_a_constant(name):
    make, observed = LIKELIHOODS[name]
    inputs = symbols()
    distribution = make(*inputs)
    parts = latent_normals(distribution, observed)
    density = compiled(inputs, pm.logp(distribution, observed))
    arguments = [
        compiled(inputs, [x for x in (part.location, part.sd, part.nu) if x is not None])
        for part in parts
    ]
    rng = np.random.default_rng(0)
    differences = []
    for _ in range(4):
        at = (rng.normal(0, 2, RAIN.size), rng.uniform(0.3, 2), rng.uniform(2, 9))
        ours = [
            p.log_likelihood(*given(*at)).logp for p, given in zip(parts, arguments, strict=True)
        ]
        differences.append(density(*at) - sum(ours))
    assert_allclose(np.ptp(differences, axis=0), 0, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_nuts_gets_finite_gradients_far_into_the_tails(name):
    make, observed = LIKELIHOODS[name]
    inputs = symbols()
    logp = rewrite_pregrad(pm.logp(make(*inputs), observed).sum())
    outputs = [logp, *pt.grad(logp, inputs, disconnected_inputs="ignore")]
    gradient = pytensor.function(inputs, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    for location in (-8.0, 0.0, 8.0):
        for found in gradient(np.full(RAIN.shape, location), 0.05, 4.0):
            assert np.isfinite(found).all()


@pytest.mark.long
@pytest.mark.parametrize("name", ["rounded", "shifted", "box-cox", "zero-inflated"])
def test_the_cdf_is_that_of_the_draws(name):
    count = 5000
    make, _ = LIKELIHOODS[name]
    draws = pm.draw(make(np.full((count, 1), 0.1), 0.9, None), random_seed=1, mode=PYTHON)
    values = np.array([-0.1, 0.0, 0.1, 0.2, 0.39, 0.4, 0.45, 0.5, 1.5])
    cdf = np.exp(compiled([], pm.logcdf(make(np.full(values.size, 0.1), 0.9, None), values))())
    for below, probability in zip((draws <= values + 1e-9).sum(0), cdf, strict=True):
        assert stats.binomtest(int(below), count, probability).pvalue > 1e-5


def test_log_odds_that_went_through_a_sigmoid_do_not_overflow():
    m = symbols()[0]
    hurdle = pm.HurdleLogNormal.dist(pm.math.sigmoid(m)[::-1], 0, 1)
    _, zeros = latent_normals(hurdle, RAIN)
    far = np.linspace(-3000, 2000, RAIN.size)
    assert_allclose(compiled([m], zeros.location)(far), -far[::-1])


@pytest.mark.parametrize("name", ["student", "tobit", "rounded", "zero-inflated"])
def test_a_missing_reading_says_nothing(name):
    observed = np.where(RAIN == 0.4, np.nan, RAIN)
    for part in latent_normals(LIKELIHOODS[name][0](*symbols()), observed):
        assert (part.lower[2], part.upper[2]) == (-np.inf, np.inf)


def test_other_distributions_and_unknown_limits_are_not_conditionally_gaussian():
    unknown = pm.HalfNormal.dist()
    for distribution in (
        pm.Gamma.dist(2, 1),
        pm.HurdleGamma.dist(0.5, 2, 1),
        pm.TruncatedNormal.dist(0, 1, lower=0),
        pm.Censored.dist(pm.Laplace.dist(0, 1), lower=0),
        pm.Censored.dist(pm.Normal.dist(), lower=-unknown),
        RoundedLogNormal.dist(0, 1, unknown * np.array(THRESHOLDS)),
    ):
        assert latent_normals(distribution, POSITIVE) is None


@pytest.mark.parametrize("name", ["log-normal", "tobit", "rounded", "hurdle", "bernoulli"])
def test_an_impossible_reading_is_refused_by_name(name):
    distribution = LIKELIHOODS[name][0](*symbols())
    distribution.name = "gauge"
    with pytest.raises(RainfieldError, match="'gauge' is zero"):
        latent_normals(distribution, RAIN - 1)
