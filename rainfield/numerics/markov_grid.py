"""Quadrature over series whose density couples only neighbouring times, on a grid for each time.

log density = Σ_t own[t](y_t) − Σ_t coupling[t] y_t y_(t+1)

The forward recursion of a hidden Markov model sums it, and a backward pass draws from it.
"""

import numpy as np
from scipy.special import logsumexp


def forward(nodes: np.ndarray, own: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """The log of the sum over all earlier nodes, for each node.

    `nodes` and `own` are (time, ..., node), and `coupling` is (time − 1, ...).
    """
    sums = np.array(own)
    for t in range(1, len(own)):
        pairs = nodes[t][..., :, None] * nodes[t - 1][..., None, :]
        terms = sums[t - 1][..., None, :] - coupling[t - 1][..., None, None] * pairs
        top = terms.max(-1)
        sums[t] += top + np.log(np.exp(terms - top[..., None]).sum(-1))
    return sums


def log_total(sums: np.ndarray) -> np.ndarray:
    """The log of the sum over all paths, from the result of `forward`."""
    return logsumexp(sums[-1], -1)


def draw(
    nodes: np.ndarray, sums: np.ndarray, coupling: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Paths (count, time, ...) through the nodes, from the result of `forward`."""
    paths = np.empty((count, *nodes.shape[:-1]))
    for t in reversed(range(len(nodes))):
        logs = sums[t] + rng.gumbel(size=(count, *nodes.shape[1:]))
        if t < len(coupling):
            logs -= (coupling[t] * paths[:, t + 1])[..., None] * nodes[t]
        chosen = logs.argmax(-1)[..., None]
        paths[:, t] = np.take_along_axis(nodes[t][None], chosen, -1)[..., 0]
    return paths
