"""When and where an instrument reads the states, found by evaluating its location."""

from collections.abc import Callable

import numpy as np

from rainfield.samplers.enks.processes import Process
from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.instruments import Instrument

_LEVELS = (0.5, 30.0, -30.0)
"""Of the states at which a location is evaluated. At one level it may be flat, or undefined."""
_PROBES = 12
_NUDGE = 1e-4


def _reader(
    graph: FieldGraph, process: Process, instrument: Instrument
) -> Callable[..., np.ndarray]:
    """The location, as a function of the states (time, cell)."""
    probe = graph.probe
    evaluate = probe.function([instrument.location])
    return lambda states: evaluate(probe.points[0] | {probe.field_name: process.shaped(states)})[0]


def times_of(graph: FieldGraph, process: Process, instrument: Instrument) -> np.ndarray | None:
    """The time that each reading is of; None if some read several.

    For each bit of a time's number, the states that have it are spoilt, and then those that do not.
    """
    read = _reader(graph, process, instrument)
    times = np.arange(process.steps.size)
    bits = int(times[-1]).bit_length()
    follows = np.zeros((2, instrument.size), int)
    for level in _LEVELS:
        states = level * graph.probe.rng.uniform(0.5, 1.5, (times.size, process.cells))
        plain = read(states)
        for bit, value in np.ndindex(bits, 2):
            spoilt = read(np.where(times[:, None] >> bit & 1 == value, np.nan, states))
            follows[value] |= ((spoilt != plain) & ~np.isnan(plain)) << bit
    return None if (follows[0] & follows[1]).any() else follows[1]


def nearest_cells(graph: FieldGraph, process: Process, instrument: Instrument) -> np.ndarray:
    """The cell at the centre of what each reading depends on.

    Under nudges of random signs s, a reading's change J s times its change J (s c) has the
    expectation Σ J² c: a weighted sum of any coordinate c. On a periodic axis c is a unit vector.
    """
    read = _reader(graph, process, instrument)
    places = process.places()
    positions = places.positions[: process.cells]
    periodic = np.isfinite(places.periods)
    angles = 2 * np.pi * positions / places.periods
    span = np.ptp(positions, axis=0).clip(1e-300)
    cosine_or_share = np.where(periodic, np.cos(angles), (positions - positions.min(0)) / span)
    coordinates = np.vstack([np.ones(process.cells), cosine_or_share.T, np.sin(angles).T])

    sums = np.zeros((len(coordinates), instrument.size))
    shape = (process.steps.size, process.cells)
    for level in _LEVELS:
        lacking = sums[0] == 0
        states = level * graph.probe.rng.uniform(0.5, 1.5, shape)
        plain = read(states)
        for _ in range(_PROBES if lacking.any() else 0):
            nudge = _NUDGE * graph.probe.rng.choice([-1, 1], shape)
            changes = np.array([read(states + nudge * c) - plain for c in coordinates])
            sums += lacking * np.nan_to_num(changes[0] * changes, posinf=0, neginf=0)
    if not sums[0].all():
        name = instrument.variable.name
        raise graph.refusal(f"cannot tell where the readings of {name!r} lie, which a taper needs")

    first, second = (part.T for part in np.split(sums[1:] / sums[0], 2))
    turned = np.arctan2(second, first) / (2 * np.pi) * np.where(periodic, places.periods, 0)
    centres = np.where(periodic, turned, positions.min(0) + first * span)
    return places.tree(positions).query(centres)[1]
