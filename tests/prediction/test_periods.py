import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rainfield as rf
from rainfield.prediction.periods import periods_of

STEP = pd.Timedelta("10min")


def scans(count):
    return pd.date_range("2020-06-01 12:00", periods=count, freq=STEP).to_numpy()


@given(st.integers(1, 20), st.integers(1, 25), st.booleans())
def test_periods_tile_the_scans_and_lose_no_rain(count, length, forward):
    periods = periods_of(length * STEP, scans(count), STEP, forward=forward)
    rates, bounds = np.arange(1.0, count + 1), periods.bounds
    assert periods.depths(rates).sum() == pytest.approx(rates.sum() / 6)
    assert bounds[0, 0] == scans(1)[0] - STEP and bounds[-1, 1] == scans(count)[-1]
    assert (bounds[1:, 0] == bounds[:-1, 1]).all()
    assert (periods.whole[:-1] if forward else periods.whole[1:]).all()
    assert bool(periods.remainder) == bool(count % length)


def test_hours_are_counted_back_and_a_missing_scan_spoils_only_its_own():
    periods, rates = periods_of("1h", scans(14), STEP), np.full(14, 6.0)
    rates[7] = np.nan
    np.testing.assert_array_equal(periods.depths(rates), [2, np.nan, 6])
    assert "11:50 to 2020-06-01 12:10 UTC lasts 20min, not 1h" in periods.remainder


@pytest.mark.parametrize(("text", "length"), [("ALL", 3), ("1d", 144), ("0.5 H", 3), ("600s", 1)])
def test_spellings(text, length):
    assert periods_of(text, scans(3), STEP).length == length


@pytest.mark.parametrize(
    "bad", ["15min", "5min", "0h", "-1h", "1", 60, "", np.timedelta64("NaT", "s")]
)
def test_a_duration_that_is_no_multiple_is_refused(bad):
    with pytest.raises(rf.RainfieldError, match="--accumulate"):
        periods_of(bad, scans(3), STEP)
