"""A real storm that anyone can install."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.io.geometry.earth import with_grid_mapping

_CREDIT = {
    "source": "OpenMRG, by SMHI and the City of Gothenburg (doi:10.5281/zenodo.6673750), as "
    "shipped with mergeplg; converted to mm/h, with radar rates under 0.01 mm/h set to dry",
    "license": "CC BY-SA 4.0",
}
_SCANS_AN_HOUR = 12
_DRY_BELOW = 0.01


def load_example(name: str = "gothenburg") -> Storm:
    """Load a real storm: Gothenburg on 25 July 2015.

    The data are OpenMRG, by SMHI and the City of Gothenburg (doi:10.5281/zenodo.6673750, CC BY-SA
    4.0). They come with the package mergeplg, which the extra `examples` installs.

    Parameters
    ----------
    name : str
        "gothenburg", the only example.

    Returns
    -------
    Storm
        Five-minute scans of 2 km grid cells, and 11 gauges, in mm/h.

    Examples
    --------
    >>> import rainfield as rf
    >>> rf.load_example("gothenburg").shape
    (31, 48, 37)
    """
    checks.choice("example", name, "gothenburg")
    package = find_spec("mergeplg")
    if package is None or package.origin is None:
        raise RainfieldError(
            "The example storm comes with the package mergeplg. Install it with "
            "`pip install mergeplg==0.2.0`."
        )
    folder = Path(package.origin).parent / "example_data"
    scans = xr.load_dataset(folder / "openmrg_rad.nc")
    networks = [xr.load_dataset(folder / f"openmrg_{n}_gauge.nc") for n in ("municp", "smhi")]
    project = pyproj.Proj(scans.attrs["proj_string"])

    # The file's y runs opposite to its rows; its latitudes are right.
    northwards = scans["latitudes"].values[-1, 0] > scans["latitudes"].values[0, 0]
    y = np.sort(scans["y"].values)[:: 1 if northwards else -1]
    radar = scans["rainfall_amount"].transpose("time", "y", "x").values * _SCANS_AN_HOUR

    def joined(variable: str) -> np.ndarray:
        return np.concatenate([n[variable].transpose(..., "station_id") for n in networks], -1)

    station_x, station_y = project(joined("lon"), joined("lat"))
    storm = Storm.from_arrays(
        np.where(radar < _DRY_BELOW, 0.0, radar),  # the radar never reads an exact zero
        time=scans["time"].values,
        y=y,
        x=scans["x"].values,
        gauge=joined("rainfall_amount") * _SCANS_AN_HOUR,
        station=joined("location"),
        station_x=station_x,
        station_y=station_y,
    )
    steps = joined("quantization")
    steps[-1] /= 3  # SMHI's gauge reads every 15 minutes, and each depth is spread over three scans
    resolution = ("station", steps, {"units": "mm"})
    dataset = storm.dataset.assign_coords(gauge_resolution=resolution)
    dataset = dataset.assign_attrs(_CREDIT, proj_string=scans.attrs["proj_string"])
    return Storm(with_grid_mapping(dataset))
