"""The station of a file that holds one gauge and has no column for it."""

import re
from collections.abc import Collection

from rainfield.io.gauges.columns import Heading, is_plain_rain
from rainfield.io.gauges.network import loosely
from rainfield.io.gauges.sheets import Sheet


def station_of(sheet: Sheet, column: Heading, listed: Collection[str]) -> str:
    """Whichever of its possible names is `listed` in a station table; or else the likeliest.

    Those are the column's name, a name above the header, and the name of the file or the sheet.
    """
    above = [sheet.facts[role][1] for role in ("station", "name") if role in sheet.facts]
    known = {loosely(name) for name in listed}
    for name in (column.name, *above, *sheet.labels):
        if loosely(name) in known:
            return name
    for text in (*above, *sheet.labels):
        inside = [name for name in listed if f" {_words(name)} " in f" {_words(text)} "]
        whole = [n for n in inside if all(_words(other) in _words(n) for other in inside)]
        if whole and _words(whole[0]):
            return whole[0]
    if not is_plain_rain(column) and "rain" not in sheet.roles.chosen:
        return column.name
    return (*above, *sheet.labels, column.name)[0]


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))
