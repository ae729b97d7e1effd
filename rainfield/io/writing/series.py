"""Series over catchments and at points, as one tidy table."""

import numpy as np
import pandas as pd
import xarray as xr

KINDS = ("catchment", "point")
"""A series' variables are named as the grid's, after one of these and an underscore."""
BOUNDS = "time_bounds"


def has_series(result: xr.Dataset) -> bool:
    """Whether a merged field or a nowcast has series that `series_table` can list."""
    return any(f"{kind}_exceedance_probability" in result for kind in KINDS)


def series_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each place and time, and a column for each statistic and each member."""
    kinds = [kind for kind in KINDS if f"{kind}_exceedance_probability" in result]
    return pd.concat([_rows(result, kind) for kind in kinds], ignore_index=True)


def _rows(result: xr.Dataset, kind: str) -> pd.DataFrame:
    rain = "rain_depth" if BOUNDS in result.variables else "rain_rate"
    mean = result[f"{kind}_{rain}_mean"]
    place = [dim for dim in mean.dims if dim != "time"]
    names = result[place[0]].values if place else np.array([kind])

    def flat(series: xr.DataArray) -> np.ndarray:
        return series.transpose(*place, "time").values.ravel()

    def stamps(time: np.ndarray) -> np.ndarray:
        return np.tile(np.datetime_as_string(time, "s", "UTC"), names.size)

    columns = {"kind": kind, "name": np.repeat(names, result.sizes["time"])}
    if BOUNDS in result.variables:
        columns["start"] = stamps(result[BOUNDS].values[:, 0])
    columns |= {"time": stamps(result["time"].values), "units": mean.attrs["units"]}
    columns |= {name: flat(result[f"{kind}_{name}"]) for name in (f"{rain}_mean", f"{rain}_sd")}
    for name, dim, heading in (
        (f"{rain}_quantile", "quantile", f"{rain}_quantile"),
        ("exceedance_probability", "threshold", "exceedance_probability"),
        (rain, "member", f"{rain}_member"),
    ):
        if (variable := result.get(f"{kind}_{name}")) is not None:
            for at, label in enumerate(result[dim].values):
                columns[f"{heading}_{label:.10g}"] = flat(variable.isel({dim: at}))
    # A spreadsheet makes a number of 007 and a date of 3-4, but leaves "point 007" alone.
    columns["label"] = np.repeat([f"{kind} {name}" for name in names], result.sizes["time"])
    return pd.DataFrame(columns)
