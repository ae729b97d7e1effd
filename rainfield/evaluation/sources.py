"""The fits that a comparison or a report is given, and their names."""

import json
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.io.files import read_fit
from rainfield.io.writing.atomic import PathLike

type Source = xr.DataTree | PathLike


def named_fits(fits: Mapping[str, Source] | Sequence[Source]) -> dict[str, Source]:
    """Fits by name: a file's path, or a model's name with the settings that set it apart."""
    if isinstance(fits, xr.DataTree | str | os.PathLike):
        fits = [fits]
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise RainfieldError("Give the fits to compare as a list, or as a dict by name.")
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits.items()}
    trees = [fit.attrs for fit in fits if isinstance(fit, xr.DataTree) and "model" in fit.attrs]
    named: dict[str, Source] = {}
    seen = Counter[str]()
    for fit in fits:
        name = str(fit) if isinstance(fit, str | os.PathLike) else "fit"
        if isinstance(fit, xr.DataTree) and "model" in fit.attrs:
            name = fit.attrs["model"]
            ours = _settings(fit.attrs)
            kin = [_settings(attrs) for attrs in trees if attrs["model"] == name]
            name += "".join(f" {k}={v}" for k, v in ours.items() if any(o.get(k) != v for o in kin))
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} ({seen[name]})"] = fit
    return named


def _settings(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """A fit's settings, with the numbers that parameters were given afterwards."""
    fixed = json.loads(attrs.get("changes", "{}")).get("fixed", {})
    return json.loads(attrs["settings"]) | {
        name: "fixed" if isinstance(value, list) else value for name, value in fixed.items()
    }


def opened(fit: Source) -> xr.DataTree:
    """The fit, read from its file if need be."""
    return read_fit(fit) if isinstance(fit, str | os.PathLike) else fit
