import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import rainfield as rf
from rainfield.modelling.fitted import Fitted
from rainfield.report import findings

SHARES = np.linspace(0.001, 0.999, 999)


@pytest.mark.parametrize(
    ("posterior", "prior", "bound", "width", "expected"),
    [
        (stats.halfnorm(0, 0.01), stats.uniform(), 0, 1, True),
        (stats.expon(0, 0.01), stats.expon(), 0, np.inf, True),
        (stats.norm(0.999, 0.0001), stats.uniform(), 1, 1, True),
        (stats.norm(0.95, 0.005), stats.uniform(), 1, 1, False),
        # Small, but clearly not zero.
        (stats.norm(2, 0.1), stats.uniform(0, 1000), 0, 1000, False),
        # The data said nothing.
        (stats.expon(), stats.expon(), 0, np.inf, False),
        (stats.uniform(), stats.uniform(), 1, 1, False),
    ],
)
@given(st.sampled_from([1e-6, 1, -1, 1e4]))
def test_being_at_a_bound_depends_on_neither_units_nor_side(
    posterior, prior, bound, width, expected, unit
):
    draws = (unit * law.ppf(SHARES) for law in (posterior, prior))
    assert findings.pressed(*draws, unit * bound, abs(unit) * width) is expected


@pytest.mark.parametrize(("value", "warnings"), [(0.9995, 1), (0.8, 0)])
def test_the_bounds_are_those_of_the_fitted_prior(fit, value, warnings):
    moved = fit.copy(deep=True)
    moved["posterior"]["persistence"].values[:] = value
    found = findings.at_bounds(Fitted(moved))
    assert [s.startswith("persistence is at its upper bound of 1 ") for s in found] == [
        True
    ] * warnings


def test_the_advice_follows_the_verdict(fit):
    diagnosis = rf.diagnose(fit)
    assert "--chains 2" in findings.next_step(Fitted(fit), diagnosis)
    converged = dataclasses.replace(diagnosis, problems=[])
    assert "rainfield validate" in findings.next_step(Fitted(fit), converged)


@pytest.mark.parametrize(
    ("lag", "words"), [(3, "trail the radar by 15 "), (-2, "lead the radar by 10 "), (0, "")]
)
def test_a_wrong_clock_is_noticed(lag, words):
    rain = np.random.default_rng(0).exponential(size=(40, 2, 2))
    storm = rf.Storm.from_arrays(
        rain,
        time=pd.date_range("2020-01-01", periods=40, freq="5min"),
        y=[0, 1],
        x=[0, 1],
        gauge=4 * np.roll(rain[:, 0], lag, axis=0),
        station_x=[0, 1],
        station_y=[0, 0],
    )
    total, *clock = findings.radar_against_gauges(storm)
    assert "25 %" in total
    assert [words in sentence for sentence in clock] == [True] * bool(lag)


@pytest.mark.parametrize(
    ("east", "north", "words"),
    [
        (30, 40, "north-east at 50.0 km/h"),
        (-20, -1, "west at 20.0"),
        (0, -9, "south at 9.0"),
        (0, 0, "no clear"),
    ],
)
def test_motion_in_words(east, north, words):
    noise = np.linspace(-0.1, 0.1, 9)
    motion = xr.Dataset(
        {"eastward": ("sample", east + noise), "northward": ("sample", north + noise)}
    )
    assert words in findings.drift(motion)
