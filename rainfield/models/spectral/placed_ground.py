"""The draws of `GroundRain`, made so that any box of them can be computed without the rest.

`conditioned` does all that involves the gauges, once, and leaves kriging weights. In `ground`, the
random numbers of a cell depend on its place alone.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from rainfield.data.boxes import Box
from rainfield.data.storm import Storm
from rainfield.distributions.fourier_field import signs as signs_of
from rainfield.distributions.tipping import ShiftedPowerScale
from rainfield.modelling.piecewise import draws_of
from rainfield.models.spectral.ground import NO_ECHO, GroundRain, remembering, smoothing
from rainfield.models.spectral.inputs import UNRELIABILITY, ScaledInputs
from rainfield.numerics import placed_noise
from rainfield.numerics.spectral.footprint import Footprint
from rainfield.numerics.spectral.rain_posterior import SCALARS
from rainfield.numerics.spectral.random_modes import RandomModes
from rainfield.numerics.spectral.scaled_ground import echo, mean_and_scale
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral.given_parameters import BiasGivenParameters

_WINDOW_SDS = 4.5
_SMOOTHED = 3
"""How far a window reaches; and how many cells the smoothing of the local noise does."""
_UNCORRELATED = np.float32(-30)


def conditioned(
    scale: ShiftedPowerScale,
    piece: xr.Dataset,
    storm: Storm,
    box: Box,
    scans: range,
    count: int,
    rng: np.random.Generator,
) -> xr.Dataset:
    """See `Piecewise.conditioned`."""
    gauges = ScaledInputs(storm, scale)
    draws = draws_of(piece, count, rng)
    ground = GroundRain(gauges)
    corner = np.array([box.rows.start, box.columns.start])
    ahead = scans.start >= box.scans.stop
    keys = rng.integers(2**62, size=count)
    locations = gauges.locations + corner
    cells = np.empty((2, 0), int)
    weights = np.zeros((count, 2, len(scans), len(locations)), np.float32)
    sites = np.zeros((count, len(scans), 0), np.float32)
    if len(locations):
        cells, means = ground.gauged_cells
        sites = np.zeros((count, len(scans), len(means.indptr) - 1), np.float32)
        wanted = box._replace(scans=scans).inside(box)[0]
        for number, values in enumerate(_with_bias(draws, piece, gauges, rng)):
            if ahead:
                bias = ground.later_bias(values, len(scans), rng)
                errors = rng.normal(bias, values["gauge_sd"] * np.sqrt(values["unreliability"]))
                sites[number] = errors @ means.T
            else:
                bias = values["bias"][wanted]
                z = next(ground.past_at_sites(values, wanted, rng))
                sites[number] = scale.transform(scale.rate(z) @ means.T)
            modes, amplitudes = _shared(values, gauges.hours, keys[number], len(scans))
            own = remembering(values, gauges.hours, rng.standard_normal(bias.shape))
            free = modes.at(amplitudes, locations) + values["own_sd"] * own
            kriging = ground.kriging(values, np.empty((0, 2)))
            weights[number] = kriging.weights(bias), kriging.weights(free)
    return xr.Dataset(
        {name: ("draw", [float(values[name]) for values in draws]) for name in SCALARS}
        | {
            "key": ("draw", keys),
            "weights": (("draw", "of", "scan", "gauge"), weights),
            "at_sites": (("draw", "scan", "cell"), sites),
            "locations": (("gauge", "axis"), locations),
            "cells": (("axis", "cell"), cells + corner[:, None]),
        },
        attrs={
            "first": scans.start,
            "ahead": int(ahead),
            "hours": gauges.hours,
            "wide": list(map(float, gauges.wide)),
            "signs": list(signs_of(storm.spacing)),
        },
    )


def _with_bias(
    draws: list[Values], piece: xr.Dataset, gauges: ScaledInputs, rng: np.random.Generator
) -> Iterator[Values]:
    """The draws for these gauges. Those that the piece knows keep their weights and faults."""
    storm = gauges.storm
    given = BiasGivenParameters(gauges.data)
    places = piece.indexes["station"].get_indexer(storm.gauge["station"].values)
    known = places >= 0
    began = np.datetime64(piece.attrs["first_scan"])
    later = round((storm.time[0] - began) / np.timedelta64(1, "h") / gauges.hours)
    for values in draws:
        fault = known * values["fault"][places].astype(np.int64)
        fault = np.where(fault > 0, np.maximum(fault - later, 1), 0)
        fault[(fault <= given.dry_from) | (fault > storm.shape[0])] = 0
        weights = np.where(known, values["unreliability"][places], 1.0)
        values = values | {"fault": fault, "unreliability": weights}
        yield values | {"bias": given.draw(values, rng)}


def reach(given: xr.Dataset) -> tuple[int, int]:
    """See `Piecewise.reach`."""
    wide = Footprint(*given.attrs["wide"])
    lag = np.abs(given["lag"].values)
    shift = np.maximum(abs(given["shift_east"].values), abs(given["shift_north"].values))
    scans = lag + wide.lag + _WINDOW_SDS * np.maximum(given["lag_spread"].values, wide.spread)
    cells = np.maximum(shift + _WINDOW_SDS * given["blur"].values, _WINDOW_SDS * wide.blur)
    return math.ceil(scans.max()), math.ceil(cells.max())


def ground(
    scale: ShiftedPowerScale,
    given: xr.Dataset,
    radars: Sequence[np.ndarray],
    seen: Box,
    box: Box,
    signs: tuple[int, ...],
) -> np.ndarray:
    """See `Piecewise.ground`."""
    draws = _Draws(scale, given, radars, seen, box)
    z = np.zeros((len(signs), given.sizes["draw"], *box.shape), np.float32)
    for number in range(z.shape[1]):
        draws.fill(z[:, number], number, signs)
    return z.reshape(-1, *box.shape)


class _Draws:
    """What the draws of one box share."""

    def __init__(
        self,
        scale: ShiftedPowerScale,
        given: xr.Dataset,
        radars: Sequence[np.ndarray],
        seen: Box,
        box: Box,
    ) -> None:
        self.scale = scale
        self.radars = radars
        self.box = box
        self.attrs = given.attrs
        self.arrays = {str(name): variable.values for name, variable in given.items()}
        self.wide = Footprint(*map(float, given.attrs["wide"]))
        self.first = given.attrs["first"]
        self.scans, *cells = box.inside(seen)
        self.cells = tuple(cells)
        self.around = [self.wide.over_cells(radar, self.cells) for radar in radars]
        places = np.stack(np.meshgrid(box.rows, box.columns, indexing="ij"), -1)
        distance = cdist(places.reshape(-1, 2), self.arrays["locations"]).astype(np.float32)
        self.distance = distance.reshape(*box.shape[1:], -1)
        self.gauged = box.holds(*self.arrays["cells"])
        self.sites = self.arrays["cells"][:, self.gauged] - places[0, 0, :, None]

    def fill(self, z: np.ndarray, number: int, signs: tuple[int, ...]) -> None:
        """Write a draw, with each sign of its errors, into zeros (sign, scan, row, column)."""
        values = {name: float(self.arrays[name][number]) for name in SCALARS}
        above, nearby = self._averages(values, number % len(self.radars))
        dry = self.scale.dry_threshold
        ground = (self.scale.transform, self.scale.dry_threshold)
        heard = echo(0.0, above, nearby, dry) >= NO_ECHO * dry
        if (busy := Box.around(heard)).size:
            at = busy.slices
            busy = busy.moved([axis.start for axis in self.box])
            mean, spread = mean_and_scale(values, above[at], nearby[at], *ground)
            bias, error = self._errors(values, number, busy, heard[at].any(0))
            centre = heard[at] * (mean + spread * bias)
            error = heard[at] * spread * error
            for one, sign in zip(z, signs, strict=True):
                one[at] = centre + sign * error
        sites = self.arrays["at_sites"][number, self._own_scans(self.box)][:, self.gauged]
        if self.attrs["ahead"]:
            at = (slice(None), *self.sites)
            mean, spread = mean_and_scale(values, above[at], nearby[at], *ground)
            sites = mean + spread * sites
        z[:, :, *self.sites] = sites

    def _averages(self, values: Values, radar: int) -> tuple[np.ndarray, np.ndarray]:
        east, north = map(int, self.attrs["signs"])
        shift = north * values["shift_north"], east * values["shift_east"]
        small = Footprint(values["lag"], values["lag_spread"], *shift, values["blur"])
        wide = self.wide._replace(lag=self.wide.lag + values["lag"])
        above = small.over_cells(small.over_scans(self.radars[radar], self.scans), self.cells)
        return above, wide.over_scans(self.around[radar], self.scans)

    def _errors(
        self, values: Values, number: int, box: Box, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kriged bias and the error of that, which hold in the `wanted` cells of a box."""
        scans = self._own_scans(box)
        key = int(self.arrays["key"][number])
        distance = self.distance[box.inside(self.box)[1:]][wanted]
        distance *= np.float32(-1 / values["bias_range"])
        correlation = np.exp(np.maximum(distance, _UNCORRELATED, out=distance), out=distance)
        kriged = np.zeros((2, *box.shape), np.float32)
        kriged[:, :, wanted] = self.arrays["weights"][number, :, scans] @ correlation.T
        modes, amplitudes = _shared(values, self.attrs["hours"], key, scans.stop)
        shared = modes.on_grid(amplitudes[scans], box.shape[1:], box.edges[2::2])
        return kriged[0], shared - kriged[1] + self._local(values, key, box)

    def _local(self, values: Values, key: int, box: Box) -> np.ndarray:
        """The part of the bias that sites do not share, and their white noise."""
        wider = box.grown(0, _SMOOTHED)._replace(scans=range(self.first, box.scans.stop))
        own, white = placed_noise.normals(key, wider.edges)
        own = remembering(values, self.attrs["hours"], own.reshape(len(own), -1))
        both = np.array([own.reshape(white.shape)[-len(box.scans) :], white[-len(box.scans) :]])
        by_row, by_column = (
            smoothing(_SMOOTHED + np.arange(size), size + 2 * _SMOOTHED) for size in box.shape[1:]
        )
        own, white = by_row @ (both @ by_column.T)
        # A gamma variable of whole shape is a sum of exponential ones.
        terms = placed_noise.uniforms(key + 1, [0, round(UNRELIABILITY[0]), *box.edges[2:]])[0]
        white *= np.sqrt(UNRELIABILITY[1] / -np.log(terms).sum(0))
        return values["own_sd"] * own + values["gauge_sd"] * white

    def _own_scans(self, box: Box) -> slice:
        return slice(box.scans.start - self.first, box.scans.stop - self.first)


def _shared(values: Values, hours: float, key: Any, scans: int) -> tuple[RandomModes, np.ndarray]:
    """The modes of a free draw of the shared bias, and their amplitudes in its first scans."""
    rng = np.random.default_rng(int(key))
    modes = RandomModes(1 / values["bias_range"], rng)
    white = rng.standard_normal((scans, modes.size))
    return modes, values["bias_sd"] * remembering(values, hours, white)
