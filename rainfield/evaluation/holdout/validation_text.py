"""A validation as text for a terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from rainfield.evaluation import scores
from rainfield.evaluation.baselines import PERSISTENCE, title
from rainfield.evaluation.holdout import merged_field
from rainfield.evaluation.printing import briefly, sentences, tabulated, wrapped
from rainfield.evaluation.tables import rate
from rainfield.evaluation.verdicts import duration
from rainfield.io.remarks import count

if TYPE_CHECKING:
    from rainfield.evaluation.holdout.validation import Validation

_MOST_LEADS = 6
_OF_THE_FIELD = {
    "rmse_scans": "RMSE",
    "rmse_hours": "hours (mm)",
    "rmse_totals": "totals (mm)",
    "volume": "volume",
}


def validation_text(found: Validation, verbose: bool) -> str:
    """The verdict and the headline scores; if `verbose`, all others too."""
    about = (
        f"{count(len(found.folds), 'fit')}, seed {found.seed}. Errors are in mm/h, unless stated."
    )
    lines = [
        wrapped(found.verdict),
        "",
        f"{about} Baselines are in brackets.",
        _headline(found),
        "",
    ]
    if not verbose:
        return "\n".join(lines + briefly(sentences("Do not trust", found.warnings)))
    if "volume" in found.scores:
        lines += [merged_field.side_by_side(found.scores.loc["gauge"]), ""]
    readings = found.scores.drop(columns=list(merged_field.COLUMNS), errors="ignore")
    for instrument, curves in found.details.items():
        lines += _in_full(readings.loc[instrument], curves, instrument)
    return "\n".join(lines + sentences("Note", found.notes))


def _headline(found: Validation) -> str:
    """A row for the model, one for its merged field if that was scored, and the baselines'."""
    table = found.scores.loc[found.instrument]
    curves = found.details[found.instrument]
    rows: dict[str, dict[str, str]] = {}
    for name, row in table.to_dict("index").items():
        cells = {"CRPS": rate(row["crps"]), "RMSE": rate(row["rmse"])}
        if name == "model":
            cells["in 90 %"] = f"{100 * row['coverage_90']:.0f} %"
        cells |= {label: rate(row[k]) for k, label in _OF_THE_FIELD.items() if k in row}
        if "crps_by_lead" in curves:
            by_lead = curves["crps_by_lead"].sel(forecast=name)
            by_lead = by_lead[:: -(-by_lead.size // _MOST_LEADS)]
            cells |= {duration(float(one["minutes"])): rate(float(one)) for one in by_lead}
        if name != "model":
            if name != PERSISTENCE or found.leave_out != "gauges":
                rows[f"[{title(str(name))}]"] = cells
            continue
        rows[found.model] = cells
        if pd.notna(row.get("merged_volume")):
            merged = {label: rate(row[f"merged_{k}"]) for k, label in _OF_THE_FIELD.items()}
            rows["its merged field"] = merged
    text = pd.DataFrame.from_dict(rows, "index").reindex(list(rows)).fillna("")
    text = text.loc[:, (text != "").any()].to_string()
    if "crps_by_lead" in curves:
        return f"{text}\nThe columns of leads hold the CRPS."
    return text + "\nHours and totals are RMSEs. Volume is estimated over caught rain." * (
        "volume" in table
    )


def _in_full(readings: pd.DataFrame, curves: xr.Dataset, instrument: str) -> list[str]:
    rows = readings.T.dropna(how="all").map("{:.3f}".format)
    counts = rows.index.isin(["readings", "d2_degrees"])
    rows.loc[counts] = rows.loc[counts].map(lambda text: text.removesuffix(".000"))
    rows = rows.replace("nan", "-").rename_axis(columns=f"Against the {instrument}")
    events = {"Brier": curves["brier"], "ROC area": curves["roc_area"]}
    if "fss" in curves:
        windows = (curves["fss"].sel(window=side) for side in scores.WINDOWS[1:3])
        events |= {f"FSS over {float(one['km']):.3g} km": one for one in windows}
    table = pd.concat({name: one.to_pandas() for name, one in events.items()})
    table = table.rename_axis(index=[None, None], columns="above mm/h")
    ranks = " ".join(f"{share:.2f}" for share in curves["rank_histogram"].values[0])
    return [rows.to_string(), "", tabulated(table, 3, index=True), f"Rank histogram: {ranks}", ""]
