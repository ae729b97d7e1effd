import numpy as np
import pytest
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.io.preparation import from_pysteps
from rainfield.io.pysteps import to_pysteps
from tests.raw_files import X, Y, radar, read


@pytest.fixture(scope="module")
def storm():
    dataset = radar()
    dataset["rain"][1, 2, 3] = np.nan
    return read(dataset)


def test_the_pair_has_outer_corners_and_north_first(storm):
    values, metadata = to_pysteps(storm)
    np.testing.assert_array_equal(values, storm.radar[:, ::-1])
    corners = [metadata[key] for key in ("x1", "x2", "y1", "y2")]
    assert corners == [X[0] - 500, X[-1] + 500, Y[0] - 500, Y[-1] + 500]
    assert (metadata["accutime"], metadata["xpixelsize"], metadata["yorigin"]) == (5, 1000, "upper")


@pytest.mark.parametrize(
    ("forward", "changes"),
    [
        (lambda r: r, {}),
        (lambda r: r / 12, {"unit": "mm"}),
        (lambda r: r[:, ::-1], {"yorigin": "lower"}),
        (np.sqrt, {"transform": "sqrt"}),
        (lambda r: 10 * np.log10(r), {"transform": "dB", "threshold": -13, "zerovalue": -15}),
        (np.log, {"transform": "BoxCox", "BoxCox_lambda": 0, "threshold": -3, "zerovalue": -4}),
        (
            lambda r: 10 * np.log10(300 * r**1.5),
            {
                "unit": "dBZ",
                "transform": "dB",
                "zr_a": 300,
                "zr_b": 1.5,
                "threshold": 6,
                "zerovalue": 1,
            },
        ),
    ],
)
def test_every_unit_and_transform_comes_back(storm, forward, changes):
    values, metadata = to_pysteps(storm)
    metadata |= changes
    with np.errstate(divide="ignore"):
        values = np.nan_to_num(forward(values), nan=np.nan, neginf=metadata["zerovalue"])
    back = from_pysteps(values, metadata, quiet=True)
    xr.testing.assert_allclose(back.radar.sortby("y"), storm.radar)
    assert back.dataset.proj_string == storm.dataset.proj_string


def test_a_nowcast_has_its_members_first(storm):
    nowcast = storm.radar.expand_dims(member=3).transpose("time", ...).to_dataset(name="rain_rate")
    assert to_pysteps(nowcast)[0].shape == (3, 4, 6, 8)


def test_metadata_without_times_are_refused(storm):
    values, metadata = to_pysteps(storm)
    with pytest.raises(RainfieldError, match="lack timestamps"):
        from_pysteps(values, metadata | {"timestamps": None})
