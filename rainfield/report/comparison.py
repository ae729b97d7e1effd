"""The plot of a comparison of fits."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield.errors import RainfieldError
from rainfield.evaluation.comparison import TITLES, Comparison
from rainfield.report import style


@style.styled
def plot_comparison(comparison: Comparison) -> Figure:
    """How far each fit is behind the best, by each criterion, with two standard errors.

    A hollow marker is a figure not to be trusted: it has a warning, or its fit has not converged.
    """
    if not isinstance(comparison, Comparison):
        raise RainfieldError(
            f"This plot needs the result of rainfield.compare, not {type(comparison).__name__}."
        )
    groups = comparison.table.groupby(["instrument", "criterion"], sort=False)
    figure, axes = style.panels(len(groups), height=1.0 + 0.42 * groups.size().max())
    for panel, ((instrument, criterion), rows) in zip(axes, groups, strict=True):
        _draw_ranking(panel, rows)
        panel.set_title(f"{TITLES[instrument]}: {TITLES[criterion]}")
    return figure


def doubtful(rows: pd.DataFrame) -> pd.Series:
    """Which rows of a comparison's table should not be relied on."""
    return (rows["warning"] != "") | ~rows["converged"].astype(bool)


def _draw_ranking(axes: Axes, rows: pd.DataFrame) -> None:
    behind, reach = rows["difference"].to_numpy(), 2 * rows["difference_se"].fillna(0).to_numpy()
    places, doubts = np.arange(len(rows)), doubtful(rows).to_numpy()
    for guide in range(len(rows)):
        axes.axhline(guide, c=style.GREY, lw=0.4, zorder=0)
    axes.hlines(places, behind - reach, behind + reach, style.BLUE, lw=1.6)
    axes.scatter(behind, places, 36, np.where(doubts, "white", style.BLUE), ec=style.BLUE, zorder=3)
    axes.axvline(0, c=style.GREY, ls="--", lw=0.8)
    for place, name, doubt in zip(places, rows["fit"], doubts, strict=True):
        axes.annotate(
            style.short(name) + " (unreliable)" * int(doubt),
            (0, place),
            (0, 6),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            fontsize=8,
            bbox={"fc": "white", "ec": "none", "pad": 0.5},
        )
    if not style.largest(behind + reach):
        axes.set_xlim(-0.05, 1)
    axes.set(ylim=(len(rows) - 0.6, -0.8), yticks=[], xlabel="Behind the best (lower is better)")
    axes.locator_params("x", nbins=4)
    axes.spines["left"].set_visible(False)
