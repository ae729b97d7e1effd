"""The one shift that best carries each map into the next."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

_FEATURE_SD = 1.5
"""The finer blur in cells of the features that are matched."""


def bandpass(maps: np.ndarray, scale: float) -> np.ndarray:
    """The features of maps (time, row, column) from `scale` cells to three times that."""
    fine, coarse = (gaussian_filter(maps, s, axes=(1, 2)) for s in (scale, 3 * scale))
    return fine - coarse


def best_shift(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The columns and rows of the best whole shift, up to a third of the grid."""
    before = bandpass(before, _FEATURE_SD)
    after = bandpass(after, _FEATURE_SD)
    match = fftconvolve(after, before[:, ::-1, ::-1], axes=(1, 2)).sum(0)
    down, across = np.meshgrid(*(np.arange(1 - n, n) for n in before.shape[1:]), indexing="ij")
    near = (3 * abs(down) <= before.shape[1]) & (3 * abs(across) <= before.shape[2])
    # Featureless maps match everywhere, and then the least shift wins.
    best = np.where(near, match - 1e-9 * np.hypot(down, across), -np.inf).argmax()
    return np.array([across.flat[best], down.flat[best]], float)
