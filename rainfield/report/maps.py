"""Plots of what a fit says about the rain: the merged field, its motion and the nowcast."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.io.geometry.map_lines import Outlines
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.report import canvas, facts, style
from rainfield.report.geography import Geography

_MAP_INCHES = 3.0
_WET = 0.1
_HEAVY = 5.0
_GAUGES_SHOWN = 6
_ARROWS_A_SIDE = 7


@style.styled
def plot_merged(
    merged: xr.Dataset, storm: Storm, *, time: Any = None, outlines: Outlines | None = None
) -> Figure:
    """Map the merged rain's mean, sd and exceedance probabilities beside the radar, and its total.

    Parameters
    ----------
    merged : xarray.Dataset
        A result of `rainfield.merge`, with rates.
    storm : Storm
        The storm that was fitted.
    time : str or datetime, optional
        A scan's time; by default the wettest.
    outlines : path or GeoJSON, or a list of those, optional
        Lines or polygons to draw on the maps, from GeoJSON, a GeoPackage or a shapefile.

    Returns
    -------
    matplotlib.figure.Figure
        Maps of rates in mm/h, probabilities in per cent, and the total in mm.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.report.plot_merged(rf.merge(fit), storm).savefig("merged.png")
    """
    facts.require_result(merged, "rain_rate_mean", "merge", storm)
    time = facts.scan_to_show(storm.radar.sel(time=merged["time"]), time)
    scan = merged.sel(time=time)
    when = facts.clock(time)
    maps = [
        (storm.radar.sel(time=time), f"Radar, {when}", canvas.RAIN),
        (scan["rain_rate_mean"], f"Merged rain, {when}", canvas.RAIN),
        (scan["rain_rate_sd"], "Uncertainty of the merged rain", canvas.SPREAD),
    ]
    for rate in sorted({facts.threshold_near(merged, rate) for rate in (_WET, _HEAVY)}):
        chance = 100 * scan["exceedance_probability"].sel(threshold=rate)
        maps.append((chance, f"Probability of over {rate:g} mm/h", canvas.CHANCE))
    if facts.has_interval(storm):
        total = facts.whole_depth(merged["rain_rate_mean"], storm)
        maps.append((total, "Merged total, all scans", canvas.total_scale(storm)))
    geography = Geography(storm.dataset, outlines)
    figure, axes = style.panels(len(maps), _MAP_INCHES)
    for panel, (field, title, scale) in zip(axes, maps, strict=True):
        canvas.rain_map(panel, field, title, geography, scale)
    canvas.mark_gauges(axes[0], storm.gauge.sel(time=time))
    return figure


@style.styled
def plot_gauges(merged: xr.Dataset, storm: Storm, *, stations: list[str] | None = None) -> Figure:
    """Plot the merged rain in the grid cells of some gauges, with the gauge and radar readings.

    Parameters
    ----------
    merged : xarray.Dataset
        A result of `rainfield.merge`, with rates.
    storm : Storm
        The storm that was fitted.
    stations : list of str, optional
        By default the six wettest gauges.

    Returns
    -------
    matplotlib.figure.Figure
        One time series in mm/h for each gauge. The band spans the outermost quantiles of `merged`.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.report.plot_gauges(rf.merge(fit), storm, stations=["Chalmers"]).savefig("gauge.png")
    """
    facts.require_result(merged, "rain_rate_mean", "merge", storm)
    names = storm.gauge["station"].values.tolist()
    if not names:
        raise RainfieldError("The storm has no gauges, so there are none to show.")
    if stations is None:
        stations = wettest_gauges(storm)[:_GAUGES_SHOWN]
    chosen = [checks.choice("station", str(name), *names) for name in np.ravel(stations)]
    if not chosen:
        raise RainfieldError("Name at least one station, or leave stations out.")
    figure, axes = style.panels(len(chosen), height=2.4)
    for panel, name in zip(axes, chosen, strict=True):
        top = gauge_series(panel, merged, storm, name)
        panel.set(title=style.short(name), ylim=(-0.03 * top, 1.3 * top))
        style.time_axis(panel, merged["time"].values)
        panel.legend(loc="upper center", ncols=3, columnspacing=0.8, borderaxespad=0)
    return figure


def wettest_gauges(storm: Storm) -> list[str]:
    """The stations, from the one that caught the most rain down."""
    totals = storm.gauge.sum("time", min_count=1).to_series()
    return totals.sort_values(ascending=False, kind="stable").index.tolist()


def gauge_series(axes: Axes, merged: xr.Dataset, storm: Storm, station: str) -> float:
    """Draw the estimate and the readings at one gauge, and return a rate that tops them all."""
    time = merged["time"].values
    mean, quantiles, radar = (
        facts.at_gauges(field, storm).sel(station=station, time=time)
        for field in (merged["rain_rate_mean"], merged["rain_rate_quantile"], storm.radar)
    )
    gauge = storm.gauge.sel(station=station, time=time)
    low, high = quantiles.transpose("quantile", "time")[[0, -1]]
    style.interval(axes, time, low, mean, high, "Merged")
    axes.plot(time, radar, "--" if time.size > 1 else "s", c=style.RED, lw=1.1, label="Radar")
    axes.plot(time, gauge, "o", c=style.INK, ms=2.8, label="Gauge")
    axes.set_ylabel(style.RATE)
    return max(style.largest(high, mean, radar, gauge), 0.5)


@style.styled
def plot_motion(fit: xr.DataTree, *, outlines: Outlines | None = None) -> Figure:
    """Plot the storm's velocity: arrows on the wettest scan, and its two components.

    Parameters
    ----------
    fit : xarray.DataTree
        A result of `fit` or `open_fit`.
    outlines : path or GeoJSON, or a list of those, optional
        Lines or polygons to draw on the maps, from GeoJSON, a GeoPackage or a shapefile.

    Returns
    -------
    matplotlib.figure.Figure
        A map, and the eastward and northward speeds in km/h with 90 % intervals.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.report.plot_motion(fit).savefig("motion.png")
    """
    fitted = Fitted(fit)
    motion = motion_of(fitted)
    storm = fitted.storm
    figure, (arrows, *components) = style.panels(3, _MAP_INCHES)
    time = facts.scan_to_show(storm.radar[min(1, storm.shape[0] - 1) :])
    title = f"Motion, {facts.clock(time)}"
    geography = Geography(storm.dataset, outlines)
    canvas.rain_map(arrows, storm.radar.sel(time=time), title, geography)
    then = motion.sel(time=time, method="nearest") if "time" in motion.dims else motion
    _draw_arrows(arrows, then.mean("sample"), storm)

    overall = motion.mean([dim for dim in ("y", "x") if dim in motion.dims])
    for panel, name in zip(components, ("eastward", "northward"), strict=True):
        label = f"{name.capitalize()} speed (km/h)"
        panel.set_title(f"Motion to the {name.removesuffix('ward')}")
        if overall.sizes.get("time", 1) > 1:
            panel.axhline(0, c=style.GREY, lw=0.8)
            times = overall["time"].values
            style.band(panel, times, overall[name].transpose("sample", "time").values)
            style.time_axis(panel, times)
            panel.set_ylabel(label)
        else:
            panel.hist(overall[name].values.ravel(), 20, color=style.BLUE)
            panel.set(xlabel=label, ylabel="Draws")
    return figure


def motion_of(fitted: Fitted) -> xr.Dataset:
    """Draws of the storm's velocity, or an error if the model has none."""
    motion = workflow_of(fitted).motion(fitted)
    if motion is None or not motion["eastward"].size:
        raise RainfieldError(f"This fit of {fitted.name} does not estimate how the rain moves.")
    if motion.sizes.get("time", 1) > 1:
        # No readings show how the rain came to the first scan.
        return motion.isel(time=motion["time"].values > fitted.storm.time[0])
    return motion


def _draw_arrows(axes: Axes, velocity: xr.Dataset, storm: Storm) -> None:
    shares = (np.arange(_ARROWS_A_SIDE) + 0.5) / _ARROWS_A_SIDE
    places = {k: v.min() + shares * np.ptp(v) for k, v in (("y", storm.y), ("x", storm.x))}
    for axis, at in places.items():
        known = axis in velocity.dims
        velocity = (
            velocity.sel({axis: at}, method="nearest")
            if known
            else velocity.expand_dims({axis: at})
        )
    east, north = (velocity[name].transpose("y", "x").values for name in ("eastward", "northward"))
    fastest = style.largest(np.hypot(east, north))
    x, y = places["x"] / 1000, places["y"] / 1000
    length = 0.75 * min(x[1] - x[0], y[1] - y[0])
    look: dict[str, Any] = {"color": style.INK, "edgecolor": "white", "linewidth": 0.5}
    look |= {"zorder": 3, "pivot": "middle", "width": 0.013, "headwidth": 3.5, "headlength": 4}
    scale = max(fastest, 1e-9) / length
    axes.quiver(x, y, east, north, scale_units="xy", scale=scale, headaxislength=3.6, **look)
    axes.set_xlabel(
        ". ".join(filter(None, [axes.get_xlabel(), f"Longest arrow: {fastest:.0f} km/h"]))
    )


@style.styled
def plot_nowcast(
    forecast: xr.Dataset, *, threshold: float = 1.0, outlines: Outlines | None = None
) -> Figure:
    """Map a nowcast's ensemble mean, one member and an exceedance probability, by lead time.

    Parameters
    ----------
    forecast : xarray.Dataset
        A result of `rainfield.nowcast`.
    threshold : float
        The rate in mm/h whose exceedance probability is shown.
    outlines : path or GeoJSON, or a list of those, optional
        Lines or polygons to draw on the maps, from GeoJSON, a GeoPackage or a shapefile.

    Returns
    -------
    matplotlib.figure.Figure
        A row of three maps for each lead time.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.report.plot_nowcast(rf.nowcast(fit), threshold=0.5).savefig("nowcast.png")
    """
    facts.require_result(forecast, "rain_rate", "nowcast")
    threshold = checks.number("threshold", threshold, 0)
    steps = forecast.sizes["time"]
    leads = [forecast["rain_rate"].isel(time=i) for i in sorted({0, (steps - 1) // 2, steps - 1})]
    kinds = (
        ("Ensemble mean", lambda rain: facts.mean_of_known(rain, ["member"]), canvas.RAIN),
        ("One member", lambda rain: rain.isel(member=0), canvas.RAIN),
        (
            f"Over {threshold:g} mm/h",
            lambda rain: facts.chance_above(rain, threshold),
            canvas.CHANCE,
        ),
    )
    figure, axes = style.panels(len(kinds) * len(leads), _MAP_INCHES)
    geography = Geography(forecast, outlines)
    maps = ((kind, rain) for rain in leads for kind in kinds)
    for panel, ((title, field, scale), rain) in zip(axes, maps, strict=True):
        canvas.rain_map(
            panel, field(rain), f"{title}, +{float(rain['lead']):g} min", geography, scale
        )
    return figure
