import numpy as np
import pytest

import rainfield as rf
from rainfield.evaluation import validate
from rainfield.evaluation.holdout import merged_field, plans
from rainfield.evaluation.scores import Ranks
from rainfield.inference.fitting import fit_storm
from rainfield.models import WORKFLOWS
from tests.storms import make_storm

pytestmark = pytest.mark.filterwarnings("ignore::rainfield.errors.DataWarning")


def test_hours_are_whole_and_only_readings_count():
    """Fourteen scans of ten minutes: two left over, and then two hours."""
    observed, mean = np.full((14, 2), 6.0), np.full((14, 2), [3.0, 1.5])
    observed[:2, 0], observed[13, 1] = 12, np.nan
    joint = mean * np.linspace(0.5, 2.2, 50)[:, None, None]
    estimate = merged_field.Estimate(mean, mean * np.linspace(1, 2.5, 99)[:, None, None], joint)
    sums = merged_field.tally(make_storm(np.zeros((14, 2, 2))), observed, estimate)
    expected = {
        "rmse_scans": np.sqrt((2 * 9**2 + 12 * 3**2 + 13 * 4.5**2) / 27),
        "rmse_hours": np.sqrt((2 * 3**2 + 4.5**2) / 3),
        "rmse_totals": np.sqrt(((16 - 7) ** 2 + (13 - 3.25) ** 2) / 2),
        "volume": (7 + 3.25) / (16 + 13),
        "coverage_90_wet_scans": 12 / 14,
        "coverage_90_hours": 2 / 3,
        "coverage_90_totals": 0,
    }
    counts = {"wet_scans": 14, "hours": 3, "totals": 2}
    assert merged_field.summary(sums) == pytest.approx(expected | counts)


def test_the_scores_are_those_of_what_merge_returns(small, quick, monkeypatch):
    fits = []

    def fitting(*arguments, **run):
        fits.append(fit_storm(*arguments, **run))
        return fits[-1]

    monkeypatch.setattr(plans, "fit_storm", fitting)
    found = validate(small, folds=2, cores=1, **quick)
    rates, depths = np.empty(small.gauge.shape), np.empty((200, 3))
    for fit in fits:
        out = ~np.isin(small.gauge["station"], fit["storm"]["station"])
        cells = [index[out] for index in small.gauge_cells]
        rates[:, out] = rf.merge(fit)["rain_rate_mean"].values[:, *cells]
        members = rf.merge(fit, accumulate="all", members=200)["rain_depth"].values
        depths[:, out] = members[:, 0, *cells]
    gauge, scores = small.gauge.values, found.to_dict()
    errors, caught = rates - gauge, gauge.sum(0) / 6
    assert scores["merged_rmse_scans"] == pytest.approx(np.sqrt((errors**2).mean()), 1e-5)
    assert scores["merged_rmse_totals"] == pytest.approx(
        np.sqrt((errors.mean(0) ** 2).mean()), 1e-5
    )
    assert scores["merged_volume"] == pytest.approx(rates.sum() / gauge.sum(), 1e-5)
    inside = Ranks.of(caught, depths).covered()
    assert scores["merged_coverage_90_totals"] == pytest.approx(inside.mean())
    assert scores["rmse_scans"] == pytest.approx(scores["rmse"], 1e-5)
    line = next(line for line in found.to_text(True).splitlines() if line.startswith("Volume"))
    radar = small.radar.values[:, *small.gauge_cells].sum() / gauge.sum()
    assert line.split()[-3:] == [
        f"{scores['merged_volume']:.3f}",
        f"{scores['volume']:.3f}",
        f"{radar:.3f}",
    ]


@pytest.mark.parametrize(
    ("lacking", "score"),
    [("hindcast_members", "merged_coverage_90_totals"), ("hindcast", "merged_volume")],
)
def test_what_a_model_cannot_give_is_skipped_with_a_note(small, quick, lacking, score, monkeypatch):
    def refuse(*arguments):
        raise rf.RainfieldError("It cannot.")

    monkeypatch.setattr(WORKFLOWS[quick["model"]], lacking, refuse)
    found = validate(small, folds=2, cores=1, **quick)
    assert found.to_dict()[score] is None and found.headline["volume"] > 0
    assert sum("not scored. It cannot." in note for note in found.notes) == 1
    assert "totals (mm)" in str(found)
