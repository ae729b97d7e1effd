"""A gauge's fault as a whole number: 0 if it works, or 1 + t if it is blocked from scan t on.

There is no state of partly blocked. With one, the model takes every gauge that is smoother than
the rest for partly blocked, and multiplies its rain.
"""

from typing import Any

import numpy as np

_LONG_RUN = 18


def works(fault: Any, scans: int) -> Any:
    """Whether the rain reaches each gauge's bucket, (time, gauge), in NumPy or PyTensor."""
    return (fault < 1) | (fault > 1 + np.arange(scans)[:, None])


def stuck(rates: np.ndarray, dry_above: np.ndarray) -> np.ndarray:
    """The readings (time, gauge) in long runs of one wet value, much of them under a dry radar."""
    found = np.zeros(rates.shape, bool)
    for gauge, series in enumerate(rates.T):
        run = np.append(0, np.cumsum(series[1:] != series[:-1]))
        length, dry = np.bincount(run), np.bincount(run, dry_above[:, gauge])
        found[:, gauge] = ((length >= _LONG_RUN) & (3 * dry >= length))[run] & (series > 0)
    return found


def fault_prior(chance: float, scans: int) -> np.ndarray:
    """Half of all blocks are there from the start, and the others may begin at any scan."""
    onset = np.full(scans, 0.5 / scans)
    onset[0] += 0.5
    return np.append(1 - chance, chance * onset)
