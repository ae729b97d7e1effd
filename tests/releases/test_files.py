"""Files that earlier releases wrote open whole, and serve every command that reads them."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from tests.releases import inventory
from tests.releases.inventory import FITS, RELEASES, run

STORED = [(release, name) for release in RELEASES for name in release.stored("manifest")]
NEED_RADAR = ("rounded-gauge", "kriged-kalman")


def missing(old, new):
    return sorted(set(old) - set(new))


@pytest.mark.parametrize(("release", "name"), STORED, ids=str)
def test_every_variable_and_attribute_is_read_as_it_was(release, name):
    found = inventory.contents(release.open(name))
    manifest = release.stored("manifest")[name]
    assert {key: found.get(key) for key in manifest} == manifest


@pytest.mark.parametrize("name", FITS)
def test_a_merge_gives_the_same_rain_up_to_monte_carlo_error(release, name):
    run("merge", release.unpack(name), "--seed", 1, "-o", "rain.nc")
    rain = xr.load_dataset("rain.nc")
    assert not missing(release.stored("surface")["outputs"]["merged"], inventory.layout(rain))
    with np.load(release.files / "merges.npz") as merges:
        mean, sd, median = (merges[f"{name} {key}"] for key in ("mean", "sd", "median"))
    # The standard error of a difference between two means, with a floor for cells that are dry.
    error = np.hypot(sd, rain["rain_rate_sd"].values) / np.sqrt(2 * inventory.DRAWS) + 0.01
    # Means may be copied from the fit's running sums, but medians are always drawn again.
    new_median = rain["rain_rate_quantile"].sel(quantile=0.5)
    for new, old in ((rain["rain_rate_mean"], mean), (new_median, median)):
        np.testing.assert_array_equal(np.isnan(new), np.isnan(old))
        scores = (new.values - old) / error
        assert np.nanmax(abs(scores)) < 6 and np.nanmean(scores**2) < 2


@pytest.mark.parametrize("name", FITS)
def test_a_nowcast_follows_the_last_scan(release, name):
    radar = ["--radar", release.files / "nowcast.nc"] if name in NEED_RADAR else []
    run("nowcast", release.unpack(name), "--steps", 2, "--members", 3, *radar, "-o", "forecast.nc")
    forecast = xr.load_dataset("forecast.nc", decode_timedelta=False)
    layout = release.stored("surface")["outputs"]["nowcast"]
    assert not missing(layout, inventory.layout(forecast))
    np.testing.assert_array_equal(forecast["time"], rf.open_storm(release.later).time)
    rain = forecast["rain_rate"].values
    assert rain.shape == (3, 2, 8, 6) and np.isfinite(rain).all() and rain.min() >= 0 < rain.max()


@pytest.mark.long
def test_all_fits_meet_in_one_comparison(release):
    found = json.loads(run("compare", *map(release.unpack, FITS), "--json", "--no-refit").stdout)
    rows = [row for row in found["table"] if row["criterion"] == "waic"]
    assert {row["fit"] for row in rows} == {row["fit"] for row in found["ranking"]} == set(FITS)
    assert np.isfinite([row["value"] for row in rows]).all()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("rounded-gauge", "spectral") else pytest.mark.slow)
        for name in FITS
    ],
)
@pytest.mark.long
def test_a_report_is_written(release, name):
    run("report", release.unpack(name), "--steps", 1, "--members", 3, "-o", "report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert FITS[name][0] in page and page.count("data:image/") >= 4


@pytest.mark.long
@pytest.mark.parametrize("name", ["rain-cells", "spectral"])
def test_an_update_takes_in_the_later_scans(release, name):
    run("update", release.unpack(name), release.later, "--quiet", "-o", "updated.nc")
    updated = rf.open_fit("updated.nc")
    assert not missing(release.stored("manifest")[name], inventory.contents(updated))
    radar = np.concatenate([rf.open_storm(path).radar for path in (release.storm, release.later)])
    np.testing.assert_array_equal(updated["storm"]["radar"], radar)
    later = rf.merge(updated)["rain_rate_mean"].values[-2:]
    assert np.corrcoef(later.ravel(), radar[-2:].ravel())[0, 1] > 0.3
