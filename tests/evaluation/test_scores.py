import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from rainfield.evaluation import scores
from tests.monte_carlo import limit

THRESHOLDS = [0.1, 2.0]
rates = st.sampled_from([0.0, 0.0, 0.5, 1.2, 3.0, 40.0])


def scored(*parts):
    total = {}
    for observed, forecast in parts:
        scores.add(total, scores.tally(observed, forecast, THRESHOLDS))
    return scores.summary(total), scores.details(total, THRESHOLDS)


@given(arrays(float, 8, elements=rates), arrays(float, (5, 8), elements=rates))
def test_scores_equal_their_definitions_however_the_readings_are_split(observed, forecast):
    missing = np.array([np.nan, 1.0]), np.array([[1.0, np.nan]] * 5)
    found, curves = scored(
        (observed[:3], forecast[:, :3]), missing, (observed[3:], forecast[:, 3:])
    )
    spread = np.abs(forecast[:, None] - forecast).sum((0, 1)) / (2 * 5 * 4)
    error = forecast.mean(0) - observed
    expected = {
        "readings": 8,
        "crps": (np.abs(forecast - observed).mean(0) - spread).mean(),
        "rmse": np.sqrt((error**2).mean()),
        "mae": np.abs(np.median(forecast, axis=0) - observed).mean(),
        "bias": error.mean(),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-9)
    chance, event = (forecast > 2).mean(0), observed > 2
    assert curves["brier"][1] == pytest.approx(((chance - event) ** 2).mean())
    assert curves["rank_histogram"].sum() == pytest.approx(1)
    if 0 < event.sum() < 8:
        ordered = stats.mannwhitneyu(chance[event], chance[~event]).statistic
        assert curves["roc_area"][1] == pytest.approx(ordered / event.sum() / (~event).sum())
    else:
        assert np.isnan(curves["roc_area"][1])


def test_a_calibrated_ensemble_looks_calibrated_dry_or_wet():
    rng, count = np.random.default_rng(0), 4000
    latent = rng.normal(rng.normal(size=count), 1, (100, count))
    bound = limit(30) / np.sqrt(count)
    wet, _ = scored((np.exp(latent[0] + 5), np.exp(latent[1:] + 5)))
    for level in scores.COVERAGES:
        share = level / 100
        assert abs(wet[f"coverage_{level}"] - share) < bound * np.sqrt(share * (1 - share))
    rain = np.expm1(np.maximum(latent, 0))
    _, curves = scored((rain[0], rain[1:]))
    assert abs(curves["rank_histogram"] - 0.1).max() < bound * 0.3
    gap = abs(curves["observed_frequency"] - curves["forecast_probability"])
    assert (gap * np.sqrt(curves["cases"])).max() < limit(30) * 0.5
    _, narrow = scored((rain[0], rain[1:].mean(0) + 0.01 * rain[1:]))
    assert narrow["rank_histogram"][[0, -1]].sum() > 0.8


def test_single_precision_moves_no_reading_across_a_threshold_or_out_of_an_interval():
    found, curves = scored((np.float32([0.1, 1.2]), np.array([[0.1, 1.2]] * 4)))
    assert found["coverage_50"] == 1 and (curves["brier"] == 0).all()


def test_one_member_has_its_absolute_error_and_no_coverage():
    found, _ = scored((np.array([1.0, 3.0]), np.array([[2.0, 0.0]])))
    assert found["crps"] == found["mae"] == 2 and np.isnan(found["coverage_90"])


def test_fss_forgives_a_shift_within_the_window():
    observed, forecast = np.zeros((2, 60, 60))
    observed[:, 30], forecast[:, 32] = 5, 5
    sums = scores.fractions_tally(observed, forecast[None], [1.0])
    skill = 1 - sums["fraction_error"] / sums["fraction_reference"]
    np.testing.assert_allclose(skill[0], np.maximum(0, 1 - 2 / np.array(scores.WINDOWS)), atol=1e-9)
    observed[:, 31:] = np.nan
    assert not scores.fractions_tally(observed, np.nan_to_num(observed, nan=9)[None], [1.0])[
        "fraction_error"
    ].any()


@pytest.mark.parametrize("draws", [20, 200])
def test_d2_averages_its_degrees_of_freedom_and_sees_a_wrong_dependence(draws):
    rng, right, wrong = np.random.default_rng(0), [], []
    for _ in range(200):
        fields = rng.normal(size=(draws + 1, 8, 3)).cumsum(1)
        fields[:, 0, 0] = 0
        sums = scores.mahalanobis_tally(fields[0], fields[1:])
        assert sums["d2_degrees"] == 23
        right.append(sums["d2"])
        wrong.append(scores.mahalanobis_tally(fields[0] * rng.choice([-1, 1], (8, 3)), fields[1:]))
    assert abs(np.mean(right) - 23) < limit(2) * stats.sem(right)
    assert np.mean([sums["d2"] for sums in wrong]) > 2 * 23
