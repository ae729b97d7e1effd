"""The comparison and the report of a fit in pieces."""

import numpy as np
import pytest

import rainfield as rf
from rainfield.evaluation.holdout import pieces
from rainfield.evaluation.holdout.folds import GaugesOut
from rainfield.evaluation.holdout.refits import Effort
from rainfield.inference.pieces.again import decoded
from rainfield.report import diagnostics
from rainfield.report.answer import answer_of
from tests.releases.inventory import SECOND
from tests.report.test_page import Page

pytestmark = pytest.mark.filterwarnings("ignore::rainfield.errors.DataWarning")


@pytest.mark.long
def test_a_gauge_left_out_is_predicted_as_a_merge_without_it_would(storm, fit):
    found = pieces.without_gauges(decoded(fit), {0: GaugesOut("", (3,))}, False, Effort(1, cores=1))
    without = fit.copy()
    without["storm"] = storm.dataset.drop_isel(station=3)
    merged = rf.merge(without, random_seed=1, cores=1)["rain_rate_mean"]
    np.testing.assert_allclose(found[0].mean(0)[:, 0], merged[:, 12, 26], rtol=0.01, atol=0.01)


@pytest.mark.slow
def test_the_reports_totals_are_those_of_merge_and_its_piece_is_the_stored_one(fit):
    answer = answer_of(fit, decoded(fit), None)
    total = rf.merge(fit, accumulate="all", cores=1).isel(time=0)
    np.testing.assert_allclose(answer.total_sd, total["rain_depth_sd"], rtol=1e-3, atol=1e-4)
    again, _, piece = diagnostics.examined(decoded(fit))
    np.testing.assert_allclose(again.group("posterior")["slope"], piece["slope"])


@pytest.mark.slow
def test_a_stored_fit_in_pieces_is_compared_and_reported_beside_a_whole_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits = {"in pieces": SECOND.unpack("pieces"), "whole": SECOND.open("spectral")}
    found = rf.compare(fits, origins=1, cores=1)
    assert set(found.ranking["fit"]) == set(found.forecasts["fit"]) == set(fits)
    assert "seen" not in " ".join(found.ranking["warning"])
    rf.report.write_report(fits, "report.html", steps=1, members=4)
    page = Page(tmp_path / "report.html")
    page.assert_sound()
    for words in ("The storm was fitted in", "parameters have seen the gauges", "mean square"):
        assert words in page.text
