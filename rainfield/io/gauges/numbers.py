"""Numbers as people type them."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np

from rainfield.io.gauges.sheets import Sheet, tidy

_MISSING = re.compile(
    r"|[-–—?./*]+|na|n/a|n\.a\.|<na>|-?nan|null|none|missing|no ?data|nd|m|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+")
_BEARING = re.compile(r"(.*\d) ?°? ?([nsew]?)")


def is_blank(text: str) -> bool:
    """Whether a cell says that there is no value, as NA does."""
    return _MISSING.fullmatch(text) is not None


def numbers(
    sheet: Sheet,
    position: int,
    *,
    large: bool = False,
    degrees: bool = False,
    coded: Callable[[str], float | None],
) -> np.ndarray:
    """A column's numbers, with NaN for none. `coded` gives the value of a word, if it has one.

    Only in a column of `large` numbers can the mark in 1,234 stand between thousands. The rest
    of the table then has to show which it is.
    """
    texts, codes = sheet.column(position)
    decimal = _decimal_mark(sheet) if large else None
    values = np.full(texts.size, np.nan)
    for index, text in enumerate(texts):
        if (value := coded(text)) is not None:
            values[index] = value
        if value is not None or is_blank(text):
            continue
        plain = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
        sign = 1
        if degrees and (bearing := _BEARING.fullmatch(plain)):
            plain = bearing[1]
            sign = -1 if bearing[2] in ("s", "w") else 1
        if large:
            plain = re.sub(r"(?<=\d)[ '’](?=\d{3})", "", plain)
        if large and (grouped := _GROUPED.fullmatch(plain)):
            if not grouped[2] and decimal is None and grouped[1] == ",":
                problem = "may have a decimal comma or a comma between thousands. Write it without."
                raise sheet.fault(position, codes == index, problem)
            if grouped[2] or decimal not in (None, grouped[1]):
                plain = plain.replace(grouped[1], "")
        if "," in plain and "." in plain:
            plain = plain.replace(min(",", ".", key=plain.rfind), "")
        if not _NUMBER.fullmatch(plain := plain.replace(",", ".")) or np.isinf(float(plain)):
            problem = (
                "is not a number. Correct it, leave the cell empty if there is no value, or name "
                "it with --missing."
            )
            raise sheet.fault(position, codes == index, problem)
        values[index] = sign * float(plain)
    return values[codes]


def _decimal_mark(sheet: Sheet) -> str | None:
    """The table's decimal mark, if its first rows show just one."""
    marks = set()
    for cell in set(map(tidy, sheet.cells.iloc[:500, :50].to_numpy().ravel())):
        if (match := _DECIMAL.fullmatch(cell)) and not _GROUPED.fullmatch(cell):
            marks.add(match[1])
    return marks.pop() if len(marks) == 1 else None
