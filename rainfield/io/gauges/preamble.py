"""What the lines above a table's header say of its station, its units and its clock."""

import re
from itertools import pairwise

from rainfield.io.gauges.columns import candidates
from rainfield.io.gauges.zones import stated_zone

_ROLES = ("station", "name", "lon", "lat", "x", "y", "elevation", "resolution", "zone", "units")
_PAIR = re.compile(r"([^:=]+?) *[:=] *(.+)")
_OF_TIMES = re.compile(
    r"(?i)time ?zone|zeitzone|\b(?:times?|time ?stamps?|dates|zeiten)\b(?: \w+){0,3} (?:in|are)\b"
    r"|(?:UTC|GMT) ?[+-] ?\d"
)
_OF_THE_EXPORT = re.compile(r"(?i)retrieved|created|generated|exported|downloaded|printed|updated")


def facts_in(rows: list[list[str]]) -> dict[str, tuple[str, str]]:
    """By role, a label and its value: from "label: value", two cells, or a row under a row."""
    rows = [_trimmed(row) for row in rows]
    pairs: list[tuple[str, str]] = []
    for row, below in pairwise([*rows, []]):
        labels = candidates(row)
        if row[:1] == ["TOA5"]:
            pairs += [("name", name) for name in row[1:2]]
        elif len(row) == 2 and not labels.keys() & candidates(row[1:]).keys():
            pairs.append((row[0].rstrip(": "), row[1]))
        elif len(row) > 1 and len(below) == len(row) and not any(map(_PAIR.fullmatch, row)):
            pairs += zip(row, below, strict=True)
        pairs += [(match[1], match[2]) for cell in row if (match := _PAIR.fullmatch(cell))]
    facts: dict[str, tuple[str, str]] = {}
    for label, value in pairs:
        label = "name" if label.lower() == "plot title" else label
        for role in set(candidates([label])) & set(_ROLES) if value else ():
            facts.setdefault(role, (label, value))
    for line in (" ".join(row) for row in rows):
        if _OF_TIMES.search(line) and not _OF_THE_EXPORT.search(line) and stated_zone(line):
            facts.setdefault("zone", ("zone", line))
    return facts


def _trimmed(row: list[str]) -> list[str]:
    """Without the mark of a comment, and without empty cells at its end."""
    cells = [cell.lstrip("#% ") if at == 0 else cell for at, cell in enumerate(row)]
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]
