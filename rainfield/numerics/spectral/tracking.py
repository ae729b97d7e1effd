"""How far the rain moves from each scan to the next, by normalised cross-correlation.

Maps are (time, row, column), and NaN where unseen. Shifts are in rows and columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

_FINE = 1.5
"""The sd in cells of the blur that takes out the radar's noise."""
_COARSE = 6.0
"""That of the blur which is subtracted from it. What is left are the features that are matched."""
_FARTHEST = 48
"""The longest shift that is tried along an axis, in cells."""
_TOGETHER = 2.0
"""The sd in scans over which correlations are averaged, to choose among their peaks."""
_NEARBY = 2
"""How many cells from that choice a pair's own peak may lie."""
_SLOW = 2.5
"""The cells a scan under which rain cannot be told from clutter."""
_FEWEST_TO_AVERAGE = 5
"""With fewer scans, their mean is more the rain than the clutter."""
_MOST_AVERAGED = 25
"""The scans in that running mean."""
_CELLS_PER_FEATURE = 50
"""The area that counts as one independent feature, for a shift's precision."""
_LEAST_SD = 0.05
"""Of a shift in cells, however well two scans match."""


def blurred(maps: np.ndarray, sd: float) -> np.ndarray:
    """Along the last two axes, by a Gaussian."""
    return ndimage.gaussian_filter(maps, sd, mode="nearest", truncate=3, axes=(-2, -1))


class Track(NamedTuple):
    """For each pair of scans."""

    shift: np.ndarray
    precision: np.ndarray
    """The shift's, as a matrix; zero if it is unknown."""
    cluttered: np.ndarray
    """Whether the scans match better without the features that stay where they are."""

    @property
    def typical(self) -> np.ndarray:
        """The median shift; zero if none is known."""
        known = self.precision.any((1, 2))
        return np.median(self.shift[known], 0) if known.any() else np.zeros(2)


def track(maps: np.ndarray) -> Track:
    """The peak of the correlation between each two scans.

    Clutter and blocked sectors match themselves at no shift. So the peak is chosen without the
    part of the maps that stays, and together with the neighbouring pairs.
    """
    pairs = len(maps) - 1
    found = Track(np.zeros((pairs, 2)), np.zeros((pairs, 2, 2)), np.zeros(pairs, bool))
    if not pairs or min(maps.shape[1:]) < 3:
        return found
    reach = np.minimum(np.array(maps.shape[1:]) // 3 + 1, _FARTHEST)
    features = np.array([_features(scan) for scan in maps])
    whole = moving = _correlations(features, reach)
    if len(maps) >= _FEWEST_TO_AVERAGE:
        staying = ndimage.uniform_filter1d(features, _MOST_AVERAGED, 0)
        moving = _correlations((features - staying) * (features != 0), reach)
    guide = ndimage.gaussian_filter(moving, (_TOGETHER, 0.5, 0.5), mode="nearest")
    for pair in np.flatnonzero(whole.any((1, 2))):
        near = np.array(np.unravel_index(guide[pair].argmax(), guide.shape[1:]))
        # Slow rain is itself in the part that stays, and without it would seem to move faster.
        fast = np.hypot(*near - reach) > _SLOW
        found.cluttered[pair] = fast and moving[pair, *near] > whole[pair, *near]
        if peak := _peak((moving if found.cluttered[pair] else whole)[pair], near):
            place, height, bend = peak
            # As many independent features as there are patches with detail in them.
            energy = features[pair + 1].astype(float) ** 2
            count = 2 + energy.sum() ** 2 / (energy**2).sum() / _CELLS_PER_FEATURE
            covariance = np.linalg.inv(bend) * max(1 - height**2, 0) / (count * height)
            found.shift[pair] = place - reach
            found.precision[pair] = np.linalg.inv(covariance + _LEAST_SD**2 * np.eye(2))
    return found


def _features(scan: np.ndarray) -> np.ndarray:
    seen = np.isfinite(scan)
    known = np.where(seen, scan, 0).astype(np.float32)
    if not known.any():
        return known
    if seen.all():
        return blurred(known, _FINE) - blurred(known, _COARSE)
    both = np.array([known, seen], np.float32)
    fine, coarse = (blurred(both, sd) for sd in (_FINE, _COARSE))
    return seen * (fine[0] / (fine[1] + 1e-6) - coarse[0] / (coarse[1] + 1e-6))


def _correlations(features: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each pair and each shift within reach, over the cells where the two overlap."""
    size = [fft.next_fast_len(int(n), real=True) for n in features.shape[1:] + reach]
    near = np.ix_(*(np.arange(-r, r + 1) for r in reach))
    ones = fft.rfft2(np.ones(features.shape[1:], np.float32), size)
    out = np.zeros((len(features) - 1, *(2 * reach + 1)), np.float32)
    for pair, surface in enumerate(out):
        two = features[pair : pair + 2]
        if (total := np.prod((two**2).sum((1, 2), dtype=float)) ** 0.5) > 1e-6:
            old, new, old_energy, new_energy = fft.rfft2(np.concatenate([two, two**2]), size)
            products = [new * old.conj(), ones * old_energy.conj(), new_energy * ones.conj()]
            cross, before, after = fft.irfft2(np.array(products), size)[:, *near]
            # A small overlap may match by chance, so it is marked down.
            surface[:] = cross / (0.9 * np.sqrt(np.abs(before * after)) + 0.1 * total)
    return out


def _peak(surface: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, float, np.ndarray] | None:
    """The place, height and negative Hessian of the highest point near a cell, if it is a peak."""
    first = np.maximum(near - _NEARBY, 1)
    last = np.minimum(near + _NEARBY + 1, np.array(surface.shape) - 1)
    part = surface[first[0] : last[0], first[1] : last[1]]
    row, column = first + np.unravel_index(part.argmax(), part.shape)
    z = surface[row - 1 : row + 2, column - 1 : column + 2].astype(float)
    slope = np.array([z[2, 1] - z[0, 1], z[1, 2] - z[1, 0]]) / 2
    twist = (z[0, 2] + z[2, 0] - z[0, 0] - z[2, 2]) / 4
    bend = np.array([[3 * z[1, 1] - z[:, 1].sum(), twist], [twist, 3 * z[1, 1] - z[1].sum()]])
    if z[1, 1] <= 0 or z[1, 1] < z.max() or np.linalg.eigvalsh(bend)[0] <= 1e-6:
        return None
    return np.array([row, column]) + np.linalg.solve(bend, slope).clip(-1, 1), z[1, 1], bend
