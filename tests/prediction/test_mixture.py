"""Several fits with weights, against the same products of each fit alone."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import rainfield as rf
from rainfield.prediction.mixture import Mixture
from tests.releases.inventory import SECOND

WEIGHTS = [0.75, 0.25]


@pytest.fixture(scope="module")
def fits(stored):
    """The second has a field that is 5 higher, so that every one of its members is the wetter."""
    fit = stored("advection-diffusion")
    wetter = fit.copy(deep=True)
    del wetter["summary"]
    wetter["kept"]["field"].values[:] += 5
    wetter["posterior"]["mean"].values[:] += 5
    return [fit, wetter]


def is_of_the_second(members):
    totals = np.log1p(members).mean(["time", "y", "x"]).values
    return totals > (totals.min() + totals.max()) / 2


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=5), st.integers(1, 60))
def test_any_number_of_members_follows_the_weights(weights, count):
    weights = np.divide(weights, sum(weights))
    counts = np.bincount(Mixture((), tuple(weights)).turns(count), minlength=weights.size)
    assert (counts - count * weights < 1).all() and (count * weights - counts < 1.5).all()


def test_the_merged_field_has_the_mixtures_moments_and_quantiles(fits):
    asked = {"quantiles": [0.7, 0.8], "thresholds": [1.0]}
    mixed = rf.merge(fits, weights=[3, 1], **asked)
    each = xr.concat([rf.merge(fit, **asked) for fit in fits], "fit")
    average = each.weighted(xr.DataArray(WEIGHTS, dims="fit"))
    for name in ("rain_rate_mean", "exceedance_probability"):
        np.testing.assert_allclose(mixed[name], average.mean("fit")[name], 1e-5)
    variance = (
        np.average(each["rain_rate_sd"] ** 2, 0, WEIGHTS) + average.var("fit")["rain_rate_mean"]
    )
    np.testing.assert_allclose(mixed["rain_rate_sd"] ** 2, variance, 1e-3)
    # Three quarters of the probability lie below the least draw of the second fit.
    least = np.expm1(fits[1]["kept"]["field"].values.min(0))
    low, high = mixed["rain_rate_quantile"].values
    assert (low < least).all() and (high >= least * (1 - 1e-5)).all()
    assert json.loads(mixed.attrs["weights"]) == WEIGHTS and " + " in mixed.attrs["model"]


def test_each_member_comes_whole_from_one_fit(fits):
    past = rf.merge(fits, weights=WEIGHTS, members=8)["rain_rate"]
    ahead = rf.nowcast(dict(zip("ab", fits, strict=True)), 2, 8, weights={"b": 0.25, "a": 0.75})
    for members in (past, ahead["rain_rate"], ahead["radar"]):
        np.testing.assert_array_equal(is_of_the_second(members), [0, 0, 1, 0] * 2)


def test_all_the_weight_on_one_fit_gives_that_fit(fits):
    xr.testing.assert_identical(rf.nowcast(fits, 1, 3, weights=[0, 2]), rf.nowcast(fits[1], 1, 3))


def test_fits_without_weights_share_equally_and_say_so(fits):
    said = []
    assert rf.nowcast(fits, 1, 2, log=said.append).attrs["weights"] == "[0.5, 0.5]"
    assert "equal weights" in said[0]


def test_a_model_that_needs_a_radar_nowcast_gets_it_beside_one_that_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits = [SECOND.open(name) for name in ("advection-diffusion", "rounded-gauge")]
    with pytest.raises(rf.RainfieldError, match="needs a radar nowcast"):
        rf.nowcast(fits, 1, 4)
    radar = rf.nowcast(fits[0], 1, 4)
    mixed = rf.nowcast(fits, 1, 4, radar=radar)
    np.testing.assert_array_equal(mixed["radar"][1::2], radar["radar"][1::2])


def test_what_cannot_be_mixed_is_named(fits):
    storm = rf.models.Fitted(fits[0]).storm
    later = fits[0].copy()
    later["storm"] = storm.dataset.assign_coords(time=storm.time + np.timedelta64(1, "D"))
    for given_fits, weights, message in (
        (fits, [1], "one weight for each fit"),
        (fits, [0, 0], "not all zero"),
        (fits, [2, -1], "at least 0"),
        (fits, {"a": 1}, "no weight for fit 1"),
        ([fits[0], storm], None, "fit 2 is a storm"),
        (storm, [1], "is a storm"),
        ([fits[0], later], None, "differ in time"),
        ([], None, "at least one fit"),
    ):
        with pytest.raises(rf.RainfieldError, match=message):
            rf.merge(given_fits, weights=weights)
