"""Draws of the surface rainfall in any box of scans and cells. A whole storm is one box.

All that involves the gauges is done beforehand, and leaves kriging weights. A cell's random numbers
are seeded by its position, so a draw is the same in whichever box it is computed.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaincinv

from rainfield.data.boxes import Box
from rainfield.models.spectral.inputs import UNRELIABILITY
from rainfield.models.spectral.surface import Surface
from rainfield.numerics import placed_noise
from rainfield.numerics.spectral.footprint import window
from rainfield.numerics.spectral.random_modes import RandomModes
from rainfield.numerics.spectral.surface_equations import error_sd
from rainfield.numerics.values import Values

_LOCAL_BLUR = 0.7
"""The sd in cells by which the local terms are smoothed. Gauges cannot show how far their local
rain reaches, but it does not end at a cell's edge."""
_BLUR_REACH = 3
"""In cells. That is over four sds of the blur."""
_LEAST_LOG_CORRELATION = np.float32(-30)
"""Smaller correlations count for nothing, and would underflow, which is slow."""


class Conditioned(NamedTuple):
    """All that one draw needs to know of the gauges."""

    values: dict[str, float]
    """The scalar parameters."""
    key: int
    """The seed of its random numbers."""
    first: int
    """The scan at which it begins."""
    weights: np.ndarray
    """For kriging the gauges' bias, and a free draw of that: (2, scan, gauge)."""


class BoxDraws:
    """What the draws of one `box` share.

    The `radars` are draws of the surface's covariate in the box `seen`, without gaps. The gauges
    stand at the rows and columns `locations`.
    """

    def __init__(
        self,
        surface: Surface,
        radars: Sequence[np.ndarray],
        seen: Box,
        box: Box,
        locations: np.ndarray,
    ) -> None:
        self.surface = surface
        self.radars = radars
        self.box = box
        self._within_seen = box.inside(seen)
        self._in_space: dict[tuple[int, int], np.ndarray] = {}
        cells = np.stack(np.meshgrid(box.rows, box.columns, indexing="ij"), -1)
        distance = cdist(cells.reshape(-1, 2), locations).astype(np.float32)
        self._distance = distance.reshape(*box.shape[1:], -1)

    def averages(self, values: Values, radar: int = 0) -> list[np.ndarray]:
        """One of the radars in each of the surface's windows, (scan, row, column)."""
        scans = self._within_seen[0]
        cells = self._within_seen[1:]
        maps = self.radars[radar]
        footprint, *fixed = self.surface.windows(values)
        averages = [footprint.over_cells(footprint.over_scans(maps, scans), cells)]
        # Only the lag of the other windows is learnt, so all draws share their averages in space.
        for number, wide in enumerate(fixed):
            if (radar, number) not in self._in_space:
                self._in_space[radar, number] = wide.over_cells(maps, cells)
            averages.append(wide.over_scans(self._in_space[radar, number], scans))
        return averages

    def draw(
        self, given: Conditioned, averages: Sequence[np.ndarray], signs: tuple[int, ...]
    ) -> np.ndarray:
        """The rain at the cells' centres, on the gauges' scale: (sign, scan, row, column).

        The sign -1 turns the errors round, which gives the antithetic draw.
        """
        latent = np.zeros((len(signs), *self.box.shape), np.float32)
        may_rain = self.surface.may_rain(*averages)
        rainy = Box.around(may_rain)
        if not rainy.size:
            return latent
        at = rainy.slices
        may_rain = may_rain[at]
        mean, scale = self.surface.mean_and_scale(given.values, *(one[at] for one in averages))
        in_storm = rainy.moved([axis.start for axis in self.box])
        bias, error = self._bias_and_error(given, in_storm, may_rain.any(0))
        centre = may_rain * (mean + scale * bias)
        error = may_rain * scale * error
        for one, sign in zip(latent, signs, strict=True):
            one[at] = centre + sign * error
        return latent

    def _bias_and_error(
        self, given: Conditioned, box: Box, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kriged bias and a draw of all that it misses, which hold in the `wanted` cells."""
        scans = slice(box.scans.start - given.first, box.scans.stop - given.first)
        # The correlations (cell, gauge) are the largest array, so they are computed in place.
        correlation = self._distance[box.inside(self.box)[1:]][wanted]
        correlation *= np.float32(-1 / given.values["bias_range"])
        np.maximum(correlation, _LEAST_LOG_CORRELATION, out=correlation)
        np.exp(correlation, out=correlation)
        kriged = np.zeros((2, *box.shape), np.float32)
        kriged[:, :, wanted] = given.weights[:, scans] @ correlation.T
        bias, kriged_free = kriged

        modes, amplitudes = shared_bias(self.surface, given.values, given.key, scans.stop)
        corner = (box.rows.start, box.columns.start)
        error = modes.on_grid(amplitudes[scans], box.shape[1:], corner) - kriged_free
        if self.surface.errors_are_rain:
            error += self._local(given, box)
        return bias, error

    def _local(self, given: Conditioned, box: Box) -> np.ndarray:
        """The part of the bias that sites do not share, plus their independent errors."""
        values = given.values
        count = len(box.scans)
        # The blur needs a margin, and the bias remembers every scan since the first.
        wider = box.grown(0, _BLUR_REACH)._replace(scans=range(given.first, box.scans.stop))
        bias, error = placed_noise.normals(given.key, wider.edges)
        bias = self.surface.series(values, bias.reshape(len(bias), -1)).reshape(error.shape)
        by_row, by_column = map(_blur, box.shape[1:])
        bias, error = by_row @ (np.array([bias[-count:], error[-count:]]) @ by_column.T)
        error *= error_sd(1, 1, _unreliability(given.key + 1, box))
        return values["own_sd"] * bias + values["gauge_sd"] * error


def new_keys(count: int, rng: np.random.Generator) -> np.ndarray:
    """The seeds of so many draws."""
    return rng.integers(2**62, size=count)


def shared_bias(
    surface: Surface, values: Values, key: int, scans: int
) -> tuple[RandomModes, np.ndarray]:
    """The modes of a free draw of the shared bias, and their amplitudes in its first scans."""
    rng = np.random.default_rng(key)
    modes = RandomModes(1 / values["bias_range"], rng)
    white = rng.standard_normal((scans, modes.size))
    return modes, values["bias_sd"] * surface.series(values, white)


def reach(surface: Surface, draws: Iterable[Values], sds: float) -> tuple[int, int]:
    """From how many scans and cells away the radar counts, if its windows end at so many `sds`."""
    scans = 0.0
    cells = 0.0
    for values in draws:
        windows = surface.windows(values)
        lag = windows[0].lag
        latest = abs(lag) + max(one.lag - lag for one in windows)
        scans = max(scans, latest + sds * max(one.spread for one in windows))
        for one in windows:
            cells = max(cells, max(abs(one.down), abs(one.across)) + sds * one.blur)
    return math.ceil(scans), math.ceil(cells)


def _blur(size: int) -> np.ndarray:
    """The matrix that smooths noise with a margin into so many cells, at the same variance."""
    centres = _BLUR_REACH + np.arange(size, dtype=float)
    weights = window(centres, _LOCAL_BLUR, size + 2 * _BLUR_REACH)
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def _unreliability(key: int, box: Box) -> np.ndarray:
    """A draw (row, column) from its inverse gamma prior, seeded by position."""
    shape, scale = UNRELIABILITY
    whole, fraction = divmod(shape, 1)
    uniform = placed_noise.uniforms(key, [0, math.ceil(shape), *box.edges[2:]])[0]
    # Gamma variables add their shapes, and that of shape one is a cheap exponential.
    gamma = -np.log(uniform[: int(whole)]).sum(0)
    if fraction:
        gamma += gammaincinv(fraction, uniform[-1])
    return scale / gamma
