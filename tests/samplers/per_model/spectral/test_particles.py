"""Carrying the gauges' posterior on, against chains on the longer storm."""

import numpy as np
import pytest

import rainfield as rf
from rainfield.models import spectral
from rainfield.numerics.spectral.rain_posterior import SCALARS
from rainfield.samplers.per_model.spectral import particles
from rainfield.samplers.per_model.spectral.rounds import Running, run_rounds
from tests.monte_carlo import assert_same_posterior
from tests.samplers.per_model.spectral.test_rain_gibbs import (
    CELLS,
    LAYERS,
    PRIORS,
    QUIET,
    sampler_of,
)
from tests.storms import make_storm, shower

READINGS = [[2.4, 0, 0], [1.2, np.nan, 1.37], [0, 1.2, 0.6], [0, 6.0, 4.1]]


def storm_of(scans):
    """Two gauges tip, and the third is exact. The last scan is wetter than the radar suggests."""
    radar = shower(4, 5, 6, start=(1, 1), speed=(0.7, 1), peak=5)[:scans]
    dataset = make_storm(radar, READINGS[:scans], CELLS).dataset
    return rf.Storm(dataset.assign_coords(gauge_resolution=("station", [0.2, 0.2, 0.001])))


def model_of(storm):
    return spectral(storm, padding=0, **LAYERS, **PRIORS)


def chained(scans, rng):
    sampler = sampler_of(model_of(storm_of(scans)))
    chain = Running(sampler(300), {}, rng)
    return sampler, chain.chain, run_rounds([chain], 300, 5000, 1, 1, lambda *_: None)


@pytest.mark.long
def test_the_weights_alone_turn_the_earlier_posterior_into_the_later(monkeypatch):
    monkeypatch.setattr(particles, "PARTICLES", 2500)
    monkeypatch.setattr(particles, "_move", lambda *_: np.ones(2500))
    rng = np.random.default_rng(0)
    (_, chain, before), (sampler, _, after) = chained(3, rng), chained(4, rng)
    carried = particles.carried(sampler, particles.state_of(chain, before, rng), 1, 1, rng)[0]

    def assert_agree(draws, names):
        for name in names:
            assert_same_posterior(np.arcsinh(draws[name]), np.arcsinh(after[name]), name)

    assert_agree(carried, (*SCALARS, "unreliability", "bias"))
    assert_same_posterior(carried["fault"][..., 0] > 0, after["fault"][..., 0] > 0)
    with pytest.raises(AssertionError):
        assert_agree(before, SCALARS)


@pytest.fixture(scope="module")
def fit():
    return rf.fit(model_of(storm_of(3)), draws=150, tune=60, iterations=1, **QUIET)


def test_an_update_carries_particles_and_says_that_they_are_not_assessed(
    fit, tmp_path, monkeypatch
):
    rf.save(fit, tmp_path / "fit.nc")
    updated = rf.update(rf.open_fit(tmp_path / "fit.nc"), storm_of(4))
    assert updated.attrs["convergence"] == rf.diagnose(updated).status == "not assessed"
    assert dict(updated.posterior["slope"].sizes) == {"chain": 2, "draw": 64}
    assert 1 < updated.sample_stats["effective_particles"].max() < 128
    assert np.unique(updated.posterior["slope"]).size > 100
    assert np.isfinite(rf.merge(updated)["rain_rate_mean"]).all()
    monkeypatch.setattr("rainfield.inference.online.cpu_count", lambda: 1)
    assert rf.update(fit, storm_of(4)).posterior.equals(updated.posterior)


@pytest.mark.long
@pytest.mark.parametrize("limit", ["_MOST_GROWTH", "_LEAST_EFFECTIVE"])
def test_the_search_is_renewed_after_much_rain_or_a_surprise(fit, limit, monkeypatch):
    def searched_with():
        return rf.update(fit, storm_of(4))["filter_state"]["gauge_wet_readings"]

    assert searched_with() == 5
    monkeypatch.setattr(particles, limit, 1.0)
    assert searched_with() == 7


@pytest.mark.long
def test_a_fit_without_particles_runs_its_chains_again(fit):
    fit = fit.copy()
    fit["filter_state"] = fit["filter_state"].to_dataset().drop_dims("particle")
    updated = rf.update(fit, storm_of(4))
    assert updated.posterior.sizes["draw"] == 150 and rf.diagnose(updated).assessed
