"""Each experiment's results, against the truth that was simulated or against the paper.

A true value must lie within so many posterior sds, and a published one within so many standard
errors, that a correct result fails once in ten thousand times. docs/experiments.md lists where we
differ from a paper.
"""

import io

import numpy as np
import pytest
from scipy import stats

from experiments import botnen, cornford, fuentes, johnson, johnson_dic, johnson_study, sahu
from tests.monte_carlo import FALSE_ALARM, limit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rainfield.ConvergenceWarning")]


def assert_within_error(found, expected, error):
    z = np.abs(found - expected) / error
    assert np.all(z < limit(np.size(z))), f"off by so many errors:\n{z}"


def assert_skilful_and_calibrated(forecast):
    assert (forecast["forecast"] < forecast["persistence"]).all()
    assert_within_error(forecast["forecast"], forecast["expected"], forecast["sd"])


def assert_drawn(figures, count):
    assert len(figures) == count
    for figure in figures.values():
        figure.savefig(io.BytesIO(), dpi=30)
        assert all(axes.has_data() for axes in figure.axes)


def test_sahu():
    sahu.show(results := sahu.experiment())
    table, fitted, figures = results
    assert_drawn(figures, 4)
    censored = table.loc[[name for name in table.index if "not censored" not in name]]
    assert_within_error(censored["PMCC"], censored["published PMCC"], censored["se"])
    kalman = ["Kriged-Kalman, p = 15", "Kriged-Kalman, p = 5"]
    for column in ("PMCC", "published PMCC"):
        ranked = censored[column].sort_values().index.tolist()
        assert ranked == ["random effect", *kalman, "fixed effect"]
    # The paper's gain from censoring is not reproduced; docs/experiments.md says so.
    for name in ("random effect", *kalman):
        ours = table.loc[f"{name}, not censored"]
        assert_within_error(ours["PMCC"], table["PMCC"][name], ours["se"])
    assert_within_error(fitted["mean"], fitted["published mean"], fitted["sd"])


def test_fuentes():
    fuentes.show(results := fuentes.experiment())
    table, fitted, coverage, figures = results
    assert_drawn(figures, 6)
    dic, error = (dict(enumerate(table[column], 1)) for column in ("DIC", "error"))
    # The paper's case for a spatial shift. Model 1's DIC has too large an error to show it.
    for better in (2, 4):
        assert dic[3] - dic[better] > limit(2) * np.hypot(error[3], error[better])
    for rival in (1, 2, 5):  # none beats the true model
        assert dic[4] - dic[rival] < limit(3) * np.hypot(error[4], error[rival])
    assert_within_error(fitted["mean"], fitted["true"], fitted["sd"])
    for held, count, published in coverage.itertuples(index=False):
        assert stats.binomtest(round(held * count), int(count), published).pvalue > FALSE_ALARM / 2


def test_johnson():
    johnson.show(results := johnson.experiment(*johnson.simulated(scans=18, side=16), draws=250))
    fitted, velocity, forecast, between, _, figures = results
    assert_drawn(figures, 3)
    assert_within_error(fitted["mean"], fitted["published mean"], fitted["sd"])
    assert (fitted["sd"] < np.array([1, 250**-0.5, 500**-0.5]) / 4).all()  # of the priors' sds
    assert_within_error(velocity["mean"], velocity["true"], velocity["sd"])
    assert_skilful_and_calibrated(forecast)
    # A normal forecast's mean absolute error is this share of its 90 % interval.
    expected = between["width of 90 % interval"] * np.sqrt(2 / np.pi) / (2 * stats.norm.isf(0.05))
    relative_sd = forecast["sd"].iloc[0] / forecast["expected"].iloc[0]
    assert_within_error(between["error"], expected, relative_sd * expected)
    assert (between["width of 90 % interval"].iloc[::2].diff().iloc[1:] > 0).all()


def test_johnsons_simulation_study():
    size = johnson_study.SMALL._replace(storms=1, scans=10, side=12, draws=200)
    johnson_study.show(results := johnson_study.experiment(size))
    assert_drawn(results.figures, 1)
    fits = results.fits.loc[1]
    for name, true in johnson_study.TRUTH.items():
        assert_within_error(fits[name]["exact"], true, fits[f"{name} sd"]["exact"])
    # We differ from the paper: the persistence is too low, and most so with a short lag.
    persistence = fits["persistence"]
    assert persistence["lag 3"] < persistence["full lag"] < persistence["exact"]
    assert fits["rain correlation"].idxmax() == "exact"


def test_johnsons_dic_rejects_too_few_imputed_steps(tmp_path):
    storm = johnson.simulated(scans=8, side=16)[0]
    run = {"draws": 300, "tune": 150, "chains": 1, "random_seed": 1, "progressbar": False}
    johnson_dic.show(results := johnson_dic.experiment(storm, tmp_path, (0, 7), **run))
    assert_drawn(results.figures, 1)
    assert results.table["imputed_steps"].iloc[0] == 7


def test_cornford():
    cornford.show(results := cornford.experiment())
    fitted_error, radar_error, wind, forecast, figures = results
    assert_drawn(figures, 3)
    assert fitted_error < radar_error / 2
    assert_within_error(wind["mean"], wind["true"], wind["sd"])
    assert (wind["sd"] < 4).all()  # the prior's is 40
    assert_skilful_and_calibrated(forecast)


def test_botnen():
    botnen.show(results := botnen.experiment(draws=100))
    filtered, forecast, table, figures = results
    assert_drawn(figures, 3)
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
