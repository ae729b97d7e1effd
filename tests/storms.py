"""Small storms for tests."""

import numpy as np
import pandas as pd

from rainfield import Storm


def make_storm(radar, gauge=None, cells=(), north_first=True):
    """A storm of 1 km cells and 10-minute scans, with a gauge in each (row, column) of `cells`."""
    scans, rows, columns = np.shape(radar)
    y, x = 1000.0 * np.arange(rows)[:: -1 if north_first else 1], 1000.0 * np.arange(columns)
    row, column = np.reshape(cells, (-1, 2)).astype(int).T
    time = pd.date_range("2020-06-01", periods=scans, freq="10min")
    return Storm.from_arrays(
        radar, time=time, y=y, x=x, gauge=gauge, station_x=x[column], station_y=y[row]
    )


def shower(scans, rows, columns, start, speed, width=1.5, peak=12.0):
    """A round shower that moves `speed` (rows, columns) a scan, with dry weather around it."""
    t, row, column = np.ogrid[:scans, :rows, :columns]
    squared = (row - start[0] - speed[0] * t) ** 2 + (column - start[1] - speed[1] * t) ** 2
    rain = peak * np.exp(-squared / (2 * width**2))
    return np.where(rain > 0.1, rain, 0.0)
