"""The figures that a report leads with, against those of `merge`, `compare` and plain sums."""

import dataclasses

import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.evaluation.assessing import assessed
from rainfield.evaluation.holdout.forecasts import Design
from rainfield.evaluation.holdout.refits import Effort
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.meanings import converted
from rainfield.models import WORKFLOWS
from rainfield.prediction.catchments import over_catchments
from rainfield.report import trust
from rainfield.report.answer import answer_of
from rainfield.report.description import parameter_rows, time_in
from rainfield.report.diagnostics import Examined
from rainfield.report.maps import motion_of
from rainfield.report.skill import Skill, skill_of
from tests.report.conftest import NAMES


@pytest.fixture(scope="module")
def masks(storm):
    whole, west = np.ones((2, *storm.shape[1:]))
    west[:, 4:] = 0
    return xr.DataArray([whole, west], {"catchment": ["all", "west"]}, ("catchment", "y", "x"))


@pytest.fixture(scope="module")
def answer(fit, storm, masks):
    return answer_of(fit, Fitted(fit), over_catchments(masks, storm.dataset))


def scores_of(fit, origins=6):
    return assessed({"fit": fit}, Design(origins), Effort(refit=False))[0]


@pytest.fixture(scope="module")
def skill(fit, storm):
    return skill_of(scores_of(fit), storm)


def of(result, name, **place):
    ends = result[f"{name}_quantile"].sel(quantile=[0.05, 0.95]).isel(place)
    return [float(result[f"{name}_mean"].isel(place)), *ends.values]


def test_totals_and_their_intervals_are_those_that_merge_writes(fit, storm, masks, answer):
    total = rf.merge(fit, accumulate="all", catchment=masks).isel(time=0)
    for found, number in ((answer.area, 0), (answer.catchments[1], 1)):
        expected = of(total, "catchment_rain_depth", catchment=number)
        np.testing.assert_allclose(found["total"], expected, 1e-5)
    row, column = answer.wettest["cell"]
    assert answer.wettest["total"].mean == pytest.approx(float(total["rain_depth_mean"].max()))
    np.testing.assert_allclose(
        answer.wettest["total"], of(total, "rain_depth", y=row, x=column), 1e-5
    )
    np.testing.assert_allclose(answer.gauges[1]["total"], of(total, "rain_depth", y=3, x=6), 1e-5)
    np.testing.assert_allclose(answer.total_sd, total["rain_depth_sd"], 1e-4)
    assert [(row["name"], row["km2"]) for row in answer.catchments] == [("all", 80), ("west", 32)]


def test_peaks_are_at_the_highest_mean(fit, masks, merged, answer):
    assert answer.peak["rate"].mean == merged["rain_rate_mean"].max()
    series = rf.merge(fit, catchment=masks).isel(catchment=0)
    scan = int(series["catchment_rain_rate_mean"].argmax("time"))
    assert answer.area["time"] == series["time"][scan]
    np.testing.assert_allclose(
        answer.area["peak"], of(series, "catchment_rain_rate", time=scan), 1e-5
    )


def test_a_gauge_with_a_gap_is_compared_over_the_scans_that_it_read(storm, merged, answer):
    gauge = answer.gauges[0]
    assert (gauge["name"], gauge["missing"]) == (NAMES[0], 1)
    assert gauge["caught"] == pytest.approx(storm.gauge.values[1:, 0].sum() / 6)
    assert gauge["radar"] == pytest.approx(gauge["caught"] / 2)
    assert gauge["total"].mean == pytest.approx(merged["rain_rate_mean"].values[1:, 2, 4].sum() / 6)


def test_the_radars_total_leaves_out_its_gaps(storm, answer):
    assert storm.radar[:, :, :4].isnull().any()
    expected = np.nansum(storm.radar[:, :, :4], 0).mean() / 6
    assert answer.catchments[1]["radar"] == pytest.approx(expected)


def test_a_peaks_time_has_its_date_if_the_storm_has_several(storm):
    overnight = rf.Storm(storm.dataset.assign_coords(time=storm.time - np.timedelta64(750, "m")))
    assert time_in(storm, storm.time[0]) == "12:00 UTC"
    assert time_in(overnight, overnight.time[0]) == "2020-05-31 23:30 UTC"


def test_held_out_scores_are_those_of_compare_beside_plain_baselines(fit, storm, skill):
    compared = rf.compare({"fit": fit}, refit=False)
    found = [skill.gauges["model"][key] for key in ("crps", "rmse", "coverage")]
    np.testing.assert_allclose(found, compared.ranking[["crps", "rmse", "coverage_90"]].values[0])
    assert [row["crps"] for row in skill.leads] == compared.leads["crps"].tolist()
    simple = compared.baselines.set_index("fit")
    for name in ("radar", "gauges alone", "mean-field bias", "KED"):
        assert skill.gauges[name]["rmse"] == pytest.approx(simple["rmse"][name])
    half = storm.gauge.values / 2  # the radar reads half of what each gauge does
    assert skill.gauges["radar"]["volume"] == pytest.approx(0.5)
    assert skill.gauges["radar"]["rmse"] == pytest.approx(np.sqrt(np.nanmean(half**2)))
    caught = np.nansum(storm.gauge, 0) / 6
    errors = np.array(list(skill.totals.values())) - caught
    assert skill.gauges["model"]["rmse_totals"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    steps = np.abs(np.diff(storm.radar.values[1:], axis=0))
    assert simple.query("minutes == 10")["crps"]["persistence"] == pytest.approx(np.nanmean(steps))


@pytest.mark.parametrize(
    ("scores", "doubts", "state", "topic"),
    [
        ({}, [], "passed", ""),
        ({"beats_baselines": False}, [], "caution", "held-out skill"),
        ({"reliable": False}, [], "caution", "held-out skill"),
        ({"beats_baselines": False, "rmse_ratio_low": 1.1}, [], "failed", "held-out skill"),
        ({"coverage": 0.6}, [], "caution", "intervals"),
        ({}, ["The merged field has less rain."], "failed", "volume"),
    ],
)
def test_the_worst_check_decides(fit, answer, scores, doubts, state, topic, monkeypatch):
    monkeypatch.setattr("rainfield.report.findings.cautions", lambda *_: [])
    diagnosis = dataclasses.replace(rf.diagnose(fit), problems=[])
    row = {"baseline": "KED", "beats_baselines": True, "reliable": True, "crps_ratio": 0.5}
    row |= {"rmse_ratio": 0.8, "rmse_ratio_low": 0.7, "rmse_ratio_high": 0.9}
    skill = Skill({"model": {"rmse": 1.0, "coverage": 0.9} | scores}, row | scores)
    examined = Examined(Fitted(fit), diagnosis)
    found = trust.checks_of(examined, dataclasses.replace(answer, doubts=doubts), skill)
    assert trust.summed_up(found)[:2] == (topic, state)


@pytest.mark.parametrize(
    ("ratio", "bucket", "state", "ending"),
    [
        (0.9, 0.01, "passed", " mm."),
        (0.7, 0.01, "caution", "too low."),
        (1.4, 0.01, "caution", "too high."),
        (0.7, 50.0, "passed", " mm."),
    ],
)
def test_rain_lost_or_invented_at_gauges_left_out_is_a_caution(
    fit, storm, answer, ratio, bucket, state, ending
):
    tree = fit.copy()
    tree["storm"] = storm.dataset.assign(gauge_resolution=("station", [bucket] * len(NAMES)))
    scored = scores_of(fit, origins=0)
    scored.loo.scores["bias"] = (ratio - 1) * storm.gauge
    skill = skill_of(scored, Fitted(tree).storm)
    checks = trust.checks_of(Examined(Fitted(tree), rf.diagnose(fit)), answer, skill)
    (check,) = (check for check in checks if check.topic == "Held-out volume")
    caught = np.nansum(storm.gauge) / 6
    assert check.state == state and check.finding.endswith(ending)
    assert f"{ratio * caught:.1f} mm in all, and caught {caught:.1f} mm" in check.finding


def test_a_lone_scan_of_unknown_length_is_scored_without_a_held_out_volume(storm):
    lone = rf.Storm(storm.dataset.isel(time=[2]).drop_attrs(deep=False))
    fit = rf.fit(rf.models.advection_diffusion(lone), draws=20, tune=10, cores=1, random_seed=1)
    skill = skill_of(scores_of(fit, origins=0), lone)
    checks = trust.checks_of(Examined(Fitted(fit), rf.diagnose(fit)), None, skill)
    topics = [check.topic for check in checks]
    assert skill.gauges and not skill.absent
    assert "Intervals" in topics and "Held-out volume" not in topics


def test_cells_and_scans_become_km_and_minutes(storm):
    coarse = rf.Storm(storm.dataset.assign_coords(x=2 * storm.x, y=2 * storm.y))
    found = converted(WORKFLOWS["spectral"].meanings, coarse)
    units = [found[name][1:3] for name in ("lag", "bias_range", "gust", "cell_decay", "slope")]
    assert units == [("min", 10), ("km", 2), ("km/h", 12), ("per hour", 6), ("", 1)]


def test_a_stencils_velocity_is_in_the_units_of_the_motion(fit):
    fitted = Fitted(fit)
    rows = {row["name"]: row for row in parameter_rows(fitted, rf.diagnose(fit))}
    assert rows["velocity"]["meaning"].unit == "km/h"
    # Two steps of 2ν km each in ten minutes.
    assert rows["velocity"]["mean"] == pytest.approx(24 * float(fit.posterior["velocity"].mean()))
    pooled = float(motion_of(fitted).to_dataarray().mean())
    assert rows["velocity"]["mean"] == pytest.approx(pooled, rel=0.3)
