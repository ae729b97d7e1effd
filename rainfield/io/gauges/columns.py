"""What a column holds, and in which units, judging by its name."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from rainfield.errors import RainfieldError, some, unknown
from rainfield.io.units import only_of_rain, parse_units

# Patterns for a name in lower case without its units, in order of preference.
_PLACE = "(?:station |gauge |site )?"
_SITE = "(?:station|stations|rain gauge|raingauge|gauge|gage|site|sensor|stn)"
_ROLES = {
    "time": [
        "date ?time|time ?stamp|date and time|valid time|datum zeit|zeitstempel|mess datum"
        "|(?:yyyy|aaaa)mm(?:dd|jj) ?hh(?: ?m[mn])?",
        "time|obs time|observation time|local time|time local|utc|zeit|uhrzeit|heure|hora|tid|hhmm",
        "end ?(?:date )?time|time end|end|interval end|period end|end date",
        "start ?(?:date )?time|time start|start|interval start|period start|start date",
    ],
    "date": ["date|datum|fecha|data|yyyymmdd|aaaammjj"],
    "year": ["year|yyyy|jahr"],
    "month": ["month|monat"],
    "day": ["day|tag"],
    "hour": ["hour|hh|stunde"],
    "minute": ["minute"],
    "zone": ["time ?zone|tz|tz cd|tz code|zeitzone|utc offset|gmt offset", "zone|offset"],
    "units": ["units?|einheit|enhet"],
    "station": [f"{_SITE} ?(?:id|code|no|nr|number|nummer)", "id", _SITE, "code"],
    "name": [f"{_SITE} ?(?:name|namn)|name|location"],
    "rain": [
        r"(?!.*\b(?:flag|quality|qc|type|id|gauge|station|duration|code)\b)"
        r"(?:.* |hourly)?(?:rain|precip|prcp|niederschlag|regen|pluie|lluvia|pioggia|neerslag"
        r"|nederbörd).*",
        "depth|amount|accumulation|intensity|rate|rr|pr|ppt",
        "value|reading|",
        "event",
    ],
    "lon": [f"{_PLACE}(?:lon|long|lng|longitude?)"],
    "lat": [f"{_PLACE}(?:lat|latitude?)"],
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
_PLAIN_RAIN = re.compile(
    r"(?:(?:rain|rainfall|precip\w*|prcp|niederschlag\w*|regen|pluie|lluvia|pioggia|neerslag"
    r"|nederbörd\w*|depth|amount|acc\w*|intensity|rate|rr|pr|ppt|value|reading|event|tips?|tot"
    r"|total|sum|cum\w*|running|hourly|daily|last|past|hour|since|midnight|today|mm|in"
    r"|\d+ ?(?:h|hrs?|min))(?: |$))*"
)
_NEVER_RAIN = re.compile(r"(?:.* )?(?:snow\w*|evap\w*|eto?|pet|level|stage|runoff)(?: .*)?")
_HOUSEKEEPING = re.compile(
    r"|unnamed \d+|index|total|sum|mean|notes?|comments?|remarks?|record|rec|row|no|eor|.* cd"
    r"|(?:.* )?(?:flags?|quality|qc|qn|kvalitet|status|batt|battery|volt\w*|signal|rssi|coupler"
    r"|connected|stopped|of file|temp|temperature|tc|humidity|pressure|wind|radiation)(?: .*)?"
)
_SERIAL_NUMBERS = re.compile(r"\s*\([^()]*S/N[^()]*\)")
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
    name, units = without_brackets(_SERIAL_NUMBERS.sub("", unicodedata.normalize("NFKC", text)))
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-zA-Z])", " ", name)
    if not units and parse_units(name) and name.lower().startswith("mm"):
        name, units = "", name
    for gap in () if units else re.finditer(r"(?: in |[\s_,/]+)", name):
        tail = name[gap.end() :]
        if parse_units(tail) or _OTHER_UNITS.fullmatch(tail.lower()):
            name = name[: gap.start()]
            units = tail
            break
    return Heading(position, text, " ".join(re.findall(r"[^\W_]+", name.lower())), units)


def words_of(text: str) -> str:
    """A whole heading as words in lower case."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()))


def is_plain_rain(column: Heading) -> bool:
    """Whether a name says that its column is rain, and nothing of where it fell."""
    name = heading(0, column.text)
    return bool((name.name or parse_units(name.units)) and _PLAIN_RAIN.fullmatch(name.name))


def is_extra(column: Heading) -> bool:
    """Whether a column beside the rain is plainly no gauge, as a battery's voltage is."""
    if only_of_rain(column.units) and column.name not in ("total", "sum", "mean"):
        return bool(_NEVER_RAIN.fullmatch(column.name))
    other_role = set(candidates([column.text])) - {"rain"}
    return bool(other_role or _HOUSEKEEPING.fullmatch(column.name))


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


def position_of(chosen: str, names: list[str]) -> int | None:
    """Which column the user means, who may leave out capitals and what stands in brackets."""
    for spelling in (str, str.casefold, lambda name: without_brackets(name)[0].casefold()):
        found = [
            at for at, name in enumerate(names) if spelling(name) in (chosen, chosen.casefold())
        ]
        if found:
            return found[0]
    return None


class Roles:
    """The column for each role: the one that the user named, or else the one whose name suits."""

    def __init__(self, names: list[str], chosen: Mapping[str, str], where: str) -> None:
        self._where = where
        self._found = candidates(names)
        self.chosen: dict[str, Heading] = {}
        for role, name in chosen.items():
            if role not in _ROLES:
                raise unknown("--column role", role, _ROLES)
            if (position := position_of(name, names)) is not None:
                self._found = {
                    other: left
                    for other, suited in self._found.items()
                    if (left := [h for h in suited if h.position != position])
                }
                self.chosen[role] = heading(position, names[position])
                self._found[role] = [self.chosen[role]]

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
