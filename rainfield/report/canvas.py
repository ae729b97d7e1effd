"""Drawing one field as a map: north up, with dry white and missing grey."""

from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke

from rainfield.data.storm import Storm
from rainfield.report import facts, style
from rainfield.report.geography import Geography
from rainfield.report.style import INK, RATE

_MISSING = "#b8b8b8"
_MOST_BIAS = 4.0
_TALLEST = 1.35


@dataclass(frozen=True)
class Scale:
    """Classes of a quantity, in colours that darken steadily. Below the first class is white."""

    label: str
    levels: tuple[float, ...]
    palette: str
    open_ended: bool = True

    @property
    def colours(self) -> dict[str, Any]:
        """The arguments that make matplotlib paint with this scale."""
        classes = len(self.levels) - 1
        shades = mpl.colormaps[self.palette](np.linspace(0.12, 1, classes + self.open_ended))
        colours: Colormap = ListedColormap(shades[:classes])
        colours = colours.with_extremes(under="white", over=shades[-1], bad=_MISSING)
        return {"cmap": colours, "norm": BoundaryNorm(self.levels, classes)}


RAIN = Scale(RATE, (0.1, 0.2, 0.5, 1, 2, 5, 10, 20), "YlGnBu")
SPREAD = Scale("Standard deviation (mm/h)", (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10), "YlOrBr")
TOTAL_SPREAD = Scale("Standard deviation (mm)", (0.1, 0.2, 0.5, 1, 2, 5, 10, 20), "YlOrBr")
CHANCE = Scale("Probability (%)", (5, 10, 25, 50, 75, 90, 100), "Purples", open_ended=False)


def depth_scale(*depths: Any) -> Scale:
    """A scale in mm that suits these totals, and that a few cells of clutter do not stretch."""
    top = max(style.largest(np.quantile(np.nan_to_num(d), 0.995)) for d in depths if np.size(d))
    ladder = np.outer(10.0 ** np.arange(-1, 6), [1, 2, 3, 5, 7]).ravel()
    levels = ladder[: np.searchsorted(ladder, max(top, 1)) + 1][-8:]
    return Scale("Total rain (mm)", tuple(np.union1d(levels, 0.1)), "YlGnBu")


def total_scale(storm: Storm) -> Scale:
    """The one scale of all maps of a storm's total, whichever fit they are from.

    It reaches as high as the gauges, and as the radar once that is scaled up to their volume.
    """
    gauge, radar = (float(readings.sum()) for readings in facts.pairs(storm))
    factor = float(np.clip(gauge / radar, 1, _MOST_BIAS)) if radar else 1
    return depth_scale(factor * facts.depth(storm.radar, storm), facts.depth(storm.gauge, storm))


def lone_map(storm: Storm, width: float, below: float, above: float = 0.3) -> tuple[Figure, Axes]:
    """A figure that one map of the storm fills, with fixed margins. Lengths are in inches."""
    tall, wide = np.abs(storm.spacing) * storm.shape[1:]
    left = 0.62
    inner = width - 0.75
    height = inner * float(np.clip(tall / wide, 0.1, _TALLEST))
    figure = style.Plot((width, above + height + below))
    whole = figure.add_subfigure(figure.add_gridspec(1)[0])
    box = np.array([left, below, inner, height]) / np.tile(figure.get_size_inches(), 2)
    return figure, whole.add_axes(tuple(box))


def paint(
    axes: Axes, field: xr.DataArray, title: str, geography: Geography, scale: Scale = RAIN
) -> AxesImage:
    """Draw `field(y, x)` without a colour bar."""
    field = field.transpose("y", "x").sortby(["y", "x"])
    edges: list[float] = []
    for axis in (field["x"].values / 1000, field["y"].values / 1000):
        half = (axis[1] - axis[0]) / 2
        edges += [axis[0] - half, axis[-1] + half]
    west, east, south, north = edges
    image = axes.imshow(
        field.values,
        origin="lower",
        extent=(west, east, south, north),
        interpolation="nearest",
        **scale.colours,
    )
    axes.set(title=title, autoscale_on=False)
    if field.count() and style.largest(field) < scale.levels[0]:
        note = f"All under {scale.levels[0]:g}"
        axes.text(0.04, 0.96, note, va="top", transform=axes.transAxes, backgroundcolor="white")
    axes.spines[:].set_visible(True)
    geography.draw(axes)
    return image


def colour_bar(axes: Axes, image: AxesImage, scale: Scale, inches_below: float = 0) -> None:
    """A key to `scale`, as long as the side of the map: to its right, or so far below it."""
    axes.apply_aspect()
    below = inches_below > 0
    inch = axes.figure.dpi / axes.bbox.height
    box = (0, -(inches_below + 0.11) * inch, 1, 0.11 * inch) if below else (1.04, 0, 0.05, 1)
    bar = axes.figure.colorbar(
        image,
        cax=axes.inset_axes(box),
        orientation="horizontal" if below else "vertical",
        label=scale.label,
        ticks=list(scale.levels),
        format="{x:g}",
        extend="max" if scale.open_ended else "neither",
    )
    bar.ax.tick_params(length=0)
    bar.ax.spines[:].set_visible(False)


def rain_map(
    axes: Axes, field: xr.DataArray, title: str, geography: Geography, scale: Scale = RAIN
) -> None:
    """Draw `field(y, x)` with its colour bar."""
    colour_bar(axes, paint(axes, field, title, geography, scale), scale)
    if isinstance(axes.figure, SubFigure) and len(axes.figure.axes) == 1:
        # Automatic layout lets the labels of a map, whose shape is fixed, spill out of the panel.
        axes.set_position((0.2, 0.15, 0.6, 0.76))


def mark_gauges(axes: Axes, readings: xr.DataArray, scale: Scale = RAIN, largest: int = 26) -> None:
    """Circles at the gauges, coloured by `readings(station)`."""
    size = float(np.clip(600 / max(readings.size, 1), 8, largest))
    axes.scatter(
        readings["station_x"] / 1000,
        readings["station_y"] / 1000,
        size,
        readings.values,
        edgecolors=INK,
        linewidths=0.7,
        path_effects=[withStroke(linewidth=2, foreground="white")],
        plotnonfinite=True,
        zorder=2.5,
        **scale.colours,
    )
