"""Small storms for the tests of the models that regress gauges on the radar."""

import numpy as np
import pandas as pd

from rainfield import Storm


def gauge_storm(scans=6, gauges=5, seed=0):
    """Dry, rounded and heavy readings 10 minutes apart, on a grid of 4 x 5 cells of 5 km.

    The last two gauges share a place. One reading and the radar above another are missing.
    """
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 15000, (2, gauges)).round()
    x[-1], y[-1] = x[-2], y[-2]
    depth = np.exp(rng.normal(-1.6, 1.0, (scans, 1)) + rng.normal(0, 1, (scans, gauges)))
    depth = np.where(depth < 1.05, depth.round(1), depth)
    depth[1, 0] = np.nan
    radar = np.maximum(rng.normal(1, 2, (scans, 4, 5)), 0)
    radar[2, 3 - round(y[1] / 5000), round(x[1] / 5000)] = np.nan
    return Storm.from_arrays(
        radar,
        time=pd.date_range("2020-06-01", periods=scans, freq="10min"),
        y=5000 * np.arange(4)[::-1],
        x=5000 * np.arange(5),
        gauge=6 * depth,
        station=[f"g{number}" for number in range(gauges)],
        station_x=x,
        station_y=y,
    )


def exponential(first, second, decay):
    """The correlation between two sets of rows of coordinates."""
    return np.exp(-decay * np.linalg.norm(first[:, None] - second, axis=-1))
