"""What all predictions share: their arguments, their random numbers and their summaries."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.inference.configuration import seed_or_fresh
from rainfield.inference.convergence import verdict_attributes
from rainfield.modelling.fitted import Fitted

QUANTILES = (0.05, 0.5, 0.95)
GRID = ("time", "y", "x")


def one_thread[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run with one BLAS thread. On many small matrices, more threads take several times as long."""

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        with threadpool_limits(1):
            return function(*args, **kwargs)

    return limited


def checked_levels(
    quantiles: Sequence[float], thresholds: Sequence[float]
) -> tuple[list[float], list[float]]:
    """The quantiles and thresholds of a merge, in order."""
    levels = {checks.number("A quantile", q, 0, 1) for q in np.ravel(quantiles).tolist()}
    limits = {checks.number("A threshold", t, 0) for t in np.ravel(thresholds).tolist()}
    if not levels or not limits:
        raise RainfieldError("Give at least one quantile and one threshold, or leave them out.")
    return sorted(levels), sorted(limits)


def generator(seed: int, part: int = 0) -> np.random.Generator:
    """A stream that no chain with the same seed has used, nor another `part` of a mixture."""
    return np.random.default_rng([seed, 2**31, part] if part else [seed, 2**31])


def seed_for(fit: Fitted, random_seed: int | None) -> int:
    """The user's seed, or else the fit's own."""
    return int(fit.tree.attrs["seed"]) if random_seed is None else seed_or_fresh(random_seed)


def provenance(fit: Fitted, seed: int) -> dict[str, Any]:
    """The attributes that say where a prediction came from, and whether to trust it."""
    about = {key: fit.tree.attrs[key] for key in ("model", "sampler", "approximation")}
    return about | verdict_attributes(fit.tree) | {"seed": seed}


class Summary:
    """The mean, sd, quantiles and exceedance probabilities of an array, filled in part by part."""

    def __init__(
        self,
        shape: tuple[int, ...],
        levels: list[float],
        limits: list[float],
        dtype: type = np.float32,
    ) -> None:
        self.levels = levels
        self.limits = limits
        self.draws = 0
        self.mean, self.sd = np.empty((2, *shape), dtype)
        self.quantile: np.ndarray = np.empty((len(levels), *shape), dtype)
        self.above: np.ndarray = np.empty((len(limits), *shape), dtype)

    def fill(self, part: tuple[Any, ...], rain: np.ndarray) -> None:
        """Summarise the draws (sample, ...) of the part with this index."""
        self.draws = len(rain)
        mean = rain.mean(0)
        self.mean[part] = mean
        self.sd[part] = rain.std(0, ddof=min(1, self.draws - 1))
        self.quantile[:, *part] = np.quantile(rain, self.levels, axis=0, method="median_unbiased")
        unknown = np.where(np.isnan(mean), np.nan, 0)
        self.above[:, *part] = [(rain > limit).mean(0) + unknown for limit in self.limits]

    def fill_wet(self, first: int, rain: np.ndarray) -> None:
        """The same along the first axis, and quicker if most values are dry in every draw."""
        for array in (self.mean[None], self.sd[None], self.quantile, self.above):
            array[:, first] = 0
        if (wet := rain.any(0)).any():
            # Sorting each value's own row is several times quicker than NumPy's partial sorts.
            self.fill((first, *np.nonzero(wet)), np.sort(rain[:, wet].T.copy()).T)

    def dataset(
        self, dims: tuple[str, ...], name: str = "rain_rate", units: str = "mm h-1"
    ) -> xr.Dataset:
        """The four variables along `dims`."""
        rain = {"units": units}
        variables = {
            f"{name}_mean": (dims, self.mean, rain),
            f"{name}_sd": (dims, self.sd, rain),
            f"{name}_quantile": (("quantile", *dims), self.quantile, rain),
            "exceedance_probability": (("threshold", *dims), self.above, {"units": "1"}),
        }
        coords = {"quantile": self.levels, "threshold": ("threshold", self.limits, rain)}
        return xr.Dataset(variables, coords)
