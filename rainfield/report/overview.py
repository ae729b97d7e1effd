"""One picture of it all: readings, merged field, event total and nowcast."""

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from rainfield.data.storm import Storm
from rainfield.io.geometry.map_lines import COAST_CREDIT, Outlines
from rainfield.report import canvas, facts, style
from rainfield.report.geography import Geography, scale_bar
from rainfield.report.maps import gauge_series, wettest_gauges

_WIDTH_INCHES = 13.0
_SERIES_INCHES = 2.7
_THRESHOLD = 1.0


@style.styled
def plot_overview(
    merged: xr.Dataset,
    forecast: xr.Dataset,
    storm: Storm,
    *,
    time: Any = None,
    outlines: Outlines | None = None,
) -> Figure:
    """Draw the readings, the merged field, its total and the nowcast in one picture.

    The total is over all merged scans, with the gauges' own as circles. The time series is at the
    wettest gauge, or without gauges the mean of the grid. The data's credit stands at the foot.

    Parameters
    ----------
    merged, forecast : xarray.Dataset
        Results of `rainfield.merge` and `rainfield.nowcast`.
    storm : Storm
        The storm that was fitted.
    time : str or datetime, optional
        A scan's time; by default the wettest.
    outlines : path or GeoJSON, or a list of those, optional
        Lines or polygons to draw on the maps, from GeoJSON, a GeoPackage or a shapefile.

    Returns
    -------
    matplotlib.figure.Figure
        Five maps above a time series, with rates in mm/h and the total in mm.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.spectral(storm), random_seed=1)
    >>> rf.report.plot_overview(rf.merge(fit), rf.nowcast(fit), storm).savefig("overview.png")
    """
    facts.require_result(merged, "rain_rate_mean", "merge", storm)
    facts.require_result(forecast, "rain_rate", "nowcast", storm)
    tall = np.clip(np.ptp(storm.y) / np.ptp(storm.x), 0.5, 1.6) * _WIDTH_INCHES / 5.6 + 1.15
    figure = style.Plot((_WIDTH_INCHES, tall + _SERIES_INCHES), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(tall, _SERIES_INCHES))
    above = figure.add_subfigure(rows[0])
    below = figure.add_subfigure(rows[1])

    time = facts.scan_to_show(storm.radar.sel(time=merged["time"]), time)
    scan = merged.sel(time=time)
    last = forecast["rain_rate"].isel(time=-1)
    chance = f"Probability of over {_THRESHOLD:g} mm/h"
    total, caught = (
        facts.whole_depth(rates, storm)
        for rates in (merged["rain_rate_mean"], storm.gauge.sel(time=merged["time"]))
    )
    depths = replace(canvas.total_scale(storm), label="Posterior mean (mm)")
    maps = (
        ("Radar and gauges" if storm.gauge.size else "Radar", storm.radar.sel(time=time)),
        ("Merged rain", scan["rain_rate_mean"]),
        ("Its uncertainty", scan["rain_rate_sd"]),
        ("Event total", total),
        (f"Nowcast, +{float(last['lead']):g} min", facts.chance_above(last, _THRESHOLD)),
    )
    keys = (
        replace(canvas.RAIN, label=f"Readings at {facts.clock(time)} (mm/h)"),
        replace(canvas.RAIN, label="Posterior mean (mm/h)"),
        canvas.SPREAD,
        depths,
        replace(canvas.CHANCE, label=f"{chance} (%)"),
    )
    axes = above.subplots(1, len(maps), sharey=True)
    geography = Geography(storm.dataset, outlines)
    for panel, (title, field), scale in zip(axes, maps, keys, strict=True):
        image = canvas.paint(panel, field, title, geography, scale)
        canvas.colour_bar(panel, image, scale, inches_below=0.3)
        panel.set(xlabel="", ylabel="", anchor="N")
        panel.title.set_fontsize(11)
    canvas.mark_gauges(axes[0], storm.gauge.sel(time=time))
    canvas.mark_gauges(axes[3], caught, depths)
    if not geography.grid.on_earth:
        scale_bar(axes[0])

    _draw_series(below.add_subplot(), merged, forecast["rain_rate"], storm)
    credits = facts.credit(storm), COAST_CREDIT if geography.coasts else ""
    below.supxlabel(
        textwrap.fill(" ".join(filter(None, credits)), 220),
        fontsize=7,
        color=style.GREY,
    )
    return figure


def _draw_series(axes: Axes, merged: xr.Dataset, members: xr.DataArray, storm: Storm) -> None:
    past = merged["time"].values
    future = members["time"].values
    if storm.gauge.size:
        station = wettest_gauges(storm)[0]
        gauge_series(axes, merged, storm, station)
        ahead = facts.at_gauges(members, storm).sel(station=station)
        title = f"At the wettest gauge, {style.short(station, 60)}"
    else:
        # Quantiles of single cells do not give an interval for their mean.
        axes.plot(past, facts.area_mean(merged["rain_rate_mean"]), c=style.BLUE, label="Merged")
        axes.plot(storm.time, facts.area_mean(storm.radar), "--", c=style.RED, label="Radar")
        ahead = facts.area_mean(members)
        title = "Mean of the whole grid"
    style.band(axes, future, ahead.transpose("member", "time").values, "Nowcast", style.PURPLE)
    axes.axvline(date2num(members["forecast_reference_time"].values), c=style.GREY, ls=":", lw=1)
    style.time_axis(axes, np.concatenate([past, future]), ticks=7)
    top = max(axes.get_ylim()[1], 0.5)
    axes.set(ylabel=style.RATE, ylim=(-0.03 * top, 1.1 * top))
    axes.set_xlabel(f"Time (UTC), from {pd.Timestamp(past[0]):%d %B %Y}")
    axes.set_title(title, loc="left", fontsize=11)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, fontsize=9)
