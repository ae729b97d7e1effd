"""Linear state-space models by dense algebra, and shortcuts to the ensemble smoother."""

import numpy as np
from scipy import stats

from rainfield.numerics.advection_diffusion.ensemble import StencilDynamics
from rainfield.numerics.ensemble.enks import run_filter, smooth_one
from rainfield.numerics.ensemble.localisation import Localisation
from rainfield.numerics.ensemble.noise import PlainNoise
from rainfield.numerics.ensemble.system import NormalReadings, Scheme


def linear_prior(matrix, means, sds):
    """Of x[0] = means[0] + noise, x[t] = matrix x[t - 1] + means[t] + noise, flattened."""
    steps, size = np.shape(means)
    carry = np.linalg.inv(np.eye(steps * size) - np.kron(np.eye(steps, k=-1), matrix))
    loadings = carry * np.ravel(sds)
    return carry @ np.ravel(means), loadings @ loadings.T


def evidence(mean, covariance, design, variances, y):
    """The log-density of readings y = design x + noise."""
    if not len(y):
        return 0.0
    spread = design @ covariance @ design.T + np.diag(np.broadcast_to(variances, len(y)))
    return stats.multivariate_normal(design @ mean, spread).logpdf(y)


def stencil_draw(evolution, y, precision, rng, members, lag, inflation=1.0):
    """One member's states (step, θ or S, row, column), given a reading of every cell and scan."""
    dynamics = StencilDynamics(evolution)
    cells = np.arange(y.shape[1])
    steps = [last for _, last in evolution.stencil.spans(len(y))]
    readings = {
        step: [NormalReadings(cells, None, y[t], precision[t])] for t, step in enumerate(steps)
    }
    scheme = Scheme(members, lag, Localisation(), inflation=inflation)
    path = np.empty((dynamics.steps, dynamics.size))
    list(smooth_one(path, run_filter(dynamics, readings, scheme, PlainNoise(rng)), scheme))
    return path.reshape(-1, 2, *evolution.shape)
