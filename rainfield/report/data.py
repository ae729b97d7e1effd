"""Plots of a storm's readings, before any model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield.data.storm import Storm, has_radar
from rainfield.errors import RainfieldError
from rainfield.io.geometry.map_lines import Outlines
from rainfield.report import canvas, facts, style
from rainfield.report.geography import Geography


@style.styled
def plot_storm(storm: Storm, *, outlines: Outlines | None = None) -> Figure:
    """Plot a storm's readings, with the gauges as circles.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.
    outlines : path or GeoJSON, or a list of those, optional
        Lines or polygons to draw on the maps, from GeoJSON, a GeoPackage or a shapefile.

    Returns
    -------
    matplotlib.figure.Figure
        The wettest scan in mm/h, the total in mm, and the mean rate through time.

    Examples
    --------
    >>> import rainfield as rf
    >>> rf.report.plot_storm(rf.load_example()).savefig("storm.png")
    """
    facts.require_storm(storm)
    totals = facts.has_interval(storm)
    figure, axes = style.panels(2 + totals, height=3.0)
    time = facts.scan_to_show(storm.radar)
    geography = Geography(storm.dataset, outlines)
    title = f"Wettest scan, {facts.clock(time)}"
    canvas.rain_map(axes[0], storm.radar.sel(time=time), title, geography)
    canvas.mark_gauges(axes[0], storm.gauge.sel(time=time))
    if totals:
        radar = facts.depth(storm.radar, storm)
        gauge = facts.depth(storm.gauge, storm)
        scale = canvas.total_scale(storm)
        canvas.rain_map(axes[1], radar, "Total of the readings", geography, scale)
        canvas.mark_gauges(axes[1], gauge, scale)

    course = axes[-1]
    lines = [("Radar, whole grid", facts.area_mean(storm.radar), style.GREY, "--")]
    if storm.gauge.size:
        above = facts.at_gauges(storm.radar, storm)
        lines += [
            ("Radar at gauges", facts.mean_of_known(above, ["station"]), style.ORANGE, "-"),
            ("Gauges", facts.mean_of_known(storm.gauge, ["station"]), style.INK, ".-"),
        ]
    for label, rate, colour, line in lines:
        course.plot(storm.time, rate, line if rate.size > 1 else "o", c=colour, ms=3, label=label)
    top = max(style.largest(*(line[1] for line in lines)), 0.1)
    course.set(title="Average rain rate", ylabel=style.RATE, ylim=(-0.02 * top, 1.4 * top))
    style.time_axis(course, storm.time)
    course.legend(loc="upper left")
    return figure


@style.styled
def plot_radar_against_gauges(storm: Storm) -> Figure:
    """Plot each gauge against the radar's grid cell above it.

    Parameters
    ----------
    storm : Storm
        The radar and gauge readings.

    Returns
    -------
    matplotlib.figure.Figure
        Single readings in mm/h, totals in mm, and their cross-correlation by delay in minutes.

    Examples
    --------
    >>> import rainfield as rf
    >>> rf.report.plot_radar_against_gauges(rf.load_example()).savefig("pairs.png")
    """
    facts.require_storm(storm)
    if not has_radar(storm):
        raise RainfieldError("The storm has no radar to compare its gauges with.")
    gauge, radar = facts.pairs(storm)
    if not gauge.count():
        raise RainfieldError(
            "No gauge has a reading under the radar, so there are none to compare."
        )
    totals = facts.has_interval(storm)
    figure, axes = style.panels(2 + totals, height=3.0)

    opacity = float(np.clip(10 / np.sqrt(int(gauge.count())), 0.1, 0.8))
    axes[0].plot(radar.values.ravel(), gauge.values.ravel(), ".", c=style.BLUE, alpha=opacity)
    style.root_scale(axes[0], "xy", style.largest(radar, gauge))
    _against(axes[0], "Single readings", "mm/h")
    if totals:
        depths = facts.depth(radar, storm), facts.depth(gauge, storm)
        axes[1].plot(*depths, "o", c=style.BLUE, mec="white", ms=7, clip_on=False)
        limits = 0, 1.08 * max(style.largest(*depths), 1)
        axes[1].set(xlim=limits, ylim=limits)
        _against(axes[1], "Total at each gauge", "mm")

    correlation = facts.lag_correlation(storm)
    delays = axes[-1]
    delays.set(title="Cross-correlation by delay", ylabel="Correlation of log(1 + rate)")
    delays.set_xlabel("Delay of gauges after radar (min)")
    if correlation.empty:
        style.say(delays, "Too little rain to tell.")
        delays.set(xticks=[], yticks=[])
    else:
        delays.axvline(0, c=style.GREY, ls="--", lw=1)
        delays.plot(correlation, ".-", c=style.BLUE)
        delays.set_ylim(min(0, correlation.min() - 0.05), 1)
    return figure


def _against(axes: Axes, title: str, units: str) -> None:
    style.diagonal(axes)
    axes.set(title=title, xlabel=f"Radar ({units})", ylabel=f"Gauge ({units})")
