"""Predictions at points by the models that know only whole scans.

A scan's rate holds for the interval that ends at its time, as it does in a depth. So a time between
two scans gets the later one.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from rainfield.errors import RainfieldError
from rainfield.inference import memory
from rainfield.io.remarks import moment
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of

MEMBERS = 200
"""Each is a forecast of the whole grid, so there are fewer than a continuous model makes."""
TREATMENT = "A time between two scans has the rate of the later one."
_SITES_AT_ONCE = 200
"""Bounds the memory of their draws, and of any covariance between them."""
_VALUES_AT_ONCE = 1e7
"""Of the members' forecast grids: 80 MB in double precision."""

type Part = tuple[tuple[int | slice, ...], np.ndarray]
"""An index into (time, place), and the draws there along a first axis."""


def gauges_at(
    fit: Fitted,
    x: np.ndarray,
    y: np.ndarray,
    scans: np.ndarray,
    rng: np.random.Generator,
    radar: np.ndarray | None,
) -> Iterator[Part]:
    """What gauges would read, so many `scans` from the first; after the last, the cell's rain."""
    storm = fit.storm
    whole = _holding(scans)
    storm.cells(x, y)
    past = int((whole < storm.shape[0]).sum())
    if whole[0] < 0:
        raise RainfieldError(
            f"A time is before the first scan, and {fit.name} says nothing of then. Choose times "
            f"from {moment(storm.time[0])} on."
        )
    if past < whole.size:
        rain = _forecast(fit, x, y, whole[past:] + 1 - storm.shape[0], MEMBERS, rng, radar)
        yield (slice(past, None),), rain
    for first in range(0, x.size if past else 0, _SITES_AT_ONCE):
        part = slice(first, first + _SITES_AT_ONCE)
        readings = workflow_of(fit).predict_gauges(fit, x[part], y[part], rng)
        yield (slice(past), part), readings[:, whole[:past]]


def rain_ahead(
    fit: Fitted,
    x: np.ndarray,
    y: np.ndarray,
    scans: np.ndarray,
    members: int,
    rng: np.random.Generator,
    radar: np.ndarray | None,
) -> Iterator[Part]:
    """The rain in the places' cells, so many `scans` after the last. Zero is the last scan."""
    steps = _holding(scans)
    if (now := np.flatnonzero(steps == 0)).size:
        (last,) = deque(workflow_of(fit).hindcast(fit, rng), maxlen=1)
        yield from (((lead,), last.rain[:, *fit.storm.cells(x, y)]) for lead in now.tolist())
    if (later := np.flatnonzero(steps > 0)).size:
        rain = _forecast(fit, x, y, steps[later], members, rng, radar)
        yield from (((lead,), rain[:, at]) for at, lead in enumerate(later.tolist()))


def _holding(scans: np.ndarray) -> np.ndarray:
    """The whole scans whose intervals hold these times."""
    return np.ceil(scans - 1e-9).astype(int)


def _forecast(
    fit: Fitted,
    x: np.ndarray,
    y: np.ndarray,
    steps: np.ndarray,
    members: int,
    rng: np.random.Generator,
    radar: np.ndarray | None,
) -> np.ndarray:
    """(member, step, place), from a few members' grids at a time. `radar`'s members are reused."""
    storm = fit.storm
    longest = int(steps.max())
    if (longest - 1) * storm.interval >= np.timedelta64(1, "D"):
        raise RainfieldError(
            f"A time is more than a day after the last scan, at {moment(storm.time[-1])} UTC. "
            "Check its date."
        )
    memory.check_prediction(workflow_of(fit), storm, longest, 1)
    batch = max(1, int(_VALUES_AT_ONCE / (longest * storm.radar[0].size)))
    cells = storm.cells(x, y)
    parts = []
    for some in np.array_split(np.arange(members), -(-members // batch)):
        future = None if radar is None else radar[some % len(radar), :longest]
        fields = workflow_of(fit).forecast(fit, longest, some.size, rng, future)
        parts.append(fields.rain[..., *cells][:, steps - 1])
    return np.concatenate(parts)
