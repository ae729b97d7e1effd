"""An output that one run at a time may write, and the checkpoint beside it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from glob import escape
from pathlib import Path

from rainfield.io.writing.atomic import PathLike, check_output, half_written, remove, shortened
from rainfield.io.writing.outputs import written_with
from rainfield.jobs.folder import JobFolder, remove_if_empty
from rainfield.jobs.kinds import CHAINS, PIECES
from rainfield.jobs.locks import InUseError, locked

_ORPHAN_SECONDS = 60.0
"""A worker sees within a second that its parent has gone, unless compiled code keeps it busy."""


@contextmanager
def claimed(output: PathLike) -> Iterator[None]:
    """Keep other runs from an output, and remove what a killed one had written of it."""
    target = check_output(output).resolve()
    name = shortened(target.name)
    with locked(target.with_name(f".{name}.lock"), Path(output)):
        for path in target.parent.glob(half_written(escape(name))):
            remove(path)
        yield


@contextmanager
def beside(output: PathLike) -> Iterator[Path]:
    """Claim an output and give its checkpoint, which goes at the end unless work would be lost.

    Whatever works in the checkpoint holds that folder itself.
    """
    checkpoint = checkpoint_of(output)
    with ExitStack() as claims:
        for path in written_with(output):
            claims.enter_context(claimed(path))
        try:
            yield checkpoint
        except BaseException:
            if not has_results(checkpoint):
                discard(checkpoint)
            raise
        discard(checkpoint)


def checkpoint_of(output: PathLike) -> Path:
    """The folder in which the work for an output is saved."""
    return Path(f"{Path(output)}.checkpoint")


def has_results(checkpoint: PathLike) -> bool:
    """Whether a checkpoint holds chains or pieces to go on from."""
    return any(JobFolder(checkpoint, kind).has_results for kind in (CHAINS, PIECES))


def wait_for_orphans(checkpoint: Path) -> None:
    """Let a killed run's worker, which ends soon after it, give up the checkpoint that it held."""
    if checkpoint.is_dir():
        # If it is still in use after that, the fit that wants it is refused.
        with suppress(InUseError), JobFolder(checkpoint, CHAINS).held(patience=_ORPHAN_SECONDS):
            pass


def discard(checkpoint: Path) -> None:
    """Delete the chains and pieces, and the folder if that is all it held. Not if it is in use."""
    if not os.path.isdir(checkpoint):  # noqa: PTH112  # Path.is_dir raises if the name is too long
        return
    with suppress(InUseError), JobFolder(checkpoint, CHAINS).held() as chains:
        chains.clear()
        JobFolder(checkpoint, PIECES).clear()
    remove_if_empty(checkpoint)
