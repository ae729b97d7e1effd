import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special

import rainfield as rf
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.sampler_kinds import Run
from rainfield.models.rain_cells.inputs import geometry_of
from rainfield.models.rain_cells.model import rain_cells
from rainfield.models.rain_cells.sampling import mcmc
from rainfield.numerics.rain_cells.process import present
from rainfield.numerics.rain_cells.radar_error import Scan
from rainfield.numerics.rain_cells.shapes import rate_at
from rainfield.samplers.per_model.rain_cells.gaussian_state import GaussianState
from rainfield.samplers.per_model.rain_cells.mode import optimise
from tests.monte_carlo import assert_gaussian, assert_same_posterior, limit, mean_and_error
from tests.showers import NOISE, bells, botnen, drifting, filtered, process_of, seen, storm_of

both = pytest.mark.parametrize("sampler", ["laplace", "mcmc"])


def error_of(fit, scans):
    """The root mean square error of the fitted rain in each scan, where the true rain is wet."""
    truth = np.stack([bells(cells, 20) for cells in scans])
    squares = (fit["summary"]["rain_rate_mean"].values - truth) ** 2
    return np.sqrt(np.mean(squares, (1, 2), where=truth > 0.6))


def counts(fit):
    return fit["posterior"]["active_cells"].median(["chain", "draw"]).values.tolist()


@pytest.fixture(scope="module")
def process():
    return process_of(rain_cells(seen(drifting()), cells=2, lifetime=1e9, **NOISE))


@pytest.fixture(scope="module")
def gaussian(process):
    rng, size = np.random.default_rng(0), process.wind_basis.size + 12
    root = rng.normal(size=(size, 2 * size)) / 80
    cells = np.array([[4, 5, 1.6, 0.4, 0, 0], [6, 12, 1.1, 0.7, 0, 0]])
    return GaussianState(
        rng.normal(0, 5, process.wind_basis.size), cells, np.arange(2), root @ root.T
    )


def test_the_forecast_has_the_moments_of_the_model(process, gaussian):
    rng = np.random.default_rng(1)
    cells, wind = process.advance(*gaussian.draw(process, 4000, rng), process.interval, rng)
    forecast = gaussian.forecast(process, process.interval)
    mean = np.r_[forecast.wind, forecast.cells.ravel()]
    assert_gaussian(np.hstack([wind, cells.reshape(-1, 12)]), mean, forecast.covariance)


def test_the_advection_update_is_dense_conditioning(process, gaussian):
    prior, rng = gaussian.forecast(process, process.interval), np.random.default_rng(2)
    design = np.hstack([np.zeros((7, process.wind_basis.size)), rng.normal(size=(7, 12))])
    joint = prior.covariance
    gain = joint @ design.T @ np.linalg.inv(design @ joint @ design.T + 0.1 * np.eye(7))
    mean = np.r_[prior.wind, prior.cells.ravel()] + gain @ rng.normal(size=7)
    covariance = joint - gain @ design @ joint
    updated = prior.given_cells(mean[-12:].reshape(2, 6), covariance[-12:, -12:])
    np.testing.assert_allclose(updated.wind, mean[:-12])
    np.testing.assert_allclose(updated.covariance, covariance, atol=1e-10)


def test_the_optimiser_finds_scipys_mode(process, gaussian):
    scan = Scan(seen(drifting()).radar.values[0], process.error)
    start, precision = gaussian.cells + 0.4, 4 * np.eye(12)

    def cost(flat):
        offset = flat - start.ravel()
        return scan.misfit(process.grid.paint(flat.reshape(2, 6))).cost + 2 * offset @ offset

    mode = optimise(start, start, precision, scan, process.grid)
    best = optimize.minimize(cost, gaussian.cells.ravel())
    np.testing.assert_allclose(mode.cells.ravel(), best.x, atol=1e-3)


@pytest.mark.long
def test_mcmc_with_births_and_deaths_matches_importance_sampling():
    """Noise so heavy that a cell may or may not be there, and prior draws can be weighted."""
    storm = seen([[(1.5, 2, 2, 1.2)], [(3, 2, 1.5, 1.2)]], size=5, sd=1.0, seed=3)
    settings = {"radar_sd": 1.5, "width": 1.2, "height": 1.0, "lifetime": 0.5, "birth_rate": 5.0}
    settings |= {"wind_sd": 5.0, "eddy_sd": 2.0, "elliptical": False, "cells": 1}
    model = rain_cells(storm, **NOISE | settings)
    process, rng, count = process_of(model), np.random.default_rng(0), 60_000
    first = process.draw_fresh((count, 1), 0.5, rng)
    cells, wind = process.advance(
        first, rng.normal(0, process.wind_sd, (count, process.wind_basis.size)), 1 / 6, rng
    )
    y, x = np.indices((5, 5)).reshape(2, -1)
    rain = np.stack([rate_at(c, x, y) for c in (first, cells)], 1)
    radar = storm.radar.values.reshape(2, -1)
    dry = special.log_ndtr((0.4 - rain) / 1.5)
    logp = np.where(radar > 0.4, -(((radar - rain) / 1.5) ** 2) / 2, dry).sum((1, 2))
    weights = special.softmax(logp)

    def features(cells, wind):
        there = present(cells)
        return np.concatenate([there, there * cells[..., 0, :], wind[..., :2]], -1)

    exact = weights @ features(cells, wind)
    exact_error = np.sqrt(weights**2 @ (features(cells, wind) - exact) ** 2)
    draws = list(mcmc(model, Run(draws=700, tune=40, chains=2, seed=0), 0, None))[-1].draws
    mean, error = mean_and_error(features(draws["cells"][:, :, 0], draws["advection"][:, :, 0]))
    assert 0.2 < exact[0] < 0.9
    assert (np.abs(mean - exact) / np.hypot(error, exact_error)).max() < limit(mean.size)


@pytest.mark.slow
def test_both_filters_match_nuts_at_the_last_scan():
    storm = seen(drifting(3))
    fits = {
        sampler: filtered(storm, sampler, draws=400, tune=tune, chains=2, cells=2)
        for sampler, tune in (("laplace", 0), ("mcmc", 100))
    }
    model = rain_cells(storm, cells=2, **NOISE)
    nuts = rf.fit(
        model, sampler="nuts", draws=400, tune=400, cores=1, random_seed=1, progressbar=False
    )
    assert not nuts["sample_stats"]["diverging"].any()

    def last(fit):
        cells = fit["kept"]["cells"].values[:, -1]
        cells = cells[:, cells[0, :, 1].argsort()]
        return cells.reshape(2, -1, 12), fit["posterior"]["velocity"].values[:, :, -1]

    for name, fit in fits.items():
        for ours, theirs in zip(last(fit), last(nuts), strict=True):
            assert_same_posterior(ours, theirs, name)


@pytest.mark.slow
def test_plain_pymc_sampling_finds_a_cell():
    storm = seen([[(4, 4, 5, 1.5)], [(5, 4, 5, 1.5)]], size=10)
    with rain_cells(storm, cells=1, elliptical=False, **NOISE):
        trace = pm.sample(150, tune=200, chains=2, cores=1, random_seed=1, progressbar=False)
    cell = trace["posterior"]["cells"].isel(time=-1, cell=0)
    z = (cell.mean(["chain", "draw"]) - [5, 4, np.log(5), np.log(1.5)]) / cell.std(
        ["chain", "draw"]
    )
    assert np.abs(z).max() < limit(4)
    assert cell.std(["chain", "draw"]).max() < 0.05


@pytest.mark.long
@both
def test_botnens_experiment_recovers_field_and_motion(sampler):
    storm, settings, rain, centres, velocities = botnen()
    fit = filtered(storm, sampler, draws=40, tune=40, **settings)
    error = (fit["summary"]["rain_rate_mean"].values - rain) ** 2
    assert np.sqrt(np.mean(error, (1, 2), where=rain > 0.7)).max() < 0.1  # the radar's own error
    wind_basis, weights = geometry_of(Fitted(fit)).wind_basis, fit["kept"]["advection"].values
    wind = wind_basis.velocity(centres[:-1], weights[:, 1:]).mean(0)
    inside = (np.abs(centres[1:] - 24.5) < 24.5).all(-1)
    missed = np.sqrt(np.mean((wind - velocities[1:])[inside] ** 2))
    assert missed < 0.4  # the wind changes by 1 in each step


@both
@pytest.mark.long
def test_a_shower_that_enters_is_born_and_one_that_fades_dies(sampler):
    heights = (4, 2.5, 1.2, 0.1, 0, 0)
    scans = [[(5 + t, 4, h, 1.5), (-9 + 3 * t, 14, 5, 1.5)] for t, h in enumerate(heights)]
    fit = filtered(seen(scans), sampler, draws=40, tune=40)
    assert counts(fit)[:2] == [1, 1]
    assert counts(fit)[4:] == [1, 1]
    rain = fit["summary"]["rain_rate_mean"].values
    assert rain[0, 4, 5] == pytest.approx(4, abs=0.3)
    assert rain[0, 10:].max() < 0.1
    assert rain[-1, :8].max() < 0.1
    assert rain[-1, 14, 6] == pytest.approx(5, abs=0.3)


@pytest.mark.long
@both
def test_motion_of_many_widths_a_scan_is_found_from_two_scans(sampler):
    scans = [[(3 + 9 * t, 15 - 6 * t, 5, 1), (6 + 9 * t, 9 - 6 * t, 3, 1)] for t in range(2)]
    velocity = filtered(seen(scans), sampler)["posterior"]["velocity"][0, :, -1]
    assert (np.abs(velocity.mean("draw") - [54, -36]) < 3 * velocity.std("draw")).all()
    assert velocity.std("draw").max() < 12


@both
def test_dry_scans_stay_dry_and_rain_may_follow(sampler):
    fit = filtered(seen([[], [], *drifting(2), []]), sampler, draws=40, tune=40)
    assert counts(fit) == [0, 0, 2, 2, 0]
    dry = filtered(storm_of(np.zeros((2, 6, 6))), sampler)
    assert rf.nowcast(dry, 1)["rain_rate"].median() == 0
    assert any("only its prior" in note for note in rf.diagnose(dry).cautions)


@both
def test_gaps_and_missing_pixels_are_filled_in_not_taken_as_dry(sampler):
    scans = drifting(6)
    radar = seen(scans).radar.values.copy()
    radar[[0, 3]], radar[4, 8:11, 11:14] = np.nan, np.nan
    fit = filtered(storm_of(radar), sampler, draws=40, tune=40)
    assert error_of(fit, scans)[[1, 2, 4, 5]].max() < 0.1
    mean, sd = (fit["summary"][f"rain_rate_{name}"].values for name in ("mean", "sd"))
    assert mean[0].mean() > 0.05
    assert mean[3, 8, 10] > 1.5
    assert sd[3, 8, 10] > 5 * sd[2, 7, 8]
    assert counts(fit)[-1] == 2


@both
def test_a_part_that_the_radar_never_sees_may_be_wet(sampler):
    radar = np.zeros((2, 20, 40))
    radar[..., 10:] = np.nan
    fit = filtered(storm_of(radar), sampler, draws=60, cells=10)
    chance = fit["summary"]["exceedance_probability"].sel(threshold=1).values[-1]
    assert chance[:, 25:].mean() > 0.02
    assert chance[:, :10].mean() < 0.002


@pytest.mark.long
def test_the_single_draw_shortcut_understates_the_winds_variance():
    storm, sizes = seen(drifting()), {"draws": 150, "tune": 20}
    joint, single = (
        filtered(storm, "mcmc", single_draw=flag, **sizes)["posterior"]["velocity"][0, :, -1]
        for flag in (False, True)
    )
    assert (single.var("draw") < 0.7 * joint.var("draw")).all()
