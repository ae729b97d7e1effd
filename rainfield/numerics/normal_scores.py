"""Where a truncated normal value lies in its distribution, as a standard normal score.

The score is independent of the location and the sd. So it can be kept while they move, and then
gives a value that is right for the new ones. An interval of no width has the score zero.
"""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rainfield.numerics.normal import log_between

_NEARLY_CERTAIN = -1e-300
"""The highest log probability whose normal score is taken. That of 0 is infinite."""
_NEARLY_NEVER = -700.0
"""The lowest, for a value that rounding has put on a limit."""


def from_scores(
    scores: np.ndarray, lower: np.ndarray, upper: np.ndarray, location: np.ndarray, sd: Any
) -> np.ndarray:
    """The values between these limits that have these scores."""
    far, near, side = _in_lower_tail(lower, upper, location, sd)
    below = np.logaddexp(log_ndtr(far), log_ndtr(scores) + log_between(far, near))
    return np.where(lower == upper, lower, location + side * sd * ndtri_exp(below))


def to_scores(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, location: np.ndarray, sd: Any
) -> np.ndarray:
    """The inverse of `from_scores`."""
    far, near, side = _in_lower_tail(lower, upper, location, sd)
    with np.errstate(invalid="ignore"):
        share = log_between(far, side * (values - location) / sd) - log_between(far, near)
    return np.where(lower == upper, 0, ndtri_exp(np.clip(share, _NEARLY_NEVER, _NEARLY_CERTAIN)))


def _in_lower_tail(
    lower: np.ndarray, upper: np.ndarray, location: np.ndarray, sd: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standardised limits, and -1 where they are mirrored, since Φ is accurate below zero."""
    low = (lower - location) / sd
    high = (upper - location) / sd
    mirrored = low > -high
    return np.where(mirrored, -high, low), np.where(mirrored, -low, high), 1 - 2 * mirrored
