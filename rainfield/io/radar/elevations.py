"""Choosing one sweep from each volume, and one elevation from among many files."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rainfield.errors import RainfieldError
from rainfield.io.radar.grid import Window
from rainfield.io.radar.source import Convert, Source
from rainfield.io.remarks import count, warn
from rainfield.io.settings import Settings

SAME_ANGLE = 0.15
"""Degrees by which cuts at one nominal elevation may differ."""
_ASKED_WITHIN = 0.25
_HIGH = 10.0
_VERTICAL = 60.0
_SAME_VOLUME = np.timedelta64(2, "m")


def best_sweep(angles: Sequence[float], reaches: Sequence[float], settings: Settings) -> int:
    """The lowest, or the one asked for. Of split cuts, the first that sees furthest."""
    near = np.abs(np.array(angles) - _nearest(angles, settings)) < SAME_ANGLE
    return int(np.argmax(np.where(near, np.round(reaches, -3), -1)))


def at_one_elevation(sources: list[Source], settings: Settings, notes: list[str]) -> list[Source]:
    """Those at the chosen elevation, on the grid of the one that sees furthest."""
    beams = [source.beam for source in sources if source.beam]
    if len(beams) < len(sources):
        return sources
    angle = _nearest([beam.angle for beam in beams], settings)
    _check(angle, {a for beam in beams for a in beam.angles}, sources[0].name, settings)
    near = [
        (s, b) for s, b in zip(sources, beams, strict=True) if abs(b.angle - angle) < SAME_ANGLE
    ]
    times = np.array([source.times[0] for source, _ in near])
    reaches = np.round([beam.reach for _, beam in near], -3)
    kept = [
        source
        for (source, _), time, reach in zip(near, times, reaches, strict=True)
        if not (reaches[np.abs(times - time) < _SAME_VOLUME] > reach).any()
    ]
    if left := len(sources) - len(kept):
        notes.append(f"Left out as other sweeps: {count(left, 'file')}. See --elevation-angle.")
    widest = max((source.grid for source in kept), key=lambda grid: grid.x.size)
    return [
        replace(source, grid=widest, read=partial(_padded, source, margin // 2))
        if (margin := widest.x.size - source.grid.x.size) and source.grid.crs == widest.crs
        else source
        for source in kept
    ]


def _nearest(angles: Sequence[float], settings: Settings) -> float:
    asked = settings.elevation_angle
    return min(angles, key=lambda angle: angle if asked is None else abs(angle - asked))


def _check(angle: float, angles: set[float], name: str, settings: Settings) -> None:
    asked = settings.elevation_angle
    if asked is not None and abs(angle - asked) > _ASKED_WITHIN:
        known = dict.fromkeys(f"{other:.1f}" for other in sorted(angles))
        raise RainfieldError(
            f"{name} has no sweep at {asked:g} degrees. Set --elevation-angle to one of "
            f"{', '.join(known)}."
        )
    if angle > _VERTICAL:
        raise not_a_map(name, f"a vertically pointing scan, at {angle:.0f} degrees")
    if angle > _HIGH and asked is None:
        warn(
            f"The lowest sweep is at {angle:.1f} degrees, and soon passes over the rain. Give the "
            "files of a lower one."
        )


def not_a_map(name: str, what: str) -> RainfieldError:
    """The error for a vertical scan."""
    return RainfieldError(
        f"{name} is {what}, and not a map of the rain. Give a low sweep in azimuth (a PPI), or a "
        "composite."
    )


def _padded(
    source: Source, margin: int, scans: np.ndarray, window: Window, convert: Convert
) -> np.ndarray:
    whole = source.read(scans, (slice(None), slice(None)), convert)
    return np.pad(whole, ((0, 0), (margin,) * 2, (margin,) * 2), constant_values=np.nan)[:, *window]
