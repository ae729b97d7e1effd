"""Saving chains while they run, as arrays and JSON: no pickles."""

import dataclasses
import json
import time
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.util import RandomGeneratorState

from rainfield import checks
from rainfield.errors import RainfieldError
from rainfield.io.writing.atomic import PathLike, make_folder, replacing

INTERVAL_VARIABLE = "RAINFIELD_CHECKPOINT_SECONDS"
_LEAST_SECONDS = 10.0
_WORK_PER_WRITE = 50


class Checkpoints:
    """A folder with a description of the run, and the latest state of each chain."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).absolute()
        self._least = checks.from_environment(INTERVAL_VARIABLE, _LEAST_SECONDS)
        self._next = 0.0

    @property
    def started(self) -> bool:
        """Whether any chain has been saved."""
        return any(self.folder.glob("chain-*.npz"))

    def saved(self, key: str) -> dict[str, Any]:
        """The saved run's "settings", "sampler_options" or "versions"."""
        try:
            return dict(json.loads(json.loads((self.folder / "run.json").read_text())[key]))
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise self._damaged(error) from error

    def begin(
        self, run: dict[str, Any], resume: bool, differing: Mapping[str, list[str]]
    ) -> dict[str, Any]:
        """Start a run, or join the same one that the folder holds. None matches any value.

        `differing` names the settings and the sampler's options that are not the saved run's.
        An upgrade must not cost a run, so other versions are no difference.
        """
        run = json.loads(json.dumps(run))
        if not self.started:
            return run
        if not resume:
            raise RainfieldError(
                f"{self.folder} holds an unfinished fit. Go on with it by --resume (resume=True), "
                "or delete that folder to start again."
            )
        saved = self._description()
        changed = [f"{key} ({', '.join(names)})" for key, names in differing.items() if names]
        # Release 1 did not save the changes to a model.
        before = {"changes": run["changes"]} | saved
        changed += [
            key
            for key, value in run.items()
            if key not in (*differing, "versions") and value not in (None, before.get(key))
        ]
        versions = json.loads(run["versions"])
        upgraded = [
            k for k, version in self.saved("versions").items() if versions.get(k) != version
        ]
        if changed:
            raise RainfieldError(
                f"The fit in {self.folder} differs from this one in its {', '.join(changed)}. "
                "Repeat what started it, or delete that folder to start again."
            )
        if upgraded:
            warnings.warn(
                f"The fit in {self.folder} was started with another version of "
                f"{', '.join(upgraded)}. It goes on, but its draws may differ from those of an "
                "unbroken run.",
                stacklevel=3,
            )
        return saved

    def describe(self, run: dict[str, Any]) -> None:
        """Say which run the chains belong to."""
        with replacing(make_folder(self.folder) / "run.json") as scratch:
            scratch.write_text(json.dumps(run, indent=1))

    def sizes(self) -> tuple[int, int]:
        """The saved run's draws, before any further round, and its tuning sweeps."""
        try:
            return int(self._description()["draws"]), int(self._description()["tuning_steps"])
        except (ValueError, TypeError, KeyError) as error:
            raise self._damaged(error) from error

    def lengths(self, draws: int) -> list[int]:
        """The chains' draws after each round that was begun. The first round has `draws`."""
        try:
            return [int(length) for length in self._description().get("lengths", [draws])]
        except (ValueError, TypeError) as error:
            raise self._damaged(error) from error

    def extend(self, lengths: list[int]) -> None:
        """Say that a further round begins."""
        self.describe(self._description() | {"lengths": lengths})

    def due(self) -> bool:
        """Whether enough work has been done since the last write to be worth another."""
        self._next = self._next or time.time() + self._least
        return time.time() >= self._next

    def write(self, chain: int, state: dict[str, Any]) -> None:
        """Replace a chain's saved state."""
        began = time.time()
        arrays: dict[str, Any] = {}
        arrays["layout"] = np.frombuffer(json.dumps(_encode(state, arrays)).encode(), np.uint8)
        with replacing(self.folder / f"chain-{chain}.npz") as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)
        self._next = time.time() + max(self._least, _WORK_PER_WRITE * (time.time() - began))

    def read(self, chain: int) -> dict[str, Any] | None:
        """A chain's saved state, if it has one."""
        path = self.folder / f"chain-{chain}.npz"
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return _decode(json.loads(arrays["layout"].tobytes()), arrays)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise self._damaged(error) from error
        except TypeError as error:  # a state class has other fields than when it was saved
            raise RainfieldError(
                f"The checkpoint in {self.folder} does not suit the installed samplers ({error}). "
                "Resume with the versions that started it, or delete that folder to start again."
            ) from error

    def remove(self) -> None:
        """Delete what was written here, and the folder if that is all it held."""
        for pattern in ("chain-*.npz", "run.json", ".*.partial.*"):
            for path in self.folder.glob(pattern):
                path.unlink()
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def _description(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.folder / "run.json").read_text()))
        except (OSError, ValueError, TypeError) as error:
            raise self._damaged(error) from error

    def _damaged(self, error: Exception) -> RainfieldError:
        return RainfieldError(
            f"The checkpoint in {self.folder} is damaged ({error}). Delete that folder to start "
            "again."
        )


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
