"""Files that come in .gz, .bz2 or .zip, unpacked into a scratch folder up to a limit."""

import bz2
import gzip
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO

from rainfield.errors import RainfieldError
from rainfield.io import formats
from rainfield.io.conventions import reading

TABLE_BYTES = 200_000_000
RADAR_BYTES = 2_000_000_000
"""The most that one file may unpack to. A table takes ten times its size in memory."""
STREAMS = (formats.GZIP, formats.BZIP2)
_MOST_MEMBERS = 10_000
_BLOCK = 2**20


@contextmanager
def decompressed(path: Path, limit: int) -> Iterator[Path]:
    """The one file in a .gz or a .bz2, under its own name."""
    opener = gzip.open if formats.format_of(path) is formats.GZIP else bz2.open
    name = path.stem if path.suffix.lower() in (".gz", ".bz2") else path.name
    with tempfile.TemporaryDirectory(prefix="rainfield-") as folder:
        with reading(path), opener(path, "rb") as packed:
            _copy(packed, Path(folder, name), path, limit)
        yield Path(folder, name)


@contextmanager
def unzipped(path: Path, limit: int) -> Iterator[dict[str, Path]]:
    """The files in a zip archive by their names in it, less hidden ones."""
    files = {}
    with tempfile.TemporaryDirectory(prefix="rainfield-") as scratch:
        with reading(path), zipfile.ZipFile(path) as archive:
            folders: dict[PurePosixPath, Path] = {}
            for member in checked_members(archive, path, limit):
                inner = PurePosixPath(member.filename.replace("\\", "/"))
                if member.is_dir() or inner.name[:1] in ("", ".") or "__MACOSX" in inner.parts:
                    continue
                # Folders are numbered, so that no name in the archive leads out of the scratch.
                folder = folders.setdefault(inner.parent, Path(scratch, str(len(folders))))
                folder.mkdir(exist_ok=True)
                files[member.filename] = folder / inner.name.replace(":", "_")
                with archive.open(member) as packed:
                    _copy(packed, files[member.filename], path, limit)
        yield files


def checked_members(archive: zipfile.ZipFile, name: object, limit: int) -> list[zipfile.ZipInfo]:
    """An archive's members, if they keep to the limit. None is read past its stated size."""
    members = archive.infolist()
    if sum(member.file_size for member in members) > limit:
        raise _too_large(name, limit)
    if len(members) > _MOST_MEMBERS:
        raise RainfieldError(f"{name} holds {len(members):,} files. Unpack the ones that you need.")
    if any(member.flag_bits & 1 for member in members):
        raise RainfieldError(f"{name} needs a password. Unpack it, and give the files inside.")
    return members


def _copy(packed: BufferedIOBase | IO[bytes], target: Path, name: Path, limit: int) -> None:
    with target.open("wb") as file:
        while block := packed.read(_BLOCK):
            if file.tell() + len(block) > limit:
                raise _too_large(name, limit)
            file.write(block)


def _too_large(name: object, limit: int) -> RainfieldError:
    return RainfieldError(
        f"{name} unpacks to more than the limit of {limit / 1e6:,.0f} MB. If that size is right, "
        "unpack it yourself, or save it as CSV, and give the plain file."
    )
