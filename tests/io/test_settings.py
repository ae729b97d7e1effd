import pytest

from rainfield.errors import RainfieldError
from tests.raw_files import radar, read


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarsen": 0}, "--coarsen"),
        ({"coarsen": 4}, "--coarsen 4 leaves"),
        ({"corsen": 2}, "Did you mean 'coarsen'"),
        ({"box": (1, 2, 3)}, "WEST,SOUTH,EAST,NORTH"),
        ({"box": (3, 2, 1, 4)}, "west less than east"),
        ({"box": (1, 2, 3, 4)}, "read in degrees"),
        ({"box": (-179, -89, -170, -80)}, "read in degrees"),
        ({"zr": (200, 0)}, "--zr"),
        ({"zr": (200, 1.6)}, "not dBZ"),
        ({"units": "furlongs"}, "--units"),
        ({"crs": "the moon"}, "--crs"),
        ({"timezone": "Mars/Olympus"}, "--timezone"),
        ({"encoding": "klingon"}, "--encoding"),
        ({"shift_gauges": 7}, "with its unit"),
        ({"shift_gauges": "1h"}, "Add --gauges"),
        ({"interval": "1min"}, "shorter than the 5min"),
        ({"interval": "1day"}, "fill no interval"),
        ({"start": "2021-01-01"}, "the scans run from 2020-01-13 10:05"),
        ({"until": "noon"}, "Write them as"),
        ({"variable": "snow"}, "Choose from: rain"),
        ({"cell_size": 500}, "polar sweeps"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(RainfieldError, match=message):
        read(radar(), **options)
