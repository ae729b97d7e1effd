"""What a column holds, and in which units, judging by its name."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.units import parse_units

# Patterns for a name in lower case without its units, in order of preference.
_PLACE = "(?:station |gauge |site )?"
_SITE = "(?:station|stations|rain gauge|raingauge|gauge|gage|site|sensor|stn)"
_ROLES = {
    "time": [
        "date ?time|time ?stamp|date and time|valid time|datum zeit|zeitstempel|mess datum",
        "time|obs time|observation time|local time|time local|utc|zeit|uhrzeit|heure|hora|tid",
        "end ?(?:date )?time|time end|end|interval end|period end|end date",
        "start ?(?:date )?time|time start|start|interval start|period start|start date",
    ],
    "date": ["date|datum|fecha|data"],
    **{part: [part] for part in ("year", "month", "day", "hour", "minute")},
    "station": [f"{_SITE} ?(?:id|code|no|nr|number)", "id", _SITE, "code"],
    "name": [f"{_SITE} ?name|name|location"],
    "rain": [
        r"(?!.*\b(?:flag|quality|qc|type|id|gauge|station|duration|code)\b)"
        r"(?:.* )?(?:rain|precip|prcp|niederschlag|regen|pluie|lluvia|pioggia|neerslag).*",
        "depth|amount|accumulation|intensity|rate|rr|pr|ppt",
        "value|reading|",
    ],
    "lon": [f"{_PLACE}(?:lon|long|lng|longitude)"],
    "lat": [f"{_PLACE}(?:lat|latitude)"],
    "x": [f"{_PLACE}(?:x|eastings?)"],
    "y": [f"{_PLACE}(?:y|northings?)"],
    "resolution": [f"{_PLACE}(?:resolution|quanti[sz]ation|tip size|bucket size)"],
    "elevation": [f"{_PLACE}(?:elevation|elev|altitude|alt)"],
    "temperature": ["(?:air )?(?:temperature|temp)"],
    "humidity": ["(?:relative )?humidity|rh"],
    "wind_u": ["wind u|u wind|eastward wind"],
    "wind_v": ["wind v|v wind|northward wind"],
    "wind_speed": ["wind ?(?:speed|velocity)"],
    "wind_direction": ["wind ?(?:direction|dir)"],
}
_OTHER_UNITS = re.compile(
    r"km|ft|deg|degrees|dd|wgs84|(?:deg)?[cf]|k|pct|percent|utc|gmt|z|local|ces?t|bst"
)
_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")


@dataclass(frozen=True)
class Heading:
    """A column's name, taken apart."""

    position: int
    text: str
    name: str
    units: str


def without_brackets(text: str) -> tuple[str, str]:
    """A name, and what stands in brackets after it."""
    match = _BRACKETS.fullmatch(text)
    return (match[1], match[2].strip()) if match else (text, "")


def heading(position: int, text: str) -> Heading:
    """Split 'Rain (mm)', 'rain_mm_h' or 'Time UTC' into a plain name and units."""
    name, units = without_brackets(unicodedata.normalize("NFKC", text))
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-zA-Z])", " ", name)
    if not units and parse_units(name) and name.lower().startswith("mm"):
        name, units = "", name
    for gap in () if units else re.finditer(r"(?: in |[\s_,/]+)", name):
        tail = name[gap.end() :]
        if parse_units(tail) or _OTHER_UNITS.fullmatch(tail.lower()):
            name, units = name[: gap.start()], tail
            break
    return Heading(position, text, " ".join(re.findall(r"[^\W_]+", name.lower())), units)


def candidates(names: Iterable[str]) -> dict[str, list[Heading]]:
    """For each role that some name suits, the names that suit it best."""
    headings = [heading(position, text) for position, text in enumerate(names) if text]
    headings = [h for h in headings if h.name or parse_units(h.units)]
    found = {}
    for role, patterns in _ROLES.items():
        for pattern in patterns:
            if suited := [h for h in headings if re.fullmatch(pattern, h.name)]:
                found[role] = suited
                break
    return found


class Roles:
    """The column for each role: the one that the user named, or else the one whose name suits."""

    def __init__(self, names: list[str], chosen: Mapping[str, str], where: str) -> None:
        self._where, self._found = where, candidates(names)
        lowered = [name.casefold() for name in names]
        for role, name in chosen.items():
            if role not in _ROLES:
                raise unknown("--column role", role, _ROLES)
            if name.casefold() in lowered:
                position = names.index(name) if name in names else lowered.index(name.casefold())
                self._found = {
                    other: left
                    for other, suited in self._found.items()
                    if (left := [h for h in suited if h.position != position])
                }
                self._found[role] = [heading(position, names[position])]

    def __contains__(self, role: str) -> bool:
        return role in self._found

    def all(self, role: str) -> list[Heading]:
        """Every column that suits a role equally well."""
        return self._found.get(role, [])

    def __getitem__(self, role: str) -> Heading:
        suited = self._found[role]
        if role == "time":
            suited = [h for h in suited if h.units.lower() == "utc"] or suited
        if len(suited) > 1:
            raise RainfieldError(
                f"In {self._where}, {some(repr(h.text) for h in suited)} could each be the {role}. "
                f"Choose with --column {role}=NAME."
            )
        return suited[0]

    @property
    def has_positions(self) -> bool:
        """Whether there is a pair of coordinates."""
        return ("lon" in self and "lat" in self) or ("x" in self and "y" in self)
