"""What users get from a fit in pieces."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import rainfield as rf
from rainfield.inference.fitting import fit_storm
from rainfield.inference.pieces import fits
from rainfield.prediction.pieces import source
from tests.storms import make_storm, shower

pytestmark = pytest.mark.long
MASK = np.zeros((20, 50), bool)
MASK[5:15, 10:40] = True
PLACES = {"catchment": MASK, "points": pd.DataFrame({"name": ["a"], "x": [25e3], "y": [8e3]})}
QUIET = {"cores": 1, "progressbar": False}


@pytest.fixture(scope="module")
def rain(fit):
    return rf.merge(fit, members=200, **PLACES, cores=1)


def test_it_has_several_pieces_of_each_kind_and_an_honest_verdict(fit, rain):
    assert min(len(fit[kind].children) for kind in ("gauges", "radar")) > 1 and fit["gaps"].children
    assert rain.attrs["convergence"] == "not converged" and "pieces" in rain.attrs["verdict"]
    with pytest.raises(rf.RainfieldError, match="only merge, nowcast, compare and report"):
        rf.diagnose(fit)


def test_the_volume_is_the_gauges_and_dry_stays_dry(storm, rain):
    assert rain.attrs["merged_total_mm"] == pytest.approx(rain.attrs["gauge_total_mm"], 0.01)
    mean, radar = rain["rain_rate_mean"].values, storm.radar.values
    assert np.isfinite(mean).all() and not rain["rain_rate"][:, 0, :, 46:].any()
    assert mean[:8, :, 46:].sum() < 0.005 * mean[:8].sum()
    assert 1.2 < np.delete(mean, 5, 0).sum() / np.nansum(radar) < 1.8
    assert 0.5 < mean[5].sum() / mean[[4, 6]].sum() * 2 < 1.5


def test_series_and_depths_are_of_the_members(fit, rain, monkeypatch):
    members = rain["rain_rate"].values
    assert_allclose(rain["rain_rate_mean"], members.mean(0), 1e-4, 1e-6)
    assert_allclose(rain["catchment_rain_rate"], members[..., MASK].mean(-1), 1e-4, 1e-6)
    assert_array_equal(rain["point_rain_rate"][..., 0], members[..., 11, 25])
    monkeypatch.setattr(source, "_MOST_SCANS", 5)
    depth = rf.merge(fit, members=200, accumulate="70min", **PLACES, cores=1)
    sums = np.add.reduceat(members, [0, 2, 9], 1) / 6
    assert np.abs(depth["rain_depth"] - sums).mean() < 1e-4
    assert_allclose(depth["rain_depth_sd"], depth["rain_depth"].std("member", ddof=1), 1e-3, 1e-4)
    assert_allclose(depth["catchment_rain_depth"], sums[..., MASK].mean(-1), 1e-3, 1e-4)


@pytest.mark.parametrize("predict", [rf.merge, rf.nowcast])
def test_the_blocks_leave_no_trace(fit, predict, monkeypatch):
    one = predict(fit, members=3, cores=1)["rain_rate"].values
    monkeypatch.setattr(source, "BLOCK_VALUES", 1)
    monkeypatch.setattr(source, "_MOST_SCANS", 4)
    many = predict(fit, members=3, cores=1)["rain_rate"].values
    # Rounding may tip a rare value over the dry threshold.
    assert one.max() > 5 and np.mean(np.abs(one - many) > 0.01) < 1e-4


@pytest.fixture(scope="module")
def whole(storm, settings):
    return fit_storm(storm, "spectral", settings | {"iterations": 1}, draws=5, tune=5, **QUIET)


@pytest.mark.parametrize("asked", [{}, {"members": 2, **PLACES}, {"accumulate": "all", **PLACES}])
@pytest.mark.parametrize(("predict", "suffix"), [(rf.merge, "nc"), (rf.nowcast, "zarr")])
def test_files_have_the_variables_of_a_whole_fit(fit, whole, predict, suffix, asked, tmp_path):
    if suffix == "zarr":
        pytest.importorskip("zarr")
    predict(fit, **asked, cores=1, output=(path := tmp_path / f"rain.{suffix}"))
    assert list(tmp_path.iterdir()) == [path]
    found, usual = xr.load_dataset(path, decode_timedelta=False), predict(whole, **asked)
    xr.testing.assert_equal(found, predict(fit, **asked, cores=1))
    assert set(found.variables) == set(usual.variables) and set(found.attrs) == set(usual.attrs)
    for name, variable in usual.items():
        assert found[name].sizes == variable.sizes
        assert found[name].attrs | {"draws": 0} == variable.attrs | {"draws": 0}


def test_a_nowcast_carries_a_shower_from_one_tile_into_a_dry_one():
    radar = shower(14, 24, 64, (12, 2), (0, 2), 2)
    radar[:, :, 52:] = np.nan
    model = rf.models.spectral(make_storm(radar[:8]), padding=12)
    fit = rf.fit(model, pieces=True, random_seed=1, **QUIET)
    assert len(fit["radar"].children) == 1
    mean = rf.nowcast(fit, members=8, cores=1)["rain_rate"].mean("member", skipna=False).values
    assert np.isnan(mean[..., 60:]).all() and np.isfinite(mean[..., :60]).all()
    peak = np.unravel_index(np.nanargmax(mean[-1]), mean.shape[1:])
    assert np.abs(np.subtract(peak, (12, 28))).max() <= 2
    assert 0.5 < np.nansum(mean[-1]) / np.nansum(radar[-1]) < 1.5


def test_a_dry_storm_needs_no_fit(monkeypatch):
    monkeypatch.setattr(fits, "_piece", None)
    fit = rf.fit(rf.models.spectral(make_storm(np.zeros((30, 20, 50)))), pieces=True, **QUIET)
    assert not rf.nowcast(fit, cores=1)["rain_rate"].any()
    assert not rf.merge(fit, accumulate="1h", cores=1)["rain_depth_quantile"].any()


def test_what_cannot_be_pieced_is_refused_by_name(storm):
    with pytest.raises(rf.RainfieldError, match="exact sampler"):
        rf.fit(rf.models.spectral(storm), sampler="exact", pieces=True)
