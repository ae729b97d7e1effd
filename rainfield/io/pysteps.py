"""The (array, metadata) pairs of pysteps 1, in and out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rainfield.data.layout import axis_step
from rainfield.data.storm import Storm, filled, utc
from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.codes import DRY
from rainfield.io.units import MARSHALL_PALMER

_NEEDED = ("x1", "x2", "y1", "y2", "yorigin", "timestamps")
_TRANSFORMS = ("dB", "sqrt", "log", "BoxCox")


def plain_dataset(values: ArrayLike, time: Any, y: ArrayLike, x: ArrayLike) -> xr.Dataset:
    """An array (time, y, x), or one scan (y, x), with its coordinates."""
    try:
        array = filled(values)
        times = utc(time if np.ndim(time) else [time])
        coords = {"time": times, "y": np.asarray(y, float), "x": np.asarray(x, float)}
        scans = array[None] if array.ndim == 2 else array
        return xr.Dataset({"radar": (("time", "y", "x"), scans)}, coords)
    except RainfieldError:
        raise
    except (ValueError, TypeError) as error:
        raise RainfieldError(
            f"The radar array does not fit its coordinates ({error}). Give numbers as (time, y, "
            "x), with one coordinate value for each index."
        ) from error


def pysteps_dataset(values: ArrayLike, metadata: Mapping[str, Any]) -> xr.Dataset:
    """A pysteps pair as a CF dataset, with any transform undone."""
    if lacking := [key for key in _NEEDED if metadata.get(key) is None]:
        raise RainfieldError(f"The pysteps metadata lack {some(lacking)}. Add them.")
    if metadata["yorigin"] not in ("upper", "lower"):
        raise unknown("yorigin", str(metadata["yorigin"]), ("upper", "lower"))
    rows, columns = (0, 0, *np.shape(values))[-2:]
    y, x = (
        np.sort(np.linspace(metadata[f"{a}1"], metadata[f"{a}2"], 2 * size + 1)[1::2])
        for a, size in (("y", rows), ("x", columns))
    )
    y = y[::-1] if metadata["yorigin"] == "upper" else y
    dataset = plain_dataset(values, metadata["timestamps"], y, x)
    attrs = {key: metadata.get(key) for key in ("accutime", "zr_a", "zr_b")}
    attrs["units"] = metadata.get("unit")
    radar = dataset["radar"].copy(data=_untransformed(dataset["radar"].values, metadata))
    dataset["radar"] = radar.assign_attrs({k: v for k, v in attrs.items() if v is not None})
    dataset["x"].attrs["units"] = metadata.get("cartesian_unit", "")
    credit = {key: metadata.get(key) or "" for key in ("institution", "license", "projection")}
    return dataset.assign_attrs(credit)


def _untransformed(values: np.ndarray, metadata: Mapping[str, Any]) -> np.ndarray:
    transform = metadata.get("transform")
    threshold = metadata.get("threshold")
    if transform is not None and transform not in _TRANSFORMS:
        raise unknown("pysteps transform", str(transform), _TRANSFORMS)
    zero = metadata.get("zerovalue", np.nan)
    # Importers set both to the least values present, which on a wet day are rain like any other.
    marks_dry = transform is not None or metadata.get("unit") == "dBZ"
    dry = (values == zero) | (values < (DRY if threshold is None else threshold - 1e-6))
    power = metadata.get("BoxCox_lambda", 0.0) if transform == "BoxCox" else 0.0
    if transform == "dB" and metadata.get("unit") != "dBZ":
        values = 10 ** (values / 10)
    elif transform == "sqrt":
        values = values**2
    elif transform in ("log", "BoxCox"):
        values = np.maximum(power * values + 1, 0) ** (1 / power) if power else np.exp(values)
    return np.where(dry & marks_dry, DRY, values)


def to_pysteps(rain: Storm | xr.Dataset) -> tuple[np.ndarray, dict[str, Any]]:
    """Convert a storm's radar, or a nowcast's `rain_rate`, for pysteps.

    Parameters
    ----------
    rain : Storm or xarray.Dataset
        A storm or a nowcast.

    Returns
    -------
    precip : numpy.ndarray
        Rates in mm/h, (time, y, x) or (member, time, y, x), with the north-west corner first.
    metadata : dict
        pysteps's metadata.

    Examples
    --------
    >>> import rainfield as rf
    >>> precip, metadata = rf.to_pysteps(rf.load_example())
    >>> precip.shape, metadata["unit"]
    ((31, 48, 37), 'mm/h')
    """
    dataset = rain.dataset if isinstance(rain, Storm) else rain
    name = next((k for k in ("rain_rate", "radar") if k in getattr(dataset, "data_vars", ())), None)
    if name is None:
        raise RainfieldError("to_pysteps takes a Storm, or a dataset with 'rain_rate' or 'radar'.")
    field = dataset[name].sortby("x").sortby("y", ascending=False).transpose(..., "time", "y", "x")
    values = field.values.astype(float)
    times = pd.DatetimeIndex(field["time"].values)
    seconds = dataset.attrs.get("interval_seconds")
    seconds = (times[1] - times[0]).total_seconds() if times.size > 1 else seconds
    wet = values[values > 0]
    metadata = {
        "projection": dataset.attrs.get("proj_string"),
        "cartesian_unit": "m",
        "yorigin": "upper",
        "institution": dataset.attrs.get("source", ""),
        "license": dataset.attrs.get("license", ""),
        "unit": "mm/h",
        "transform": None,
        "accutime": None if seconds is None else seconds / 60,
        "threshold": float(wet.min()) if wet.size else 0.1,
        "zerovalue": 0.0,
        "zr_a": field.attrs.get("zr_a", MARSHALL_PALMER[0]),
        "zr_b": field.attrs.get("zr_b", MARSHALL_PALMER[1]),
        "timestamps": times.to_pydatetime(),
    }
    for axis in ("x", "y"):
        centres = field[axis].values
        size = abs(axis_step(centres))
        metadata[f"{axis}pixelsize"] = size
        metadata[f"{axis}1"] = float(centres.min()) - size / 2
        metadata[f"{axis}2"] = float(centres.max()) + size / 2
    return values, metadata
