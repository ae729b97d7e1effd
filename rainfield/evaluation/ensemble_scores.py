"""Scores of single readings under a weighted ensemble, whose members lie along the first axis."""

import numpy as np
from scipy.special import expit

from rainfield.evaluation.scores import covered

FLOOR = 1e-3
"""The share of a broad distribution in every prediction, which keeps its log score finite."""


def crps_and_coverage(
    observed: np.ndarray, members: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fair CRPS, and whether the central 90 % interval holds the reading."""
    order = np.argsort(members, axis=0)
    ranked = np.take_along_axis(members, order, 0).astype(float)
    shares = weights[order]
    below = shares.cumsum(0)
    half_spread = (shares * ranked * (2 * below - shares - 1)).sum(0)
    crps = weights @ np.abs(members - observed) - half_spread / max(1 - weights @ weights, 1e-12)
    low, high = (
        np.take_along_axis(ranked, (below >= level).argmax(0)[None], 0)[0] for level in (0.05, 0.95)
    )
    return crps, covered(observed, low, high)


def log_probability(
    lower: np.ndarray, upper: np.ndarray, members: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """log P(lower < reading <= upper), for intervals that are narrow beside the ensemble's gaps.

    Each wet member is spread by a logistic kernel in log rate, of Silverman's bandwidth.
    """
    wet = weights[:, None] * (members > 0)
    logs = np.log(np.where(members > 0, members, 1), dtype=float)
    mass = wet.sum(0)
    shares = wet / np.where(mass > 0, mass, 1)
    sd = np.sqrt((shares * (logs - (shares * logs).sum(0)) ** 2).sum(0))
    width = np.maximum(0.9 * sd * (shares**2).sum(0) ** 0.2 * np.sqrt(3) / np.pi, 1e-3)
    with np.errstate(divide="ignore"):
        ends = np.log(np.maximum([lower, upper], 0))
    low, high = ((wet * expit((end - logs) / width)).sum(0) for end in ends)
    dry = lower < 0
    ours = high - low + dry * (1 - mass)
    # Dry half the time, and otherwise log-logistic about 1 mm/h.
    broad = (expit(ends[1]) - expit(ends[0]) + dry) / 2
    return np.log((1 - FLOOR) * ours.clip(0) + FLOOR * broad)
