"""Results, and above all a comparison, as text for a terminal."""

import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from rainfield.evaluation.criteria.conditional import TITLES

_WIDTH = 100
CAPTIONS = {
    "gauge": "Gauges left out one at a time",
    "radar": "The radar forecast one scan ahead",
}
_SHOWN = {
    "fit": "fit",
    "crps": "CRPS",
    "crps_difference": "diff",
    "crps_difference_se": "diff se",
    "log_score": "log score",
    "log_score_difference_se": "its diff se",
    "brier": "Brier",
    "rmse": "RMSE",
    "coverage_90": "in 90 %",
    "weight": "weight",
    "pareto_k": "max k",
    "refits": "refits",
}
_RENAMED = {"parameters": "p", "difference": "diff", "difference_se": "diff se"}


def sentences(label: str, texts: Iterable[str]) -> list[str]:
    """Each text after the label, wrapped."""
    return [
        textwrap.fill(f"{label}: {text}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for text in texts
    ]


def tabulated(table: pd.DataFrame, decimals: int, index: bool = False) -> str:
    """A table without its empty columns, and with a dash for what is missing."""
    return table.dropna(axis=1, how="all").to_string(
        index=index, na_rep="-", float_format=f"{{:.{decimals}f}}".format
    )


def as_text(
    verdict: str,
    held_out: Mapping[str, pd.DataFrame],
    marginal: pd.DataFrame,
    conditional: pd.DataFrame,
    refused: list[str],
    notes: list[str],
) -> str:
    """The verdict, the tables from the most to the least telling, and the reservations."""
    lines = [textwrap.fill(verdict, _WIDTH, break_on_hyphens=False), ""] if verdict else []
    doubts = []
    for instrument, rows in held_out.items():
        shown = rows[[name for name in _SHOWN if name in rows]].rename(columns=_SHOWN)
        count = rows["readings"].iloc[0]
        lines += [f"{CAPTIONS[instrument]}, {count} readings. CRPS and RMSE are in mm/h."]
        lines += [tabulated(shown, 3), ""]
        doubts += [f"{a}: {b}" for a, b in zip(rows["fit"], rows["warning"], strict=True) if b]
    if len(marginal):
        lines += ["Gauges, with the field integrated out", _criteria(marginal), ""]
        doubts += [f"marginal {doubt}" for doubt in _doubts(marginal)]
    for instrument, rows in conditional.groupby("instrument", sort=False):
        count = rows["readings"].iloc[0]
        lines += [f"{TITLES[str(instrument)]}, {count} readings, conditional on the field"]
        lines += [_criteria(rows), ""]
        doubts += _doubts(rows) * (instrument != "both")
    lines += sentences("Do not trust", dict.fromkeys(doubts))
    return "\n".join(lines + sentences("Refused", refused) + sentences("Note", notes))


def _criteria(rows: pd.DataFrame) -> str:
    shown = rows.assign(
        criterion=rows["criterion"].map(TITLES).mask(rows["criterion"].duplicated(), ""),
        trust=rows["warning"].map(lambda warning: "no" if warning else "yes"),
    ).rename(columns=_RENAMED)
    columns = ["criterion", "fit", "value", "misfit", "penalty", "p", "diff", "diff se", "trust"]
    decimals = 1 + (rows["value"].abs().min() < 100)
    return tabulated(shown[[name for name in columns if name in shown]], decimals)


def _doubts(rows: pd.DataFrame) -> list[str]:
    records = rows[rows["warning"] != ""].to_dict("records")
    return [f"{TITLES[row['criterion']]} of {row['fit']}: {row['warning']}." for row in records]
