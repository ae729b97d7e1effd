"""The folder in which a long job keeps its results, so that it can go on after an interruption.

A fit's chains, the pieces of a large storm, a sweep and a watch all use it; `kinds` has their
files. One run at a time holds a folder, and only that run deletes anything in it.
"""

import json
import os
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from rainfield.data.unread import READ_FAULTS
from rainfield.errors import RainfieldError
from rainfield.io.writing.atomic import (
    PathLike,
    half_written,
    make_folder,
    remove,
    replacing,
    unwritable,
)
from rainfield.jobs.kinds import Kind
from rainfield.jobs.locks import locked
from rainfield.jobs.processes import is_running

_LOCK = ".rainfield.lock"
_SCRATCH = ".rainfield-"
_UNNAMED = ".????????????.partial.*"
"""The half-written files of releases 1 and 2, whose names do not say what they were to become."""
_DAMAGE = (*READ_FAULTS, TypeError, EOFError, zipfile.BadZipFile, zlib.error)

type Description = Mapping[str, Any]
"""All that decides a job's results, with its "seed" and perhaps the libraries' "versions"."""


def differences(saved: Description, job: Description) -> list[str]:
    """The entries in which two descriptions differ."""
    return [key for key in {**job, **saved} if job.get(key) != saved.get(key)]


class JobFolder:
    """Look at it at any time, but write only while it is `held`. Workers may get a copy."""

    def __init__(self, folder: PathLike, kind: Kind) -> None:
        self.root = Path(folder).absolute()
        self.path = self.root / kind.subfolder
        self.kind = kind
        self._run = os.getpid()

    def __fspath__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    @contextmanager
    def held(self, patience: float = 0.0) -> Iterator[Self]:
        """Keep other runs out, and clear what a killed one left half written.

        A run that fails before its first result leaves nothing.
        """
        is_new = not os.path.lexists(self.root)
        try:
            with locked(make_folder(self.root) / _LOCK, self.root, patience):
                self._tidy()
                try:
                    yield self
                except BaseException:
                    if not self.has_results:
                        self.clear()
                    raise
                finally:
                    self._tidy()
        finally:
            if is_new:
                remove_if_empty(self.root)

    @property
    def has_results(self) -> bool:
        """Whether any part of a job is finished."""
        return bool(self._matching(*self.kind.results))

    def join(
        self,
        job: Description,
        *,
        resume: bool,
        seeded: bool,
        compare: Callable[[Description, Description], list[str]] = differences,
    ) -> int:
        """Start a job, or go on with it if the folder has the same one. Returns the seed to use.

        The seed counts as a difference only if the job was `seeded` by the user. Another job is
        refused by what differs, unless its results are expendable and there is no wish to `resume`.
        """
        job = json.loads(json.dumps(job, default=_plain))
        saved = self._joinable()
        if saved is None:
            return self._start(job)
        changed = [key for key in compare(saved, job) if seeded or key != "seed"]
        if changed and self.kind.expendable and not resume:
            return self._start(job)
        # An upgrade must not cost a run.
        if refused := [key for key in changed if key != "versions"]:
            raise RainfieldError(
                f"The {self.kind.name} in {self.root} differs from this one in its "
                f"{', '.join(refused)}. Repeat what started it, or {self.kind.afresh}."
            )
        if changed:
            self._warn_of_upgrade(saved, job)
        # The saved description stays, so that the same call can resume it again.
        return saved["seed"]

    def description(self) -> dict[str, Any]:
        """That of the job which the folder holds."""
        with self.reading(self.kind.description) as path:
            saved = dict(json.loads(path.read_text()))
            return saved | {"seed": int(saved["seed"])}

    def describe(self, job: Description) -> None:
        """Say which job the results belong to."""
        make_folder(self.path)
        with self.writing(self.kind.description) as scratch:
            scratch.write_text(json.dumps(job, indent=1))

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A file to write, which takes this name once it is whole."""
        with replacing(self / name) as scratch:
            yield scratch
            # A killed run's worker must add nothing to the next run's folder. If the run dies after
            # this look, the next one either finds the result or has deleted the scratch file.
            if not is_running(self._run):
                raise RainfieldError(f"The run that held {self.root} has ended.")

    @contextmanager
    def reading(self, name: str) -> Iterator[Path]:
        """A file to read. Whatever goes wrong in the block is taken for damage to it."""
        path = self / name
        try:
            yield path
        except _DAMAGE as error:
            if not self.kind.expendable:
                raise RainfieldError(
                    f"{path} is damaged ({error}). Put back a copy, or {self.kind.afresh}."
                ) from error
            remove(path)
            raise RainfieldError(
                f"{path} was damaged ({error}), and has been removed. Run the same command again, "
                "to make it anew."
            ) from error

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder for the length of the block, which the next run removes if this one dies."""
        with tempfile.TemporaryDirectory(prefix=_SCRATCH, dir=make_folder(self.path)) as folder:
            yield Path(folder)

    def clear(self) -> None:
        """Delete the job's files. The description goes last, so that no result is without one."""
        for path in self._matching(*self.kind.results, self.kind.description):
            try:
                path.unlink(missing_ok=True)
            except OSError as error:  # it would be taken for a result of the next job
                raise unwritable(path, error) from error
        if self.kind.subfolder:
            remove(self.path)
        self._tidy()

    def _joinable(self) -> dict[str, Any] | None:
        """The saved description, if there is anything to go on from."""
        if not self.has_results or not (self / self.kind.description).exists():
            return None
        try:
            return self.description()
        except RainfieldError:
            if self.kind.expendable:
                return None
            raise

    def _start(self, job: Description) -> int:
        if self.kind.expendable:
            self.clear()
        self.describe(job)
        return int(job["seed"])

    def _warn_of_upgrade(self, saved: Description, job: Description) -> None:
        with self.reading(self.kind.description):
            before = dict(json.loads(saved["versions"]))
        now = json.loads(job["versions"])
        if upgraded := [name for name, version in before.items() if now.get(name) != version]:
            warnings.warn(
                f"The {self.kind.name} in {self.root} was started with another version of "
                f"{', '.join(upgraded)}. It goes on, but its draws may differ from those of an "
                "unbroken run.",
                stacklevel=4,
            )

    def _tidy(self) -> None:
        """Other runs may be writing their own outputs here, so only this job's files count."""
        unfinished = map(half_written, (self.kind.description, *self.kind.results))
        for path in self._matching(*unfinished, _UNNAMED, f"{_SCRATCH}*", *self.kind.scratch):
            remove(path)

    def _matching(self, *patterns: str) -> list[Path]:
        try:
            return [path for pattern in patterns for path in self.path.glob(pattern)]
        except OSError:  # such as a name that is too long for there to be a folder
            return []


def remove_if_empty(folder: Path) -> None:
    """Safe without the lock, since a folder that another run holds has that run's lock in it."""
    with suppress(OSError):
        folder.rmdir()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
