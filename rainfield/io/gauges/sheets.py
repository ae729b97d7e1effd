"""Tables as people save them, down to a header and cells of text."""

import csv
import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io import formats
from rainfield.io.conventions import reading
from rainfield.io.gauges.columns import Roles, candidates
from rainfield.io.gauges.decoding import text_of
from rainfield.io.gauges.preamble import facts_in
from rainfield.io.listing import TABLE_SUFFIXES, is_note
from rainfield.io.settings import Settings
from rainfield.io.unpacking import STREAMS, TABLE_BYTES, checked_members, decompressed, unzipped

_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 200
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f]")
DATE_LIKE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?!\d|\.\d)|\d\d?[ -]\w{3,9}[ -]\d{2,4}|\w{3,9} \d\d?, \d{4}"
)
COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[T _]?(?:\d\d){1,3})?Z?$")


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it, each labelled by its line number."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    roles: Roles
    facts: dict[str, tuple[str, str]] = field(default_factory=dict)
    """From the lines above the header."""
    labels: tuple[str, ...] = ()
    """What its sheet and its file are called."""

    def column(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """A column's distinct texts, trimmed, and which of them each row has."""
        codes, texts = pd.factorize(self.cells[position].to_numpy(object), use_na_sentinel=False)
        return np.array([tidy(text) for text in texts], object), codes

    def texts(self, position: int) -> np.ndarray:
        """A column's trimmed cells."""
        texts, codes = self.column(position)
        return texts[codes]

    def rows(self, keep: np.ndarray) -> Self:
        """Only some of the rows."""
        return self if keep.all() else replace(self, cells=self.cells[keep])

    def fault(self, position: int, bad: np.ndarray, problem: str) -> RainfieldError:
        """The error for the first bad cell of a column."""
        row = int(np.argmax(bad))
        return RainfieldError(
            f"{self.name}, line {self.cells.index[row]}, column {self.header[position]!r}: "
            f"{tidy(self.cells[position].iloc[row])!r} {problem}"
        )


def tidy(cell: Any) -> str:
    """A cell without padding or invisible characters, and with accents in one standard form."""
    if not isinstance(cell, str):
        return ""
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())


def read_sheets(table: Path | pd.DataFrame, settings: Settings, name: str = "") -> list[Sheet]:
    """The table in a text file or a DataFrame, or those in a workbook or an archive."""
    if isinstance(table, pd.DataFrame):
        return [_from_frame(table, settings)]
    kind = formats.format_of(table)
    packed = bool(name)
    name = name or str(table)
    with reading(name):
        if kind in STREAMS and not packed:
            with decompressed(table, TABLE_BYTES) as plain:
                return read_sheets(plain, settings, name)
        if kind is formats.ZIP and _is_workbook(table, name):
            return list(_from_workbook(table, name, settings))
        if kind is formats.ZIP and not packed:
            return _from_archive(table, settings)
        if kind is not formats.TEXT and not (kind is formats.BINARY and settings.encoding):
            route = "Give radar without --gauges, and tables as CSV or .xlsx."
            raise formats.unusable(name, kind, "a table", route)
        sheet = _from_text(text_of(table.read_bytes(), name, settings.encoding), name, settings)
        return [replace(sheet, labels=(table.stem,))]


def _is_workbook(path: Path, name: str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            inside = {member.filename for member in checked_members(archive, name, TABLE_BYTES)}
    except zipfile.BadZipFile as error:
        raise RainfieldError(
            f"{name} is a damaged zip archive or .xlsx workbook. Save or copy it again."
        ) from error
    if "content.xml" in inside:
        raise RainfieldError(f"{name} is an OpenDocument file. Save it as .xlsx or CSV.")
    return "[Content_Types].xml" in inside


def _from_archive(path: Path, settings: Settings) -> list[Sheet]:
    """Notes that have no header are passed over."""
    sheets = []
    with unzipped(path, TABLE_BYTES) as files:
        for inner, file in files.items():
            if file.suffix.lower() in (*TABLE_SUFFIXES, "") and not is_note(file):
                with suppress(_NoHeader):
                    sheets += read_sheets(file, settings, f"{path} ({inner})")
    if not sheets:
        raise RainfieldError(
            f"{path} holds no table, but {some(files) or 'nothing'}. Unpack it, and give CSV, "
            ".xlsx or NetCDF files."
        )
    return sheets


def _find_header(rows: list[list[str]], settings: Settings) -> tuple[tuple[int, ...], int]:
    """The score and the number of the likeliest header among the first rows; no score if none.

    A header is about as wide as the data, holds no date or decimal, and has names that mean
    something or else stands right above a date. A small table about the station may come first.
    """
    tidied = [(number, [c for c in map(tidy, row) if c]) for number, row in enumerate(rows)]
    filled = [(number, row) for number, row in tidied if row]
    width = np.median([len(row) for _, row in filled[-9:]]) if filled else 0
    dated = [any(map(DATE_LIKE.match, row)) for _, row in filled]
    chosen = {name.casefold() for name in settings.columns.values()}
    timed = [any(map(COMPACT_DATE.match, row)) or dated[at] for at, (_, row) in enumerate(filled)]
    best: tuple[tuple[int, ...], int] = ((), 0)
    headed = 0
    for index, (number, names) in enumerate(filled):
        if len(names) < 2 or dated[index] or (names[0].startswith("#") and len(names) < width):
            continue
        found = candidates(names[:60])
        roles = len(found) + sum(name.casefold() in chosen for name in names)
        above_date = any(timed[index + 1 : index + 2])
        worded = not any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names)
        score = int(worded and len(names) >= width - 1), roles, len(names), int(above_date)
        between = [row for _, row in filled[headed + 1 : index]]
        readings = found.keys() & {"time", "date"} and any(timed[index + 1 : index + 5])
        after_facts = (
            readings
            and any(re.search(r"\d", "".join(row)) for row in between)
            and sum(timed[headed:index]) <= 1
            and names != filled[headed][1]
        )
        if (roles or above_date) and (score > best[0] or after_facts):
            best = (score, number)
            headed = index
    return best


def _from_text(text: str, name: str, settings: Settings) -> Sheet:
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
    lines = [line[:100_000] for line in islice(io.StringIO(text), _HEADER_WITHIN)]

    def split(separator: str) -> list[list[str]]:
        dialect: dict[str, Any] = {"delimiter": separator, "skipinitialspace": True}
        return [next(csv.reader([line.rstrip("\n")], **dialect), []) for line in lines]

    found = {separator: _find_header(split(separator), settings) for separator in _SEPARATORS[:-1]}

    def likeness(separator: str) -> tuple[int, ...]:
        # Commas also stand in titles and numbers; another separator on most lines is no accident.
        last = [line for line in lines if line.strip()][-9:]
        common = separator != "," and 2 * sum(separator in line for line in last) > len(last)
        return (common, *found[separator][0][1:]) if found[separator][0] else ()

    separator = max(found, key=likeness)
    score, number = found[separator]
    if not score:
        separator = " "
        score, number = _find_header(split(separator), settings)
    if not score:
        raise _no_header(name)
    header = [tidy(cell) for cell in split(separator)[number]]
    header[0] = re.sub(r"^# *(?=[^\W\d])", "", header[0])
    # One spare column catches rows that run past the header; the first row sets the width.
    body = text[sum(map(len, islice(io.StringIO(text), number + 1))) :]
    spare = 1 + max(len(header), *map(len, split(separator)[number:]))
    try:
        cells = pd.read_csv(
            io.StringIO(separator.join(["-"] * spare) + "\n" + body),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        line = re.search(r"(line|row) (\d+)", str(error))
        place = f", line {int(line[2]) + number + (line[1] == 'row')}" if line else ""
        raise RainfieldError(
            f"{name}{place} has more cells than the header, or a quote that never closes. Correct "
            "that line."
        ) from error
    cells.index += number + 1
    sheet = _sheet(name, header + [""] * (spare - len(header)), cells.iloc[1:], settings)
    for position in range(len(header), spare):
        beyond = sheet.texts(position) != ""
        if beyond.any():
            beyond &= [not first.startswith("#") for first in sheet.texts(0)]
        if beyond.any():
            raise RainfieldError(
                f"{name}, line {sheet.cells.index[beyond.argmax()]} has more cells than the "
                "header. Name every column, and put quotes round decimal commas."
            )
    return replace(sheet, facts=_facts(split(separator)[:number]))


def _facts(rows: list[list[str]]) -> dict[str, tuple[str, str]]:
    return facts_in([[tidy(cell) for cell in row] for row in rows])


def _from_workbook(path: Path, name: str, settings: Settings) -> Iterator[Sheet]:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = {}
            for page in book.worksheets:
                page.reset_dimensions()
                pages[page.title] = [[_shown(cell) for cell in row] for row in page.iter_rows()]
        except (zipfile.BadZipFile, KeyError, SyntaxError, EOFError) as error:
            raise RainfieldError(
                f"{name} is damaged, or not an .xlsx workbook. Save it again."
            ) from error
    headers = {
        title: _find_header(rows[:_HEADER_WITHIN], settings) for title, rows in pages.items()
    }
    if not any(score for score, _ in headers.values()):
        raise _no_header(name)
    for title, (score, number) in headers.items():
        if score:
            rows = pages[title]
            width = max(map(len, pages[title]))
            rows = [row + [""] * (width - len(row)) for row in rows]
            cells = pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object)
            header = [tidy(cell) for cell in cells.iloc[number]]
            sheet = _sheet(f"{name} (sheet {title})", header, cells.iloc[number + 1 :], settings)
            labels = (title, path.stem) if len(pages) > 1 else (path.stem, title)
            yield replace(sheet, facts=_facts(rows[:number]), labels=labels)


def _shown(cell: Any) -> str:
    """A workbook's cell as text, with the leading zeros that its format shows."""
    if isinstance(cell.value, int) and re.fullmatch("0+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return _text(cell.value)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, dt.timedelta):
        value = (dt.datetime.min + value).time() if value.days == 0 else "24:00"
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _from_frame(frame: pd.DataFrame, settings: Settings) -> Sheet:
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        unnamed = "time" if frame.index.dtype.kind == "M" else "station"
        frame = frame.rename_axis([n or unnamed for n in frame.index.names]).reset_index(
            allow_duplicates=True
        )
    columns = {}
    for position in range(frame.shape[1]):
        codes, values = pd.factorize(frame.iloc[:, position], use_na_sentinel=False)
        columns[position] = np.array([_text(value) for value in values], object)[codes]
    cells = pd.DataFrame(columns, range(1, len(frame) + 1), dtype=object)
    return _sheet("the table", [tidy(str(name)) for name in frame.columns], cells, settings)


def _sheet(name: str, header: list[str], cells: pd.DataFrame, settings: Settings) -> Sheet:
    return Sheet(name, header, cells, Roles(header, settings.columns, name))


class _NoHeader(RainfieldError):
    """The text is not a table."""


def _no_header(name: str) -> RainfieldError:
    return _NoHeader(
        f"{name} is empty, or has no row of column names. Start the table with one, such as "
        "time,station,rain_mm,lon,lat."
    )
