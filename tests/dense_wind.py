"""The advection-diffusion model under a wind that varies in space, in dense matrices."""

import numpy as np

from tests import dense


def basis(shape, stencil):
    """The four functions of one cycle, as the docs state them."""
    row, column = np.indices(shape)
    x, y = 2 * np.pi * stencil.east * column / shape[1], 2 * np.pi * stencil.north * row / shape[0]
    return np.array([np.cos(x), np.sin(x), np.cos(y), np.sin(y)]) / np.sqrt(2)


def transitions(stencil, shape, p, amplitudes):
    """Each cell's row of G is that of a uniform wind equal to the cell's own."""
    n, directions = shape[0] * shape[1], (stencil.east, stencil.north)
    still, east, north = (
        dense.evolution(shape, p.persistence, p.diffusion, *wind, directions)
        for wind in ((0, 0), (1, 0), (0, 1))
    )
    source = dense.evolution(shape, p.source_persistence, p.source_diffusion)
    local = amplitudes @ basis(shape, stencil).reshape(4, n)
    for velocity in p.velocity.T[:-1]:
        u, v = (velocity[:, None] + local)[..., None]
        field = still + u * (east - still) + v * (north - still)
        yield np.block([[field, np.eye(n)], [np.zeros((n, n)), source]])


def whitening(stencil, shape, p, amplitudes):
    """The matrix that turns all states, as (state, θ or S, cell), into their white noise."""
    n, states = shape[0] * shape[1], p.velocity.shape[1]
    matrix = np.eye(states * 2 * n).reshape(states, 2 * n, states, 2 * n)
    for j, transition in enumerate(transitions(stencil, shape, p, amplitudes)):
        matrix[j + 1, :, j] = -transition
    noise = (stencil.steps * np.array([p.field_precision, p.source_precision])) ** -0.5
    sd = np.repeat([p.initial_field_sd, p.initial_source_sd, *np.tile(noise, states - 1)], n)
    return matrix.reshape(sd.size, -1) / sd[:, None]


def state_covariance(stencil, shape, p, amplitudes):
    """Of all states, flattened."""
    loadings = np.linalg.inv(whitening(stencil, shape, p, amplitudes))
    return loadings @ loadings.T


def at_scans(stencil, shape, scans):
    """The places of θ at the scans among all states."""
    size = stencil.states(scans) * 2 * shape[0] * shape[1]
    return np.arange(size).reshape(-1, 2, *shape)[1 :: stencil.steps, 0].ravel()
