"""Running the tasks of a large job, and keeping their results on disk so that it can resume."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from rich.progress import Progress

from rainfield.data.unread import READ_FAULTS
from rainfield.errors import RainfieldError
from rainfield.io.files import write_tree
from rainfield.io.writing.atomic import PathLike, make_folder, replacing
from rainfield.jobs.tasks import Failure, Task, Workers
from rainfield.progress import progress_bars

_FOLDER = "job"
_DESCRIPTION = "job.json"
_TRIES = 2


class Work:
    """Results are Datasets with names, each in a file of `folder`."""

    def __init__(self, folder: Path, workers: Workers, bars: Progress) -> None:
        self.folder = folder
        self.workers = workers
        self.bars = bars

    def join(self, job: Mapping[str, Any], resume: bool, seeded: bool) -> int:
        """Start a job, or go on with it if the folder has the same one, and return its "seed".

        The seed counts as a difference only if the job was `seeded` by the user. Another job's
        results are dropped, unless the user asked to `resume`, which is then an error.
        """
        job = json.loads(json.dumps(job, default=_plain))
        path = self.folder / _DESCRIPTION
        try:
            saved = dict(json.loads(path.read_text()))
        except (OSError, ValueError, TypeError):
            saved = {}
        changed = [k for k in job | saved if job.get(k) != saved.get(k) and (seeded or k != "seed")]
        if not changed:
            return int(saved["seed"])
        if saved and resume:
            raise RainfieldError(
                f"The job in {self.folder.parent} differs from this one in its "
                f"{', '.join(changed)}. Repeat what started it, or leave out --resume."
            )
        shutil.rmtree(self.folder, ignore_errors=True)
        with replacing(make_folder(self.folder) / _DESCRIPTION) as scratch:
            scratch.write_text(json.dumps(job, indent=1))
        return int(job["seed"])

    def do(self, label: str, makers: Mapping[str, Callable[[], Task]], pack: bool = True) -> None:
        """Get the results that are not there yet. A maker reads its task's data when it is due."""
        left = [name for name in makers if not self._path(name).exists()]
        if not makers:
            return
        bar = self.bars.add_task(label, total=len(makers), completed=len(makers) - len(left))
        tasks = ((name, makers[name]()) for name in left)
        for name, result in self.workers.run(tasks, len(left), _TRIES):
            if isinstance(result, Failure):
                raise RainfieldError(f"{result.reason.rstrip('.')}. This was in the piece {name}.")
            with replacing(make_folder(self.folder) / self._path(name).name) as scratch:
                write_tree(xr.DataTree(result), scratch, pack=pack)
            self.bars.advance(bar)

    def cores_for(self, count: int) -> int:
        """How many each of so many tasks may use itself."""
        return 1 if self.workers.are_used_for(count) else self.workers.cores

    def result(self, name: str, **part: slice) -> xr.Dataset:
        """All of a result, or a part of it along some dimensions."""
        try:
            with xr.open_dataset(self._path(name), engine="netcdf4") as found:
                return found.isel(part).load()
        except READ_FAULTS as error:
            self._path(name).unlink(missing_ok=True)
            raise RainfieldError(
                f"The saved piece {self._path(name)} was damaged ({error}), and has been removed. "
                "Run the same command again, to make it anew."
            ) from error

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.nc"


@contextmanager
def working(
    checkpoint: PathLike | None,
    workers: Workers,
    progressbar: bool = False,
    within: Path | None = None,
) -> Iterator[Work]:
    """In the folder `checkpoint`, which the caller clears, or in a temporary one `within`."""
    with ExitStack() as stack:
        if checkpoint is None:
            checkpoint = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".rainfield-", dir=within)
            )
        bars = stack.enter_context(progress_bars(progressbar))
        yield Work(Path(checkpoint) / _FOLDER, workers, bars)


@contextmanager
def beside(output: PathLike) -> Iterator[Path]:
    """The checkpoint for an output. It is cleared at the end, unless work would be lost."""
    checkpoint = Path(f"{output}.checkpoint")
    try:
        yield checkpoint
    except BaseException:
        if not has_results(checkpoint):
            _clear(checkpoint)
        raise
    _clear(checkpoint)


def has_results(checkpoint: PathLike) -> bool:
    """Whether a checkpoint holds any finished part of a job."""
    return any((Path(checkpoint) / _FOLDER).glob("[!.]*.n[cp]*"))


def _clear(checkpoint: PathLike) -> None:
    """Delete a job's results, and the checkpoint's folder if that is all it held."""
    shutil.rmtree(Path(checkpoint) / _FOLDER, ignore_errors=True)
    if Path(checkpoint).is_dir() and not any(Path(checkpoint).iterdir()):
        Path(checkpoint).rmdir()


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
