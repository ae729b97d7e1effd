"""Priors given as objects are stored as text that reads back as the same distribution."""

import json

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.modelling.prior_text import from_text, rounded_text, upgraded
from rainfield.modelling.priors import describe
from tests.releases.inventory import FIRST

A, B, C, D = 0.1 + 1 / 7, 1 + 1 / 3, 2 + 1 / 11, 3.3
ARGUMENTS = {
    "AsymmetricLaplace": {"kappa": B, "mu": A, "b": C},
    "Beta": {"mu": A, "sigma": 0.1},
    "Cauchy": {"alpha": A, "beta": B},
    "ChiSquared": {"nu": D},
    "ExGaussian": {"mu": A, "sigma": B, "nu": C},
    "Exponential": {"lam": D},
    "Flat": {},
    "Gamma": {"mu": B, "sigma": A},
    "Gumbel": {"mu": A, "beta": B},
    "HalfCauchy": {"beta": B},
    "HalfFlat": {},
    "HalfNormal": {"tau": B},
    "HalfStudentT": {"nu": D, "sigma": B},
    "Interpolated": {"x_points": np.array([0, B, D]), "pdf_points": np.array([A, C, B])},
    "InverseGamma": {"alpha": C, "beta": D},
    "Kumaraswamy": {"a": B, "b": C},
    "Laplace": {"mu": A, "b": B},
    "LogNormal": {"mu": -A, "tau": B},
    "Logistic": {"mu": A, "s": B},
    "LogitNormal": {"mu": A, "sigma": B},
    "Moyal": {"mu": A, "sigma": B},
    "Normal": {"mu": A, "tau": 500},
    "Pareto": {"alpha": C, "m": A},
    "PolyaGamma": {"h": B, "z": A},
    "Rice": {"nu": B, "sigma": C},
    "SkewNormal": {"alpha": D, "mu": A, "sigma": B},
    "SkewStudentT": {"a": C, "b": D, "mu": A, "sigma": B},
    "StudentT": {"nu": D, "mu": A, "sigma": B},
    "Triangular": {"lower": A, "upper": C, "c": B},
    "TruncatedNormal": {"mu": B, "sigma": C, "lower": A},
    "Uniform": {"lower": A, "upper": B},
    "VonMises": {"mu": A, "kappa": B},
    "Wald": {"mu": B, "lam": C, "alpha": A},
    "Weibull": {"alpha": B, "beta": C},
}
CONTINUOUS = pm.distributions.continuous.__all__
RUN = {"draws": 8, "tune": 4, "cores": 1, "random_seed": 1, "progressbar": False}


def prior(kind):
    return getattr(pm, kind).dist(**ARGUMENTS[kind])


def inputs(variable):
    parts = variable.owner.op.dist_params(variable.owner)
    return np.array([part.eval(mode="FAST_COMPILE") for part in parts])


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_every_continuous_distribution_reads_back_exactly(kind):
    given = prior(kind)
    read = from_text("x", json.loads(json.dumps(describe(given))))
    assert type(read.owner.op).__name__ == type(given.owner.op).__name__
    # PyMC normalises an interpolated density again.
    np.testing.assert_allclose(inputs(read), inputs(given), 1e-15 * (kind == "Interpolated"))


@pytest.mark.parametrize("kind", sorted(set(CONTINUOUS) - {"Interpolated"}))
def test_the_descriptions_of_release_1_read_back_to_their_digits(kind):
    old = rounded_text(prior(kind))
    np.testing.assert_allclose(
        inputs(from_text("x", upgraded(old, old))), inputs(prior(kind)), 5e-3
    )


def test_a_users_text_is_not_taken_for_a_description():
    text = "SkewNormal(3, 0, 1)"
    assert upgraded(text, rounded_text(from_text("x", text))) == text


def test_a_rate_is_written_as_it_was_given():
    assert describe(pm.Gamma.dist(400, 800)) == "Gamma(alpha=400, beta=800)"
    assert describe(pm.Gamma.dist(2, 49)) == "Gamma(alpha=2, beta=49)"


@pytest.mark.parametrize(
    "make",
    [
        lambda: pm.Truncated.dist(prior("Gamma"), upper=C),
        pytest.param(
            lambda: pm.Mixture.dist([A, 1 - A], [prior("Gamma"), prior("Weibull")]),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_compound_distributions_read_back(make):
    at, read = np.array([0.3, 1.2, 2.5]), from_text("x", describe(make()))
    logp = [pm.logp(variable, at).eval(mode="FAST_COMPILE") for variable in (make(), read)]
    np.testing.assert_array_equal(*logp)


def with_stored_prior(text):
    fit = FIRST.open("spectral")
    fit.attrs["settings"] = json.dumps(json.loads(fit.attrs["settings"]) | {"radar_sd": text})
    return fit


def test_a_fit_of_release_1_is_rebuilt_or_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = rf.rebuild_model(with_stored_prior("Gamma(shape=400, scale=0.00125)"))
    assert describe(model["radar_sd"]) == "Gamma(alpha=400, beta=800)"
    for lost in ("Interpolated(<constant>, <constant>, <constant>)", "a prior made by a function"):
        with pytest.raises(rf.RainfieldError, match="does not store the prior of radar_sd"):
            rf.update(with_stored_prior(lost), rf.open_storm(FIRST.later))


@pytest.mark.slow
@pytest.mark.parametrize("kind", sorted(set(CONTINUOUS) - {"PolyaGamma"}))  # it needs a package
def test_an_update_keeps_the_prior(kind, tmp_path):
    storm = rf.simulate(scans=4, rows=8, columns=8, gauges=0, mean=1.0, random_seed=1)
    model = rf.models.spectral(storm.select(until=storm.time[2]), padding=2, mean=prior(kind))
    rf.save(rf.fit(model, iterations=1, **RUN), tmp_path / "fit.nc")
    updated = rf.update(rf.open_fit(tmp_path / "fit.nc"), storm)
    assert updated["storm"].sizes["time"] == 4
    np.testing.assert_allclose(
        inputs(rf.rebuild_model(updated)["mean"]), inputs(prior(kind)), 1e-15
    )
