"""What a fit keeps of each draw's log-likelihood and replicates, for criteria and checks.

Each instrument that the model explains gets a record with

- running sums over the draws, for every reading;
- tables of draws by readings: of all gauge readings, and of a fixed sample of the radar's.

On large storms the draws are evenly thinned: the dimension `draw` lists those with the model's own
likelihood, and `replicate` the fewer that also have replicates and the likelihood of the shared
intervals. When chains are extended, the sums go on at the same spacing, and the tables are thinned
further to keep their size.
"""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.distributions.observation import ObservationModel
from rainfield.inference.intervals import intervals
from rainfield.inference.likelihood_layout import INSTRUMENTS, as_groups
from rainfield.modelling.draws import Draw
from rainfield.modelling.sampler_kinds import Run
from rainfield.numerics.moments import (
    FLOOR,
    add_draw,
    add_log_likelihoods,
    pooled,
    pooled_log_likelihoods,
)

RADAR_SAMPLE = 1000
"""The radar readings that go into the tables."""
SCORED_PER_DRAW = 200_000
REPLICATED_PER_DRAW = 25_000
"""The readings that one draw may work on, on average."""
TABLE_VALUES = 4_000_000
TABLE_DRAWS = 400
"""A table is thinned to so many values, but not below about so many draws."""
ONE_SCAN = (50, 256)
"""The radar's readings and draws in the table of one scan: a filter joins one for every scan."""
_TABLES = {
    "total": "draw",
    "log_likelihood": "draw",
    "interval_log_likelihood": "replicate",
    "replicates": "replicate",
}


class LikelihoodRecord:
    """One chain's log-likelihoods. All that it remembers is in `state`, for checkpoints."""

    def __init__(self, storm: Storm, run: Run) -> None:
        self.instruments = {name: _Instrument(storm, name, run) for name in INSTRUMENTS}
        self.state: dict[str, Any] = {}

    def plan(self, draws: int) -> None:
        """Expect so many draws, as a saved `state` of an extended chain does."""
        for instrument in self.instruments.values():
            instrument.plan(draws)

    def extend(self, draws: int) -> None:
        """Make room in a finished record, so that it can go on to so many draws."""
        for name, instrument in self.instruments.items():
            instrument.extend(self.state.get(name, {}), draws)

    def add(self, index: int, draw: Draw, rng: np.random.Generator) -> None:
        """Take in draw number `index`."""
        for name, instrument in self.instruments.items():
            readings = getattr(draw, name)
            if readings is not None and instrument.sample.size and index in instrument.scored:
                with np.errstate(all="ignore"):  # missing readings have arbitrary values
                    instrument.add(self.state.setdefault(name, {}), index, readings, rng)


def likelihood_groups(chains: list[LikelihoodRecord]) -> dict[str, xr.Dataset]:
    """The instruments' records, and the groups that ArviZ's criteria and plots read."""
    first = chains[0]
    return as_groups(
        {
            name: first.instruments[name].record([chain.state[name] for chain in chains])
            for name, state in first.state.items()
            if state["seen"][first.instruments[name].sample].any()
        }
    )


class _Instrument:
    """Which draws and readings of one instrument are recorded, and how."""

    def __init__(self, storm: Storm, name: str, run: Run) -> None:
        self.storm = storm
        self.name = name
        self.run = run
        self.labels: xr.DataArray = getattr(storm, name)
        self.observed = self.labels.values
        self.sample = np.flatnonzero(np.isfinite(self.observed))
        columns = RADAR_SAMPLE if name == "radar" else max(1, self.sample.size)
        rows = max(TABLE_DRAWS, TABLE_VALUES // columns)
        if name == "radar" and storm.shape[0] == 1:
            columns, rows = ONE_SCAN
        if self.sample.size > columns:
            # The seed depends on the storm alone, so that all its fits have the same sample.
            rng = np.random.default_rng(abs(int(storm.time[0].astype(np.int64))))
            self.sample = np.sort(rng.choice(self.sample, columns, replace=False))
        self.most_rows = rows
        self.plan(run.draws)

    def plan(self, draws: int) -> None:
        """Choose the draws of a chain of this length that go into the sums, and into the tables."""
        first = self.run.draws
        per_row = self.run.chains / self.most_rows
        costs = [self.observed.size / allowed for allowed in (SCORED_PER_DRAW, REPLICATED_PER_DRAW)]
        self.scored, self.replicated = (
            _thinned(first, draws, max(first * per_row, cost)) for cost in costs
        )
        self.rows = {
            dim: _thinned(first, draws, max(draws * per_row, cost))
            for dim, cost in zip(("draw", "replicate"), costs, strict=True)
        }

    def extend(self, state: dict[str, Any], draws: int) -> None:
        before = self.rows
        self.plan(draws)
        for name, dim in _TABLES.items() if state else ():
            staying = [row for row, index in enumerate(before[dim]) if index in self.rows[dim]]
            old = state[name]
            state[name] = np.zeros((len(self.rows[dim]), *old.shape[1:]), old.dtype)
            state[name][: len(staying)] = old[staying]

    @cached_property
    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        return intervals(self.storm, self.name)

    def add(
        self,
        state: dict[str, Any],
        index: int,
        readings: ObservationModel,
        rng: np.random.Generator,
    ) -> None:
        logp = _flat(readings.logp(self.observed))
        row = self.scored.index(index)
        if row == 0:
            state |= self._empty(readings, logp)
        seen = state["seen"]
        tabled = {
            "total": add_log_likelihoods(state["own"], row + 1, logp, logp, seen),
            "log_likelihood": np.fmax(logp[self.sample], FLOOR),
        }
        # A chain that an earlier release finished has no `focus`, and keeps the `plug_in` it has.
        for name, total in state.get("focus", {}).items():
            total += getattr(readings, name)
        if index == self.scored[-1] and "focus" in state:
            means = {name: total / len(self.scored) for name, total in state["focus"].items()}
            at_mean = dataclasses.replace(readings, **means)  # type: ignore[type-var]
            state["plug_in"] = np.fmax(_flat(at_mean.logp(self.observed)), FLOOR)

        if index in self.replicated:
            row = self.replicated.index(index)
            shared = _flat(readings.log_between(*self.intervals))
            add_log_likelihoods(state["shared"], row + 1, shared, logp, seen)
            tabled["interval_log_likelihood"] = np.fmax(shared[self.sample], FLOOR)
            replicate = _flat(readings.draw(rng))
            add_draw(state["moments"], row + 1, np.log1p(np.maximum(replicate, 0)))
            tabled["replicates"] = replicate[self.sample]

        for name, values in tabled.items():
            if index in (rows := self.rows[_TABLES[name]]):
                state[name][rows.index(index)] = values

    def _empty(self, readings: ObservationModel, logp: np.ndarray) -> dict[str, Any]:
        measure = readings.measure
        columns = self.sample.size
        draws = len(self.rows["draw"])
        replicates = len(self.rows["replicate"])
        return {
            "dry_up_to": math.nan if measure.dry_up_to is None else float(measure.dry_up_to),
            "rounding": measure.rounding,
            "seen": np.isfinite(self.observed).ravel() & ~np.isnan(logp),
            "focus": {name: np.zeros(np.shape(getattr(readings, name))) for name in readings.focus},
            "own": np.zeros((logp.size, 5)),
            "shared": np.zeros((logp.size, 5)),
            "moments": np.zeros((2, logp.size)),
            "total": np.zeros(draws),
            "log_likelihood": np.zeros((draws, columns)),
            "interval_log_likelihood": np.zeros((replicates, columns), np.float32),
            "replicates": np.zeros((replicates, columns), np.float32),
        }

    def record(self, states: list[dict[str, Any]]) -> xr.Dataset:
        """The sums and tables of all chains. Sums are NaN where a reading was not scored."""

        def stacked(key: str) -> np.ndarray:
            return np.stack([state[key] for state in states])

        seen = stacked("seen").all(0)
        lppd, mean, variance = pooled_log_likelihoods(stacked("own"), len(self.scored))
        shared, _, covariance = pooled_log_likelihoods(stacked("shared"), len(self.replicated))
        replicate_mean, replicate_sd = pooled(stacked("moments"), len(self.replicated))
        sums = {
            "lppd": lppd,
            "logp_mean": mean,
            "logp_variance": variance,
            "logp_at_mean": stacked("plug_in").mean(0),
            "interval_lppd": shared,
            "interval_covariance": covariance,
            "log1p_replicate_mean": replicate_mean,
            "log1p_replicate_sd": replicate_sd,
        }
        record = xr.Dataset(
            coords={
                "chain": np.arange(len(states)),
                **{dim: np.array(rows) for dim, rows in self.rows.items()},
            },
            attrs={key: states[0][key] for key in ("dry_up_to", "rounding")},
        )
        for name, values in sums.items():
            values = np.where(seen, values, np.nan).astype(np.float32)
            record[name] = (self.labels.dims, values.reshape(self.observed.shape))
        record["total"] = (("chain", "draw"), stacked("total"))

        reading = f"{self.name}_reading"
        columns = seen[self.sample]
        sample = self.sample[columns]
        for name in ("log_likelihood", "interval_log_likelihood", "replicates"):
            record[name] = (("chain", _TABLES[name], reading), stacked(name)[..., columns])
        record["observed"] = (reading, self.observed.ravel()[sample])
        for name in ("observed", "replicates"):
            record[name].attrs["units"] = "mm h-1"
        return record.assign_coords({reading: sample})


def _thinned(first: int, draws: int, factor: float) -> range:
    """Every nth of `draws`, with the last of the `first` among them.

    n is a power of two, so sparser sets lie within denser.
    """
    step = 2 ** math.ceil(math.log2(max(1, factor)))
    return range((first - 1) % step, draws, step)


def _flat(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, float).ravel()
