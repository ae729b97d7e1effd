"""The fits, storms and models that an evaluation is given, and their names."""

import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, unknown
from rainfield.inference.configuration import Configuration, Sampling
from rainfield.io.files import read_fit
from rainfield.io.remarks import moment
from rainfield.io.writing.atomic import PathLike
from rainfield.modelling.lookup import Model, workflow_for

type Source = xr.DataTree | PathLike
type Storms = Storm | Sequence[Storm] | Mapping[str, Storm]
type Models = Model | Sequence[Model] | Mapping[str, Model]


class Identity(NamedTuple):
    """Which model a fit is of."""

    model: str
    settings: dict[str, Any]
    """With the numbers that parameters were given afterwards, and the sampler."""


def identity_of(fit: xr.DataTree, with_sampler: bool = True) -> Identity:
    """That of a fit."""
    attrs = fit.attrs
    fixed = json.loads(attrs.get("changes", "{}")).get("fixed", {})
    settings = json.loads(attrs["settings"]) | (
        {"sampler": attrs["sampler"]} if with_sampler else {}
    )
    settings |= {k: "fixed" if isinstance(value, list) else value for k, value in fixed.items()}
    return Identity(attrs["model"], settings)


def model_labels(storms: Sequence[Sequence[Identity]]) -> list[list[str]]:
    """For each storm's fits, the model's name with the settings that set it apart in some storm."""
    telling: dict[str, dict[str, None]] = {}
    for fits in storms:
        for model, settings in fits:
            kin = [other.settings for other in fits if other.model == model]
            keys = (k for k, v in settings.items() if any(one.get(k) != v for one in kin))
            telling.setdefault(model, {}).update(dict.fromkeys(keys))
    return [
        numbered(
            model + "".join(f" {k}={settings[k]}" for k in telling[model] if k in settings)
            for model, settings in fits
        )
        for fits in storms
    ]


def numbered(names: Iterable[str]) -> list[str]:
    """The names, with a number after each that has come before."""
    seen = Counter[str]()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return unique


def named_fits(fits: Mapping[str, Source] | Sequence[Source]) -> dict[str, Source]:
    """Fits by name: a file's path, or a model's name with the settings that set it apart."""
    if isinstance(fits, xr.DataTree | str | os.PathLike):
        fits = [fits]
    if not isinstance(fits, Mapping | Sequence) or not fits:
        raise RainfieldError("Give the fits to compare as a list, or as a dict by name.")
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in fits.items()}
    trees = {
        place: identity_of(fit, with_sampler=False)
        for place, fit in enumerate(fits)
        if isinstance(fit, xr.DataTree) and "model" in fit.attrs
    }
    labels = dict(zip(trees, model_labels([list(trees.values())])[0], strict=True))
    names = (
        str(fit) if isinstance(fit, str | os.PathLike) else labels.get(place, "fit")
        for place, fit in enumerate(fits)
    )
    return dict(zip(numbered(names), fits, strict=True))


def opened(fit: Source) -> xr.DataTree:
    """The fit, read from its file if need be."""
    return read_fit(fit) if isinstance(fit, str | os.PathLike) else fit


def are_several(*given: Any) -> bool:
    """Whether any of these storms or models came as a list or a dict."""
    return any(isinstance(one, list | tuple | dict) for one in given)


def named_storms(storms: Storms) -> dict[str, Storm]:
    """By the user's names, or by the times of their first scans."""
    names, each = _listed(storms, "storm")
    for storm in each:
        if not isinstance(storm, Storm):
            raise RainfieldError(
                f"Give a Storm, not {type(storm).__name__}. Read one with open_storm."
            )
    return dict(zip(names or numbered(moment(s.time[0]) for s in each), each, strict=True))


def named_models(models: Models) -> dict[str, Model]:
    """By the user's names, or by their own."""
    names, each = _listed(models, "model")
    own = [workflow_for(model).name for model in each]
    return dict(zip(names or numbered(own), each, strict=True))


def shared_out[T](
    settings: Mapping[str, T], models: Mapping[str, Model], sampler: str | None
) -> dict[str, dict[str, T]]:
    """For each model, those of the settings that it has. Some model must have each."""
    known = {
        name: Configuration(model, {}, Sampling(sampler)).known for name, model in models.items()
    }
    every = {key: None for keys in known.values() for key in keys}
    settings = {str(key).replace("-", "_"): value for key, value in settings.items()}
    for key in (key for key in settings if key not in every):
        raise unknown(f"setting of {' or '.join(models)}", key, every)
    return {name: {k: v for k, v in settings.items() if k in known[name]} for name in models}


def _listed(given: Any, kind: str) -> tuple[list[str], list[Any]]:
    """The names, if there are any, and the things."""
    if not are_several(given):
        return [], [given]
    if not given:
        raise RainfieldError(f"Give at least one {kind}.")
    return (list(map(str, given)), list(given.values())) if isinstance(given, dict) else ([], given)
