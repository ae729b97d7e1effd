"""Writing tables that a spreadsheet opens safely."""

import csv
import re
from typing import Any

import pandas as pd

from rainfield.io.writing.atomic import PathLike, replacing

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet set to split at these starts a new cell there, whatever the quotes say.
_AFTER_SEPARATOR = re.compile(r"""([;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")


def write_csv(frame: pd.DataFrame, path: PathLike, *, quoted: bool = False) -> None:
    """Write a table as UTF-8, all of it or nothing.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, in cells, headers
    and the index alike. The index is left out if it merely counts the rows.

    If `quoted`, all text is in quotes, and any beyond ASCII brings the byte order mark that Excel
    needs to see UTF-8.
    """
    counts_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_inert))
    safe.index = _inert_labels(frame.index)
    safe.columns = _inert_labels(frame.columns)
    with replacing(path) as scratch:
        quoting = csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_MINIMAL
        text = safe.to_csv(index=not counts_rows, lineterminator="\r\n", quoting=quoting)
        scratch.write_bytes(text.encode("utf-8-sig" if quoted and not text.isascii() else "utf-8"))


def _inert_labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(i).map(_inert) for i in range(labels.nlevels)]
    joined = pd.MultiIndex.from_arrays(levels) if labels.nlevels > 1 else levels[0]
    return joined.set_names([_inert(name) for name in labels.names])


def _inert(cell: Any) -> Any:
    text = str(cell)
    if _NUMBER.fullmatch(text) or isinstance(cell, float):
        return cell
    safe = "'" * bool(_FORMULA.match(text)) + _AFTER_SEPARATOR.sub(r"\1'", text)
    return cell if safe == text else safe
