"""The checks of one fit's residuals and priors, on cases whose answers are known."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import rainfield as rf
from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.tobit import Log1pScale
from rainfield.evaluation.checking import priors, residuals
from rainfield.inference.fitting import fit_storm
from rainfield.inference.intervals import intervals
from rainfield.modelling.fitted import Fitted
from rainfield.report import priors as prior_words
from rainfield.report import residuals as residual_words
from tests.monte_carlo import FALSE_ALARM
from tests.storms import make_storm

RUN = {"draws": 50, "tune": 10, "cores": 1, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("dry", [0.0, 0.5])
def test_the_residuals_of_censored_readings_are_standard_normal_only_under_their_own_law(dry):
    rng = np.random.default_rng(0)
    location = rng.normal(0.3, 1, (5, 30, 30))
    right, narrow = (CensoredReadings(location, sd, Log1pScale(dry)) for sd in (0.7, 0.4))
    storm = make_storm(right.draw(rng))

    def p_value(law):
        found = residuals.quantile_residuals(
            storm.radar.values, intervals(storm, "radar"), law, rng
        )
        return stats.kstest(found.ravel(), "norm").pvalue

    assert p_value(narrow) < FALSE_ALARM < p_value(right)


def test_the_curves_are_those_of_a_plain_loop_in_km_and_minutes():
    rng = np.random.default_rng(0)
    storm = make_storm(np.zeros((12, 3, 4)), np.zeros((12, 3)), [(0, 0), (0, 1), (0, 3)])
    gauge, radar = rng.normal(size=(12, 3)), rng.normal(size=storm.shape)
    gauge[2, 0] = radar[1, 1, 1] = np.nan
    km, semivariance = residuals.gauge_variogram(storm, gauge)
    pairs = [np.nanmean((gauge[:, a] - gauge[:, b]) ** 2) / 2 for a, b in ((0, 1), (1, 2), (0, 2))]
    np.testing.assert_allclose([km, semivariance], [[1, 2, 3], pairs])
    km, semivariance = residuals.grid_variogram(storm, radar)
    steps = np.concatenate([np.diff(radar, axis=axis).ravel() for axis in (1, 2)])
    assert (km[0], semivariance[0]) == pytest.approx((1, np.nanmean(steps**2) / 2))
    minutes, correlation = residuals.autocorrelation(storm, gauge)
    expected = np.nanmean(gauge[2:] * gauge[:-2]) / np.nanmean(gauge**2)
    assert (minutes[1], correlation[1]) == pytest.approx((20, expected))


@pytest.mark.parametrize(
    ("shared", "words"),
    [
        ((30, 8), ("no dependence in space", "no dependence in time")),
        ((30, 1), ("misses structure in space",)),
        ((1, 8), ("misses structure in time",)),
    ],
)
def test_the_sentence_says_which_dependence_a_regression_misses(shared, words):
    rng = np.random.default_rng(1)
    logs = rng.normal(0, 0.5, (30, 8)) + rng.normal(0, 1, shared)
    storm = make_storm(np.ones((30, 3, 8)), 6 * np.exp(logs), [(0, n) for n in range(8)])
    plain = {"random_effect": False, "censored": False, "radar_slope": 0.0}
    fit = Fitted(fit_storm(storm, "rounded-gauge", plain, prior_checks=False, **RUN))
    (sentence,) = residual_words.sentences(residuals.residuals_of(fit))
    assert all(some in sentence for some in words)
    # This fit has no group log_prior, so that is computed.
    assert set(priors.sensitivity(fit).index) == {"intercept", "noise_variance"}


def test_a_prior_is_called_sensitive_idle_or_in_conflict_when_it_is():
    posteriors = {"learnt": (0.2, 0.05), "idle": (0, 1), "pulled": (4, 0.3)}
    scores = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[None]
    draws = {name: mean + sd * scores for name, (mean, sd) in posteriors.items()}
    groups = {
        "posterior": draws,
        "prior": dict.fromkeys(draws, scores),
        "log_prior": {name: stats.norm.logpdf(values) for name, values in draws.items()},
    }
    tree = xr.DataTree.from_dict(
        {
            k: xr.Dataset({n: (("chain", "draw"), v) for n, v in g.items()})
            for k, g in groups.items()
        }
    )
    tree.attrs = {"rainfield_kind": "fit", "model": "", "sampler": ""}
    tree.attrs |= {"settings": "{}", "sampler_options": "{}"}
    said = prior_words.on_learning(Fitted(tree))
    assert (
        "narrow 2 of the 3" in said and "little of idle," in said and "pull pulled outside" in said
    )
    assert "pulled, idle." in prior_words.on_sensitivity(priors.sensitivity(Fitted(tree)))
    tree["posterior"] = tree["posterior"].isel(draw=slice(9))
    with pytest.raises(rf.RainfieldError, match="more --draws"):
        rf.report.plot_sensitivity(tree)
