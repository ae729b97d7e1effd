"""What the data taught each scalar parameter, and how much its posterior owes to the priors."""

import warnings

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.inference.prior_groups import log_prior
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.rebuilding import rebuilt

SENSITIVE = 0.05
"""The sensitivity from which Kallioinen et al. (2024) call a prior influential."""
_LEAST_DRAWS = 50


def scalar_names(fit: Fitted) -> list[str]:
    """The parameters that are single numbers with proper priors."""
    names = [str(name) for name in fit.group("prior").data_vars if name in fit.group("posterior")]
    if not names:
        raise RainfieldError("No parameter of this fit is a single number with a proper prior.")
    return names


def learning(fit: Fitted) -> pd.DataFrame:
    """For each parameter, where its posterior lies among the quantiles of its prior.

    `place` is the median, from 0 to 1. `width` is the sd over the prior's own, on that same scale,
    so neither depends on the parameter's units or tails.
    """
    rows = {}
    for name in scalar_names(fit):
        prior = np.sort(fit.group("prior")[name].values, axis=None)
        places = np.searchsorted(prior, fit.group("posterior")[name].values) / prior.size
        rows[name] = {"place": np.median(places), "width": places.std() * np.sqrt(12)}
    return pd.DataFrame.from_dict(rows, "index")


def sensitivity(fit: Fitted) -> pd.Series:
    """Each parameter's power-scaling sensitivity to its own prior, by ArviZ; largest first.

    To scale all priors at once would add all their noise to each: with thirty parameters and a
    thousand draws, that alone passes the threshold.
    """
    posterior = fit.group("posterior")
    names = [name for name in scalar_names(fit) if posterior[name].ndim == 2]
    densities = fit.group("log_prior")
    if names and not densities:
        densities = log_prior(rebuilt(workflow_of(fit), fit), posterior)
    names = [name for name in names if name in densities and np.isfinite(densities[name]).all()]
    if not names:
        raise RainfieldError("This fit has no scalar parameter whose prior could be power-scaled.")
    if posterior[names[0]].size < _LEAST_DRAWS:
        raise RainfieldError(
            f"Prior sensitivity needs {_LEAST_DRAWS} draws. Fit again with more --draws."
        )
    found = {name: _to_own_prior(posterior[[name]], densities[[name]]) for name in names}
    return pd.Series(found).sort_values(ascending=False, kind="stable")


def _to_own_prior(draws: xr.Dataset, density: xr.Dataset) -> float:
    if not np.ptp(density.to_dataarray().values):  # a flat prior is the same at any power
        return 0.0
    tree = xr.DataTree.from_dict({"posterior": draws, "log_prior": density})
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        (scaled,) = arviz_stats.psense(tree, group="prior").values()
    return float(np.nan_to_num(scaled.item()))
