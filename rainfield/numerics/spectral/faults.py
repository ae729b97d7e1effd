"""A gauge's fault as a whole number: 0 if it works, or 1 + t if it is blocked from scan t on.

There is no state of partly blocked. With one, the model takes every gauge that is smoother than
the rest for partly blocked, and multiplies its rain.
"""

from typing import Any

import numpy as np
from scipy import ndimage

_LONG_RUN = 18
"""So many equal wet readings in a row may be those of a stuck gauge."""


def works(fault: Any, scans: int) -> Any:
    """Whether the rain reaches each gauge's bucket, (time, gauge), in NumPy or PyTensor."""
    return (fault < 1) | (fault > 1 + np.arange(scans)[:, None])


def stuck(rates: np.ndarray, dry_above: np.ndarray) -> np.ndarray:
    """The readings (time, gauge) in long runs of one wet value, much of them under a dry radar."""
    found = np.zeros(rates.shape, bool)
    for gauge, series in enumerate(rates.T):
        run = np.append(0, np.cumsum(series[1:] != series[:-1]))
        length = np.bincount(run)
        dry = np.bincount(run, dry_above[:, gauge])
        found[:, gauge] = ((length >= _LONG_RUN) & (3 * dry >= length))[run] & (series > 0)
    return found


def stray(rates: np.ndarray, step: np.ndarray, dry_above: np.ndarray, reach: int) -> np.ndarray:
    """The readings of more than one tip with no other, and no radar rain, within `reach` scans.

    Drizzle can explain a single tip under a dry radar. These would bend every parameter instead.
    """

    def count(flags: np.ndarray) -> np.ndarray:
        return ndimage.correlate1d(flags.astype(int), np.ones(2 * reach + 1), 0, mode="constant")

    return (rates > 1.5 * step) & (count(rates > 0) == 1) & (count(~dry_above) == 0)


def fault_prior(chance: float, scans: int) -> np.ndarray:
    """Half of all blocks are there from the start, and the others may begin at any scan."""
    onset = np.full(scans, 0.5 / scans)
    onset[0] += 0.5
    return np.append(1 - chance, chance * onset)
