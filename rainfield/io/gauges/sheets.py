"""Tables as people save them, down to a header and cells of text."""

import codecs
import csv
import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.conventions import reading, signature
from rainfield.io.gauges.columns import Roles, candidates
from rainfield.io.remarks import warn
from rainfield.io.settings import Settings

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 200
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\x1a\ufeff\u200b\u200e\u200f]")
DATE_LIKE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?!\d|\.\d)|\d\d?[ -]\w{3,9}[ -]\d{2,4}|\w{3,9} \d\d?, \d{4}"
)


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it, each labelled by its line number."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    roles: Roles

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


def read_sheets(table: Path | pd.DataFrame, settings: Settings) -> list[Sheet]:
    """The table in a text file or a DataFrame, or those on the sheets of a workbook."""
    if isinstance(table, pd.DataFrame):
        return [_from_frame(table, settings)]
    mark = signature(table)
    if mark.startswith(b"\xd0\xcf\x11\xe0"):
        raise RainfieldError(f"{table} is an old or locked workbook. Save it as .xlsx or CSV.")
    with reading(table):
        if mark.startswith(b"PK\x03\x04"):
            return list(_from_workbook(table, settings))
        return [_from_text(_decoded(table, settings.encoding), str(table), settings)]


def _decoded(path: Path, chosen: str | None) -> str:
    data = path.read_bytes()
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    for name, high_bytes in (("utf-16-le", data[1:200:2]), ("utf-16-be", data[:200:2])):
        if marked is None and high_bytes.count(0) > 0.6 * len(high_bytes):
            marked = name
    try:
        return data.decode(marked or chosen or "utf-8")
    except UnicodeDecodeError as error:
        if marked not in (None, "utf-8") or (chosen and not marked):
            raise RainfieldError(
                f"{path} is not {marked or chosen} text. Set --encoding, or save it as UTF-8."
            ) from error
    # Bytes that are not UTF-8 come singly from Western code pages, and in runs from other scripts.
    text = data.decode("utf-8", "surrogateescape")
    words = dict.fromkeys(re.findall(rb"[^\n\r\t,;\"]*[\x80-\xff][^\n\r\t,;\"]*", data[:1_000_000]))
    page = "cp1252"
    if any(re.search(rb"[\x80-\xff]{4}", word) and not _is_utf8(word) for word in words):
        from charset_normalizer import from_bytes

        guess = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
        page = guess.encoding if guess else page
    if page == "cp1252":
        text = re.sub(
            "[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 255]).decode(page, "replace"), text
        )
    else:
        text = data.decode(page, "replace")
    sample = next(iter(words), b"").decode(page, "replace")
    warn(f"{path} is not UTF-8, and was read as {page}. If {sample!r} looks wrong, set --encoding.")
    return text


def _is_utf8(word: bytes) -> bool:
    return "\ufffd" not in word.decode("utf-8", "replace")


def _find_header(rows: list[list[str]], settings: Settings) -> tuple[tuple[int, ...], int]:
    """The score and the number of the likeliest header among the first rows; no score if none.

    A header is about as wide as the data, holds no date or decimal, and has names that mean
    something or else stands right above a date.
    """
    tidied = [(number, [c for c in map(tidy, row) if c]) for number, row in enumerate(rows)]
    filled = [(number, row) for number, row in tidied if row]
    width = np.median([len(row) for _, row in filled[-9:]]) if filled else 0
    dated = [any(map(DATE_LIKE.match, row)) for _, row in filled]
    chosen = {name.casefold() for name in settings.columns.values()}
    best: tuple[tuple[int, ...], int] = ((), 0)
    for index, (number, names) in enumerate(filled):
        if len(names) < 2 or dated[index] or (names[0].startswith("#") and len(names) < width):
            continue
        roles = len(candidates(names[:60])) + sum(name.casefold() in chosen for name in names)
        above_date = any(dated[index + 1 : index + 2])
        worded = not any(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names)
        score = int(worded and len(names) >= width - 1), roles, len(names), int(above_date)
        if (roles or above_date) and score > best[0]:
            best = score, number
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
    header[0] = header[0].removeprefix("# ")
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
            f"{name}{place} has more cells than the header, or a quote that never closes. Mend "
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
    return sheet


def _from_workbook(path: Path, settings: Settings) -> Iterator[Sheet]:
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
                f"{path} is damaged, or not an .xlsx workbook. Save it again."
            ) from error
    headers = {
        title: _find_header(rows[:_HEADER_WITHIN], settings) for title, rows in pages.items()
    }
    if not any(score for score, _ in headers.values()):
        raise _no_header(str(path))
    for title, (score, number) in headers.items():
        if score:
            rows, width = pages[title], max(map(len, pages[title]))
            rows = [row + [""] * (width - len(row)) for row in rows]
            cells = pd.DataFrame(rows, range(1, len(rows) + 1), dtype=object)
            header = [tidy(cell) for cell in cells.iloc[number]]
            yield _sheet(f"{path} (sheet {title})", header, cells.iloc[number + 1 :], settings)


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


def _no_header(name: str) -> RainfieldError:
    return RainfieldError(
        f"{name} is empty, or has no row of column names. Start the table with one, such as "
        "time,station,rain_mm,lon,lat."
    )
