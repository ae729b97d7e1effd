"""Results, and above all a comparison, as text for a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from rainfield.evaluation.criteria.conditional import TITLES
from rainfield.evaluation.tables import (
    criteria_cells,
    criteria_doubts,
    doubts_of,
    held_out_cells,
    ranking_cells,
    storm_cells,
)

if TYPE_CHECKING:
    from rainfield.evaluation.comparison import Comparison

_MORE = "For details: --verbose, --json, or to_text(verbose=True)."
_WIDTH = 100
_SCREEN = 40
"""The lines that a brief text may fill with tables that are not essential."""
_MOST_REMARKS = 3
"""A brief text has so many warnings and refusals."""
_FURTHER = {
    "fit": "fit",
    "crps_se": "CRPS se",
    "log_score": "log score",
    "log_score_difference_se": "its diff se",
    "brier": "Brier",
    "bias": "bias",
    "rmse_ratio": "RMSE ratio",
    "crps_ratio": "CRPS ratio",
    "pareto_k": "max k",
    "refits": "refits",
}


def wrapped(text: str) -> str:
    """Paragraphs that fit the screen's width."""
    return "\n".join(textwrap.fill(one, _WIDTH, break_on_hyphens=False) for one in text.split("\n"))


def sentences(label: str, texts: Iterable[str]) -> list[str]:
    """Each text after the label, wrapped."""
    return [
        textwrap.fill(f"{label}: {text}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for text in texts
    ]


def briefly(remarks: list[str]) -> list[str]:
    """The first few, and where the rest is."""
    more = len(remarks) - _MOST_REMARKS
    return [*remarks[:_MOST_REMARKS], f"There are {more} more such remarks. " * (more > 0) + _MORE]


def tabulated(table: pd.DataFrame, decimals: int, index: bool = False) -> str:
    """A table without its empty columns, and with a dash for what is missing."""
    return table.dropna(axis=1, how="all").to_string(
        index=index, na_rep="-", float_format=f"{{:.{decimals}f}}".format
    )


def comparison_text(comparison: Comparison, verbose: bool) -> str:
    """The verdict, the tables from the most to the least telling, and the reservations."""
    lines = [wrapped(comparison.verdict), ""] if comparison.verdict else []
    held_out = held_out_cells(comparison)
    for caption, cells in held_out.items():
        lines += [f"{caption}. Baselines are in brackets.", cells.to_string(), ""]
    each = []
    for instrument in list(comparison.held_out())[: None if verbose else 1]:
        if len(comparison.by_storm) and comparison.by_storm["storm"].nunique() > 1:
            each += [f"{TITLES[instrument]}: each storm's CRPS in mm/h"]
            each += [storm_cells(comparison.by_storm, instrument).to_string(), ""]
    doubts = sentences("Do not trust", doubts_of(comparison))

    if not verbose:
        if not held_out:
            lines += _laid_out(criteria_cells(comparison, ("loo", "waic")))
        ending = briefly(sentences("Refused", comparison.unranked) + doubts)
        has_room = "\n".join(lines + each + ending).count("\n") < _SCREEN
        return "\n".join(lines + each * has_room + ending)

    lines += each
    for instrument, rows in comparison.held_out().items():
        if instrument == "radar" and len(comparison.leads):
            lines += ["The radar one scan ahead", ranking_cells(rows, pd.DataFrame()).to_string()]
        else:
            lines += [f"{TITLES[instrument]} left out"]
        lines += [
            tabulated(rows[[k for k in _FURTHER if k in rows]].rename(columns=_FURTHER), 3),
            "",
        ]
    lines += _laid_out(criteria_cells(comparison))
    doubts += sentences("Do not trust", criteria_doubts(comparison))
    refused = sentences("Refused", comparison.refused)
    return "\n".join(lines + doubts + refused + sentences("Note", comparison.notes))


def _laid_out(tables: dict[str, pd.DataFrame]) -> list[str]:
    return [line for caption, cells in tables.items() for line in (caption, cells.to_string(), "")]
