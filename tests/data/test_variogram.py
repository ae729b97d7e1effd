import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rainfield as rf
from rainfield.data.variogram import variogram
from tests.gauges import gauge_storm


@given(st.integers(0, 100), st.sampled_from(["difference", "mean", "none"]))
def test_the_cloud_is_half_the_mean_square_difference(seed, detrend):
    storm = gauge_storm(8, 6, seed)
    depth = storm.gauge.to_pandas() / 6
    logs = np.log(depth.mask(depth == 0, 0.02))
    radar = np.log(np.maximum(storm.radar.values[:, *storm.gauge_cells], 0.1))
    seen = np.isfinite(logs.values + radar)
    w = logs - np.polyval(np.polyfit(radar[seen], logs.values[seen], 1), radar)
    w = {"difference": w.diff(), "mean": w - w.mean(), "none": w}[detrend]
    found = variogram(storm, detrend=detrend)
    pairs = zip(found["first"].values, found["second"].values, strict=True)
    expected = [((w[a] - w[b]) ** 2).mean() / 2 for a, b in pairs]
    assert len(expected) == 15 and found.distance[-1] == 0
    assert found.semivariance.values == pytest.approx(expected)


def test_the_smooth_is_a_tricube_weighted_line():
    found = variogram(gauge_storm(8, 12), span=0.5)
    for at, smooth in found.smooth.to_series().items():
        offset = found.distance.values - at
        weights = np.clip(1 - np.abs(offset / np.sort(np.abs(offset))[32]) ** 3, 0, 1) ** 3
        line = np.polyfit(offset, found.semivariance, 1, w=weights**0.5)
        assert smooth == pytest.approx(line[1], rel=1e-4)


def test_one_pair_is_enough_and_none_is_not():
    dataset = gauge_storm().dataset
    found = variogram(rf.Storm(dataset.isel(station=[0, 2])))
    assert found.smooth.values == pytest.approx(found.semivariance.values)
    for stations in ([0], []):
        with pytest.raises(rf.RainfieldError, match="two gauges"):
            variogram(rf.Storm(dataset.isel(station=stations)))
