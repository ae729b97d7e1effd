"""Summaries of a chain whose size does not grow with the fields it draws."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.inference.likelihood import LikelihoodRecord, likelihood_groups
from rainfield.modelling.declaration import constants, declaration, dims_of
from rainfield.modelling.draws import Draw, Labelled, keep_unstored
from rainfield.modelling.sampler_kinds import Run, Sampled
from rainfield.modelling.workflow import Workflow
from rainfield.numerics.moments import add_draw, add_exceedances, pooled
from rainfield.numerics.values import Values

THRESHOLDS = (0.1, 1.0, 5.0, 10.0)
"""Rain rates in mm/h whose exceedances are counted over all draws."""
STATE = "filter_state"
"""The group that an update goes on from."""
KEPT_BYTES = 200e6
KEPT_DRAWS = (40, 400)
"""A fit keeps as many whole draws as fit in `KEPT_BYTES`, within these limits."""


class Record:
    """One chain: every draw of the parameters, running moments, and a few whole draws."""

    def __init__(self, storm: Storm, run: Run) -> None:
        self.run = run
        self.likelihood = LikelihoodRecord(storm, run)
        groups = ("dims", "posterior", "sample_stats", "kept", "moments")
        self._state: dict[str, Any] = {group: {} for group in groups}

    @property
    def state(self) -> dict[str, Any]:
        """Arrays and plain values that are enough to go on from."""
        return {**self._state, "likelihood": self.likelihood.state}

    @state.setter
    def state(self, state: dict[str, Any]) -> None:
        self._state = dict(state)
        self.likelihood.state = self._state.pop("likelihood")
        self.likelihood.plan(self.draws)

    @property
    def draws(self) -> int:
        """How many it has when it is finished: the run's, unless it was extended."""
        return int(self._state.get("draws", self.run.draws))

    def extend(self, draws: int) -> None:
        """Make room in a finished record, so that it can go on to so many draws.

        Whole draws stay spread over the chain and bounded in number, so some earlier ones go.
        """
        state = self._state
        before = self.draws
        for group in ("posterior", "sample_stats"):
            state[group] = {name: _padded(a, draws) for name, a in state[group].items()}
        wanted = self._spread(sum(a[0].nbytes for a in state["kept"].values()), draws)
        old, new = state["kept_draws"], wanted[wanted >= before]
        staying = _evenly(min(old.size, wanted.size - new.size), old.size)
        state["kept_draws"] = kept = np.concatenate([old[staying], new])
        state["kept"] = {name: _padded(a[staying], kept.size) for name, a in state["kept"].items()}
        state["draws"] = draws
        self.likelihood.extend(draws)

    def add(
        self,
        index: int,
        parameters: Labelled,
        stats: Mapping[str, Any],
        draw: Draw,
        rng: np.random.Generator,
    ) -> None:
        """Take in draw number `index`, counting from the end of tuning."""
        self._store("posterior", parameters, index, self.draws)
        self._store("sample_stats", {k: ((), v) for k, v in stats.items()}, index, self.draws)
        self._average(index, draw)
        if index == 0:
            size = sum(values.nbytes for _, values in draw.keep(rng).values())
            self._state["kept_draws"] = self._spread(size, self.draws)
        kept = self._state["kept_draws"]
        for slot in np.flatnonzero(kept == index):
            self._store("kept", draw.keep(rng), int(slot), kept.size)
        self.likelihood.add(index, draw, rng)

    def _spread(self, size: int, draws: int) -> np.ndarray:
        """Which of a chain's draws to keep whole, if each has `size` bytes."""
        total = int(np.clip(KEPT_BYTES / (1 + size), *KEPT_DRAWS))
        return _evenly(min(draws, -(-total // self.run.chains)), draws)

    def _store(self, group: str, arrays: Labelled, slot: int, slots: int) -> None:
        for name, (dims, values) in arrays.items():
            if name not in self._state[group]:
                values = np.asarray(values)
                self._state[group][name] = np.zeros((slots, *values.shape), values.dtype)
                self._state["dims"][f"{group}/{name}"] = list(dims)
            self._state[group][name][slot] = values

    def _average(self, index: int, draw: Draw) -> None:
        arrays = dict(draw.average)
        if draw.rain is not None:
            arrays["rain_rate"] = (("time", "y", "x"), draw.rain)
            if index == 0:
                self._state["exceeded"] = np.zeros((len(THRESHOLDS), draw.rain.size), np.int32)
            add_exceedances(self._state["exceeded"], np.array(THRESHOLDS), draw.rain.ravel())
        for name, (dims, values) in arrays.items():
            if index == 0:
                self._state["moments"][name] = np.zeros((2, *values.shape))
                self._state["dims"][f"summary/{name}"] = list(dims)
            add_draw(self._state["moments"][name].reshape(2, -1), index + 1, values.ravel())


def _evenly(count: int, among: int) -> np.ndarray:
    return np.arange(1, count + 1) * among // max(1, count) - 1


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def stored(model: pm.Model, workflow: Workflow, values: Values) -> Labelled:
    """Those of a draw's variables that go into the posterior group."""
    wanted = {name: value for name, value in values.items() if name not in workflow.unstored}
    return {name: (dims_of(model, name, value.ndim), value) for name, value in wanted.items()}


def observer(model: pm.Model, workflow: Workflow) -> Callable[[Values], Draw]:
    """The workflow's `generated_quantities`, with its first draw checked and the default `keep`."""
    generate = workflow.generated_quantities(model)
    unchecked = True
    if not callable(generate):
        raise _misuse(workflow, f"it returned a {type(generate).__name__}")

    def observe(values: Values) -> Draw:
        nonlocal unchecked
        draw = generate(values)
        if unchecked:
            _check(draw, declaration(model).storm, workflow)
            unchecked = False
        if draw.keep is not keep_unstored:
            return draw
        large = {name: values[name] for name in workflow.unstored if name in values}
        kept = {name: (dims_of(model, name, a.ndim), a) for name, a in large.items()}
        return dataclasses.replace(draw, keep=lambda rng: kept)

    return observe


def _check(draw: Any, storm: Storm, workflow: Workflow) -> None:
    if not isinstance(draw, Draw):
        raise _misuse(workflow, f"that function returned a {type(draw).__name__}")
    arrays = {} if draw.rain is None else {"rain": draw.rain}
    for name in ("radar", "gauge"):
        if (readings := getattr(draw, name)) is not None:
            if not hasattr(readings, "log_between"):
                raise _misuse(workflow, f"its {name} is not an ObservationModel")
            with np.errstate(all="ignore"):
                arrays[name] = readings.draw(np.random.default_rng(0))
    for name, array in arrays.items():
        wanted = storm.gauge.shape if name == "gauge" else storm.shape
        shape = np.shape(array)
        if shape not in (wanted, (1, *wanted[1:])):  # a filter gives one scan at a time
            raise _misuse(workflow, f"its {name} has the shape {shape}, not the storm's {wanted}")


def _misuse(workflow: Workflow, fault: str) -> RainfieldError:
    return RainfieldError(
        f"generated_quantities of {workflow.name} must return a function from a draw's variables "
        f"to a Draw, but {fault}."
    )


def recorded(
    model: pm.Model,
    workflow: Workflow,
    observe: Callable[[Values], Draw],
    storm: Storm,
    run: Run,
    sampled: Sampled,
    rng: np.random.Generator,
) -> list[Record]:
    """Each chain's record of draws that have all been made."""
    records = [Record(storm, run) for _ in range(run.chains)]
    fixed = constants(model)
    for at in np.ndindex(run.chains, run.draws):
        values, stats = ({name: a[at] for name, a in part.items()} for part in sampled[:2])
        draw = observe(fixed | values)
        records[at[0]].add(at[1], stored(model, workflow, values), stats, draw, rng)
    return records


def every_draw(records: list[Record]) -> tuple[xr.Dataset, xr.Dataset]:
    """The groups `posterior` and `sample_stats` of finished chains, without labels."""
    posterior, stats = (
        _joined(records, group, ("chain", "draw"), np.stack)
        for group in ("posterior", "sample_stats")
    )
    return posterior, stats


def _joined(records: list[Record], group: str, leading: tuple[str, ...], join: Any) -> xr.Dataset:
    states = [record.state for record in records]
    dims = states[0]["dims"]
    return xr.Dataset(
        {
            name: ((*leading, *dims[f"{group}/{name}"]), join([s[group][name] for s in states]))
            for name in states[0][group]
        }
    )


def combine(records: list[Record], coords: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """The groups of a fit, from its finished chains. `coords` labels the dimensions."""
    draws = records[0].draws
    states = [record.state for record in records]
    groups = dict(zip(("posterior", "sample_stats"), every_draw(records), strict=True))
    kept = states[0]["kept_draws"]
    groups["kept"] = _joined(records, "kept", ("sample",), np.concatenate).assign_coords(
        chain_index=("sample", np.repeat(np.arange(len(records)), kept.size)),
        draw_index=("sample", np.tile(kept, len(records))),
    )
    groups["summary"] = _summary(states, draws)
    labels = {**coords, "chain": np.arange(len(records)), "draw": np.arange(draws)}
    groups = {name: labelled(group, labels) for name, group in groups.items() if group.variables}
    return groups | likelihood_groups([record.likelihood for record in records])


def labelled(group: xr.Dataset, coords: Mapping[str, Any]) -> xr.Dataset:
    """`group` with those of `coords` that label its dimensions."""
    return group.assign_coords({d: coords[str(d)] for d in group.dims if d in coords})


def _summary(states: list[dict[str, Any]], draws: int) -> xr.Dataset:
    summary = xr.Dataset()
    for name in states[0]["moments"]:
        dims = states[0]["dims"][f"summary/{name}"]
        mean, sd = pooled(np.stack([state["moments"][name] for state in states]), draws)
        summary[f"{name}_mean"] = (dims, mean.astype(np.float32))
        summary[f"{name}_sd"] = (dims, sd.astype(np.float32))
    if "exceeded" in states[0]:
        share = np.sum([state["exceeded"] for state in states], axis=0) / (draws * len(states))
        share = share.reshape(-1, *summary["rain_rate_mean"].shape).astype(np.float32)
        summary["exceedance_probability"] = (("threshold", "time", "y", "x"), share)
        summary = summary.assign_coords(threshold=list(THRESHOLDS))
    return summary
