import numpy as np
import pytest

from rainfield.modelling.declaration import defaults
from rainfield.models.gauge_regression.inputs import Network
from rainfield.models.gauge_regression.prediction import Surface
from rainfield.models.gauge_regression.rounded_gauge import rounded_gauge
from rainfield.numerics.kriging import principal_functions
from tests.dense import conditioned
from tests.gauges import exponential, gauge_storm
from tests.monte_carlo import assert_gaussian

TIMES = np.array([1.0, 1.4, 4.0])


@pytest.fixture(params=["separable", "kalman"])
def case(request):
    """A surface, one draw, and the dense distribution of log depths at locations and `TIMES`."""
    rng = np.random.default_rng(0)
    network = Network.of(gauge_storm(3, 4), defaults(rounded_gauge) | {"censored": False})
    values = {
        "radar_slope": 0.3,
        "noise_variance": 0.05,
        "process_variance": 0.6,
        "spatial_decay": 0.1,
    }
    values["process"] = rng.normal(size=(3, 3))
    every = np.concatenate([[0, 1, 2], TIMES])[:, None]
    if request.param == "separable":
        values |= {"intercept": -1.0, "temporal_decay": 3.0}
        surface, in_time = Surface(network), exponential(every, every, 0.5)
    else:
        values |= {
            "weights": rng.normal(size=(3, 2)),
            "walk_precision": np.array([[9.0, 3], [3, 2]]),
        }
        functions = principal_functions(exponential(network.sites, network.sites, 0.04), 2)
        surface, in_time = Surface(network, functions, 0.04), (every == every.T).astype(float)

    def law(locations, log_radar):
        both = np.vstack([network.sites, locations])
        index = np.arange(6 * len(both)).reshape(6, -1)
        known, wanted = index[:3, :3].ravel(), index[3:, 3:].ravel()
        prior = 0.6 * np.kron(in_time, exponential(both, both, 0.1))
        picks = np.eye(index.size)[known]
        mean, covariance = conditioned(
            np.zeros(index.size), prior, picks, np.zeros(9), values["process"].ravel()
        )
        mean = mean[wanted] + values.get("intercept", 0) + 0.3 * log_radar.ravel()
        covariance = covariance[np.ix_(wanted, wanted)] + 0.05 * np.eye(wanted.size)
        if "weights" in values:
            correlation = exponential(both, network.sites, 0.04)
            maps = correlation[3:] @ np.linalg.solve(correlation[:3], functions)
            maps[:, 0] = 1
            mean += (
                np.array([[0, 1, 0], [0, 0.6, 0.4], [0, 0, 1]]) @ values["weights"] @ maps.T
            ).ravel()
            walk = maps @ np.linalg.inv(values["walk_precision"]) @ maps.T
            covariance += np.kron(np.diag([0, 0.24, 2]), walk)
        return mean, covariance

    return surface, values, law, rng


@pytest.mark.parametrize("joint", [True, False])
def test_places_follow_the_dense_formulas(case, joint):
    surface, values, law, rng = case
    locations = np.array([[3.0, 4.0], [4.0, 4.0], surface.network.sites[0]])
    log_radar = rng.normal(size=(1, 3, 3))
    timed_draws = [surface.at_times(values, TIMES, rng) for _ in range(2000)]
    ((_, rain),) = surface.chunks(timed_draws, locations, log_radar, rng, joint)
    drawn, (mean, covariance) = np.log(rain / 6).reshape(2000, -1), law(locations, log_radar)
    for part in [np.arange(9)] if joint else np.arange(9)[:, None]:
        assert_gaussian(drawn[:, part], mean[part], covariance[np.ix_(part, part)])


def test_whole_fields_follow_the_dense_formulas(case):
    surface, values, law, rng = case
    log_radar, rows, columns = rng.normal(size=(3, 4, 5)), [0, 0, 2], [0, 1, 3]
    fields = [
        surface.field(surface.at_times(values, TIMES, rng), log_radar, rng) for _ in range(500)
    ]
    drawn = np.log(np.array(fields)[..., rows, columns] / 6).reshape(500, -1)
    assert_gaussian(drawn, *law(np.array([[0, 15], [5, 15], [15, 5]]), log_radar[:, rows, columns]))
