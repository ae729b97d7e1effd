import arviz as az
import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from rainfield.evaluation import scores
from rainfield.evaluation.scores import Ranks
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
    # Each reading ties with all its members, so it is shared out over all ranks.
    assert found["coverage_50"] == pytest.approx(0.5) and (curves["brier"] == 0).all()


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


@given(st.integers(2, 30), st.integers(0, 2**31))
def test_the_crps_is_the_fair_one_with_or_without_weights(count, seed):
    rng = np.random.default_rng(seed)
    members, observed = rng.poisson(2, (count, 4)).astype(float), rng.gamma(2, size=4)
    even = scores.crps(observed, members, np.full(count, 1 / count))
    np.testing.assert_allclose(even, scores.crps(observed, members), atol=1e-12)
    fair = scoringrules.crps_ensemble(observed, members, 0, estimator="fair", backend="numpy")
    np.testing.assert_allclose(even, fair, atol=1e-12)
    weights = rng.dirichlet(np.ones(count))
    pairs = np.einsum("a,b,abr", weights, weights, abs(members[:, None] - members))
    expected = weights @ abs(members - observed) - pairs / (2 * (1 - weights @ weights))
    np.testing.assert_allclose(scores.crps(observed, members, weights), expected, atol=1e-9)


def test_weights_turn_one_distribution_into_another():
    rng, count = np.random.default_rng(0), 200_000
    latent = rng.normal(0, 1.5, count)
    weights = stats.norm.pdf(latent, 0.5, 1) / stats.norm.pdf(latent, 0, 1.5)
    members = np.repeat(np.where(latent > -1, np.exp(latent), 0)[:, None], 3, 1)
    lower, upper = np.array([-np.inf, 1.0, 5.0]), np.array([0.1, 1.12, 5.6])
    found = scores.log_probability(lower, upper, members, weights / weights.sum())
    target = stats.lognorm(1, scale=np.exp(0.5))
    exact = np.array([target.cdf(np.exp(-1)), *(target.cdf(upper) - target.cdf(lower))[1:]])
    assert (abs(np.exp(found) - exact) < 4 * np.sqrt(2 * exact / count)).all()
    inside = Ranks.of(target.ppf([0.9, 0.94, 0.96]), members, weights / weights.sum()).covered()
    assert inside.tolist() == [1, 1, 0]


@pytest.mark.parametrize("members", [np.zeros(50), np.full(50, 1.2), np.arange(50.0)])
def test_the_probabilities_of_all_intervals_add_up_to_one_and_none_is_zero(members):
    edges = np.array([-np.inf, *np.geomspace(0.1, 1e4, 40), np.inf])
    members = np.repeat(members[:, None], 41, 1)
    logs = scores.log_probability(edges[:-1], edges[1:], members, np.full(50, 0.02))
    assert np.exp(logs).sum() == pytest.approx(1) and logs.min() > np.log(scores.BROAD_SHARE * 1e-5)


def test_a_member_with_all_the_weight_has_its_absolute_error():
    members = np.array([[1.0, 9.0], [2.0, 0.0], [7.0, 7.0]])
    found = scores.crps(np.array([3.0, 3.0]), members, np.array([0, 1, 1e-30]))
    assert found == pytest.approx([1, 3])


@given(st.lists(st.just(0.05) | rates, min_size=2, max_size=30), st.floats(0.01, 0.99))
def test_coverage_is_exactly_nominal_if_any_value_is_as_likely_to_be_the_reading(values, level):
    """That is all that calibration means, given the values, so no distribution need be drawn."""
    others = np.array([np.delete(values, i) for i in range(len(values))]).T
    ranks = Ranks.of(np.array(values), others)
    assert ranks.covered(level).mean() == pytest.approx(level)
    np.testing.assert_allclose(ranks.counts(), len(values) / scores.BINS)


def tips(latent):
    """Dry about half the time, and otherwise rounded."""
    return 0.6 * np.round(np.expm1(np.maximum(latent, 0)) / 0.6)


def assert_nominal(ranks):
    for level in (0.5, 0.9, 0.95):
        covered = ranks.covered(level)
        assert abs(covered.mean() - level) < limit(30) * stats.sem(covered)


@pytest.mark.parametrize("count", [2, 5, 24, 100])
@pytest.mark.parametrize("read", [tips, lambda latent: np.exp(latent + 9)])
def test_a_calibrated_ensemble_of_any_size_has_the_nominal_coverage(count, read):
    rng = np.random.default_rng(count)
    rain = read(rng.normal(rng.normal(size=10_000), 1, (count + 1, 10_000)))
    assert_nominal(Ranks.of(rain[0], rain[1:]))


@pytest.mark.parametrize("count", [24, 400])
def test_an_importance_sample_has_the_nominal_coverage(count):
    """The members come from a distribution that is shifted and too wide."""
    rng, spans = np.random.default_rng(count), []
    for _ in range(3000):
        latent = rng.normal(0, 1.3, count)
        weights = np.exp(((latent / 1.3) ** 2 - (latent - 0.4) ** 2) / 2)
        reading = tips(rng.normal(0.4, 1, 1))
        spans.append(Ranks.of(reading, tips(latent)[:, None], weights / weights.sum()))
    assert_nominal(Ranks(*np.concatenate(spans, axis=1)))


@given(arrays(float, 4, elements=rates), arrays(float, (6, 4), elements=rates))
def test_members_without_weight_do_not_count(observed, members):
    weighted = Ranks.of(observed, members, np.array([1, 0, 1, 1, 0, 1]) / 4)
    np.testing.assert_allclose(weighted, Ranks.of(observed, members[[0, 2, 3, 5]]))


def test_too_narrow_an_ensemble_covers_too_little_even_where_it_is_mostly_dry():
    latent = np.random.default_rng(0).normal(size=(25, 10_000))
    covered = Ranks.of(tips(latent[0]), tips(0.3 * latent[1:])).covered()
    assert covered.mean() < 0.8


@pytest.mark.parametrize("draws", [100, 400, 4000])
def test_the_pareto_limit_is_that_of_arviz(draws):
    logs = np.random.default_rng(0).normal(size=(2, draws // 2, 3))
    fit = az.from_dict({"posterior": {"mu": logs[..., 0]}, "log_likelihood": {"y": 0.1 * logs}})
    assert scores.pareto_limit(draws) == pytest.approx(az.loo(fit).good_k)
    assert scores.pareto_limit(1) > 0
