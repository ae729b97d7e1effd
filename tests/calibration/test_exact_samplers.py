"""A short calibration check of each exact sampler, and proof that it can fail."""

import dataclasses
import gc

import numpy as np
import pytest
from scipy import stats

from rainfield import Storm
from rainfield.distributions.rounded import RoundedReadings
from rainfield.samplers.exact.joint import LEAST_TUNE
from tests.calibration.ranks import Calibration, Case, distorted
from tests.storms import make_storm, shower


def like(scans, rows, columns, cells=(), resolution=None, gap=True):
    """Rain in every cell, with a reading missing from each instrument."""
    radar = 1 + shower(scans, rows, columns, (1, 1), (0.3, 0.6), peak=6.0)
    gauge = np.ones((scans, len(cells)))
    gauge[1, :1] = np.nan
    radar[0, 0, 0] = np.nan if gap else radar[0, 0, 0]
    storm = make_storm(radar, gauge if cells else None, cells)
    if resolution is None:
        return storm
    steps = ("station", np.full(len(cells), resolution), {"units": "mm"})
    return Storm(storm.dataset.assign_coords(gauge_resolution=steps))


GAUGES = [(row, column) for row in (0, 2, 3, 5) for column in (0, 1, 4)]
REGRESSION = {
    "radar_slope": "Normal(0.5, 0.3)",
    "noise_variance": "InverseGamma(6, 1.5)",
    "process_variance": "InverseGamma(6, 2.5)",
    "spatial_decay": "LogNormal(-1, 0.5)",
}
LAYERS = {
    "dynamics": "uniform",
    "padding": 0,
    "mean": "Normal(-1, 0.7)",
    "radar_sd": "LogNormal(-1, 0.3)",
    "cell_sd": "LogNormal(-0.5, 0.3)",
    "cell_range": "LogNormal(0.7, 0.3)",
    "cell_smoothness": 1.0,
    "cell_decay": 0.15,
    "cell_diffusion": 0.2,
    "envelope_sd": 0.4,
    "envelope_range": 4.0,
    "envelope_smoothness": 1.5,
    "envelope_decay": 0.05,
    "envelope_diffusion": 0.1,
    "decay_power": 1.5,
    "level_sd": 0.1,
    "gust": 0.1,
    "speed_sd": 0.3,
    "stretch_sd": 0.2,
}
CASES = {
    "advection-diffusion": Case(
        "advection-diffusion",
        "exact",
        like(4, 10, 12, [(2, 1), *GAUGES]),
        {"imputed_steps": 1, "radar_precision": "Gamma(20, 10)", "mean": "Normal(0.5, 0.5)"},
        latent="field",
        scalar="radar_bias",
        storms=14,
        tune=20,
        draws=20,
    ),
    "spectral's layers": Case(
        "spectral",
        "exact",
        like(3, 10, 12),
        LAYERS,
        latent="field",
        scalar="cell_sd",
        storms=12,
        tune=12,
        draws=20,
        instruments=("radar",),
    ),
    # The exact sampler runs the same chains. The radar is wet throughout, so that no reading is
    # screened out as stuck or stray.
    "spectral's gauges": Case(
        "spectral",
        "fast",
        like(10, 6, 6, GAUGES[::2], resolution=0.1, gap=False),
        LAYERS
        | {"lag": "Normal(0, 0.7)", "shift_east": "Normal(0, 0.7)", "shift_north": "Normal(0, 0.7)"}
        | {"intercept": "Normal(0, 0.5)", "slope": "Normal(1, 0.3)", "fault_chance": 0.15},
        latent="bias",
        scalar="intercept",
        storms=100,
        tune=100,
        draws=60,
        instruments=("gauge",),
        options={"window": 1, "iterations": 1, "sweeps": 1},
    ),
    "rounded-gauge": Case(
        "rounded-gauge",
        "gibbs",
        like(12, 6, 6, GAUGES, resolution=0.2, gap=False),
        REGRESSION | {"intercept": "Normal(-1.8, 0.5)", "temporal_decay": "LogNormal(1.5, 0.5)"},
        latent="process",
        scalar="radar_slope",
        storms=24,
        tune=30,
        draws=40,
        instruments=("gauge",),
    ),
    "kriged-kalman": Case(
        "kriged-kalman",
        "gibbs",
        like(12, 6, 6, GAUGES, resolution=0.4, gap=False),
        REGRESSION | {"functions": 2, "first_weight_sd": 1.0, "walk_degrees": 20, "walk_rate": 0.5},
        latent="process",
        scalar="radar_slope",
        storms=16,
        tune=30,
        draws=40,
        instruments=("gauge",),
        # Its replicates would draw the residual afresh.
        read=RoundedReadings.draw,
    ),
    "car-shift": Case(
        "car-shift",
        "gibbs",
        like(3, 6, 7, GAUGES),
        {
            "basis_functions": 4,
            "bias": "spatial",
            "mean": "Normal(0, 0.5)",
            "persistence": "Uniform(0.2, 0.9)",
            "initial_precision": "Gamma(10, 10)",
            "initial_dependence": "Uniform(0.3, 0.9)",
            "innovation_precision": "Gamma(10, 10)",
            "innovation_dependence": "Uniform(0.3, 0.9)",
            "radar_bias": "Normal(5.3, 0.3)",
            "radar_exponent": "Gamma(64, 40)",
            "radar_noise": "Gamma(20, 30)",
            "radar_zero_intercept": "Normal(-1, 0.5)",
            "radar_zero_slope": "Normal(-1, 0.5)",
            "gauge_noise": "Gamma(20, 40)",
            "gauge_zero_intercept": "Normal(-1, 0.5)",
            "gauge_zero_slope": "Normal(-1, 0.5)",
            "bias_sd": 0.3,
            "motion_sd": 3.0,
            "motion_spread": 2.0,
        },
        latent="log_rain",
        scalar="radar_zero_slope",
        storms=18,
        tune=30,
        draws=40,
        options={"rounds": 1},
    ),
}


@pytest.fixture(autouse=True)
def quicker_compiling():
    """Compiling sets off the garbage collector, which need not search all that was imported."""
    gc.freeze()
    yield
    gc.unfreeze()


def misses(scores):
    """An exact sampler has any in one run in a thousand."""
    most = stats.norm.isf(1e-3 / (2 * len(scores)))
    return {name: round(z, 1) for name, z in scores.items() if not abs(z) < most}


@pytest.mark.calibration
@pytest.mark.parametrize("name", CASES)
def test_the_truth_is_like_one_more_draw_until_an_error_is_planted(name):
    case = CASES[name]
    calibration = Calibration(case)
    errors = {
        "none": calibration.z_scores(),
        "narrow": calibration.z_scores(distorted(case.latent, scale=0.7)),
        "biased": calibration.z_scores(distorted(case.scalar, shift=2.5)),
    }
    print({error: max(scores.items(), key=lambda z: abs(z[1])) for error, scores in errors.items()})
    assert misses(errors["none"]) == {}
    assert misses(errors["narrow"]) and misses(errors["biased"])


@pytest.mark.slow
def test_the_joint_move_of_field_and_velocity_is_calibrated():
    case = dataclasses.replace(CASES["advection-diffusion"], tune=LEAST_TUNE, draws=40)
    assert misses(Calibration(case).z_scores()) == {}


@pytest.mark.slow
def test_a_sampler_that_misreads_a_prior_is_found():
    found = misses(Calibration(CASES["kriged-kalman"], {"walk_rate": 1.0}).z_scores())
    assert any("walk_precision" in name for name in found)
