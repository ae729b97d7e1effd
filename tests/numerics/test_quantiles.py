import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rainfield.numerics.normal import log_between
from rainfield.numerics.quantiles import level_of, log_mass, quantile

LEVELS = st.floats(0.001, 0.999)
WIDTHS = st.floats(0.01, 5) | st.just(np.inf)


@given(st.floats(-20, 20), WIDTHS, LEVELS, st.booleans())
def test_quantiles_are_scipys(start, width, level, mirrored):
    lower, upper = (-start - width, -start) if mirrored else (start, start + width)
    value, density = quantile(lower, upper, level)
    normal = stats.truncnorm(lower, upper)
    assert value == pytest.approx(normal.ppf(level), abs=1e-7)
    assert density == pytest.approx(normal.logpdf(value), abs=1e-7)


@given(st.floats(-300, 300), WIDTHS, LEVELS)
def test_far_into_the_tails_levels_invert_quantiles_whose_density_is_the_true_one(a, width, level):
    value, density = quantile(a, a + width, level)
    assert a <= value <= a + width
    assert level_of(a, a + width, value) == pytest.approx(level, abs=1e-7)
    slope = (
        quantile(a, a + width, level + 1e-6)[0] - quantile(a, a + width, level - 1e-6)[0]
    ) / 2e-6
    assert density == pytest.approx(-np.log(slope), abs=1e-3)
    assert log_mass(a, a + width) == pytest.approx(log_between(a, a + width), abs=1e-4)
