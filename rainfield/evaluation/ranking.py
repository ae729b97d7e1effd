"""Fits ranked by their predictions of held-out readings, in tables and in words."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats import compare as arviz_compare
from scipy import stats

from rainfield.evaluation.holdout.left_out import GaugeLoo
from rainfield.inference.convergence import NOT_CONVERGED

LEVEL = 0.95
"""The confidence at which a fit is said to be behind the best."""


def gauge_ranking(found: Mapping[str, GaugeLoo]) -> pd.DataFrame:
    """Best first by CRPS. Standard errors treat each gauge as one point."""
    sums = {}
    for name, one in found.items():
        scores = one.scores.drop_vars(["pareto_k", "refitted"])
        sums[name] = scores.sum("time").assign(readings=scores["crps"].count("time"))
    table = _ranked(sums, ("crps", "log_score"))
    trusted = {name: one.pareto_k.where(~one.scores["refitted"]) for name, one in found.items()}
    return table.assign(
        weight=table["fit"].map(stacking_weights(found)),
        pareto_k=[float(trusted[name].to_series().max()) for name in table["fit"]],
        refits=[int(found[name].scores["refitted"].sum()) for name in table["fit"]],
        warning=[found[name].caution for name in table["fit"]],
    )


def radar_ranking(found: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Best first by CRPS. Standard errors treat each scan as one point."""
    table = _ranked(found, ("crps",))
    refits = [found[name].attrs["refitted"] * found[name].sizes["time"] for name in table["fit"]]
    return table.assign(refits=refits, warning="")


def stacking_weights(found: Mapping[str, GaugeLoo]) -> dict[str, float]:
    """Those of `az.compare`: the mixture of the fits that best predicts a gauge's series."""
    if len(found) == 1:
        return dict.fromkeys(found, 1.0)
    # The weights do not depend on a gauge's level, and ArviZ would let a long series underflow.
    best = np.max([one.elpd_i for one in found.values()], axis=0)
    level = {k: dataclasses.replace(one, elpd_i=one.elpd_i - best) for k, one in found.items()}
    with np.errstate(all="ignore"):
        weights = arviz_compare(level, method="stacking", round_to="none")["weight"].clip(0)
    return (weights / weights.sum()).to_dict()


def _ranked(sums: Mapping[str, xr.Dataset], ranked_by: tuple[str, ...]) -> pd.DataFrame:
    """From sums over the readings of each cluster, such as a gauge or a scan."""
    rows = {}
    for name, one in sums.items():
        means = {str(k): float(v.sum() / one["readings"].sum()) for k, v in one.data_vars.items()}
        rows[name] = {"fit": name, "crps": means["crps"], "readings": int(one["readings"].sum())}
        rows[name] |= {"rmse": means["squared_error"] ** 0.5, "coverage_90": means["covered"]}
        rows[name] |= {key: means[key] for key in ("log_score", "brier", "bias") if key in means}
    table = pd.DataFrame(rows.values()).sort_values("crps", kind="stable", ignore_index=True)
    table.insert(1, "rank", table.index + 1)
    for score in ranked_by:
        best = sums[table["fit"][table[score].idxmin()]]
        counts = best["readings"].values
        each = [sums[name][score].values for name in table["fit"]]
        gap = table[score] - table[score].min()
        error = np.array([clustered_error(one - best[score].values, counts) for one in each])
        reach = stats.t.ppf((1 + LEVEL) / 2, counts.size - 1) * error
        table[f"{score}_se"] = [clustered_error(one, counts) for one in each]
        table[f"{score}_difference"] = gap
        table[f"{score}_difference_se"] = error
        table[f"{score}_behind"] = gap > reach
    return table


def clustered_error(totals: np.ndarray, counts: np.ndarray) -> float:
    """The standard error of a mean over readings, from their totals in independent clusters."""
    if totals.size < 2:
        return np.nan
    residuals = totals - counts * totals.sum() / counts.sum()
    return float(np.sqrt(totals.size * residuals.var(ddof=1)) / counts.sum())


def sentence(table: pd.DataFrame, task: str) -> str:
    """Which fit is best at `task`, or that the data cannot tell."""
    best = table.iloc[0]
    rest = table.iloc[1:]
    score = f"CRPS {best['crps']:#.3g} mm/h"
    level = rest[~rest["crps_behind"]]
    if rest.empty:
        text = f"At {task}, only {best['fit']} was scored ({score})."
    elif level.empty:
        second = rest.iloc[0]
        text = f"{best['fit']} is best at {task}: {score}, against {second['crps']:#.3g} for "
        text += f"{second['fit']}."
    else:
        beaten = rest["fit"][rest["crps_behind"]]
        text = f"At {task}, the data cannot distinguish {best['fit']} (the lowest, {score}) from "
        text += _listed(level["fit"], "or")
        text += f"; it beats {_listed(beaten, 'and')}." if len(beaten) else "."
    if best.get("log_score_behind", False):
        text += f" The log score prefers {table['fit'][table['log_score'].idxmin()]}."
    doubts = table["fit"][(table["warning"] != "") | (table["convergence"] == NOT_CONVERGED)]
    if len(doubts):
        scores = "scores" if len(doubts) > 1 else "score"
        text += f" The {scores} of {_listed(doubts, 'and')} may be unreliable."
    return text


def _listed(names: pd.Series, joint: str) -> str:
    *others, last = names
    return f"{', '.join(others)} {joint} {last}" if others else str(last)
