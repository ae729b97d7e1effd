import json

import numpy as np
import pytest

import rainfield as rf
from rainfield.evaluation import compare, waic
from tests.conjugate import SD, make_fit, make_storm


@pytest.fixture(scope="module")
def storm():
    return make_storm()


def fit_of(storm, **settings):
    return make_fit(storm, **{"draws": 60} | settings)[0]


def rows(comparison, instrument, criterion):
    table = comparison.table.query("instrument == @instrument and criterion == @criterion")
    return table.set_index("fit")


def test_the_right_noise_wins_and_differences_have_paired_errors(storm):
    wide, right = fit_of(storm, sd=3 * SD), fit_of(storm)
    found = compare([wide, right])
    best = found.table.query("rank == 1")
    assert set(best["fit"]) == {"conjugate sd=0.3"} and len(best) == 15
    assert (best[["difference", "difference_se"]] == 0).all(axis=None)
    gaps = -2 * (waic(wide).elpd_i - waic(right).elpd_i).values
    second = rows(found, "both", "waic").iloc[1]
    assert second["difference"] == pytest.approx(gaps.sum())
    assert second["difference_se"] == pytest.approx(np.sqrt(gaps.size * gaps.var()))
    parts = sum(rows(found, name, "loo")["value"] for name in ("gauge", "radar"))
    np.testing.assert_allclose(rows(found, "both", "loo")["value"], parts)
    assert not found.refused and "latent field" in found.to_text(verbose=True)
    json.dumps(found.to_dict(), allow_nan=False)


def test_different_ideas_of_a_zero_meet_on_intervals_and_lose_dic(storm):
    fits = {"density": fit_of(storm), "censored": fit_of(storm, dry=0.0)}
    found = compare(fits)
    assert set(found.table["criterion"]) == {"loo", "waic", "pmcc"}
    assert any("DIC" in reason and "held-out" in reason for reason in found.refused)
    table = rows(found, "gauge", "waic")
    assert table["value"]["density"] == -2 * waic(fits["density"], "gauge", intervals=True).elpd
    assert "interval" in table["measure"].iloc[0]


def test_a_threshold_that_hides_readings_is_refused(storm):
    found = compare({"a": fit_of(storm), "b": fit_of(storm, dry=0.0), "c": fit_of(storm, dry=20.0)})
    assert set(rows(found, "radar", "waic").index) == {"a", "b"}
    assert len(rows(found, "radar", "pmcc")) == 3
    assert "LOO and WAIC of c, because it calls all up to 20 mm/h dry" in " ".join(found.refused)


def test_each_instrument_ranks_only_the_fits_that_explain_it(storm):
    found = compare({"all": fit_of(storm), "gauges": fit_of(storm, instruments=("gauge",))})
    assert len(rows(found, "gauge", "dic")) == 2
    assert rows(found, "both", "dic").index.tolist() == ["all"]
    assert found.refused == ["Radar: gauges gave these readings no likelihood."]
    with pytest.raises(rf.RainfieldError, match=r"cannot be compared.*rainfield validate"):
        compare([fit_of(storm, instruments=(name,)) for name in ("gauge", "radar")])


def test_different_readings_are_never_ranked_together(storm):
    ours, other = fit_of(storm), fit_of(make_storm(seed=1))
    for stranger in (other, fit_of(storm.select(last=6))):
        stranger.attrs["model"] = "another"
        with pytest.raises(rf.RainfieldError, match="scored different readings"):
            compare([ours, stranger])
    found = compare({"other": other, "a": ours, "b": fit_of(storm, seed=1)})
    assert set(found.table["fit"]) == {"a", "b"} and found.refused[0].startswith("other scored")


def test_conditional_criteria_are_unreliable_across_models_and_for_unconverged_fits(storm):
    fits = {"a": fit_of(storm), "b": fit_of(storm, sd=2 * SD)}
    assert rows(compare(fits), "gauge", "pmcc")["reliable"].all()
    fits["b"].attrs["converged"] = 0
    assert rows(compare(fits), "gauge", "pmcc")["reliable"].to_dict() == {"a": True, "b": False}
    fits["b"].attrs["model"] = "another"
    found = compare(fits)
    assert not found.table["reliable"].any() and " yes" not in found.to_text(verbose=True)


def test_files_compare_like_fits_and_unconverged_chains_are_named(storm, tmp_path):
    fit = fit_of(storm, draws=10)
    fit.attrs["converged"] = 0
    rf.save(fit, tmp_path / "fit.nc")
    found = compare({"short": tmp_path / "fit.nc"})
    assert found.table.equals(compare({"short": fit}).table)
    assert any(note.startswith("short: the chains have NOT converged") for note in found.notes)
    assert "LOO of short, for too few draws" in found.refused[0]
    with pytest.raises(rf.RainfieldError, match="Give the fits"):
        compare([])
