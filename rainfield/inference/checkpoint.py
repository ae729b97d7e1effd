"""Saving chains while they run, as arrays and JSON: no pickles."""

import dataclasses
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.util import RandomGeneratorState

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.io.writing.atomic import PathLike
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.kinds import CHAINS

INTERVAL_VARIABLE = "RAINFIELD_CHECKPOINT_SECONDS"
_LEAST_SECONDS = 10.0
"""Between two writes of a chain: the work that a kill may cost."""
_WORK_PER_WRITE = 50
"""Large states are written less often, so that writing takes at most 2 % of the time."""


class Checkpoints:
    """The latest state of each chain of a run, in a job's folder."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = JobFolder(folder, CHAINS)
        self._least = checks.from_environment(INTERVAL_VARIABLE, _LEAST_SECONDS)
        self._next = 0.0

    @property
    def started(self) -> bool:
        """Whether any chain has been saved."""
        return self.folder.has_results

    def saved(self, key: str) -> dict[str, Any]:
        """The saved run's "settings" or "sampler_options"."""
        run = self.folder.description()
        with self.folder.reading(CHAINS.description):
            return dict(json.loads(run[key]))

    def sizes(self) -> tuple[int, int]:
        """The saved run's draws, before any further round, and its tuning sweeps."""
        run = self.folder.description()
        with self.folder.reading(CHAINS.description):
            return int(run["draws"]), int(run["tuning_steps"])

    def lengths(self, draws: int) -> list[int]:
        """The chains' draws after each round that was begun. The first round has `draws`."""
        run = self.folder.description()
        with self.folder.reading(CHAINS.description):
            return [int(length) for length in run.get("lengths", [draws])]

    def extend(self, lengths: list[int]) -> None:
        """Say that a further round begins."""
        self.folder.describe(self.folder.description() | {"lengths": lengths})

    def due(self) -> bool:
        """Whether enough work has been done since the last write to be worth another."""
        self._next = self._next or time.time() + self._least
        return time.time() >= self._next

    def write(self, chain: int, state: dict[str, Any]) -> None:
        """Replace a chain's saved state."""
        began = time.time()
        arrays: dict[str, Any] = {}
        arrays["layout"] = np.frombuffer(json.dumps(_encode(state, arrays)).encode(), np.uint8)
        with self.folder.writing(f"chain-{chain}.npz") as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)
        self._next = time.time() + max(self._least, _WORK_PER_WRITE * (time.time() - began))

    def read(self, chain: int) -> dict[str, Any] | None:
        """A chain's saved state, if it has one."""
        name = f"chain-{chain}.npz"
        if not (self.folder / name).exists():
            return None
        with (
            self.folder.reading(name) as path,
            path.open("rb") as file,
            np.load(file, allow_pickle=False) as stored,
        ):
            arrays = dict(stored)
            layout = json.loads(arrays["layout"].tobytes())
        try:
            return _decode(layout, arrays)
        except (TypeError, KeyError) as error:  # a state class is gone, or has other fields
            raise RainfieldError(
                f"The checkpoint in {self.folder.path} does not suit the installed samplers "
                f"({error}). Resume with the versions that started it, or {CHAINS.afresh}."
            ) from error


@contextmanager
def saving_chains(folder: PathLike | None, resume: bool) -> Iterator[Checkpoints | None]:
    """Hold a fit's folder, if it has one. Chains that it has `started` are then to be resumed."""
    if folder is None:
        yield None
        return
    checkpoints = Checkpoints(folder)
    with checkpoints.folder.held():
        if checkpoints.started and not resume:
            raise RainfieldError(
                f"{checkpoints.folder.path} holds an unfinished fit. Go on with it by --resume "
                f"(resume=True), or {CHAINS.afresh}."
            )
        yield checkpoints


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    """`value` as JSON, every container a [kind, content] pair, its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray | np.generic):
        name = f"array{len(arrays)}"
        arrays[name] = value
        return ["array" if isinstance(value, np.ndarray) else "scalar", name]
    if isinstance(value, dict):
        return ["dict", {key: _encode(item, arrays) for key, item in value.items()}]
    if isinstance(value, RandomGeneratorState):
        return [type(value).__name__, _encode(value._asdict(), arrays)[1]]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_encode(v, arrays) for v in value]]
    if dataclasses.is_dataclass(value):
        fields = {
            f.name: _encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)
        }
        return [type(value).__name__, fields]
    return value


def _decode(value: Any, arrays: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind in ("array", "scalar"):
        return arrays[content] if kind == "array" else arrays[content][()]
    if kind in ("list", "tuple"):
        items = [_decode(item, arrays) for item in content]
        return items if kind == "list" else tuple(items)
    fields = {key: _decode(item, arrays) for key, item in content.items()}
    # Format 1 may put a module's path before the name, and classes move between modules.
    return fields if kind == "dict" else _state_classes()[kind.rpartition(".")[2]](**fields)


def _state_classes() -> dict[str, type]:
    """The only classes that a checkpoint may name: the states of step methods."""
    classes = [RandomGeneratorState, DataClassState]
    for known in classes:
        classes.extend(known.__subclasses__())
    return {known.__name__: known for known in classes}
