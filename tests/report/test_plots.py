import io

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rainfield as rf
from rainfield import report
from rainfield.evaluation import compare
from rainfield.evaluation.scores import Ranks
from rainfield.report import canvas, facts, style
from tests.report.conftest import NAMES


def panels(figure):
    return {panel.axes[0].get_title(): panel.axes[0] for panel in figure.subfigs}


def shown(axes):
    return axes.images[0].get_array().filled(np.nan)


@pytest.mark.parametrize("flipped", [(), ("y",), ("x",), ("y", "x")])
def test_north_is_up_and_east_right_whichever_way_the_axes_run(storm, flipped):
    turned = rf.Storm(storm.dataset.isel({axis: slice(None, None, -1) for axis in flipped}))
    axes = panels(report.plot_storm(turned))["Wettest scan, 12:30 UTC"]
    np.testing.assert_array_equal(shown(axes), storm.radar[3, ::-1])
    assert axes.images[0].origin == "lower"
    assert (axes.get_xlim(), axes.get_ylim()) == ((-0.5, 9.5), (-0.5, 7.5))
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), [[4, 5], [6, 4], [8, 1]])


@pytest.mark.parametrize(
    "scale", [canvas.RAIN, canvas.SPREAD, canvas.CHANCE, canvas.depth_scale(9)]
)
def test_scales_darken_steadily_and_missing_is_not_dry(scale):
    to_colour = mpl.cm.ScalarMappable(**scale.colours).to_rgba
    brightness = to_colour(np.array([0, *scale.levels[:-1]]))[:, :3] @ [0.2126, 0.7152, 0.0722]
    assert (np.diff(brightness) < -0.02).all()
    dry, missing = to_colour(np.ma.masked_invalid([0, np.nan]))
    assert dry.tolist() == [1, 1, 1, 1]
    assert missing[3] == 1 and missing[0] < 0.8


def test_totals_are_in_mm_over_the_scans_that_both_instruments_read(storm):
    radar, gauge = (
        panels(report.plot_radar_against_gauges(storm))["Total at each gauge"].lines[0].get_data()
    )
    np.testing.assert_allclose(gauge, np.nansum(storm.gauge, 0) / 6)
    np.testing.assert_allclose(radar, gauge / 2)


def test_maps_show_the_merged_field_at_the_time_asked_for(merged, storm):
    found = panels(report.plot_merged(merged, storm, time="2020-06-01T12:10"))
    scan = merged.isel(time=1).sortby("y")
    for title, expected in {
        "Merged rain, 12:10 UTC": scan["rain_rate_mean"],
        "Uncertainty of the merged rain": scan["rain_rate_sd"],
        "Probability of over 5 mm/h": 100 * scan["exceedance_probability"].sel(threshold=5),
        "Merged total, all scans": merged["rain_rate_mean"].sortby("y").sum("time") / 6,
    }.items():
        np.testing.assert_allclose(shown(found[title]), expected, rtol=1e-5)
    assert np.isnan(shown(found["Radar, 12:10 UTC"])).sum() == 3


def test_the_nowcast_shows_the_share_of_members_above_the_threshold(forecast):
    found = panels(report.plot_nowcast(forecast, threshold=2))
    expected = 100 * (forecast["rain_rate"].isel(time=-1) > 2).mean("member").sortby("y")
    assert expected.any()
    np.testing.assert_allclose(shown(found["Over 2 mm/h, +40 min"]), expected)


def test_an_unknown_forecast_is_not_a_dry_one():
    members = xr.DataArray([[np.nan, 3, 0], [np.nan, np.nan, 3]], dims=("member", "x"))
    np.testing.assert_array_equal(facts.chance_above(members, 1), [np.nan, 100, 50])


def test_arrows_follow_the_shower(fit):
    arrows = panels(report.plot_motion(fit))["Motion, 12:30 UTC"].collections[0]
    assert (abs(arrows.V) < arrows.U).all()


def test_traces_show_every_draw_of_every_chain(fit):
    found = panels(report.plot_traces(fit))
    assert len(found) == len(fit["posterior"].data_vars)
    drawn = [line.get_ydata() for line in found["diffusion"].lines]
    np.testing.assert_array_equal(drawn, fit["posterior"]["diffusion"])


def test_a_vague_prior_does_not_hide_the_posterior(fit):
    vague = fit.copy(deep=True)
    vague["prior"]["diffusion"].values[:] = np.random.default_rng(0).gamma(0.001, 1000, 1000)
    axes = panels(report.plot_priors(vague))["diffusion"]
    low, high = 10 ** np.array(axes.get_xlim())
    assert "logarithmic" in axes.get_xlabel()
    assert 1e-9 < low < fit["posterior"]["diffusion"].median() < high


@given(st.floats(0, 0.95), st.integers(3, 40))
def test_ranks_are_exactly_flat_if_reading_and_replicates_are_exchangeable(dry, size):
    values = np.maximum(np.linspace(0, 1, size), dry)
    others = np.array([np.delete(values, i) for i in range(size)]).T
    counts = Ranks.between(values - 1e-9, values, others).counts()
    np.testing.assert_allclose(counts / size, 0.1, atol=1e-9)


def test_readings_above_all_replicates_get_the_top_rank():
    ranks = Ranks.between(np.ones(5), np.full(5, 2), np.zeros((99, 5)))
    assert ranks.counts().tolist() == [0] * 9 + [5]


@pytest.mark.long
def test_the_comparison_shows_differences_and_marks_doubtful_ones(fit, rival):
    comparison = compare({"a": fit, "b": rival}, refit=False)
    axes = panels(report.plot_comparison(comparison))["Radar: WAIC"]
    rows = comparison.table.query("instrument == 'radar' and criterion == 'waic'")
    np.testing.assert_allclose(axes.collections[1].get_offsets()[:, 0], rows["difference"])
    assert [text.get_text() for text in axes.texts] == [f"{n} (unreliable)" for n in rows["fit"]]
    alone = panels(report.plot_comparison(compare({"a": fit}, refit=False)))
    assert "Radar: WAIC" not in alone and len(alone["Gauges left out: CRPS"].texts) == 5


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_drawn_as_they_are_written(merged, forecast, storm):
    before = dict(mpl.rcParams)
    figure = report.plot_gauges(merged, storm)
    assert set(panels(figure)) == set(NAMES)
    assert figure._repr_png_().startswith(b"\x89PNG")
    overview = report.plot_overview(merged, forecast, storm)
    overview.savefig(io.BytesIO(), dpi=30)
    assert overview.subfigs[1].get_supxlabel() == "Data: <b>Made up</b> for $tests$."
    assert dict(mpl.rcParams) == before


@given(st.text())
def test_any_name_fits_on_one_line(name):
    assert len(style.short(name)) <= 34 and "\n" not in style.short(name)


def test_a_lone_scan_has_no_totals(storm):
    lone = rf.Storm(storm.dataset.isel(time=[2]).drop_attrs(deep=False))
    assert list(panels(report.plot_storm(lone))) == ["Wettest scan, 12:20 UTC", "Average rain rate"]
    assert len(report.plot_radar_against_gauges(lone).subfigs) == 2


def test_wrong_arguments_are_named(fit, storm, merged, forecast):
    elsewhere = rf.Storm(storm.dataset.assign_coords(x=storm.x + 10))
    for mistake, message in (
        (lambda: report.plot_storm(fit), "needs a Storm"),
        (lambda: report.plot_traces(storm), "Expected a fit"),
        (lambda: report.plot_predictive(storm), "Expected a fit"),
        (lambda: report.plot_comparison(fit), "rainfield.compare"),
        (lambda: report.plot_nowcast(merged), "rainfield.nowcast"),
        (lambda: report.plot_merged(forecast, storm), "rainfield.merge"),
        (lambda: report.plot_merged(merged, elsewhere), "another grid"),
        (lambda: report.plot_merged(merged, storm, time="2020-06-01T12:05"), "no scan at"),
        (lambda: report.plot_gauges(merged, storm, stations=["Oslo"]), "Unknown station"),
    ):
        with pytest.raises(rf.RainfieldError, match=message):
            mistake()
