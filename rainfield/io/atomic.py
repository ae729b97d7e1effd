"""Writing files so that a crash, a full disk or a slip of the keyboard loses nothing."""

import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rainfield.errors import RainfieldError

type PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Make sure, before any long work, that `path` can be written and is none of the inputs."""
    path = Path(path)
    try:
        for source in map(Path, inputs):
            same = path.exists() and source.exists() and path.samefile(source)
            if same or (source.is_dir() and source.resolve() in path.resolve().parents):
                raise RainfieldError(
                    f"Writing {path} would overwrite the input {source}. Choose another output."
                )
        if path.exists() and not path.is_file():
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
        raise _unwritable(path, error) from error
    return path


def make_folder(path: PathLike) -> Path:
    """The folder `path`, created if need be."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(Path(path), error) from error
    return Path(path)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of `path` once the block has written all of it."""
    target = check_output(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        raise _unwritable(Path(path), error) from error
    finally:
        scratch.unlink(missing_ok=True)


def _unwritable(path: Path, error: OSError) -> RainfieldError:
    return RainfieldError(
        f"Cannot write {path}: {error.strerror or error}. Choose another output, or check its "
        "permissions and the free space."
    )
