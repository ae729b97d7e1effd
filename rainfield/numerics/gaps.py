"""Filling the gaps in an array."""

import numpy as np
from scipy.ndimage import distance_transform_edt


def filled(values: np.ndarray) -> np.ndarray:
    """An array with each gap given the nearest value."""
    gaps = ~np.isfinite(values)
    if not gaps.any():
        return values
    return values[tuple(distance_transform_edt(gaps, return_distances=False, return_indices=True))]
