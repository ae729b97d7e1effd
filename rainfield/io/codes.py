"""Values that stand for no reading or for no echo, and not for an amount of rain."""

import re
from collections.abc import Iterable
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

DRY = -np.inf
"""Stands for 'looked and found nothing' until the values are rates, whatever their units."""
BLANK = float(np.finfo(float).min)
"""Stands for a code that the file uses both for that and for 'did not look'."""
FILL = "fill"
"""The word for a file's own code in --dry and --missing."""

_NO_RAIN = re.compile(
    r"no(ne|t)?_?(echo|rain|precip|detect|signal)|undetect|below|dry|clear(?!ed)|trace|zero"
)
_FLOOR_SHARE = 0.05


def scaled(
    raw: np.ndarray,
    gain: float,
    offset: float,
    nodata: Iterable[float],
    undetect: Iterable[float],
) -> np.ndarray:
    """Stored numbers as values: NaN at `nodata`, DRY at `undetect`, and BLANK at a code of both."""
    values = raw.astype(float) * gain + offset
    dry = _at(raw, undetect)
    missing = _at(raw, nodata)
    values[dry] = DRY
    values[missing] = np.nan
    values[dry & missing] = BLANK
    return values


def with_blanks(values: np.ndarray) -> np.ndarray:
    """A sweep's values with BLANK for NaN, unless some other value plainly marks no echo."""
    seen = values[~np.isnan(values)]
    least = seen.min(initial=np.inf)
    common = least <= 0 and (seen == least).sum() > _FLOOR_SHARE * values.size
    return values if common or least == DRY else np.where(np.isnan(values), BLANK, values)


def fill_values(variable: xr.DataArray) -> tuple[float, ...]:
    """The codes that xarray has turned into NaN."""
    stated = (variable.encoding.get(key) for key in ("_FillValue", "missing_value"))
    return tuple({float(code) for codes in stated for code in _listed(codes) if code == code})


def masked(variable: xr.DataArray) -> np.ndarray:
    """The values, NaN wherever the attributes rule them out and DRY where they mean no echo.

    Those attributes hold packed values, so they are unpacked as xarray unpacked the data.
    """
    attrs = variable.attrs
    encoding = variable.encoding
    values = variable.values.astype(float)
    scale = encoding.get("scale_factor", 1.0)
    offset = encoding.get("add_offset", 0.0)
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    whole = stored.kind in "iu"
    packed = (values - offset) / scale
    packed = packed.round() if whole else packed

    limits = list(_listed(attrs.get("valid_range"))) or [
        next(iter(_listed(attrs.get(key))), None) for key in ("valid_min", "valid_max")
    ]
    wrap = 2 ** (8 * stored.itemsize) if _is_unsigned(stored, encoding, limits[1]) else 0
    if wrap and (packed < 0).any():
        packed %= wrap
        values = packed * scale + offset

    def as_stored(code: Any) -> float:
        return float(code) + wrap * (code < 0)

    def at(code: Any) -> np.ndarray:
        return packed == as_stored(code) if whole else np.isclose(packed, code, rtol=1e-6, atol=0)

    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        # Against the conventions, many files give the limits of packed integers unpacked.
        if whole and isinstance(limit, float):
            values[beyond(values, limit + abs(scale) / 2 * (-1) ** (beyond is np.less))] = np.nan
        elif limit is not None:
            values[beyond(packed, as_stored(limit))] = np.nan
    meanings = str(attrs.get("flag_meanings", "")).lower().split()
    for number, code in enumerate(_listed(attrs.get("flag_values"))):
        dry = _NO_RAIN.search("".join(meanings[number : number + 1]))
        values[at(code)] = DRY if dry else np.nan
    if whole and "flag_values" not in attrs:
        for bits in _listed(attrs.get("flag_masks")):
            values[np.nan_to_num(packed).astype(np.int64) & int(bits) != 0] = np.nan
    for code in (code for name in ("_Undetect", "undetect") for code in _listed(attrs.get(name))):
        values[at(code)] = DRY
    codes = [code for key in ("nodata", "missing_value") for code in _listed(attrs.get(key))]
    if "_FillValue" not in encoding and stored.itemsize > 1:
        codes.append(netCDF4.default_fillvals.get(stored.str[1:], np.nan))
    for code in codes:
        values[at(code)] = np.nan
    return values


def _is_unsigned(stored: np.dtype, encoding: Any, highest: Any) -> bool:
    """Classic NetCDF has no unsigned types. `_Unsigned` stands in, or a range that needs one."""
    if stored.kind != "i":
        return False
    wide = isinstance(highest, int) and np.iinfo(stored).max < highest < 2 ** (8 * stored.itemsize)
    return str(encoding.get("_Unsigned", wide)).lower() == "true"


def _listed(given: Any) -> list[Any]:
    """An attribute's numbers, which may be typed as text."""
    if isinstance(given, str):
        words = given.strip("[] ").replace(",", " ").split()
        return [int(word) if word.lstrip("+-").isdigit() else float(word) for word in words]
    return [] if given is None else np.ravel(given).tolist()


def _at(raw: np.ndarray, codes: Iterable[float]) -> np.ndarray:
    found = np.zeros(raw.shape, bool)
    for code in codes:
        with np.errstate(over="ignore"):
            found |= np.isnan(raw) if np.isnan(code) else raw == float(code)
    return found
