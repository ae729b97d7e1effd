"""A fit's record of one instrument, as the criteria and the predictive checks read it."""

import hashlib
import math
from functools import cached_property

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.inference.intervals import intervals
from rainfield.inference.likelihood_layout import as_records
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.holdout import Redraw
from rainfield.modelling.lookup import is_of_storm_model
from rainfield.modelling.registry import own_workflows
from rainfield.numerics.moments import FLOOR


class Scored:
    """The readings of one instrument that a fit scored, and its sums and tables for them."""

    def __init__(
        self, storm: Storm, instrument: str, record: xr.Dataset, redraw: Redraw | None = None
    ) -> None:
        self.storm = storm
        self.instrument = instrument
        self.record = record
        self._redraw = redraw
        self.readings: xr.DataArray = getattr(storm, instrument)
        self.index = np.flatnonzero(np.isfinite(record["lppd"].values))
        self.observed = self.readings.values.ravel()[self.index].astype(float)
        self.labels: np.ndarray = record[f"{instrument}_reading"].values
        self.sample = np.searchsorted(self.index, self.labels)
        self.smoothed: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        """LOO's log-weights and Pareto k by number of draws, once they have been computed."""

    def sums(self, name: str) -> np.ndarray:
        """One of the running sums, for each scored reading."""
        return self.record[name].values.ravel()[self.index].astype(float)

    def draws(self, dimension: str = "draw") -> int:
        """How many draws of all chains have the likelihood, or along `replicate` the extras."""
        return self.record.sizes["chain"] * self.record.sizes[dimension]

    @cached_property
    def replicates(self) -> np.ndarray:
        """(sample, reading) in mm/h, of the readings in the tables."""
        if self._redraw is None:
            return self.record["replicates"].values.reshape(-1, self.labels.size)
        # The seed is fixed, so that a fit always reports one figure.
        drawn = self._redraw(self.record["replicate"].values, np.random.default_rng(0))
        return drawn.reshape(-1, self.readings.size)[:, self.labels]

    def replicate_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of log(1 + mm/h) over each scored reading's replicates."""
        if self._redraw is None:
            return self.sums("log1p_replicate_mean"), self.sums("log1p_replicate_sd") ** 2
        return moments(np.log1p(self.replicates))

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two fits if they scored the same values at the same times and places."""
        places = ("station_x", "station_y") if self.instrument == "gauge" else ("y", "x")
        arrays = [self.index, self.observed.astype(np.float32), self.storm.time]
        arrays += [self.readings[name].values.astype(float) for name in places]
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    @property
    def measure(self) -> str:
        """How the model's own likelihood treats zeros and rounding, in words."""
        dry = self.record.attrs["dry_up_to"]
        rounding = self.record.attrs["rounding"]
        zeros = "no probability of a zero" if math.isnan(dry) else f"dry up to {dry:.6g} mm/h"
        return f"{zeros}, {rounding or 'otherwise a density per mm/h'}"

    def against_intervals(self) -> str:
        """Why the model cannot be scored on the shared intervals; empty if it can."""
        dry = self.record.attrs["dry_up_to"]
        finest = intervals(self.storm, self.instrument)[1].ravel()[self.index].min()
        if not self.record.attrs["rounding"] and dry > finest * (1 + 1e-6):
            return f"it calls all up to {dry:g} mm/h dry, where the others tell readings apart"
        impossible = int((self.sums("interval_lppd") < FLOOR / 2).sum())
        if impossible:
            return f"it gives no probability to the shared intervals of {impossible} readings"
        return ""


def scored(fit: xr.DataTree) -> dict[str, Scored]:
    """The instruments that a fit explains."""
    fitted = Fitted(fit)
    # A user's model need not be registered for its fit to be scored.
    workflow = None if is_of_storm_model(fit) else own_workflows().get(fitted.name)
    redraws = {"gauge": workflow.holdout.replicates(fitted)} if workflow else {}
    return {
        name: Scored(fitted.storm, name, record, redraws.get(name))
        for name, record in as_records(fit.children).items()
    }


def moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each column."""
    return draws.mean(0, dtype=float), draws.var(0, dtype=float, ddof=min(1, len(draws) - 1))


def replicates(fit: xr.DataTree) -> dict[str, xr.Dataset]:
    """For each instrument that a fit explains, `observed` readings and their `replicate` draws."""
    found = {}
    for name, one in scored(fit).items():
        places = np.unravel_index(one.labels, one.readings.shape)
        coords = {
            dim: ("reading", one.readings[dim].values[place])
            for dim, place in zip(one.readings.dims, places, strict=True)
        }
        units = {"units": "mm h-1"}
        variables = {
            "observed": ("reading", one.observed[one.sample], units),
            "replicate": (("sample", "reading"), one.replicates, units),
        }
        found[name] = xr.Dataset(variables, coords)
    return found
