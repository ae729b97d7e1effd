import numpy as np
import pytest
from scipy import special, stats

import rainfield as rf
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from tests.dense import conditioned
from tests.gauges import exponential, gauge_storm
from tests.monte_carlo import FALSE_ALARM, assert_gaussian

RUN = {"tune": 20, "cores": 1, "random_seed": 1, "progressbar": False}
MODELS = {"rounded-gauge": {"temporal_decay": 3.0}, "kriged-kalman": {"functions": 1}}
FIXED = {"radar_slope": 0.3, "noise_variance": 0.05, "process_variance": 0.6, "spatial_decay": 0.1}


@pytest.mark.filterwarnings("ignore:.*of the merged mean")
@pytest.mark.parametrize(
    ("name", "power"),
    [("rounded-gauge", 0.5), pytest.param("kriged-kalman", 0, marks=pytest.mark.slow)],
)
def test_members_have_the_marginals_of_the_hindcast(name, power):
    workflow, rng = workflow_named(name), np.random.default_rng(0)
    model = workflow.build(gauge_storm(3), power=power, **MODELS[name])
    fit = Fitted(rf.fit(model, draws=200, sweeps=2, **RUN))
    members = np.array(list(workflow.hindcast_members(fit, 400, rng)))
    separate = np.stack([fields.rain for fields in workflow.hindcast(fit, rng)], axis=1)
    assert members.shape == separate.shape == (400, 3, 4, 5) and members.dtype == np.float32
    chances = stats.ks_2samp(members, separate, method="asymp").pvalue
    assert chances.min() > FALSE_ALARM / chances.size


@pytest.mark.parametrize("name", MODELS)
def test_members_have_the_dense_covariance_in_space_and_time(name):
    workflow, storm, power = workflow_named(name), gauge_storm(3, 4), 0.25
    # So wet that no draw is cut off at zero.
    storm = storm.with_readings(gauge=storm.gauge + 20, radar=np.full(storm.shape, 4.0))
    model = workflow.build(storm, power=power, censored=False, **FIXED, **MODELS[name])
    fit = Fitted(rf.fit(model, draws=1, chains=1, **RUN))
    draw = fit.kept.isel(sample=0)
    members = np.array(list(workflow.hindcast_members(fit, 400, np.random.default_rng(0))))
    rows, columns = [0, 0, 2], [0, 1, 3]
    drawn = special.boxcox(members[..., rows, columns].reshape(400, -1), power) - np.log(6)

    sites = np.unique(np.column_stack([storm.gauge.station_x, storm.gauge.station_y]), axis=0)
    both = np.vstack([sites, np.column_stack([storm.x[columns], storm.y[rows]])]) / 1000
    scans, index = np.arange(3)[:, None], np.arange(18).reshape(3, 6)
    in_time = exponential(scans, scans, 0.5) if name == "rounded-gauge" else np.eye(3)
    known, wanted = index[:, :3].ravel(), index[:, 3:].ravel()
    prior = 0.6 * np.kron(in_time, exponential(both, both, 0.1))
    mean, covariance = conditioned(
        np.zeros(18), prior, np.eye(18)[known], np.zeros(9), draw.process.values.ravel()
    )
    level = draw.intercept.values if name == "rounded-gauge" else draw.weights.values.repeat(3)
    mean = mean[wanted] + level + 0.3 * special.boxcox(4, power)
    assert_gaussian(drawn, mean, covariance[np.ix_(wanted, wanted)] + 0.05 * np.eye(9))
