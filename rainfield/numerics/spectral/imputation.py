"""A quick, approximate draw of the readings that a radar left dry or unseen.

Simulate the readings from the prior, and add the smoothest correction that brings wet cells to
their readings and dry ones under the limit. Without dry cells that is conditioning by kriging,
which is exact. With them it is randomised maximum likelihood (Oliver, He and Reynolds, 1996), whose
draws lie nearer to the limit than the posterior's.

The correction is found by smoothing and projecting in turn, from low wavenumbers to high ones.
"""

import numpy as np

from rainfield.numerics.fourier.kalman import Q1
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.spectral.tracking import blurred

_PASSES = 12
"""Of smoothing and projecting."""
_MOMENTUM = 0.75
"""The share of a pass's change that the next pass starts ahead by."""
_LONGEST = 0.998
"""The first pass smooths with a nugget of about this quantile of the modes' noise."""
_SHORTEST = 0.2
"""And the last with about this one."""
_DEPTH = 0.4
"""How far under the limit the ceiling falls, relative to the wet readings' height above it."""
_CLEARING = 4.0
"""The sd in cells of the blur that says whether rain is near."""


def ceiling(readings: np.ndarray, limit: float) -> np.ndarray:
    """The readings, with the dry ones lowered where no rain is near, as a bound for `impute`.

    A smooth field that is under the limit in all of a wide area is well under it in most.
    """
    wet = readings > limit
    dry = readings <= limit
    if not wet.any():
        return readings
    near = blurred(wet.astype(np.float32), _CLEARING)
    height = np.sqrt(np.mean((readings[wet] - limit) ** 2))
    return np.where(dry, limit - _DEPTH * height * (1 - near) ** 8, readings)


def impute(
    smoother: Smoother, readings: np.ndarray, limit: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readings (time, row, column) of a smoother's field, imputed, and its states at the end.

    NaN is unseen, and a reading at or under `limit` is dry, and bounds its cell from above. The
    states are coefficients.
    """
    fourier = smoother.fourier
    nugget = smoother.nugget
    x, last = smoother.simulate_states(rng)
    prior = fourier.field(x + np.sqrt(nugget) * fourier.white(smoother.scans, 1, rng))
    upper = np.where(np.isnan(readings), np.inf, readings - prior)
    lower = np.where(readings > limit, upper, -np.inf)
    lower = lower.astype(np.float32)
    upper = upper.astype(np.float32)

    noise = smoother.system.innovation[:, -1, Q1][fourier.parts > 0]
    longest, shortest = np.quantile(noise, [_LONGEST, _SHORTEST])
    correction = ahead = np.clip(np.zeros_like(lower), lower, upper)
    for variance in np.geomspace(nugget + longest, max(nugget, shortest / 2), _PASSES):
        rough = fourier.transform(ahead, np.float32)
        smooth = fourier.field(smoother.with_nugget(variance).mean(rough), np.float32)
        np.clip(smooth, lower, upper, out=smooth)
        ahead = smooth + np.float32(_MOMENTUM) * (smooth - correction)
        correction = smooth
    last += smoother.with_nugget(nugget).last_states(fourier.transform(correction))
    return prior + correction, last[:, :1], last[:, 1:]
