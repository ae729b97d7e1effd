"""What a ranking shows, and whether to trust it: one verdict for the terminal, JSON and report."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from rainfield.evaluation.baselines import title
from rainfield.inference.convergence import NOT_CONVERGED

UNCONVERGED = "the chains have NOT converged"


def judged(table: pd.DataFrame) -> pd.DataFrame:
    """With every reason for doubt in `warning`, and `reliable` where there is none."""
    warnings = [
        "; ".join(filter(None, [warning, UNCONVERGED * (convergence == NOT_CONVERGED)]))
        for warning, convergence in zip(table["warning"], table["convergence"], strict=True)
    ]
    table = table.assign(warning=pd.Series(warnings, table.index, dtype=str))
    return table.assign(reliable=table["warning"] == "")


def duration(minutes: float) -> str:
    """A lead time, for a reader."""
    for unit, size in (("days", 1440), ("h", 60)):
        if minutes > size and minutes % size == 0:
            return f"{minutes / size:g} {unit}"
    return f"{minutes:g} min"


def lead_of(row: Any) -> str:
    """That of a row of forecasts, which may be of storms with different intervals."""
    if row.get("most_minutes", 0) > row["minutes"]:
        return f"{row['minutes']:g}-{row['most_minutes']:g} min"
    return duration(row["minutes"])


def sentences_on(table: pd.DataFrame, task: str) -> str:
    """Which fit is best at `task`, whether it beats the baselines, and what is in doubt."""
    best = table.iloc[0]
    text = _on_the_best(table, task)
    if best.get("log_score_behind", False):
        text += f" The log score prefers {table['fit'][table['log_score'].idxmin()]}."
    if best["baseline"]:
        text += f" {against_baselines(best, best['fit'])}"
        others = table.iloc[1:]
        losers = others["fit"][~others["beats_baselines"]]
        if best["beats_baselines"] and len(losers) == len(others) > 1:
            text += " No other does."
        elif best["beats_baselines"] and len(losers):
            text += f" {listed(losers, 'and')} {'do' if len(losers) > 1 else 'does'} not."
    if len(doubts := table["fit"][~table["reliable"]]):
        scores = "scores" if len(doubts) > 1 else "score"
        text += f" The {scores} of {listed(doubts, 'and')} may be unreliable."
    return text


def against_baselines(row: Any, name: str) -> str:
    """How one row of a ranking stands to the best of the simple methods."""
    baseline = f"the best baseline ({title(row['baseline'])})"
    if row["rmse_ratio"] == float("inf"):
        return f"{name} does NOT beat {baseline}, which makes no error."
    ratio = f"{row['rmse_ratio']:.2f} times its RMSE"
    if row["rmse_ratio_high"] < float("inf"):
        ratio += f" (95 % interval {row['rmse_ratio_low']:.2f} to {row['rmse_ratio_high']:.2f})"
    if row["beats_baselines"]:
        but = "" if row["rmse_ratio_high"] < 1 else ", but not significantly"
        return f"{name} beats {baseline}{but}, with {ratio}."
    if row["rmse_ratio"] < 1:
        ratio += f" but {row['crps_ratio']:.2f} times the least CRPS"
    return f"{name} does NOT beat {baseline}, with {ratio}."


def _on_the_best(table: pd.DataFrame, task: str) -> str:
    best = table.iloc[0]
    rest = table.iloc[1:]
    score = f"CRPS {best['crps']:#.3g} mm/h"
    if best.get("storms", 1) > 1:
        task += f" over {best['storms']} storms"
    level = rest["fit"][~rest["crps_behind"]]
    beaten = rest["fit"][rest["crps_behind"]]
    if rest.empty:
        return f"At {task}, only {best['fit']} was scored ({score})."
    if level.empty:
        second = rest.iloc[0]
        against = f"against {second['crps']:#.3g} for {second['fit']}"
        return f"{best['fit']} is best at {task}: {score}, {against}."
    text = f"At {task}, the data cannot distinguish {best['fit']} (the lowest, {score}) from "
    text += listed(level, "or")
    return text + (f"; it beats {listed(beaten, 'and')}." if len(beaten) else ".")


def listed(names: Iterable[Any], joint: str) -> str:
    """Names as in "a, b and c"."""
    *others, last = map(str, names)
    return f"{', '.join(others)} {joint} {last}" if others else last
