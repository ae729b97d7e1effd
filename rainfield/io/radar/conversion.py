"""A radar's own values as rain rates."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from rainfield.errors import RainfieldError, some
from rainfield.io import units as rain_units
from rainfield.io.codes import BLANK, DRY, FILL
from rainfield.io.radar.source import Convert, Source
from rainfield.io.remarks import count, span, warn
from rainfield.io.settings import Settings

_ROUNDING_NOISE = 0.01
_NO_ECHO_DBZ = -99.0
"""As MRMS writes it, beside -999 for no coverage."""


class Conversion:
    """One source's values to mm/h."""

    def __init__(
        self, source: Source, interval: pd.Timedelta | None, settings: Settings, tally: Counter[str]
    ) -> None:
        self.what = f"{source.variable!r} in {source.name}"
        self.settings = settings
        self.tally = tally
        self.fill_is_dry = _fill_is_dry(source, settings)
        text = settings.units or (None if source.units is None else str(source.units))
        self.units = units = rain_units.required_units(text, self.what, "--units")
        self.meaning = f"{source.variable} in {units.text}"
        self.zr = source.zr
        self.to_rate: Convert = partial(np.multiply, units.factor)
        if units.kind == "dBZ":
            self.zr = law = settings.zr or source.zr or rain_units.MARSHALL_PALMER
            self.to_rate = partial(rain_units.rate_of_dbz, law=law)
            self.meaning += f", with Z = {law[0]:g} R^{law[1]:g} and dry at 0 dBZ or less"
        elif settings.zr:
            raise RainfieldError(f"{self.what} is in {units.text}, not dBZ. Leave out --zr.")
        elif units.kind == "depth":
            if (period := source.period or interval) is None:
                raise RainfieldError(
                    f"{self.what} is a depth, and one scan does not show over what time. Say so "
                    "with --units, as in mm/5min."
                )
            self.to_rate = partial(np.multiply, units.factor * (rain_units.HOUR / period))
            self.meaning += f" per {span(period)}"

    def __call__(self, values: np.ndarray) -> np.ndarray:
        settings = self.settings
        reflectivity = self.units.kind == "dBZ"
        dry = (values == DRY) | rain_units.is_among(values, settings.dry.numbers)
        missing = rain_units.is_among(values, settings.missing.numbers)
        blank = values == BLANK
        if self.fill_is_dry:
            dry |= blank | np.isnan(values)
        elif FILL in settings.missing.words:
            missing |= blank
        else:
            dry |= self._counted("blank", blank)
        if reflectivity:
            dry |= self._counted("no echo", (values == _NO_ECHO_DBZ) & ~dry & ~missing)
        values = np.where(dry | missing, np.nan, values)
        coded = rain_units.is_missing_code(values) | (values == np.inf)
        if reflectivity:
            coded &= np.abs(values) > 90
        else:  # 999 hundredths of a millimetre may well be rain
            coded &= (values < 0) | (self.to_rate(values) > rain_units.EXTREME_RATE)
        values[self._counted("coded", coded)] = np.nan
        rates = self.to_rate(values)
        rates[dry] = 0
        if (rates < -_ROUNDING_NOISE).any():
            raise RainfieldError(
                f"{self.what} has negative rain, such as {values[rates < -_ROUNDING_NOISE][0]:g}. "
                "Set --units dBZ if it is reflectivity, or name a code for no reading with "
                "--missing, or one for no echo with --dry."
            )
        rates[rates < settings.dry_below] = 0
        if settings.max_rate is not None:
            rates[self._counted("high", rates > settings.max_rate)] = np.nan
        return rates

    def _counted(self, what: str, where: np.ndarray) -> np.ndarray:
        self.tally[what] += int(np.count_nonzero(where))
        return where


def _fill_is_dry(source: Source, settings: Settings) -> bool:
    named = set(source.fill) & set(settings.dry.numbers)
    if named and (others := set(source.fill) - named):
        raise RainfieldError(
            f"{source.name} declares both {some(named)} and {some(others)} as fill values, so "
            "--dry cannot part them. Name both, or take one out of the file's attributes."
        )
    return bool(named) or FILL in settings.dry.words


def report(tally: Counter[str], settings: Settings, notes: list[str]) -> None:
    """Say what the conversions had to assume."""
    if tally["blank"]:
        warn(
            "The radar has one code for both no echo and no data. It was taken as dry, except "
            "beyond the radar's range where the file shows that. --dry fill confirms this, and "
            "--missing fill makes it missing."
        )
    if tally["no echo"]:
        warn(
            f"The radar's {_NO_ECHO_DBZ:g} dBZ was taken as no echo, and so as dry. --dry -99 "
            "confirms this, and --missing -99 makes it missing."
        )
    if tally["coded"]:
        warn(
            f"The radar has {count(tally['coded'], 'value')} such as -999 or 9999 that it does not "
            "declare as fill values. They were taken as missing. Name any that means no echo with "
            "--dry."
        )
    if tally["high"]:
        high = count(tally["high"], "radar value")
        notes.append(f"Set to missing above {settings.max_rate:g} mm/h: {high}.")
