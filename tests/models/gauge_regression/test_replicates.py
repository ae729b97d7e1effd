import numpy as np
import pytest

import rainfield as rf
from rainfield.evaluation import pmcc
from rainfield.evaluation.criteria.records import replicates
from rainfield.modelling.declaration import constants
from rainfield.models.gauge_regression.kriged_kalman import kriged_kalman
from rainfield.models.gauge_regression.workflow import KRIGED_KALMAN
from tests.gauges import exponential, gauge_storm
from tests.monte_carlo import assert_gaussian, assert_same_posterior, limit

FIXED = {"noise_variance": 0.1, "process_variance": 0.9, "spatial_decay": 0.1, "radar_slope": 0.4}


def test_replicates_have_a_new_residual_and_the_likelihood_has_the_fitted_one():
    storm, rng = gauge_storm(scans=3), np.random.default_rng(0)
    model = kriged_kalman(storm, functions=1, censored=False, **FIXED)
    values = constants(model) | {"weights": np.full((3, 1), -1.5)}
    values["process"] = rng.normal(size=(3, 4))
    readings = KRIGED_KALMAN.generated_quantities(model)(values).gauge
    mean = 0.4 * values["log_radar"] - 1.5
    np.testing.assert_allclose(readings.location, mean + values["process"][:, values["site_of"]])

    places = np.c_[storm.gauge["station_x"], storm.gauge["station_y"]] / 1000
    covariance = np.kron(np.eye(3), 0.9 * exponential(places, places, 0.1) + 0.1 * np.eye(5))
    drawn = np.log([readings.draw(rng).ravel() / 6 for _ in range(2000)])
    assert_gaussian(drawn, mean.ravel(), covariance)


@pytest.fixture(scope="module")
def fit():
    model = kriged_kalman(gauge_storm(), functions=2, **FIXED)
    return rf.fit(model, draws=200, tune=20, sweeps=1, cores=1, random_seed=1, progressbar=False)


def test_a_fit_that_stored_other_replicates_is_checked_with_new_ones(fit):
    older = fit.copy(deep=True)
    older["posterior_predictive"]["gauge"].values[:] = older["observed_data"]["gauge"].values
    older["gauge_record"]["log1p_replicate_sd"].values[:] = 0
    stored = np.log1p(fit["posterior_predictive"]["gauge"].values)
    redrawn = np.log1p(replicates(older)["gauge"]["replicate"].values)
    assert_same_posterior(stored, redrawn.reshape(stored.shape))

    penalty = ((stored - stored.mean((0, 1))) ** 2).sum(-1)
    error = np.sqrt(2 / penalty.size) * penalty.std()
    assert abs(pmcc(older).penalty - penalty.mean()) < limit(1) * error
    assert pmcc(older) == pmcc(fit)
