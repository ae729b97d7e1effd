import numpy as np
import pytest

from rainfield.errors import RainfieldError
from rainfield.io.units import parse_units
from tests.raw_files import doubts, radar, read


@pytest.mark.parametrize(
    ("units", "value"),
    [
        ("mm/h", 12),
        ("mm h-1", 12),
        ("MM/HR", 12),
        ("mm h⁻¹", 12),
        ("mm", 1),
        ("kg m-2", 1),
        ("kg m**-2", 1),
        ("m", 1e-3),
        ("0.01 mm", 100),
        ("1/10 mm", 10),
        ("sum 5min", 1),
        ("mm/15min", 3),
        ("mm/s", 1 / 300),
        ("kg m-2 s-1", 1 / 300),
        ("m s-1", 1 / 300e3),
        ("mm/day", 288),
        ("in/h", 12 / 25.4),
        ("dBZ", 10 * np.log10(200 * 12**1.6)),
    ],
)
def test_twelve_millimetres_an_hour_in_every_spelling(units, value):
    np.testing.assert_allclose(read(radar(value, units)).radar, 12, rtol=1e-6)


@pytest.mark.parametrize("text", ["", "1", "K", "min", "dB", "mm6 m-3", "mm/0min"])
def test_other_units_are_not_rain(text):
    assert parse_units(text) is None


def test_the_chosen_law_is_used_and_recorded():
    storm = read(radar(10 * np.log10(300 * 5**1.4), "dBZ"), zr=(300, 1.4))
    np.testing.assert_allclose(storm.radar, 5, rtol=1e-6)
    assert (storm.radar.zr_a, storm.radar.zr_b) == (300, 1.4)


def test_weak_echoes_are_dry_and_codes_missing_in_dbz():
    storm = read(radar([-32, -9, -1, 0, np.nan, -999, -np.inf, 23.0103], "dBZ"))
    np.testing.assert_allclose(storm.radar[0, 0], [0, 0, 0, 0, np.nan, np.nan, 0, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("value", "units"), [(1, None), (1, "K"), (2, "mm/s"), (1e-4, "mm/h"), (-20, "mm/h")]
)
def test_missing_or_implausible_units_name_the_flag(value, units):
    with pytest.raises(RainfieldError, match="--units"):
        read(radar(value, units))


def test_the_flag_overrides_the_file():
    assert read(radar(2, "mm/s"), units="mm").radar.max() == 24


def test_undeclared_codes_are_missing_and_reported():
    storm, said = doubts(radar([0, -999, 9999, -1, 1e30, 255, 1, -1e-7]), missing=255)
    np.testing.assert_array_equal(storm.radar[0, 0], [0, *[np.nan] * 5, 1, 0])
    assert "96 values" in said


def test_a_depth_that_only_looks_like_a_code_is_rain():
    assert read(radar(999, "0.01 mm")).radar.max() == pytest.approx(119.88)


def test_thresholds():
    storm = read(radar([0, 0.005, 0.01, 1, 100, 101, 1, 1]), dry_below=0.01, max_rate=100)
    np.testing.assert_allclose(storm.radar[0, 0, :6], [0, 0, 0.01, 1, 100, np.nan], rtol=1e-6)
