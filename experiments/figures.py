"""What the experiments' figures share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import rainfield as rf

type Figures = dict[str, Figure]
"""By the name of the file, which has the number of the paper's figure."""

RAIN = "YlGnBu"
SPREAD = "Purples"
CHANCE = "Greens"


class Row(NamedTuple):
    """Maps (column, y, x) on one colour scale. Without a `top`, that reaches their largest."""

    maps: ArrayLike
    colours: str = RAIN
    top: float | None = None
    bottom: float = 0.0


def map_rows(
    storm: rf.Storm, titles: Sequence[str], rows: Mapping[str, Row], extra: int = 0
) -> Figure:
    """A table of maps in km, with `extra` empty rows below it."""
    count = len(rows) + extra
    figure = Figure((1.9 * len(titles) + 1.4, 1.8 * count + 0.3), layout="constrained")
    grid = figure.subplots(count, len(titles), squeeze=False)
    for panels, (label, row) in zip(grid, rows.items(), strict=False):
        maps = np.asarray(row.maps)
        limits = {"vmin": row.bottom, "vmax": np.nanmax(maps) if row.top is None else row.top}
        for axes, field in zip(panels, maps, strict=True):
            image = axes.pcolormesh(
                storm.x / 1000, storm.y / 1000, field, cmap=row.colours, **limits
            )
            axes.set_aspect("equal")
            axes.tick_params(labelsize=7)
        panels[0].set_ylabel(f"{label}\ny (km)", fontsize=9)
        figure.colorbar(image, ax=panels, aspect=10, pad=0.01).ax.tick_params(labelsize=7)
    for top, bottom, title in zip(grid[0], grid[len(rows) - 1], titles, strict=True):
        top.set_title(title, fontsize=9)
        bottom.set_xlabel("x (km)", fontsize=8)
    return figure


def panels(count: int, **options: bool) -> tuple[Figure, list]:
    """A row of ordinary plots."""
    figure = Figure((0.6 + 3.2 * count, 3.2), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False, **options)[0])


def clock(times: np.ndarray) -> list[str]:
    """Times of day, as titles."""
    return [text[11:] for text in np.datetime_as_string(times, "m")]


def save(figures: Figures, folder: Path) -> None:
    """Each as a PNG."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100)
        print(f"Wrote {folder / name}.png")
