"""Leaving readings out of a StormModel, for cross-validation, so that none of them leaks back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorType

from rainfield.data.resolution import gauge_resolution
from rainfield.data.storm import Storm
from rainfield.distributions.tensors import value_of
from rainfield.errors import RainfieldError
from rainfield.modelling.storm_model.model import STORMS_OWN, StormModel, with_variables_of

_CLOSE = 1e-5
"""The relative error within which a number is taken for a reading. Files hold single precision."""


def with_gauges_missing(storm: Storm, stations: tuple[int, ...]) -> Storm:
    """The storm without these gauges' readings. They keep their places and their resolutions."""
    gauge = storm.gauge.values.copy()
    gauge[:, list(stations)] = np.nan
    dataset = storm.dataset.assign(gauge=storm.gauge.copy(data=gauge))
    if "interval_seconds" in dataset.attrs:
        dataset.coords["gauge_resolution"] = "station", np.asarray(gauge_resolution(storm))
    return Storm(dataset)


def is_part_of(part: Storm, whole: Storm) -> bool:
    """Whether a storm is another, but for any readings that it lacks."""
    axes = [(s.time, s.y, s.x, s.gauge["station_x"], s.gauge["station_y"]) for s in (part, whole)]
    if not all(map(np.array_equal, *axes)):
        return False
    for name in STORMS_OWN:
        ours, theirs = (getattr(storm, name).values for storm in (part, whole))
        if not ((ours == theirs) | np.isnan(ours)).all():
            return False
    return True


def is_same(one: Storm, other: Storm) -> bool:
    """Whether two storms have the same readings, at the same times and places."""
    return is_part_of(one, other) and is_part_of(other, one)


def observed_again(model: StormModel, storm: Storm) -> StormModel:
    """The same graph, which observes only the readings of `storm`, a part of its own."""
    changed = tuple(name for name in model.instruments if name in STORMS_OWN)
    observed = {model[name] for name in changed if name in model.named_vars}
    others = [v for v in model.named_vars.values() if v.owner]
    if users := [v.name for v in others if observed.intersection(ancestors(v.owner.inputs))]:
        raise _leak(f"{users[0]} depends on the variable that observe returned")
    again = with_variables_of(model, replace(model.origin, storm=storm), without=changed)
    for name, instrument in model.instruments.items():
        if name in changed:
            again.add(replace(instrument, rates=getattr(storm, name).values))
        else:
            again.instruments[name] = instrument
            again.origin.instruments[name] = model.origin.instruments[name]
    return again


def check_hidden(model: StormModel, whole: Storm) -> None:
    """Refuse a model that holds readings of `whole` which its own storm lacks.

    It finds them as they are, on another scale, a scan late, or summed over scans. It cannot find
    all that might be computed from them.
    """
    storm = model.storm
    if not is_part_of(storm, whole):
        return
    hidden = {
        name: (getattr(whole, name).values > 0) & np.isnan(getattr(storm, name).values)
        for name in STORMS_OWN
    }
    gauge = whole.gauge.values.astype(float)
    radar = whole.radar.values[:, *whole.gauge_cells]
    hours = whole.dataset.attrs.get("interval_seconds", 3600) / 3600
    # A series that equals the radar's above it proves nothing, since a model may use the radar.
    stations = np.flatnonzero((hidden["gauge"] & ~np.isclose(gauge, radar, _CLOSE, 0)).any(0))
    for name, array in _arrays(model):
        if "radar" in model.instruments and _holds(array, whole.radar.values, hidden["radar"]):
            raise _leak(f"{name} holds the radar's readings")
        for station in stations.tolist() if array.size <= gauge.size else ():
            if any(
                _is_made_of(s, gauge[:, station], hours) for s in _series(array, gauge, station)
            ):
                label = str(whole.gauge["station"].values[station])
                raise _leak(f"{name} is made of the readings of the gauge {label}")


def _arrays(model: pm.Model) -> Iterator[tuple[str, np.ndarray]]:
    """All numbers in the model, each with the name of a variable that uses them."""
    met = set()
    for name, variable in model.named_vars.items():
        roots = [variable]
        if variable in model.observed_RVs and name not in getattr(model, "instruments", ()):
            roots.append(model.rvs_to_values[variable])
        for leaf in ancestors(roots):
            is_data = isinstance(leaf, Constant | SharedVariable) and leaf not in met
            if is_data and isinstance(leaf.type, TensorType) and leaf.dtype.startswith("float"):
                met.add(leaf)
                yield name, value_of(leaf)
    for name, instrument in model.instruments.items():
        if name not in STORMS_OWN:
            yield name, instrument.rates


def _series(array: np.ndarray, gauge: np.ndarray, station: int) -> Iterator[np.ndarray]:
    """The parts of an array that might be one gauge's series."""
    count = gauge.shape[1]
    seen = np.isfinite(gauge)
    if array.shape == (seen.sum(),):
        yield np.where(seen, array[np.cumsum(seen).reshape(seen.shape) - 1], np.nan)[:, station]
    if array.ndim and array.shape[0] == count:
        yield array[station].ravel()
    if array.ndim and not array.size % count:
        yield array.reshape(-1, count)[:, station]
    if array.ndim and len(array) > 1 and count not in array.shape:
        yield from array.reshape(len(array), -1).T


def _is_made_of(series: np.ndarray, rates: np.ndarray, hours: float) -> bool:
    """Whether it holds a gauge's rates, or their means or sums over equal runs of scans."""
    scans = rates.size
    if not 0 < series.size <= scans:
        return False
    for length in range(1, scans // series.size + 1):
        used = length * series.size
        for first in {0, scans - used} if scans - used <= length else ():
            mean = rates[first : first + used].reshape(-1, length).mean(1)
            made = (mean, length * mean, length * hours * mean)
            if any(_holds(series, sums, np.isfinite(sums)) for sums in made):
                return True
    return False


def _holds(array: np.ndarray, rates: np.ndarray, where: np.ndarray) -> bool:
    """Whether it has these rates on some scale, wherever they count and it is wet."""
    if array.shape != rates.shape:
        return False
    wet = where & (rates > 0)
    scales = (np.asarray, np.log1p, np.log, np.sqrt)
    ours = array[wet]
    if not ours.size or np.count_nonzero(array[where & ~wet] > ours.min()):
        return False
    return any(np.allclose(ours, scale(rates[wet]), _CLOSE, 0) for scale in scales)


def _leak(reason: str) -> RainfieldError:
    return RainfieldError(
        f"Readings cannot be left out of this model, because {reason}, so it would still see them. "
        "Give a function that builds the model from its argument `storm` alone, as in "
        "rainfield.validate(storm, function) or rainfield.open_fit(path, model=function)."
    )
