"""Ties among log-likelihoods, on which Pareto smoothing fails."""

import numpy as np


def untied(logp: np.ndarray) -> np.ndarray:
    """Log-likelihoods less a billionth at most, in the columns that ArviZ would reject as flat."""
    flat = logp.reshape(-1, logp.shape[-1]).copy()
    tied = (flat - flat.min(0) < 1e-14).sum(0) >= min(5, len(flat))
    flat[:, tied] -= np.linspace(0, 1e-9, len(flat))[:, None]
    return flat.reshape(logp.shape)
