import numpy as np
import pytest
import xarray as xr

from rainfield.evaluation.holdout.next_scan import origins_of
from rainfield.evaluation.ranking import clustered_error, radar_ranking, sentence
from tests.conjugate import make_storm


def ranked(**crps):
    def sums(values):
        others = dict.fromkeys(
            ("readings", "squared_error", "covered"), ("time", [1] * len(values))
        )
        return xr.Dataset(others | {"crps": ("time", values)}, attrs={"refitted": False})

    return radar_ranking({k: sums(v) for k, v in crps.items()}).assign(convergence="converged")


def test_the_sentence_names_a_winner_only_if_the_data_can_tell():
    a, near, far = [1.0, 2.0, 3.0], [0.8, 2.4, 3.1], [2.0, 3.1, 3.9]
    assert (
        sentence(ranked(far=far, a=a), "x")
        == "a is best at x: CRPS 2.00 mm/h, against 3.00 for far."
    )
    assert sentence(ranked(far=far, near=near, a=a), "x") == (
        "At x, the data cannot distinguish a (the lowest, CRPS 2.00 mm/h) from near; it beats far."
    )
    assert "cannot distinguish" in sentence(ranked(a=[1.0], far=[9.0]), "x")
    assert "only a" in sentence(ranked(a=a), "x")


def test_errors_allow_for_the_correlation_within_a_cluster():
    rng, counts = np.random.default_rng(0), np.array([5, 10, 20, 20, 30, 15] * 5)
    totals = counts * rng.normal(size=(4000, counts.size))  # a cluster's readings are all alike
    errors = np.array([clustered_error(one, counts) for one in totals])
    assert np.sqrt((errors**2).mean()) == pytest.approx(
        (totals.sum(1) / counts.sum()).std(), rel=0.05
    )


def test_origins_are_spread_over_the_rain_and_have_a_scan_to_score():
    storm = make_storm(scans=12)
    radar = storm.radar.values.copy()
    radar[:5], radar[8] = 0, np.nan
    assert origins_of(storm.with_readings(radar=radar), 9) == [5, 6, 9, 10]
    assert origins_of(storm, 2) == [3, 8] and origins_of(storm.select(last=2), 3) == []
