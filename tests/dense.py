"""The advection-diffusion model in dense matrices, written from the paper's equations alone."""

import numpy as np

from rainfield.numerics.advection_diffusion.stencil import StencilParameters


def random_parameters(stencil, scans, rng):
    return StencilParameters(
        persistence=rng.uniform(0.6, 0.99),
        diffusion=rng.uniform(0.05, 0.24),
        velocity=rng.normal(0, 0.12, (2, stencil.states(scans))),
        source_persistence=rng.uniform(0.5, 0.95),
        source_diffusion=rng.uniform(0.05, 0.2),
        field_precision=rng.uniform(5, 40),
        source_precision=rng.uniform(5, 30),
        initial_field_sd=rng.uniform(0.5, 2),
        initial_source_sd=rng.uniform(0.2, 0.6),
    )


def evolution(shape, alpha, beta, east=0.0, north=0.0, directions=(1, 1)):
    """Equation (5). `directions` says whether columns run east and rows run north."""
    rows, columns = shape
    matrix = np.zeros((rows, columns, rows, columns))
    for i, j in np.ndindex(shape):
        matrix[i, j, i, j] += 1 - 4 * beta
        matrix[i, j, i, (j + directions[0]) % columns] += beta - east
        matrix[i, j, i, (j - directions[0]) % columns] += beta + east
        matrix[i, j, (i + directions[1]) % rows, j] += beta - north
        matrix[i, j, (i - directions[1]) % rows, j] += beta + north
    return alpha * matrix.reshape(rows * columns, -1)


def state_covariance(stencil, shape, scans, p):
    """Of (θ, S) at every step, indexed [state, θ or S, cell, state, θ or S, cell]."""
    n, states = shape[0] * shape[1], stencil.states(scans)
    eye, directions = np.eye(n), (stencil.east, stencil.north)
    noise_sd = np.repeat([p.field_precision, p.source_precision], n) ** -0.5 / stencil.steps**0.5
    loadings = np.zeros((states, 2 * n, states, 2 * n))
    loadings[0, :, 0] = np.diag(np.repeat([p.initial_field_sd, p.initial_source_sd], n))
    source = evolution(shape, p.source_persistence, p.source_diffusion)
    for j in range(1, states):
        field = evolution(shape, p.persistence, p.diffusion, *p.velocity[:, j - 1], directions)
        loadings[j] = np.tensordot(np.block([[field, eye], [0 * eye, source]]), loadings[j - 1], 1)
        loadings[j, :, j] = np.diag(noise_sd)
    flat = loadings.reshape(states * 2 * n, -1)
    return (flat @ flat.T).reshape(states, 2, n, states, 2, n)


def field_covariance(stencil, shape, scans, p):
    """Of θ at the scans, flattened as (time, row, column)."""
    at = slice(1, None, stencil.steps)
    size = scans * shape[0] * shape[1]
    return state_covariance(stencil, shape, scans, p)[at, 0, :, at, 0].reshape(size, size)


def conditioned(mean, covariance, design, noise, observed):
    """The mean and covariance of x given observed = design x + noise of these variances."""
    gain = np.linalg.solve(design @ covariance @ design.T + np.diag(noise), design @ covariance).T
    return mean + gain @ (observed - design @ mean), covariance - gain @ design @ covariance
