"""Each experiment's results, against the truth that was simulated or against the paper.

A true value must lie within so many posterior sds, and a published one within so many standard
errors, that a correct result fails once in ten thousand times. docs/experiments.md lists where we
differ from a paper.
"""

import numpy as np
import pytest
from scipy import stats

from experiments import botnen, cornford, fuentes, johnson, sahu
from tests.monte_carlo import FALSE_ALARM, limit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rainfield.ConvergenceWarning")]


def assert_within_error(found, expected, error):
    z = np.abs(found - expected) / error
    assert np.all(z < limit(np.size(z))), f"off by so many errors:\n{z}"


def assert_skilful_and_calibrated(forecast):
    assert (forecast["forecast"] < forecast["persistence"]).all()
    assert forecast["forecast"].iloc[0] < forecast["forecast"].iloc[-1]
    assert_within_error(forecast["forecast"], forecast["expected"], forecast["sd"])


def test_sahu():
    sahu.show(results := sahu.experiment())
    table, fitted = results
    assert_within_error(table["PMCC"], table["published PMCC"], table["se"])
    for column in ("PMCC", "published PMCC"):
        ranked = table[column].sort_values().index
        censored = [name for name in ranked if "not censored" not in name]
        kalman = ["Kriged-Kalman, p = 15", "Kriged-Kalman, p = 5"]
        assert censored == ["random effect", *kalman, "fixed effect"]
        for name in ("random effect", *kalman):
            assert table[column][name] < table[column][f"{name}, not censored"]
    assert_within_error(fitted["mean"], fitted["published mean"], fitted["sd"])


def test_fuentes():
    fuentes.show(results := fuentes.experiment())
    table, fitted, coverage = results
    dic, error = (dict(enumerate(table[column], 1)) for column in ("DIC", "error"))
    for better, worse in ((4, 1), (4, 3), (2, 1), (2, 3)):  # the paper's case for a spatial shift
        assert dic[worse] - dic[better] > limit(4) * np.hypot(error[worse], error[better])
    for rival in (2, 5):
        assert dic[4] - dic[rival] < limit(2) * np.hypot(error[4], error[rival])
    assert_within_error(fitted["mean"], fitted["true"], fitted["sd"])
    for held, count, published in coverage.itertuples(index=False):
        assert stats.binomtest(round(held * count), int(count), published).pvalue > FALSE_ALARM / 2


def test_johnson():
    johnson.show(results := johnson.experiment(*johnson.simulated(scans=18, side=16), draws=250))
    fitted, velocity, forecast, between, _ = results
    assert_within_error(fitted["mean"], fitted["published mean"], fitted["sd"])
    assert (fitted["sd"] < [0.1, 0.01, 0.01]).all()  # the priors' are 1, 0.06 and 0.04
    assert_within_error(velocity["mean"], velocity["true"], velocity["sd"])
    assert_skilful_and_calibrated(forecast)
    first_half = between.iloc[1 : johnson.STEPS // 2 + 1]
    assert (first_half["error"] < first_half["error of the next scan's"]).all()
    assert (between["width of 90 % interval"].iloc[::2].diff().iloc[1:] > 0).all()


def test_cornford():
    cornford.show(results := cornford.experiment())
    fitted_error, radar_error, wind, forecast = results
    assert fitted_error < radar_error / 2
    assert_within_error(wind["mean"], wind["true"], wind["sd"])
    assert (wind["sd"] < 4).all()  # the prior's is 40
    assert_skilful_and_calibrated(forecast)


def test_botnen():
    botnen.show(results := botnen.experiment(draws=100))
    filtered, forecast, table = results
    # The count is a whole number, which adds the variance of rounding.
    assert_within_error(
        filtered["cells"], botnen.CELLS, np.hypot(filtered["sd of cells"], 12**-0.5)
    )
    assert (filtered["error"] < botnen.RADAR_ERROR / 2).all()
    # The squared error is a sum over the cells' properties, and its mean is the variance.
    degrees = 4 * botnen.CELLS
    assert_within_error(2 * np.log(filtered["error"] / filtered["sd"]), 0, np.sqrt(2 / degrees))
    assert_skilful_and_calibrated(forecast)
    for source in ("ours", "published"):
        assert (np.diff(table[source, "99 %"] - table[source, "1 %"]) > 0).all()
