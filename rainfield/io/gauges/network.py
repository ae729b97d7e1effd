"""What every gauge reader returns, and how several files become one network."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io.codes import DRY
from rainfield.io.conventions import joined_credit
from rainfield.io.covariates import COVARIATES
from rainfield.io.gauges.columns import Heading, words_of
from rainfield.io.gauges.totals import claim_of, window_of
from rainfield.io.remarks import moment, warn
from rainfield.io.settings import Settings
from rainfield.io.units import Units, is_among, is_missing_code, required_units

POSITIONS = ("lon", "lat", "x", "y")
FIXED = (*POSITIONS, "resolution", "elevation")
"""What is true of a station at all times."""
WEATHER = (*(name for name in COVARIATES if name != "elevation"), "wind_speed", "wind_direction")
_TRACE = re.compile(r"(?i)t|tr\.?|trace|trazas?|ip|sp\.?|spur(en)?|< ?0?[.,]\d+")
_SAME_PLACE = {"lon": 1e-3, "lat": 1e-3}


class NoReadings(RainfieldError):
    """A file has none in the period, which is no fault if others do."""


@dataclass
class Network:
    """Gauges as their files give them."""

    readings: pd.DataFrame
    """`station`, `time` in UTC, `rain`, the columns of `rain_columns`, and any weather."""
    stations: pd.DataFrame
    """By id, any of FIXED and WEATHER, `name`, and `metres`: 1 if x and y came with units."""
    meaning: str
    credit: dict[str, str] = field(default_factory=dict)


def gauge_units(heading: Heading, where: str, settings: Settings) -> Units:
    """The units of a column or variable of rain."""
    # OpenSense defines rainfall_amount as mm, and CF precipitation_amount as kg m-2.
    standard = "mm" if heading.name in ("rainfall amount", "precipitation amount") else None
    text = settings.gauge_units or heading.units or standard
    return required_units(text, f"{heading.text!r} in {where}", "--gauge-units")


def value_of_word(text: str, settings: Settings) -> float | None:
    """NaN for a word that the user calls missing, and DRY for one called dry or for a trace."""
    if text.casefold() in settings.missing.words:
        return np.nan
    return DRY if text.casefold() in settings.dry.words or _TRACE.fullmatch(text) else None


def without_codes(rain: np.ndarray, units: Units, where: str, settings: Settings) -> np.ndarray:
    """Rain with zero for the codes of a trace, and NaN for -999 and its like."""
    rain = np.where((rain == DRY) | is_among(rain, settings.dry.numbers), 0.0, rain)
    rain[is_among(rain, settings.missing.numbers)] = np.nan
    if (rain == -1).any():
        trace = units.kind == "depth" and np.isclose(units.factor, 0.1)
        rain[rain == -1] = 0 if trace else np.nan
        warn(
            f"In {where}, -1 was taken as {'a trace, and so as dry' if trace else 'missing'}. At "
            "KNMI it is a trace, and elsewhere often no reading. Say which with --dry -1 or "
            "--missing -1."
        )
    return np.where(is_missing_code(rain), np.nan, rain)


def rain_columns(
    rain: np.ndarray, units: Units, name: str, *, starts: bool, period: pd.Timedelta | None = None
) -> dict[str, Any]:
    """Rain in mm or mm/h, which of the two, whether times start it, and its stated seconds.

    Its column's `name` may claim that it is a running total, or a sum over some window.
    """
    words = words_of(name)
    period = period or units.period
    seconds = period.total_seconds() if period else np.nan
    return {
        "rain": rain * units.factor,
        "rate": units.kind == "rate",
        "starts": starts,
        "period": seconds,
        "claim": claim_of(words),
        "window": seconds if period or units.kind == "rate" else window_of(words),
    }


def with_wind_components(table: pd.DataFrame) -> pd.DataFrame:
    """Speed and the direction that the wind comes from, as its eastward and northward parts."""
    if {"wind_speed", "wind_direction"} <= set(table) and "wind_u" not in table:
        speed = table["wind_speed"]
        origin = np.radians(table["wind_direction"])
        table = table.assign(wind_u=-speed * np.sin(origin), wind_v=-speed * np.cos(origin))
    return table.drop(columns=["wind_speed", "wind_direction"], errors="ignore")


def one_row_each(rows: pd.DataFrame, where: str) -> pd.DataFrame:
    """Rows indexed by station as one for each, unless they disagree."""
    groups = rows.groupby(level=0, sort=False)
    for name in [name for name in FIXED if name in rows]:
        low, high = groups[name].min(), groups[name].max()
        if (moved := high - low > _SAME_PLACE.get(name, 1e-6 * high.abs())).any():
            station = moved.idxmax()
            raise RainfieldError(
                f"In {where}, the rows of station {station!r} disagree: its {name} is "
                f"{low[station]:.10g} and {high[station]:.10g}. Correct one, or give each site its "
                "own id."
            )
    least = groups[[name for name in FIXED if name in rows]].min()
    return groups.first().assign(**{str(name): least[name] for name in least})


def joined(networks: list[Network]) -> Network:
    """Several files, or sheets, as one. The same id is the same gauge."""
    if len(networks) == 1:
        return networks[0]
    return Network(
        pd.concat([network.readings for network in networks], ignore_index=True),
        one_row_each(pd.concat([network.stations for network in networks]), "the gauge files"),
        "; ".join(dict.fromkeys(network.meaning for network in networks)),
        joined_credit(network.credit for network in networks),
    )


def with_station_table(network: Network, table: pd.DataFrame, notes: list[str]) -> Network:
    """The network with what a station table says, which overrides the gauges' own files."""
    stations = network.stations
    respelt: dict[str, str] = {}
    keys = [table.index.to_series(), *([table["name"].dropna()] if "name" in table else [])]
    matches: dict[str, str] = {}
    for spelling in (str, loosely):
        for key in keys:
            spelt = key.map(spelling).drop_duplicates(keep=False)
            rows = dict(zip(spelt, spelt.index, strict=True))
            found = {
                s: rows[spelling(s)]
                for s in stations.index
                if s not in matches and spelling(s) in rows
            }
            taken = set(matches.values())
            found = {own: row for own, row in found.items() if row not in taken}
            if found and spelling is loosely:
                pairs = some(f"{own!r} as {row!r}" for own, row in found.items())
                respelt |= {own: key[row] for own, row in found.items()}
                notes.append(f"Found in the station table under another spelling: {pairs}.")
            matches |= found
    listed = table.loc[list(matches.values())].set_axis(list(matches))
    placed = listed.index[listed.reindex(columns=POSITIONS).notna().any(axis=1)]
    own = stations.copy()
    own.loc[placed, [name for name in (*POSITIONS, "metres") if name in own]] = np.nan
    stations = listed.combine_first(own).loc[stations.index].rename(index=respelt)
    return replace(
        network, stations=stations, readings=network.readings.replace({"station": respelt})
    )


def loosely(text: str) -> str:
    """An id without capitals and leading zeros."""
    return text.casefold().lstrip("0") or text


def without_repeats(readings: pd.DataFrame) -> pd.DataFrame:
    """Readings sorted by station and time, with one of each, unless repeats disagree."""
    readings = readings.sort_values(["station", "time", "rain"], ignore_index=True)
    again = readings.duplicated(["station", "time"]).to_numpy()
    before = readings["rain"].shift().to_numpy()
    rain = readings["rain"].to_numpy()
    if (differ := again & np.isfinite(rain) & ~np.isclose(rain, before, rtol=1e-9)).any():
        row = readings.iloc[differ.argmax()]
        raise RainfieldError(
            f"Duplicate rows disagree: station {row['station']!r} has {before[differ.argmax()]:g} "
            f"and {row['rain']:g} at {moment(row['time'])} UTC. Keep one of them; if the clocks "
            "went back then, set --timezone, and if each row is a tip, --gauge-interval tips."
        )
    return readings[~again]


def check_spellings(stations: pd.Index) -> None:
    """Warn of ids that may be one gauge typed in two ways."""
    if (alike := stations.str.casefold().duplicated(keep=False)).any():
        warn(
            f"The ids {some(stations[alike])} differ only in letter case, and were kept as "
            "separate gauges. Spell each gauge in one way."
        )
