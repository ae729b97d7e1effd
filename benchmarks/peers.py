"""pysteps and mergeplg, run as the skill benchmark's protocols say."""

import contextlib
import io
import warnings

import numpy as np
import xarray as xr

import rainfield as rf

WET, DRY_DB = 0.1, -15.0


def steps(past: rf.Storm, leads: int, members: int, seed: int) -> np.ndarray:
    """A STEPS nowcast (member, time, y, x) in mm/h; NaN where rain comes from outside the grid."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from pysteps import motion, nowcasts

        rate = past.radar.values[-3:].astype(float)
        decibels = np.where(rate >= WET, 10 * np.log10(np.maximum(rate, WET)), DRY_DB)
        forecast = nowcasts.get_method("steps")(
            decibels,
            motion.get_method("LK")(decibels),
            leads,
            n_ens_members=members,
            n_cascade_levels=6,
            precip_thr=10 * np.log10(WET),
            kmperpixel=abs(past.spacing[1]) / 1000,
            timestep=past.interval.total_seconds() / 60,
            mask_method="incremental",
            seed=seed,
        )
    return np.where(forecast < 10 * np.log10(WET), 0, 10 ** (forecast / 10))


def mergeplg(storm: rf.Storm, lag: int = 0) -> dict[str, np.ndarray]:
    """Each method's rain (time, station) at each gauge, with that gauge left out.

    With a `lag`, the gauges are set against the radar so many scans before, or the nearest scan
    that there is. The methods work cell by cell, so they are given the gauges' cells alone.
    """
    from mergeplg import merge

    methods = {
        "IDW": merge.MergeDifferenceIDW,
        "kriging": merge.MergeDifferenceOrdinaryKriging,
        "KED": merge.MergeKrigingExternalDrift,
    }
    (scans, stations), (rows, columns) = storm.gauge.shape, storm.gauge_cells
    earlier = np.clip(np.arange(scans) - lag, 0, scans - 1)
    cells = ("y", "x")
    radar = xr.DataArray(
        storm.radar.values[earlier][:, None, rows, columns].astype(float),
        {"time": storm.time, "y": [0], "x": range(stations)},
    ).assign_coords(x_grid=(cells, [storm.x[columns]]), y_grid=(cells, [storm.y[rows]]))
    gauges = xr.DataArray(
        storm.gauge.values.astype(float), {"time": storm.time, "id": range(stations)}
    ).assign_coords({a: ("id", storm.gauge[f"station_{a}"].values) for a in "xy"})
    # It wants these to be there, and measures distances in x and y.
    radar = radar.assign_coords(lon=radar["x_grid"], lat=radar["y_grid"])
    gauges = gauges.assign_coords(lon=gauges["x"], lat=gauges["y"])

    predicted = {name: np.empty((scans, stations)) for name in methods}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, method in methods.items():
            for out in range(stations):
                others = gauges.drop_isel(id=out)
                merger = method(radar, ds_gauges=others)
                for scan in range(scans):
                    merged = merger(radar[scan], da_gauges=others[scan])
                    predicted[name][scan, out] = merged["rainfall"][0, out]
    return predicted
