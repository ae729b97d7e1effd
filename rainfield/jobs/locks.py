"""Locks that keep a second run away from a folder or an output.

The operating system holds each lock for its process, and frees it however that ends. So the file
of a lock means nothing by itself, and the one that a killed run has left is simply locked again.
"""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout, UnixFileLock

from rainfield.errors import RainfieldError
from rainfield.io.writing.atomic import remove, unwritable

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)
"""How a file system says that it has no locks, as some network and cluster file systems do."""
_BREAKING_SECONDS = 0.5
"""filelock removes a dead run's marker at one attempt and takes it at the next, 0.05 s later."""


class InUseError(RainfieldError):
    """Another run has the folder or the output."""


@contextmanager
def locked(file: Path, guarded: Path, patience: float = 0.0) -> Iterator[None]:
    """Hold the lock `file` of what is `guarded`, or refuse after `patience` seconds.

    It is not re-entrant: a second holder is refused even in the same thread. No file is left.
    """
    with ExitStack() as held:
        try:
            try:
                _lock(file, guarded, patience, held)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                remove(file)
                _mark(file.with_name(f"{file.name}.pid"), guarded, patience, held)
        except OSError as error:
            raise unwritable(guarded, error) from error
        yield


def _lock(file: Path, guarded: Path, patience: float, held: ExitStack) -> None:
    opened: list[os.stat_result] = []

    def sign(descriptor: int) -> None:
        opened.append(os.fstat(descriptor))
        with suppress(OSError):  # the name is only for the message, and the disk may be full
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())

    lock = FileLock(file, timeout=patience, fallback_to_soft=False, on_acquired=sign)
    try:
        held.enter_context(lock)
        # The last holder deletes the file. A lock on a deleted file would keep nobody out.
        if not os.path.samestat(opened[-1], file.stat()):
            raise Timeout(str(file))
    except (Timeout, FileNotFoundError) as error:
        raise _in_use(guarded, _signature(file)) from error
    # Deleted before it is unlocked, or it might be the next run's by then. Windows cannot delete
    # a file that is open, so there filelock does it safely afterwards.
    if isinstance(lock, UnixFileLock):
        held.callback(remove, file)


def _mark(file: Path, guarded: Path, patience: float, held: ExitStack) -> None:
    """Without locks, a file names its process. Only the same machine can tell that it has died."""
    try:
        held.enter_context(SoftFileLock(file, timeout=max(patience, _BREAKING_SECONDS)))
    except Timeout as error:
        raise _in_use(guarded, "", f" If no such run is left, delete {file}.") from error


def _signature(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:  # it has just gone, or Windows keeps readers out
        return ""


def _in_use(guarded: Path, holder: str, more: str = "") -> InUseError:
    who = f"another run of rainfield ({holder})" if holder else "another run of rainfield"
    return InUseError(
        f"{guarded} is in use by {who}. Wait for that run to end, stop it, or write somewhere "
        f"else.{more}"
    )
