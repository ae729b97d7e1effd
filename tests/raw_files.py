"""Small radar grids and gauge tables as their producers would write them."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from rainfield.errors import DataWarning
from rainfield.io.preparation import prepare

UTM = "EPSG:32631"
X, Y = 640_500 + 1000.0 * np.arange(8), 5_660_500 + 1000.0 * np.arange(6)


def lonlat(x, y):
    return pyproj.Proj(UTM)(x, y, inverse=True)


def radar(values=None, units="mm/h", start="2020-01-13 10:05", scans=4, every="5min"):
    """6 x 8 cells of 1 km. By default every value differs, and the first is dry."""
    if values is None:
        values = np.arange(scans * 48).reshape(scans, 6, 8) / 16
    field = np.broadcast_to(values, (scans, 6, 8)).astype(float)
    metres = {"units": "m"}
    time = pd.date_range(start, periods=scans, freq=every)
    return xr.Dataset(
        {"rain": (("time", "y", "x"), field, {"units": units} if units else {})},
        {"time": time, "y": ("y", Y, metres), "x": ("x", X, metres)},
        {"proj_string": UTM},
    )


def gauge(times, depths, station="A", **more):
    """A long table of one gauge in the cell at row 1, column 2."""
    place = {"x": X[2], "y": Y[1]}
    return pd.DataFrame({"time": times, "station": station, "rain_mm": depths, **place, **more})


def read(*inputs, **options):
    """The storm, whatever the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return prepare(*inputs, quiet=True, **options)


def doubts(*inputs, **options):
    """The storm, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        storm = prepare(*inputs, quiet=True, **options)
    return storm, "\n".join(str(w.message) for w in caught if w.category is DataWarning)


def write_odim(path, layers, where, kind="COMP", time="120000", how=(), **inherited):
    """An ODIM file with a dataset for each layer: (values, what, where).

    Each dataset gets the `how`, and the `inherited` attributes in its own `what`.
    """

    def describe(group, **parts):
        for part, attrs in parts.items():
            texts = {k: np.bytes_(v) if isinstance(v, str) else v for k, v in attrs.items()}
            group.require_group(part).attrs.update(texts)

    with h5py.File(path, "w") as file:
        file.attrs["Conventions"] = np.bytes_("ODIM_H5/V2_2")
        top = {"object": kind, "date": "20200113", "time": time, "source": "NOD:test"}
        describe(file, what=top, where=where, how={})
        for number, (values, own, geometry) in enumerate(layers, 1):
            dataset = file.create_group(f"dataset{number}")
            period = {"startdate": "20200113", "starttime": "114500"}
            period |= {"enddate": "20200113", "endtime": time}
            describe(dataset, what=period | inherited, where=geometry, how=dict(how))
            dataset["data1/data"] = values
            describe(dataset["data1"], what=own)
    return path
