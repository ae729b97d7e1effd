"""A comparison's tables and doubts as text, which the terminal and the report both show."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from rainfield.evaluation.baselines import title
from rainfield.evaluation.criteria.conditional import CRITERIA, TITLES
from rainfield.evaluation.verdicts import lead_of, listed
from rainfield.io.remarks import count

if TYPE_CHECKING:
    from rainfield.evaluation.comparison import Comparison

_MOST_LEADS = 6
_OF_A_CRITERION = {
    "value": "value",
    "se": "se",
    "misfit": "misfit",
    "penalty": "penalty",
    "parameters": "p",
    "difference": "diff",
    "difference_se": "diff se",
}


def rate(value: float, like: float = 0) -> str:
    """A score in mm/h, to about three digits of itself or of a larger one."""
    return "" if pd.isna(value) else f"{value:.{2 if max(value, like) >= 1 else 3}f}"


def yes_or_no(value: Any) -> str:
    """Of a flag."""
    return "yes" if value else "no"


def ranking_cells(fits: pd.DataFrame, baselines: pd.DataFrame) -> pd.DataFrame:
    """One ranking with its baselines as text, by name."""
    rows = {}
    for row in fits.to_dict("records"):
        error = rate(row["crps_difference_se"], like=row["crps"])
        gap = rate(row["crps_difference"], like=row["crps"]) + f" ± {error}" * bool(error)
        cells = {"CRPS": rate(row["crps"]), "behind by": gap * (row["rank"] > 1)}
        cells |= {"RMSE": rate(row["rmse"]), "in 90 %": f"{100 * row['coverage_90']:.0f} %"}
        if "wins" in row:
            cells["wins"] = str(row["wins"])
        if "weight" in row and len(fits) > 1:
            ends = f"{row['weight_low']:.2f}-{row['weight_high']:.2f}"
            cells["weight (90 %)"] = f"{row['weight']:.2f} ({ends})"
        rows[row["fit"]] = cells | _flags(
            yes_or_no(row["beats_baselines"]), row["baseline"], row["reliable"]
        )
    for row in baselines.to_dict("records"):
        rows[f"[{title(row['fit'])}]"] = {"CRPS": rate(row["crps"]), "RMSE": rate(row["rmse"])}
    cells_by_name = pd.DataFrame.from_dict(rows, "index").reindex(list(rows)).fillna("")
    return cells_by_name.loc[:, (cells_by_name != "").any()]


def lead_cells(leads: pd.DataFrame, baselines: pd.DataFrame) -> pd.DataFrame:
    """The forecasts' CRPS at a few leads as text, by name."""
    firsts = leads.drop_duplicates("lead").set_index("lead")
    shown = firsts.iloc[:: -(-len(firsts) // _MOST_LEADS)]
    simple = baselines.assign(fit=[f"[{name}]" for name in baselines["fit"]])
    rows = pd.concat([leads, simple]) if len(simple) else leads
    crps = rows.pivot(index="fit", columns="lead", values="crps")
    cells = crps.loc[rows["fit"].unique(), shown.index].map(rate)
    if "storms" in shown and shown["storms"].nunique() > 1:
        cells.loc["storms so long"] = shown["storms"].astype(str)
    cells.columns = pd.Index([lead_of(row) for row in shown.to_dict("records")])
    flags = {
        name: _flags(
            _how_often(own["beats_baselines"]), own["baseline"].any(), own["reliable"].all()
        )
        for name, own in leads.groupby("fit")
    }
    cells = cells.join(pd.DataFrame.from_dict(flags, "index"))
    return cells.fillna("").rename_axis(index=None, columns=None)


def storm_cells(by_storm: pd.DataFrame, instrument: str) -> pd.DataFrame:
    """Each storm's CRPS as text, at the first lead: each model's, and the baselines' least."""
    rows = by_storm[by_storm["instrument"] == instrument]
    if "lead" in rows:
        rows = rows[~(rows["lead"] > rows["lead"].min())]
    fits = rows[rows["kind"] == "fit"]
    crps = fits.pivot(index="storm", columns="fit", values="crps").loc[fits["storm"].unique()]
    crps = crps[crps.mean().sort_values().index]
    crps["[baselines]"] = rows[rows["kind"] == "baseline"].groupby("storm")["crps"].min()
    return crps.map(rate).rename_axis(index=None, columns=None)


def held_out_cells(comparison: Comparison) -> dict[str, pd.DataFrame]:
    """The tables that a comparison leads with, by their captions."""
    tables = {}
    for instrument, rows in comparison.held_out().items():
        simple = baselines_of(comparison, instrument)
        first = rows.iloc[0]
        storms = f" of {count(first['storms'], 'storm')}" if "storms" in rows else ""
        if instrument == "radar" and len(comparison.leads):
            tables[f"Radar forecasts{storms}: CRPS in mm/h"] = lead_cells(comparison.leads, simple)
        else:
            what = f"{TITLES[instrument]} left out, {first['readings']:,} readings{storms}"
            tables[f"{what}: errors in mm/h"] = ranking_cells(rows, simple)
    return tables


def baselines_of(comparison: Comparison, instrument: str) -> pd.DataFrame:
    """Their rows for one instrument."""
    simple = comparison.baselines
    return simple[simple["instrument"] == instrument] if len(simple) else simple.assign(fit=[])


def doubts_of(comparison: Comparison) -> list[str]:
    """Why held-out scores are not reliable, with the fits that share a reason together."""
    names: dict[str, dict[str, None]] = {}
    for rows in comparison.held_out().values():
        for name, warning in zip(rows["fit"], rows["warning"], strict=True):
            for reason in filter(None, warning.split("; ")):
                names.setdefault(reason, {})[name] = None
    return [f"{listed(fits, 'and')}: {reason}." for reason, fits in names.items()]


def criteria_doubts(comparison: Comparison) -> list[str]:
    """The same for the information criteria."""
    shared: dict[str, tuple[dict[str, None], dict[str, None]]] = {}
    for table in (comparison.marginal, comparison.table):
        for row in table.to_dict("records"):
            criterion = "marginal " * ("instrument" not in row) + TITLES[row["criterion"]]
            reasons = row["warning"].split("; ") if row.get("instrument") != "both" else []
            for reason in filter(None, reasons):
                criteria, fits = shared.setdefault(reason, ({}, {}))
                criteria[criterion] = fits[row["fit"]] = None
    return [
        f"{listed(criteria, 'and')} of {listed(fits, 'and')}: {reason}."
        for reason, (criteria, fits) in shared.items()
    ]


def _how_often(beats: pd.Series) -> str:
    """Of the leads."""
    return (
        yes_or_no(beats.any()) if beats.nunique() == 1 else f"{beats.sum()} of {beats.size} leads"
    )


def _flags(beats: str, has_baseline: Any, reliable: Any) -> dict[str, str]:
    flags = {"beats baselines": beats} if has_baseline else {}
    return flags | {"reliable": yes_or_no(reliable)}


def _each_storm(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """A table's rows by storm, with words for a caption."""
    if "storm" not in table:
        return [("", table)] * bool(len(table))
    return [(f" of {storm}", rows) for storm, rows in table.groupby("storm", sort=False)]


def criteria_cells(
    comparison: Comparison, criteria: Iterable[str] = CRITERIA
) -> dict[str, pd.DataFrame]:
    """The information criteria as text, by their captions: first the marginal ones."""
    tables = {
        f"Gauges{storm}, with the field integrated out": rows
        for storm, rows in _each_storm(comparison.marginal)
    }
    for storm, own in _each_storm(comparison.table):
        for instrument, rows in own.groupby("instrument", sort=False):
            what = f"{TITLES[str(instrument)]}{storm}, {rows['readings'].iloc[0]:,} readings"
            tables[f"{what}, conditional on the field"] = rows
    chosen = {caption: rows[rows["criterion"].isin(criteria)] for caption, rows in tables.items()}
    return {caption: _criteria(rows) for caption, rows in chosen.items() if len(rows)}


def _criteria(rows: pd.DataFrame) -> pd.DataFrame:
    decimals = 1 + (rows["value"].abs().min() < 100)
    numbers = rows[[name for name in _OF_A_CRITERION if name in rows]].dropna(axis=1, how="all")
    cells = numbers.map(lambda value: "-" if pd.isna(value) else f"{value:,.{decimals}f}")
    cells = cells.rename(columns=_OF_A_CRITERION).assign(reliable=rows["reliable"].map(yes_or_no))
    cells.insert(0, "fit", rows["fit"])
    names = rows["criterion"].map(TITLES).mask(rows["criterion"].duplicated(), "")
    return cells.set_axis(names.to_list())
