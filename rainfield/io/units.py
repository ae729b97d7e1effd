"""Units of rain and of length, and values that cannot be rain."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError
from rainfield.io.remarks import warn

HOUR = pd.Timedelta(hours=1)
MARSHALL_PALMER = (200.0, 1.6)
EXTREME_RATE = 400.0
"""mm/h: more than all but a few cloudbursts have kept up for five minutes."""

_MILLIMETRES = {
    r"mm|millimet(?:er|re)s?|kgm-2|kg/m2|l/m2|lm-2": 1.0,
    r"cm": 10.0,
    r"inches|inch|in": 25.4,
    r"m|met(?:er|re)s?": 1000.0,
}
_SECONDS = {"s|secs?|seconds?": 1, "mins?|minutes?": 60, "h|hrs?|hours?": 3600, "d|days?": 86400}
_RAIN = re.compile(
    rf"(?P<scale>0\.0*1|1/10+)?(?P<depth>{'|'.join(_MILLIMETRES)})"
    rf"(?:(?:/|per|p|in)?(?P<count>[1-9]\d*)?(?P<time>{'|'.join(_SECONDS)})(?:-1)?)?"
)
_NINES = [99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 99999.0, 999999.0]
NEGATIVE_CODES = [-nines for nines in _NINES]
_RAIN_CODES = [-1.0, -9.0, -9.9, -9.99, -32767.0, -32768.0, 65535.0, *NEGATIVE_CODES, *_NINES[3:]]
_FAINTEST_PEAK = 1e-3
_FOOT = 0.3048
_LENGTHS = {
    r"m|met(er|re)s?": 1.0,
    r"kms?|kilomet(er|re)s?": 1e3,
    r"(international)?(ft|foot|feet)": _FOOT,
    r"us(survey)?(ft|foot|feet)|(ft|foot|feet)us|surveyf(oo|ee)?t": 1200 / 3937,
    r"mi|miles?": 5280 * _FOOT,
    r"nmi|nauticalmiles?": 1852.0,
}


@dataclass(frozen=True)
class Units:
    """What a number of rain means."""

    text: str
    kind: str
    """'rate', 'depth' or 'dBZ'."""
    factor: float = 1.0
    """To mm/h for a rate, to mm for a depth."""
    period: pd.Timedelta | None = None
    """The 5 minutes of mm/5min."""


def parse_units(text: str) -> Units | None:
    """The meaning of a spelling such as 'kg m-2 s-1', 'mm/5min' or 'dBZ', if it has one."""
    plain = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    plain = re.sub(r"[\s^*_·()\[\]{}]|(?<!\d)\.|\.(?!\d)", "", plain)
    if plain in ("dbz", "dbzh"):
        return Units("dBZ", "dBZ")
    match = _RAIN.fullmatch(re.sub(r"^sum(?=\d)", "mm/", plain))
    if match is None:
        return None
    factor = next(v for k, v in _MILLIMETRES.items() if re.fullmatch(k, match["depth"]))
    if scale := match["scale"]:
        factor *= 1 / float(scale[2:]) if "/" in scale else float(scale)
    if not match["time"]:
        return Units(text, "depth", factor)
    seconds = next(v for k, v in _SECONDS.items() if re.fullmatch(k, match["time"]))
    period = pd.Timedelta(seconds=seconds * int(match["count"] or 1))
    return Units(text, "rate", factor * (HOUR / period), period if match["count"] else None)


def metres_in(text: str) -> float | None:
    """The metres in a unit of length such as 'km' or 'US_survey_foot', if it is one."""
    plain = re.sub("[ _-]", "", text.lower())
    return next((size for name, size in _LENGTHS.items() if re.fullmatch(name, plain)), None)


def only_of_rain(text: str) -> bool:
    """Whether these are units of rain, and not m or m/s, which more often measure other things."""
    return parse_units(text) is not None and not re.match(r"(?i)\W*m(?!m|il)", text)


def required_units(text: str | None, what: str, flag: str) -> Units:
    """The units in `text`, or an error that names the flag to set."""
    units = parse_units(text) if text else None
    reflectivity = flag == "--units"
    if units is None or (units.kind == "dBZ" and not reflectivity):
        fault = f"the units {text!r}, which are not units of rain" if text else "no units"
        raise RainfieldError(
            f"{what} has {fault}. Set {flag} to mm (a depth in each interval), mm/h, mm/5min, "
            f"mm/s{', dBZ' * reflectivity} or the like."
        )
    return units


def rate_of_dbz(dbz: np.ndarray, law: tuple[float, float]) -> np.ndarray:
    """The R in mm/h of Z = a R^b. As in Johnson et al., 0 dBZ or less is dry."""
    a, b = law
    return np.where(dbz <= 0, 0.0, (10 ** (np.minimum(dbz, 200) / 10) / a) ** (1 / b))


def is_among(values: np.ndarray, codes: list[float] | tuple[float, ...]) -> np.ndarray:
    """Where the values are one of the codes, in single precision or in double."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(codes, np.float32))


def is_missing_code(rain: np.ndarray) -> np.ndarray:
    """Where rain has a value that customarily stands for no reading, such as -999."""
    return is_among(rain, _RAIN_CODES) | (np.isfinite(rain) & (np.abs(rain) > 1e19))


def check_plausible(rates: np.ndarray, what: str, flag: str, *, chosen: bool) -> None:
    """Refuse rates in mm/h that no storm has. Units that the user `chosen` may make them faint."""
    wet = np.count_nonzero(rates > 0)
    extreme = np.count_nonzero(rates > EXTREME_RATE)
    if not wet:
        return
    peak = np.nanmax(rates)
    fault = f"Read as {what} would peak at {peak:.3g} mm/h"
    if extreme > max(0.1 * wet, 0.01 * np.count_nonzero(rates >= 0)):
        raise RainfieldError(
            f"{fault}, with {extreme / wet:.0%} of the wet values above {EXTREME_RATE:g}. Set the "
            f"right units with {flag}, or name a code for no reading with --missing."
        )
    if peak < _FAINTEST_PEAK:
        message = f"{fault}, too faint for rain. Set the right units with {flag}."
        if not chosen:
            raise RainfieldError(message)
        warn(message)
