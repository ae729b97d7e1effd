"""The plot of a comparison of fits."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield.errors import RainfieldError
from rainfield.evaluation.comparison import HEADINGS, Comparison
from rainfield.evaluation.criteria.conditional import TITLES
from rainfield.inference.convergence import NOT_CONVERGED
from rainfield.report import style

_SCORES = {"crps": "CRPS in mm/h", "log_score": "log score"}
_KEYS = ["instrument", "criterion"]


@style.styled
def plot_comparison(comparison: Comparison) -> Figure:
    """Plot each fit's difference from the best, by each criterion, with two standard errors.

    The held-out scores come first, and then the criteria that condition on the latent field. A
    hollow marker is unreliable: it has a warning, or its fit has not converged.

    Parameters
    ----------
    comparison : Comparison
        A result of `rainfield.compare`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each criterion.

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.load_example().select(last=6)
    >>> fit = rf.fit(rf.models.rounded_gauge(storm), random_seed=1)
    >>> rival = rf.fit(rf.models.rounded_gauge(storm, power=0.5), random_seed=1)
    >>> comparison = rf.compare({"log": fit, "square root": rival}, refit=False)
    >>> rf.report.plot_comparison(comparison).savefig("comparison.png")
    """
    if not isinstance(comparison, Comparison):
        raise RainfieldError(
            f"This plot needs the result of rainfield.compare, not {type(comparison).__name__}."
        )
    tables = {}
    for instrument, rows in comparison.held_out().items():
        for score in (score for score in _SCORES if score in rows):
            renamed = {f"{score}_{part}": part for part in ("difference", "difference_se")}
            title = f"{HEADINGS[instrument]}: {_SCORES[score]}"
            tables[title] = rows.rename(columns=renamed).sort_values("difference")
    leading = len(tables)
    for (instrument, criterion), rows in comparison.table.groupby(_KEYS, sort=False):
        tables[f"{TITLES[str(instrument)]}: {TITLES[str(criterion)]}"] = rows
    figure, axes = style.panels(len(tables), height=1.0 + 0.42 * max(map(len, tables.values())))
    for number, (panel, (title, rows)) in enumerate(zip(axes, tables.items(), strict=True)):
        _draw_ranking(panel, rows)
        held_out = number < leading
        panel.set_title(title)
        panel.set_xlabel("Difference from the best, " + ("held out" if held_out else "conditional"))
    return figure


def doubtful(rows: pd.DataFrame) -> pd.Series:
    """Which rows of a comparison's table should not be relied on."""
    return (rows["warning"] != "") | (rows["convergence"] == NOT_CONVERGED)


def _draw_ranking(axes: Axes, rows: pd.DataFrame) -> None:
    behind = rows["difference"].to_numpy()
    reach = 2 * rows["difference_se"].fillna(0).to_numpy()
    places = np.arange(len(rows))
    doubts = doubtful(rows).to_numpy()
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
    axes.set(ylim=(len(rows) - 0.6, -0.8), yticks=[])
    axes.locator_params("x", nbins=4)
    axes.spines["left"].set_visible(False)
