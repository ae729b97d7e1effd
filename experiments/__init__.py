"""Each paper's main experiment, rerun. Try `python -m experiments.sahu`.

A script's `experiment` returns its results with its figures, `show` prints the results, and
tests/test_experiments.py checks them.
"""

import argparse
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import rainfield as rf


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that all experiments have."""
    warnings.simplefilter("ignore", rf.ConvergenceWarning)  # each one prints its verdicts
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--draws", type=int, help="a shorter run, to see that it works")
    folder = Path("build/experiments")
    options.add_argument("--figures", type=Path, default=folder, help=f"by default {folder}")
    return options


def run(draws: int | None, /, **usual: int) -> dict:
    """Arguments of `rainfield.fit`."""
    sizes = usual if draws is None else {"draws": draws, "tune": draws, "cores": 1}
    return {"random_seed": 1, "progressbar": False} | sizes


def beside(fit: xr.DataTree, published: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """The posterior means and sds of some scalars, beside the published ones."""
    ours = {name: fit["posterior"][name].values for name in published}
    rows = {name: (ours[name].mean(), ours[name].std(), *published[name]) for name in published}
    return pd.DataFrame(rows, ["mean", "sd", "published mean", "published sd"]).T


def forecast_errors(members: np.ndarray, truth: np.ndarray, last: np.ndarray) -> pd.DataFrame:
    """By lead, the mean absolute errors of log(1 + mm/h) of a nowcast (member, lead, y, x).

    `forecast` is that of the members' median and `persistence` that of the `last` scan. `expected`
    and its `sd` are what the forecast's would be if the truth were one more member. That allows for
    the correlation between grid cells.
    """
    members, truth, last = (np.log1p(np.asarray(rain)) for rain in (members, truth, last))
    half = len(members) // 2
    median = np.median(members[:half], axis=0)
    own = np.abs(members[half:] - median).mean((2, 3))
    errors = {
        name: np.nanmean(np.abs(guess - truth), (1, 2))
        for name, guess in (("forecast", median), ("persistence", last))
    }
    leads = pd.RangeIndex(1, len(truth) + 1, name="scans ahead")
    return pd.DataFrame(errors | {"expected": own.mean(0), "sd": own.std(0, ddof=1)}, leads)
