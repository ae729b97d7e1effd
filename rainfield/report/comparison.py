"""The plot of a comparison of fits."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rainfield.errors import RainfieldError
from rainfield.evaluation.assessing import HEADINGS
from rainfield.evaluation.baselines import title
from rainfield.evaluation.comparison import Comparison
from rainfield.evaluation.criteria.conditional import TITLES
from rainfield.evaluation.tables import baselines_of
from rainfield.evaluation.verdicts import lead_of
from rainfield.report import style

_KEYS = ["instrument", "criterion"]
_MARKERS = "osD^vP"
_MOST_TICKS = 4


@style.styled
def plot_comparison(comparison: Comparison) -> Figure:
    """Plot the held-out scores beside the baselines', and each fit's gap to the best.

    A bar is two standard errors of that gap either way. A hollow marker is unreliable. The
    conditional criteria are added for fits of one model to one storm, whose settings they can rank.

    Parameters
    ----------
    comparison : Comparison
        A result of `rainfield.compare`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel for each score that has something to compare.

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
    tables = _held_out(comparison) | _conditional(comparison.table)
    tables = {labels: rows for labels, rows in tables.items() if len(rows) > 1}
    has_leads = len(comparison.leads) > 0 and comparison.leads["lead"].nunique() > 1
    if not tables:
        figure, (empty,) = style.panels(1)
        empty.set_title("Comparison")
        empty.set_axis_off()
        style.say(empty, "There is nothing to set this fit against. Compare two fits or more.")
        return figure
    height = 1.0 + 0.36 * max(4, *map(len, tables.values()))
    figure, axes = style.panels(len(tables) + has_leads, height)
    if has_leads:
        place = sum("conditional" not in label for _, label in tables)
        _draw_leads(axes.pop(place), comparison.leads, baselines_of(comparison, "radar"))
    for panel, ((heading, label), rows) in zip(axes, tables.items(), strict=True):
        _draw_ranking(panel, rows.sort_values("value", kind="stable"))
        panel.set(title=heading, xlabel=label)
    return figure


def _held_out(comparison: Comparison) -> dict[tuple[str, str], pd.DataFrame]:
    """The rows of each panel, by its title and the label of its axis."""
    tables = {}
    for instrument, fits in comparison.held_out().items():
        simple = baselines_of(comparison, instrument)
        if "lead" in fits and len(simple):
            simple = simple[simple["lead"] == simple["lead"].min()]
        simple = simple.assign(fit=simple["fit"].map(title), baseline=True)
        heading = "The next scan" if "lead" in fits else HEADINGS[instrument]
        for score, name in (("crps", "CRPS"), ("rmse", "RMSE"), ("log_score", "log score")):
            if score in fits:
                rows = fits.assign(error=fits.get(f"{score}_difference_se", 0), baseline=False)
                rows = pd.concat([rows, simple]) if score in simple and len(simple) else rows
                label = "Lower is better" if score == "log_score" else "mm/h; lower is better"
                tables[f"{heading}: {name}", label] = rows.assign(value=rows[score])
    return tables


def _conditional(table: pd.DataFrame) -> dict[tuple[str, str], pd.DataFrame]:
    if table.empty or "storm" in table:
        return {}
    return {
        (f"{TITLES[str(instrument)]}: {TITLES[str(criterion)]}", "Gap to the best, conditional"): (
            rows.assign(value=rows["difference"], error=rows["difference_se"], baseline=False)
        )
        for (instrument, criterion), rows in table.groupby(_KEYS, sort=False)
        if rows["model"].nunique() == 1
    }


def _draw_ranking(axes: Axes, rows: pd.DataFrame) -> None:
    value = rows["value"].to_numpy(float)
    reach = 2 * rows["error"].astype(float).fillna(0).to_numpy()
    places = np.arange(len(rows))
    simple = rows["baseline"].to_numpy(bool)
    doubts = ~simple & ~rows["reliable"].to_numpy(bool)
    colours = np.where(simple, style.GREY, style.BLUE)
    for guide in range(len(rows)):
        axes.axhline(guide, c=style.GREY, lw=0.3, zorder=0)
    axes.hlines(places, value - reach, value + reach, style.BLUE, lw=1.6)
    axes.scatter(value, places, 36, np.where(doubts, "white", colours), ec=colours, zorder=3)
    axes.axvline(value[~simple].min(), c=style.GREY, ls="--", lw=0.8)
    for place, name, doubt, is_simple in zip(places, rows["fit"], doubts, simple, strict=True):
        axes.annotate(
            style.short(name) + " (unreliable)" * int(doubt) + " (baseline)" * int(is_simple),
            (0, place),
            (0, 6),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            fontsize=8,
            zorder=2.5,
            bbox={"fc": "white", "ec": "none", "pad": 0.5},
        )
    if not style.largest(value + reach):
        axes.set_xlim(-0.05, 1)
    axes.set(ylim=(len(rows) - 0.6, -0.8), yticks=[])
    axes.locator_params("x", nbins=4)
    axes.spines["left"].set_visible(False)


def _draw_leads(axes: Axes, leads: pd.DataFrame, baselines: pd.DataFrame) -> None:
    for number, (name, rows) in enumerate(leads.groupby("fit", sort=False)):
        colour = style.PALETTE[number % len(style.PALETTE)]
        face = colour if rows["reliable"].all() else "white"
        marker = _MARKERS[number % len(_MARKERS)]
        label = style.short(name, 24)
        axes.plot(rows["lead"], rows["crps"], marker=marker, ms=4, c=colour, mfc=face, label=label)
    for dashes, (name, rows) in zip(("--", ":"), baselines.groupby("fit"), strict=False):
        axes.plot(rows["lead"], rows["crps"], dashes, c=style.GREY, label=name)
    firsts = leads.drop_duplicates("lead")
    ticks = firsts.iloc[:: -(-len(firsts) // _MOST_TICKS)]
    axes.set_xticks(ticks["lead"], [lead_of(row) for row in ticks.to_dict("records")])
    axes.set(title="Radar forecasts by lead", xlabel="Lead", ylabel="CRPS (mm/h)")
    axes.set_ylim(bottom=0)
    axes.legend()
