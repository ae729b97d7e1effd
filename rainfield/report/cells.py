"""The picture of a fit's rain cells and of the wind that carries them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from rainfield.data.storm import utc
from rainfield.errors import RainfieldError
from rainfield.io.geometry.map_lines import Outlines
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.numerics.rain_cells.process import present
from rainfield.numerics.rain_cells.shapes import CENTRE, quadratic_form
from rainfield.report.canvas import rain_map
from rainfield.report.geography import Geography
from rainfield.report.style import INK, RED, panels, styled

_ARROWS = 8


@styled
def plot_cells(fit: xr.DataTree, time: Any = None, *, outlines: Outlines | None = None) -> Figure:
    """Plot a scan beside the fitted rain, with its rain cells and arrows for the wind.

    A rain cell is outlined one width from its centre, at its posterior median, if most draws have
    it.

    Parameters
    ----------
    fit : xarray.DataTree
        A fit of `rain-cells`.
    time : str or datetime, optional
        A fitted scan's time; by default the last.
    outlines : path or GeoJSON, or a list of those, optional
        Lines or polygons to draw on the maps, from GeoJSON, a GeoPackage or a shapefile.

    Returns
    -------
    matplotlib.figure.Figure
        Two maps in mm/h.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.simulate("rain-cells", scans=3, rows=24, columns=24, cells=8, random_seed=1)
    >>> fit = rf.fit(rf.models.rain_cells(storm, cells=8), random_seed=1)
    >>> rf.report.plot_cells(fit).savefig("cells.png")
    """
    fitted = Fitted(fit)
    motion = workflow_of(fitted).motion(fitted)
    if motion is None or "cells" not in fitted.kept:
        raise RainfieldError(f"{fitted.name} has no rain cells to draw. Fit a model that has.")
    times = fitted.storm.time
    when = times[-1] if time is None else utc([time])[0]
    if when not in times:
        first, last = (pd.Timestamp(t) for t in times[[0, -1]])
        raise RainfieldError(f"The fit has no scan at {time}. Choose one from {first} to {last}.")

    figure, (left, right) = panels(2)
    geography = Geography(fitted.storm.dataset, outlines)
    title = f"Radar at {pd.Timestamp(when):%H:%M} UTC"
    rain_map(left, fitted.storm.radar.sel(time=when), title, geography)
    rain_map(right, fitted.group("summary")["rain_rate_mean"].sel(time=when), "", geography)
    # Slots are numbered alike within a chain, but need not be between chains.
    draws = fitted.kept["cells"].sel(time=when).values[fitted.kept["chain_index"].values == 0]
    for slot in draws.swapaxes(0, 1):
        if present(slot).mean() > 0.5:
            right.add_patch(_outline(np.median(slot[present(slot)], axis=0)))

    wind = motion.sel(time=when).mean("sample")
    wind = wind.thin({axis: -(-wind.sizes[axis] // _ARROWS) for axis in ("y", "x")})
    east, north = (wind[name].transpose("y", "x").values for name in ("eastward", "northward"))
    fastest = max(float(np.hypot(east, north).max()), 1.0)
    x, y = (wind[axis].values / 1000 for axis in "xy")
    right.quiver(x, y, east, north, color=INK, scale=1.3 * _ARROWS * fastest, zorder=3)
    right.set_title(f"Rain cells and wind (up to {fastest:.0f} km/h)")
    return figure


def _outline(cell: np.ndarray) -> Ellipse:
    xx, xy, yy = quadratic_form(cell, cell.size > 4)
    curvatures, axes = np.linalg.eigh([[xx, xy], [xy, yy]])
    long, short = 2 / np.sqrt(curvatures)
    angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
    return Ellipse(tuple(cell[CENTRE]), long, short, angle=angle, fill=False, ec=RED, lw=0.7)
