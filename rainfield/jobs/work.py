"""Running the tasks of a large job, and keeping their results on disk so that it can resume."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import xarray as xr
from rich.progress import Progress

from rainfield.errors import RainfieldError
from rainfield.io.files import write_tree
from rainfield.io.writing.atomic import PathLike, make_folder
from rainfield.jobs.folder import JobFolder
from rainfield.jobs.kinds import PIECES
from rainfield.jobs.tasks import Failure, Task, Workers
from rainfield.progress import progress_bars

_TRIES = 2
"""A process that was killed for lack of memory may get through once the others have finished."""


class Work:
    """Results are Datasets with names, each in a file of `folder`."""

    def __init__(self, folder: JobFolder, workers: Workers, bars: Progress) -> None:
        self.folder = folder
        self.workers = workers
        self.bars = bars

    def do(self, label: str, makers: Mapping[str, Callable[[], Task]], pack: bool = True) -> None:
        """Get the results that are not there yet. A maker reads its task's data when it is due."""
        left = [name for name in makers if not (self.folder / f"{name}.nc").exists()]
        if not makers:
            return
        make_folder(self.folder)
        bar = self.bars.add_task(label, total=len(makers), completed=len(makers) - len(left))
        tasks = ((name, makers[name]()) for name in left)
        for name, result in self.workers.run(tasks, len(left), _TRIES):
            if isinstance(result, Failure):
                raise RainfieldError(f"{result.reason.rstrip('.')}. This was in the piece {name}.")
            with self.folder.writing(f"{name}.nc") as scratch:
                write_tree(xr.DataTree(result), scratch, pack=pack)
            self.bars.advance(bar)

    def cores_for(self, count: int) -> int:
        """How many each of so many tasks may use itself."""
        return 1 if self.workers.are_used_for(count) else self.workers.cores

    def result(self, name: str, **part: slice) -> xr.Dataset:
        """All of a result, or a part of it along some dimensions."""
        with (
            self.folder.reading(f"{name}.nc") as path,
            xr.open_dataset(path, engine="netcdf4") as found,
        ):
            return found.isel(part).load()


@contextmanager
def working(
    checkpoint: PathLike | None, workers: Workers, progressbar: bool = False
) -> Iterator[Work]:
    """Hold the folder `checkpoint`, which the caller clears, or else a temporary one."""
    with ExitStack() as stack:
        if checkpoint is None:
            checkpoint = stack.enter_context(tempfile.TemporaryDirectory(prefix="rainfield-"))
        folder = stack.enter_context(JobFolder(checkpoint, PIECES).held())
        bars = stack.enter_context(progress_bars(progressbar))
        yield Work(folder, workers, bars)
