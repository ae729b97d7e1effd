"""What tells a reader where a map is: longitude, latitude, coasts, outlines, names and a scale."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import withStroke
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from rainfield.errors import RainfieldError
from rainfield.io.geometry.earth import grid_of
from rainfield.io.geometry.map_lines import Outlines, coast_lines, degrees, outline_lines
from rainfield.io.geometry.polygons import cell_boxes
from rainfield.io.radar.grid import Grid
from rainfield.io.radar.projection import wrapped
from rainfield.prediction.supports import Support
from rainfield.report import style

_MESH = 41
_NAME_POINTS = 8
_MOST_NAMES = 30
_REACHES = (9, 18, 28, 40, 56)
_DIRECTIONS = 16
"""The distances in points at which a name is tried, and in how many directions."""
_HALO = [withStroke(linewidth=2.2, foreground="white")]


class Geography:
    """The surroundings of one grid, to be drawn on any number of maps in km."""

    def __init__(
        self,
        dataset: xr.Dataset,
        outlines: Outlines | None = None,
        catchments: Support | None = None,
    ) -> None:
        try:
            self.grid = grid_of(dataset)
        except RainfieldError:  # a projection that PROJ cannot read still leaves a map in km
            self.grid = Grid(dataset["y"].values, dataset["x"].values)
        self.outlines = [] if outlines is None else outline_lines(outlines, self.grid)
        self.catchments: list[shapely.Geometry] = []
        if catchments is not None:
            self.catchments = catchments.polygons or [
                shapely.union_all(cell_boxes(self.grid, *np.divmod(cells, self.grid.x.size)))
                for cells in np.split(catchments.matrix.indices, catchments.matrix.indptr[1:-1])
            ]

    @cached_property
    def coasts(self) -> list[np.ndarray]:
        """Shores and borders in metres."""
        return coast_lines(self.grid)

    @property
    def label_inches(self) -> float:
        """The room that the labels under a map need. Those in km have a title too."""
        return 0.3 if self.grid.on_earth else 0.47

    def place(self, row: int, column: int) -> str:
        """Where a grid cell is, in degrees if that is known."""
        x, y = self.grid.x[[column]], self.grid.y[[row]]
        if not self.grid.on_earth:
            return f"x = {x[0] / 1000:.1f} km, y = {y[0] / 1000:.1f} km"
        lon, lat = (float(part[0]) for part in degrees(self.grid, x, y))
        return f"{_angle(lat, 'NS', '.2f')}, {_angle(lon, 'EW', '.2f')}"

    def draw(self, axes: Axes) -> None:
        """Add it to a map whose limits are set."""
        edges = shapely.get_parts(shapely.boundary(self.catchments)) if self.catchments else []
        for lines, colour, width in (
            (self.coasts, style.INK, 0.5),
            (self.outlines, style.INK, 0.9),
            ([shapely.get_coordinates(edge) for edge in edges], style.RED, 1.2),
        ):
            if lines:
                drawn = LineCollection([line / 1000 for line in lines], colors=colour, lw=width)
                drawn.set_path_effects([withStroke(linewidth=2 * width, foreground="#ffffffb0")])
                axes.add_collection(drawn, autolim=False).set_zorder(1.5)
        if self.grid.on_earth:
            self._draw_graticule(axes)
            scale_bar(axes)
        else:
            axes.set(xlabel="Easting (km)", ylabel="Northing (km)")
            axes.locator_params(nbins=5, steps=[1, 2, 5, 10])

    def _draw_graticule(self, axes: Axes) -> None:
        """Meridians and parallels, labelled where they cross the bottom and the left edge."""
        x, y = (np.linspace(*ends, _MESH) for ends in (axes.get_xlim(), axes.get_ylim()))
        lon, lat = map(np.ma.masked_invalid, degrees(self.grid, *np.meshgrid(1000 * x, 1000 * y)))
        for angles, edge, along, axis, signs in (
            (lon, lon[0], x, axes.xaxis, "EW"),
            (lat, lat[:, 0], y, axes.yaxis, "NS"),
        ):
            room = 4 * np.ptp(along) / max(np.ptp(x), np.ptp(y)) if signs == "EW" else 4
            locator = MaxNLocator(max(2, round(room)), steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)
            levels = locator.tick_values(angles.min(), angles.max())
            axes.contour(x, y, angles, levels, colors=style.GREY, linewidths=0.4, linestyles=":")
            ticks = {
                float(along[i] + (along[1] - along[0]) * (level - a) / (b - a)): level
                for level in levels
                for i, (a, b) in enumerate(zip(edge[:-1], edge[1:], strict=True))  # noqa: RUF007
                if min(a, b) <= level < max(a, b)
            }
            axis.set_ticks(list(ticks), [_angle(level, signs) for level in ticks.values()])


def _angle(value: float, signs: str, form: str = "g") -> str:
    value = round(wrapped(value), 6)
    return f"{abs(value):{form}}°{signs[int(value < 0)] if abs(value) % 180 else ''}"


def scale_bar(axes: Axes) -> None:
    """A round number of km, in the lower right corner."""
    length = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, np.ptp(axes.get_xlim()))[1]
    font = FontProperties(size=7.5)
    bar = AnchoredSizeBar(
        axes.transData, length, f"{length:g} km", "lower right", 0.3, 0.4, 2, fontproperties=font
    )
    bar.patch.set(edgecolor="none", alpha=0.75)
    axes.add_artist(bar)


def write_names(axes: Axes, *groups: tuple[Mapping[str, tuple[float, float]], str]) -> None:
    """Name places, each group in its colour, on a map whose position is final.

    Each name takes the nearest spot that is free of places and other names, or else is left out.
    """
    axes.apply_aspect()
    points = 72 / axes.figure.dpi
    frame = Bbox(axes.bbox.get_points() * points)
    places = [(name, at, colour) for named, colour in groups for name, at in named.items()]
    centres = [axes.transData.transform(at) * points for _, at, _ in places]
    taken = [Bbox([centre - 4, centre + 4]) for centre in centres]
    turns = np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    font = FontProperties(size=_NAME_POINTS)
    for (name, at, colour), centre in zip(places[:_MOST_NAMES], centres, strict=False):
        text = style.short(name, 24)
        half = np.array([text_to_path.get_text_width_height_descent(text, font, False)[0], 10]) / 2
        for reach, turn in ((reach, turn) for reach in _REACHES for turn in turns):
            towards = np.array([turn.real, turn.imag])
            offset = reach * towards + half * np.clip(2 * towards, -1, 1)
            box = Bbox([centre + offset - half, centre + offset + half])
            if frame.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                taken.append(box.padded(1))
                leader = {"arrowstyle": "-", "lw": 0.6, "color": colour, "shrinkA": 0, "shrinkB": 3}
                axes.annotate(
                    text,
                    at,
                    offset,
                    textcoords="offset points",
                    arrowprops=leader
                    | {"path_effects": [withStroke(linewidth=1.4, foreground="w")]},
                    ha="center",
                    va="center",
                    size=_NAME_POINTS,
                    color=colour,
                    path_effects=_HALO,
                    bbox={"fc": "none", "ec": "none", "pad": 0},
                )
                break
