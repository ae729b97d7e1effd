"""Results as text for a terminal, and as values that strict JSON can hold."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_WIDTH = 100


def plain(value: Any) -> Any:
    """`value` in lists, dicts, numbers and text. A number that is not finite becomes None."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def sentences(label: str, texts: Iterable[str]) -> list[str]:
    """Each text after the label, wrapped."""
    return [
        textwrap.fill(f"{label}: {text}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for text in texts
    ]


def tabulated(table: pd.DataFrame, decimals: int, index: bool = False) -> str:
    """A table without its empty columns, and with a dash for what is missing."""
    return table.dropna(axis=1, how="all").to_string(
        index=index, na_rep="-", float_format=f"{{:.{decimals}f}}".format
    )
