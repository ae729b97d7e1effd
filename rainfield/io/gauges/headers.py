"""The rows of a table that are no readings: units and formats under its header, and remarks."""

import re
from dataclasses import replace

from rainfield.io.gauges.columns import Roles, heading
from rainfield.io.gauges.numbers import is_blank
from rainfield.io.gauges.sheets import Sheet, tidy
from rainfield.io.settings import Settings
from rainfield.io.units import parse_units

_MOST_HEADER_LINES = 6
# A number or a date, but not a format such as 10n.
_VALUE = re.compile(r"(?!\d+[sdn]$)[-−+(<]?[.,]?\d|.*\d{4}")


def below_header_lines(sheet: Sheet, settings: Settings) -> Sheet:
    """Without the rows of units, descriptions or formats that loggers put under the header."""
    lines = []
    for cells in sheet.cells.iloc[:_MOST_HEADER_LINES].to_numpy():
        row = [tidy(cell) for cell in cells]
        if any(_VALUE.match(cell) and not parse_units(cell) for cell in row):
            break
        lines.append(row)
    if not lines:
        return sheet
    units = next((at for at, row in enumerate(lines) if any(map(parse_units, row))), 0)
    folded = with_units_row(replace(sheet, cells=sheet.cells.iloc[units:]), settings)
    return replace(folded, cells=sheet.cells.iloc[len(lines) :])


def stated_units(sheet: Sheet) -> str:
    """Those in a column of their own, if it has just one, or those above the header."""
    named = {text for h in sheet.roles.all("units") for text in sheet.column(h.position)[0] if text}
    named = named or set(sheet.facts.get("units", ())[1:])
    return named.pop() if len(named) == 1 else ""


def with_units_row(sheet: Sheet, settings: Settings) -> Sheet:
    """Fold a row of units, just below the header, into the header."""
    if sheet.cells.empty:
        return sheet
    row = [tidy(cell) for cell in sheet.cells.iloc[0]]
    numeric = [cell for cell in row if re.match(r"[-−+(]?[.,]?\d", cell) and not parse_units(cell)]
    remark = is_remark(row, sheet.header) and not any(map(parse_units, row))
    if numeric or remark:
        return sheet
    row = [cell if cell == "m" or not is_blank(cell) else "" for cell in row]
    header = [
        f"{name} ({units.strip('()[]')})" if name and units and not heading(0, name).units else name
        for name, units in zip(sheet.header, row, strict=True)
    ]
    renamed = {old.casefold(): new for old, new in zip(sheet.header, header, strict=True)}
    chosen = {role: renamed.get(name.casefold(), name) for role, name in settings.columns.items()}
    roles = Roles(header, chosen, sheet.name)
    return replace(sheet, header=header, cells=sheet.cells.iloc[1:], roles=roles)


def is_remark(row: list[str], header: list[str]) -> bool:
    """Whether a row is empty, a lone remark, a total, or the header again."""
    filled = [cell for cell in row if cell]
    return (
        len(filled) == 0
        or (len(filled) == 1 and not re.match(r"\d|.*;.*\d.*;", filled[0]))
        or (filled[0].startswith("#") and not is_blank(filled[0]) and not filled[0][1:2].isdigit())
        or any(
            re.fullmatch(r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|mean|average):?", cell)
            for cell in filled
        )
        or all(
            name.casefold().startswith(cell.casefold())
            for cell, name in zip(row, header, strict=True)
        )
    )
