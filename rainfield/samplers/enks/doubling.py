"""Whether an ensemble is large enough: the posterior must stay put when its members are doubled."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

from rainfield.errors import ConvergenceWarning, RainfieldError, some

_LEAST_SHIFT = 0.2
"""In posterior sds. A bias of so much lowers a 90 % interval's coverage by under a point."""
_FALSE_ALARM = 0.01
"""Of each variable, however many elements it has."""


def posterior_of(trace: xr.DataTree, names: list[str]) -> xr.Dataset:
    """A trace's draws, which must include these variables."""
    if not isinstance(trace, xr.DataTree) or "posterior" not in trace.children:
        raise RainfieldError("This needs what pm.sample returned, with its posterior group.")
    posterior = trace["posterior"].to_dataset().transpose("chain", "draw", ...)
    if lacking := [name for name in names if name not in posterior]:
        raise RainfieldError(
            f"The trace lacks {some(lacking)}. Give one of this model, with all its parameters."
        )
    return posterior


def doubled(
    trace: xr.DataTree, larger: Any, model: pm.Model, members: int, sampling: dict[str, Any]
) -> pd.DataFrame:
    """Sample with the `larger` step method, and set each variable against its draws in `trace`."""
    before = posterior_of(trace, [])
    names = [variable.name for variable in model.free_RVs if variable.name in before]
    if not names:
        raise RainfieldError("The trace has none of this model's free variables. Give its own.")
    run = {"draws": before.sizes["draw"], "chains": before.sizes["chain"], "var_names": names}
    run |= {"tune": before.attrs.get("tuning_steps"), "compute_convergence_checks": False}
    after = posterior_of(pm.sample(step=larger, model=model, **run | sampling), names)

    table = pd.DataFrame([_row(before[n].values, after[n].values) for n in names], index=names)
    if moved := [f"{n} by {row['shift']:+.1f}" for n, row in table.iterrows() if row["moved"]]:
        warnings.warn(
            f"With {members} members in place of {members // 2}, posterior means move, in sds: "
            f"{some(moved)}. So the ensemble is too small. Use more members, or a taper. If only "
            "the states move, try a longer lag first.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return table


def _row(before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    pair = [draws.reshape(*draws.shape[:2], -1).astype(float) for draws in (before, after)]
    old_sd, sd = (draws.std((0, 1)) for draws in pair)
    with np.errstate(all="ignore"):
        errors = [array_stats.mcse(d, chain_axis=0, draw_axis=1, method="mean") for d in pair]
        shift = (pair[1].mean((0, 1)) - pair[0].mean((0, 1))) / sd
        error = np.hypot(*errors) / sd
        sureness = np.nan_to_num(np.abs(shift) / error) * (np.abs(shift) > _LEAST_SHIFT)
        worst = np.argmax(sureness if sureness.any() else np.nan_to_num(np.abs(shift)))
        return {
            "shift": shift[worst],
            "error": error[worst],
            "sd_ratio": sd[worst] / old_sd[worst],
            "moved": bool(sureness[worst] > stats.norm.isf(_FALSE_ALARM / (2 * shift.size))),
        }
