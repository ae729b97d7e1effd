import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, ndimage, stats

import rainfield as rf
from rainfield.distributions.rain_cells import CellReadings
from rainfield.modelling.fitted import Fitted
from rainfield.models.rain_cells.model import rain_cells
from rainfield.models.rain_cells.workflow import WORKFLOW
from rainfield.numerics.rain_cells.process import present
from tests.monte_carlo import limit
from tests.showers import NOISE, bells, drifting, filtered, process_of, seen, storm_of

FAST = {"mode": "FAST_COMPILE"}


@pytest.fixture(scope="module")
def fit():
    return filtered(seen(drifting()), draws=50, chains=2, centre_change=1.0, eddy_sd=1.0)


@pytest.mark.long
def test_the_log_density_is_complete():
    """One cell survives, one is born and one slot stays empty, by SciPy's densities."""
    scans = [[(2, 3, 4, 1.5)], [(3, 3, 5, 1.4), (6, 6, 2, 1.0)]]
    radar = seen(scans, size=8).radar.values.copy()
    radar[1, 0] = np.nan
    model = rain_cells(storm_of(radar), cells=3, elliptical=False, **NOISE)
    wind_basis, hours, norm = process_of(model).wind_basis, 1 / 6, stats.norm.logpdf
    cells = np.tile([1.0, 2, -29, 1], (2, 3, 1))
    for scan, rows in enumerate(scans):
        cells[scan, : len(rows)] = [(x, y, np.log(h), np.log(w)) for x, y, h, w in rows]
    gusts = np.random.default_rng(0).normal(0, 0.1, (2, wind_basis.size))

    def fresh(cell, chance):
        born, empty = (
            np.exp(norm(cell, [3.5, 3.5, height, np.log(4)], [3.2, 3.2, 1, 0.7]).sum())
            for height in (np.log(2), -30)
        )
        return chance * born + (1 - chance) * empty

    uniform = np.arange(wind_basis.size) < 2
    weights = gusts[0] * np.where(uniform, 40, 8) + gusts[1] * np.where(uniform, 8, 4) * hours**0.5
    drift = np.r_[wind_basis.basis(cells[0, :1, :2])[0] @ weights, -(0.7**2) / 2 - 2 * 0.3**2, 0]
    walk = norm(cells[1, 0], cells[0, 0] + hours * drift, np.array([3, 3, 0.7, 0.3]) * hours**0.5)
    survival, birth = np.exp(-hours / 6), 1 - np.exp(-hours * 2 / 3)
    densities = [fresh(c, 0.5) for c in cells[0]] + [fresh(c, birth) for c in cells[1, 1:]]
    densities.append(survival * np.exp(walk.sum()) + (1 - survival) * fresh(cells[1, 0], birth))
    rain = np.stack([bells(rows, 8) for rows in scans])
    readings = np.where(radar <= 0.4, stats.norm.logcdf(0.4, rain, 0.1), norm(radar, rain, 0.1))
    expected = norm(gusts).sum() + np.log(densities).sum() + np.nansum(readings)
    assert model.compile_logp(**FAST)({"gusts": gusts, "cells": cells}) == pytest.approx(expected)


def test_prior_predictive_draws_follow_the_law():
    model = rain_cells(storm_of(np.zeros((2, 6, 6))), cells=8, height="LogNormal(0.7, 0.01)")
    with model:
        prior = pm.sample_prior_predictive(60, random_seed=0, compile_kwargs=FAST)
    first = prior["prior"]["cells"].values[0, :, 0]
    there = present(first)
    assert abs(there.mean() - 0.5) < limit(2) * 0.5 / np.sqrt(there.size)
    assert abs(first[there][:, 2].mean() - 0.7) < limit(2) / np.sqrt(there.sum())
    assert prior["prior_predictive"]["radar"].shape == (1, 60, 72)
    assert prior["prior_predictive"]["radar"].min() == 0


@pytest.mark.parametrize("relative_sd", [0.0, 0.4])
def test_readings_are_a_normalised_law(relative_sd):
    def readings(size):
        return CellReadings(np.full(size, 0.3), 0.2, relative_sd, 0.1)

    def density(rate):
        return np.exp(readings(1).logp(np.array([rate])))[0]

    assert density(0.0) + integrate.quad(density, 0.1, 20)[0] == pytest.approx(1)
    chances = np.exp(readings(2).log_between(np.array([-np.inf, 0.3]), np.array([0.1, 0.6])))
    assert chances == pytest.approx([density(0.0), integrate.quad(density, 0.3, 0.6)[0]])
    draws = readings(10_000).draw(np.random.default_rng(0))
    shares = np.array([(draws == 0).mean(), ((draws > 0.3) & (draws <= 0.6)).mean()])
    assert np.abs(shares - chances).max() < limit(2) * 0.5 / 100


def test_arviz_reads_a_fit(fit):
    assert len(az.summary(fit, var_names="velocity")) == 8
    assert fit["log_likelihood"]["radar"].notnull().all()


def test_merge_is_closer_to_the_rain_than_the_radar_is(fit):
    truth = np.stack([bells(cells, 20) for cells in drifting()])
    error = rf.merge(fit)["rain_rate_quantile"].sel(quantile=0.5).values - truth
    assert error[truth > 0.6].std() < 0.05


def test_the_nowcast_moves_on(fit):
    median = rf.nowcast(fit, 2, 60)["rain_rate"].median("member").values
    for lead, cells in enumerate(drifting(6)[4:]):
        expected = ndimage.center_of_mass(bells(cells, 20))
        assert ndimage.center_of_mass(median[lead]) == pytest.approx(expected, abs=0.5)


def test_motion_and_gauges(fit):
    motion = WORKFLOW.motion(Fitted(fit)).isel(time=-1).mean()
    assert [motion["eastward"], motion["northward"]] == pytest.approx([12, 6], abs=1.5)
    read = WORKFLOW.predict_gauges(
        Fitted(fit), np.array([10e3]), np.array([8e3]), np.random.default_rng(0)
    )
    assert read.shape == (100, 4, 1)
    assert read[:, -1].mean() == pytest.approx(5, abs=0.2)


@pytest.mark.long
def test_the_direction_of_the_axes_changes_nothing():
    storm = seen(drifting(2))
    turned = rf.Storm(storm.dataset.isel(y=slice(None, None, -1), x=slice(None, None, -1)))
    ours, theirs = (rf.nowcast(filtered(s), 1, 3)["rain_rate"] for s in (storm, turned))
    xr.testing.assert_allclose(ours, theirs.sortby(["y", "x"]))


def test_elliptical_cells_fit_a_slanted_band_with_one_cell():
    y, x = np.indices((20, 20)) - 10
    storm = storm_of([5 * np.exp(-((x + y) ** 2) / 64 - (x - y) ** 2 / 4)] * 2)
    ellipse, circles = (filtered(storm, elliptical=e, cells=8) for e in (True, False))
    assert ellipse["posterior"]["active_cells"].max() == 1
    assert circles["posterior"]["active_cells"].min() > 2


def test_a_simulated_storm_is_recovered():
    storm = rf.simulate("rain-cells", scans=3, rows=24, columns=24, cells=6, random_seed=2)
    mean = rf.fit(rain_cells(storm, cells=6), draws=20, random_seed=0, progressbar=False)["summary"]
    truth = storm.dataset["true_rain_rate"]
    assert abs(mean["rain_rate_mean"] - truth).mean() < abs(storm.radar - truth).mean() / 2
    assert storm.gauge.notnull().all()


def test_filters_read_their_constants_from_the_model():
    model = rain_cells(seen(drifting(2)), cells=4, **NOISE)
    pm.set_data({"wind_sd": 0.01, "wind_change": 0.01, "eddy_sd": 0.01, "eddy_change": 0.01}, model)
    fit = rf.fit(model, draws=10, random_seed=0, progressbar=False)
    assert abs(fit["posterior"]["velocity"]).max() < 0.1


@pytest.mark.parametrize("sampler", ["laplace", "mcmc"])
def test_filters_refuse_what_they_cannot_honour(sampler):
    with rain_cells(seen(drifting(2)), cells=2, radar_sd="HalfNormal(1)") as model:
        pm.Potential("slow", -model["velocity"].sum())
    with pytest.raises(rf.RainfieldError, match="radar_sd, slow"):
        rf.fit(model, sampler=sampler, progressbar=False)


@pytest.mark.parametrize(
    "setting",
    [
        {"cells": 0},
        {"elliptical": "yes"},
        {"radar_sd": 0},
        {"radar_relative_sd": -1},
        {"critical_rate": 0},
        {"critical_width": "wide"},
        {"eddy_length": 0.01},
        {"divergent_share": 2},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(rf.RainfieldError, match=next(iter(setting))):
        rain_cells(storm_of(np.zeros((2, 4, 4))), **setting)


def test_a_storm_without_readings_is_refused():
    with pytest.raises(rf.RainfieldError, match="missing"):
        rain_cells(storm_of(np.full((2, 4, 4), np.nan)))
