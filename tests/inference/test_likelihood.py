import arviz as az
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import logsumexp

from rainfield.inference import likelihood
from rainfield.inference.checkpoint import Checkpoints
from rainfield.inference.intervals import DRY, intervals
from rainfield.inference.likelihood import LikelihoodRecord, likelihood_groups
from rainfield.inference.likelihood_layout import as_records, join_periods
from rainfield.modelling.draws import Draw
from rainfield.modelling.sampler_kinds import Run
from rainfield.numerics.moments import add_log_likelihoods, pooled_log_likelihoods
from rainfield.numerics.ties import untied
from tests.conjugate import make_fit, make_storm


@given(arrays(float, (2, 2, 5, 3), elements=st.floats(-2000, 50)))
def test_streams_pool_to_the_statistics_of_all_draws(values):
    logp, weighted = values
    sums, seen = np.zeros((2, 3, 5)), np.ones(3, bool)
    for chain, index in np.ndindex(2, 5):
        add_log_likelihoods(
            sums[chain], index + 1, logp[chain, index], weighted[chain, index], seen
        )
    logp, weighted = logp.reshape(10, 3), weighted.reshape(10, 3)
    covariance = [np.cov(a, b)[0, 1] for a, b in zip(logp.T, weighted.T, strict=True)]
    expected = logsumexp(logp, 0, b=0.1), logp.mean(0), covariance
    np.testing.assert_allclose(pooled_log_likelihoods(sums, 5), expected, atol=1e-7)


@given(arrays(np.float32, (12, 3), elements=st.floats(0, 200, width=32)))
def test_intervals_hold_their_readings_and_do_not_overlap(rates):
    storm = make_storm().with_readings(radar=np.repeat(rates[..., None], 4, axis=2))
    lower, upper = (end[..., 0].ravel() for end in intervals(storm, "radar"))
    rates = rates.ravel()
    assert ((lower < rates) & (rates <= upper * (1 + 1e-6))).all()
    assert (np.isinf(lower) == (rates <= np.float32(DRY))).all()
    ends = np.unique(np.c_[lower, upper], axis=0)
    assert (ends[1:, 0] >= ends[:-1, 1]).all()


def test_rounded_gauges_get_their_rounding_intervals():
    storm = make_storm(step=1.2)
    gauge = storm.gauge.values.copy()
    gauge[:8] = np.arange(8)[:, None] * 1.2
    lower, upper = intervals(storm.with_readings(gauge=gauge), "gauge")
    np.testing.assert_allclose(lower[:3, 1], [-np.inf, 0.6, 1.8])
    np.testing.assert_allclose(upper[:3, 1], [0.6, 1.8, 3.0])


def test_a_record_resumed_from_a_checkpoint_is_identical(tmp_path):
    storm, run = make_storm(), Run(8, 0, 1, 0)
    every = make_fit(storm, draws=8)[1]
    draws = [Draw(r, g) for r, g in zip(every["radar"][0], every["gauge"][0], strict=True)]
    found = []
    for stops in ((), (2, 7)):
        record, rng = LikelihoodRecord(storm, run), np.random.default_rng(0)
        for index, draw in enumerate(draws):
            record.add(index, draw, rng)
            if index in stops:
                Checkpoints(tmp_path).write(0, record.state)
                record = LikelihoodRecord(storm, run)
                record.state = Checkpoints(tmp_path).read(0)
        found.append(xr.DataTree.from_dict(likelihood_groups([record])))
    xr.testing.assert_identical(*found)


def test_large_storms_are_thinned_evenly_and_sampled(monkeypatch):
    for name, value in {"SCORED_PER_DRAW": 80, "REPLICATED_PER_DRAW": 20}.items():
        monkeypatch.setattr(likelihood, name, value)
    monkeypatch.setattr(likelihood, "RADAR_SAMPLE", 30)
    storm = make_storm()
    fit, every = make_fit(storm, draws=20)
    record = as_records(fit)["radar"]
    assert record["draw"].values.tolist() == list(range(1, 20, 2))
    assert record["replicate"].values.tolist() == [3, 11, 19]
    logp = np.array([[d.logp(storm.radar.values) for d in c[1::2]] for c in every["radar"]])
    np.testing.assert_allclose(record["logp_mean"], logp.mean((0, 1)), rtol=1e-6)
    assert record.sizes["radar_reading"] == 30
    sample = logp.reshape(2, 10, -1)[..., record["radar_reading"].values]
    np.testing.assert_allclose(record["log_likelihood"], sample)


@pytest.mark.parametrize("instruments", [("gauge", "radar"), ("radar",)])
def test_arviz_groups_hold_one_instrument_and_no_missing_reading(instruments):
    storm = make_storm()
    fit, name = make_fit(storm, draws=40, instruments=instruments)[0], instruments[0]
    readings = getattr(storm, name).values
    np.testing.assert_array_equal(fit["observed_data"][name], readings[np.isfinite(readings)])
    assert az.loo(fit).n_data_points == readings.size - 1
    assert fit["posterior_predictive"][name].shape == fit["log_likelihood"][name].shape


def test_arviz_takes_a_reading_that_is_certain():
    logp = np.random.default_rng(0).normal(size=(2, 50, 3)) * [1, 0, 1]
    dims = ("chain", "draw", "reading")
    fit = xr.DataTree.from_dict({"log_likelihood": xr.Dataset({"gauge": (dims, untied(logp))})})
    assert abs(az.loo(fit, reff=1.0, pointwise=True).elpd_i[1]) < 1e-8
    np.testing.assert_array_equal(untied(logp)[..., 0], logp[..., 0])


def test_periods_join_in_any_grouping_across_missing_scans():
    storm = make_storm()
    first, second = (
        make_fit(storm.select(until=storm.time[end], last=4), draws=8, instruments=("radar",))[0]
        for end in (3, 9)
    )
    joined = join_periods([(4, first), (2, {}), (4, second)])
    again = join_periods([(6, join_periods([(4, first), (2, {})])), (4, second)])
    xr.testing.assert_identical(xr.DataTree.from_dict(joined), xr.DataTree.from_dict(again))
    record = joined["radar_record"]
    assert np.isnan(record["lppd"][4:6]).all()
    np.testing.assert_array_equal(record["lppd"][6:], second["radar_record"]["lppd"])
    labels = record["radar_reading"].values
    np.testing.assert_array_equal(record["observed"], storm.radar.values.ravel()[labels])
    np.testing.assert_allclose(record["total"], joined["log_likelihood"]["radar"].sum(axis=-1))
