"""The one input type: radar, gauges and covariates on a regular grid and clock."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from rainfield import checks
from rainfield.data.layout import RATE_UNITS, axis_step, nearest_cells, validated
from rainfield.errors import RainfieldError

TRUTH = "true_"
"""Prefix of the variables in which a simulated storm keeps what generated it."""


class GridShape(tuple[int, int, int]):
    """Scans, rows and columns. A field that is given this shape also learns which way they run."""

    spacing: tuple[float, float] | None = None


class Storm:
    """The radar scans and gauge readings of one event, checked once when it is made.

    Parameters
    ----------
    dataset : xarray.Dataset
        It holds `radar(time, y, x)` and optionally `gauge(time, station)` in mm/h. `x`, `y`,
        `station_x` and `station_y` are in metres, and times in UTC. Grid coordinates are cell
        centres, and either axis may run in either direction. NaN is missing and zero is dry. A scan
        left out of the time axis counts as missing. The optional coordinate
        `gauge_resolution(station)` is in mm. Any other variable is a covariate.

    Examples
    --------
    >>> import rainfield as rf
    >>> dataset = rf.load_example().dataset
    >>> rf.Storm(dataset.isel(x=slice(5, 30))).shape
    (31, 48, 25)
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = validated(dataset)

    @classmethod
    def from_arrays(
        cls,
        radar: ArrayLike,
        *,
        time: ArrayLike,
        y: ArrayLike,
        x: ArrayLike,
        gauge: ArrayLike | None = None,
        station_x: ArrayLike | None = None,
        station_y: ArrayLike | None = None,
        station: ArrayLike | None = None,
    ) -> Storm:
        """Make a storm from plain arrays.

        Parameters
        ----------
        radar : array
            Rain rates in mm/h, (time, y, x).
        time : array
            The end of each scan's interval, in UTC.
        y, x : array
            Northings and eastings of the grid cells' centres, in metres.
        gauge : array, optional
            Rain rates in mm/h, (time, station).
        station_x, station_y : array, optional
            The gauges' positions, in metres.
        station : array, optional
            The gauges' names.

        Returns
        -------
        Storm
            The checked storm.

        Examples
        --------
        >>> import rainfield as rf
        >>> radar, time = [[[0, 1], [2, 3]]], ["2020-06-01T12:00"]
        >>> rf.Storm.from_arrays(radar, time=time, y=[0, 500], x=[0, 500]).spacing
        (500.0, 500.0)
        """
        variables: dict[str, Any] = {"radar": (("time", "y", "x"), filled(radar))}
        coords: dict[str, Any] = {"time": utc(time), "y": np.asarray(y), "x": np.asarray(x)}
        if gauge is not None:
            variables["gauge"] = (("time", "station"), filled(gauge))
            given = {"station_x": station_x, "station_y": station_y, "station": station}
            coords |= {k: ("station", np.asarray(v)) for k, v in given.items() if v is not None}
        try:
            dataset = xr.Dataset(variables, coords)
        except ValueError as error:
            raise RainfieldError(
                f"The arrays do not fit together ({error}). Give radar as (time, y, x) and gauge "
                "as (time, station), with one coordinate value for each index."
            ) from error
        return cls(dataset)

    @property
    def dataset(self) -> xr.Dataset:
        """Everything, in the layout of a storm file. Its readings are read-only."""
        return self._dataset.copy(deep=False)

    @property
    def radar(self) -> xr.DataArray:
        """Radar rain rates in mm/h, (time, y, x)."""
        return self._dataset["radar"]

    @property
    def gauge(self) -> xr.DataArray:
        """Gauge rain rates in mm/h, (time, station). Without gauges it has no stations."""
        if "gauge" in self._dataset:
            return self._dataset["gauge"]
        nowhere = ("station", np.empty(0))
        coords = {"time": self.time, "station": np.empty(0, str)}
        return xr.DataArray(
            np.empty((self.shape[0], 0)),
            {**coords, "station_x": nowhere, "station_y": nowhere},
            ("time", "station"),
            name="gauge",
            attrs={"units": RATE_UNITS},
        )

    @property
    def covariates(self) -> dict[str, xr.DataArray]:
        """The other variables, such as `elevation(y, x)` or `temperature(time, station)`."""
        return {
            str(name): variable
            for name, variable in self._dataset.data_vars.items()
            if name not in ("radar", "gauge") and variable.ndim and not str(name).startswith(TRUTH)
        }

    @property
    def time(self) -> np.ndarray:
        """The scans' times, in UTC."""
        return self._dataset["time"].values

    @property
    def y(self) -> np.ndarray:
        """Northings of the rows, in metres."""
        return self._dataset["y"].values

    @property
    def x(self) -> np.ndarray:
        """Eastings of the columns, in metres."""
        return self._dataset["x"].values

    @property
    def shape(self) -> tuple[int, int, int]:
        """Scans, rows and columns."""
        shape = GridShape(self.radar.shape)
        shape.spacing = self.spacing
        return shape

    @property
    def spacing(self) -> tuple[float, float]:
        """Metres from one row, and from one column, to the next: negative if the axis descends."""
        return axis_step(self.y), axis_step(self.x)

    @property
    def interval(self) -> pd.Timedelta:
        """The time between scans."""
        if "interval_seconds" not in self._dataset.attrs:
            raise RainfieldError(
                "A storm of one scan does not show the time between scans. Give two scans or "
                "more, or set the dataset's attribute interval_seconds."
            )
        return pd.Timedelta(seconds=float(self._dataset.attrs["interval_seconds"]))

    @property
    def gauge_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each gauge."""
        return self.cells(self.gauge["station_x"].values, self.gauge["station_y"].values)

    def cells(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Find the grid cells that contain given places.

        Parameters
        ----------
        x, y : float or array
            The places, in the storm's metres.

        Returns
        -------
        rows, columns : numpy.ndarray
            The indices of those cells.

        Examples
        --------
        >>> import rainfield as rf
        >>> storm = rf.load_example()
        >>> [int(index[0]) for index in storm.cells([storm.x[3]], [storm.y[7]])]
        [7, 3]
        """
        rows, columns = nearest_cells(self.y, y), nearest_cells(self.x, x)
        if (rows < 0).any() or (columns < 0).any():
            raise RainfieldError(
                f"A place lies outside the grid (x {self.x.min():g} to {self.x.max():g} m, y "
                f"{self.y.min():g} to {self.y.max():g} m). Give places in the storm's coordinates."
            )
        return rows, columns

    def select(self, *, until: Any = None, last: int | None = None) -> Storm:
        """Keep some of the scans.

        Parameters
        ----------
        until : str or datetime, optional
            The last time to keep, in UTC unless it states a zone.
        last : int, optional
            Keep only so many scans, those that end at `until`.

        Returns
        -------
        Storm
            The shorter storm.

        Examples
        --------
        >>> import rainfield as rf
        >>> rf.load_example().select(until="2015-07-25T13:00").shape
        (7, 48, 37)
        """
        return Storm(self._dataset.isel(time=self._kept(until, last)))

    def _kept(self, until: Any, last: int | None) -> slice:
        stop = self.shape[0]
        if until is not None:
            stop = int(np.searchsorted(self.time, utc([until])[0], side="right"))
        if stop == 0:
            raise RainfieldError(
                f"No scan is as early as {until}: the first is at {pd.Timestamp(self.time[0])}. "
                "Choose a later time."
            )
        start = 0 if last is None else max(0, stop - checks.whole("last", last, 1))
        return slice(start, stop)

    def with_readings(
        self, *, radar: ArrayLike | None = None, gauge: ArrayLike | None = None
    ) -> Storm:
        """Replace the readings, and keep the grid, the gauges and the covariates.

        Parameters
        ----------
        radar, gauge : array, optional
            Rain rates in mm/h, of the same shapes as the storm's own.

        Returns
        -------
        Storm
            A new storm.

        Examples
        --------
        >>> import rainfield as rf
        >>> storm = rf.load_example()
        >>> doubled = storm.with_readings(radar=2 * storm.radar)
        """
        dataset = self.dataset
        for name, values in (("radar", radar), ("gauge", gauge)):
            if values is not None and name in dataset:
                dataset[name] = dataset[name].copy(data=filled(values))
        return Storm(dataset)

    def __repr__(self) -> str:
        scans, rows, columns = self.shape
        first, last = (f"{pd.Timestamp(t):%Y-%m-%d %H:%M}" for t in self.time[[0, -1]])
        return (
            f"Storm({scans} scans, {first} to {last} UTC, {rows} x {columns} cells of "
            f"{abs(self.spacing[1]):g} m, {self.gauge.shape[1]} gauges)"
        )


def has_radar(storm: Storm) -> bool:
    """Whether any radar value is there. A storm of gauges alone has none."""
    return any(np.isfinite(scan.values).any() for scan in storm.radar)


def require_radar(storm: Storm) -> None:
    """Refuse a storm of gauges alone, on behalf of a model of the radar."""
    if not has_radar(storm):
        raise RainfieldError(
            "Every radar reading is missing, and this model needs some. Choose other scans; or for "
            "gauges alone, use --model rounded-gauge or kriged-kalman."
        )


def utc(times: Any) -> np.ndarray:
    """Times as datetime64 in UTC. Text is ISO 8601, and a time without a zone is in UTC already."""
    try:
        if np.asarray(times).dtype.kind in "iuf":
            raise ValueError("numbers are not times")
        index = pd.DatetimeIndex(pd.to_datetime(times, utc=True, format="ISO8601"))
        if index.hasnans:
            raise ValueError("a time is missing")
    except (ValueError, TypeError) as error:
        raise RainfieldError(
            f"Cannot read {np.ravel(times)[:3].tolist()} as times. Write them as 2018-08-12T11:50."
        ) from error
    return index.tz_localize(None).as_unit("ns").to_numpy()


def filled(values: ArrayLike) -> np.ndarray:
    """Floats, with whatever a masked array hides as missing."""
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
