"""Writing files so that a crash, a full disk or a slip of the keyboard loses nothing."""

import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rainfield.errors import RainfieldError

type PathLike = str | os.PathLike[str]

_RANDOM_DIGITS = 12
_LONGEST_NAME = 48
"""Characters of up to four bytes each, which leave room for an ending within a name's 255 bytes."""


def is_zarr(path: Path) -> bool:
    """Whether this is the folder of a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def names_zarr(path: PathLike) -> bool:
    """Whether an output of this name is to be a Zarr store."""
    return Path(path).suffix.lower() == ".zarr"


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Make sure, before any long work, that `path` can be written and is none of the inputs."""
    path = Path(path)
    try:
        for source in map(Path, inputs):
            same = path.exists() and source.exists() and path.samefile(source)
            within = source.is_dir() and source.resolve() in path.resolve().parents
            holds = is_zarr(path) and path.resolve() in source.resolve().parents
            if same or within or holds:
                raise RainfieldError(
                    f"Writing {path} would overwrite the input {source}. Choose another output."
                )
        if path.exists() and not path.is_file() and not (names_zarr(path) and is_zarr(path)):
            raise RainfieldError(f"The output {path} is a folder or a device. Name a file.")
        if not path.parent.is_dir():
            raise RainfieldError(
                f"Cannot write {path}: there is no folder {path.parent}. Create it, or choose "
                "another output."
            )
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(0, "it is read-only")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise unwritable(path, error) from error
    return path


def make_folder(path: PathLike) -> Path:
    """The folder `path`, created if need be."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(Path(path), error) from error
    return Path(path)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file or Zarr store that takes the place of `path` once the block has written it."""
    target = check_output(path).resolve()
    unique = uuid.uuid4().hex[:_RANDOM_DIGITS]
    scratch = target.with_name(f".{shortened(target.name)}.{unique}.partial{target.suffix}")
    try:
        yield scratch
        if scratch.is_dir():
            _swap(scratch, target)
            return
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise unwritable(Path(path), error) from error
    finally:
        remove(scratch)


def half_written(names: str) -> str:
    """The glob pattern of what `replacing` leaves if it is killed, from that of its targets."""
    return f".{names}.{'[0-9a-f]' * _RANDOM_DIGITS}.partial*"


def shortened(name: str) -> str:
    """A file's name, as a part of another. A long one has a checksum in place of its middle."""
    if len(name) <= _LONGEST_NAME:
        return name
    return f"{name[:16]}{zlib.crc32(os.fsencode(name)):08x}{name[-24:]}"


def _swap(store: Path, target: Path) -> None:
    """A folder cannot be renamed onto another, so the old one steps aside until the new is in."""
    aside = store.with_suffix(".old")
    if target.exists():
        target.rename(aside)
    store.rename(target)
    remove(aside)


def remove(path: Path) -> None:
    """Delete a file or a folder that is only in the way, if it is there and can be deleted."""
    if os.path.isdir(path):  # noqa: PTH112  # Path.is_dir raises where it may not look
        shutil.rmtree(path, ignore_errors=True)
        return
    with suppress(OSError):
        path.unlink()


def unwritable(path: Path, error: OSError) -> RainfieldError:
    """The message for what the system has said of a write."""
    return RainfieldError(
        f"Cannot write {path}: {error.strerror or error}. Choose another output, or check its "
        "permissions and the free space."
    )
