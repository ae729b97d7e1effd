"""The latent variables of a whole storm, which the fast sampler leaves out."""

import numpy as np

from rainfield.models.spectral.radar import FLOW_SCANS, PaddedGrid, recent
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.spectral.flow import departure_sd
from rainfield.numerics.values import Values


def latent_variables(padded: PaddedGrid, values: Values, rng: np.random.Generator) -> Values:
    """An approximate draw, given the parameters.

    The layers are drawn as if their dynamics were uniform. The flow is its estimate from each few
    scans, and the drift is left in the layers' own velocities.
    """
    field = padded.impute(values, rng)
    scans = padded.storm.shape[0]
    if not padded.local:
        return {"field": field}
    grid = fourier_basis(*padded.shape)
    field = field - values["mean"]
    smoother = padded.smoother(values, scans, padded.shape).with_nugget(0.0)
    p = recent(values, scans)
    envelope = grid.field(padded.dynamics.envelope_given(smoother, p, grid.transform(field), rng))
    stops = scans - np.arange(scans)[::-1] // FLOW_SCANS * FLOW_SCANS
    flow = np.array([standard_flow(padded, values, max(s, min(scans, FLOW_SCANS))) for s in stops])
    return {
        "layers": np.array([field - envelope, envelope]),
        "flow": flow.reshape(scans, -1),
        "drift": np.zeros((scans, 2)),
    }


def standard_flow(padded: PaddedGrid, values: Values, stop: int) -> np.ndarray:
    """The estimate of the model's variable `flow` at the scan before `stop`, (2, *basis)."""
    velocity = values["cell_velocity"][:, stop - 1]
    return standardised(padded, padded.flow(values, stop).weights, values["flow_sd"], velocity)


def standardised(
    padded: PaddedGrid, weights: np.ndarray, flow_sd: float, velocity: np.ndarray
) -> np.ndarray:
    """The weights of a `Flow`, which are in rows and columns a scan, as the variable `flow`."""
    down, across = weights
    sd = departure_sd(flow_sd, (velocity**2).sum())
    return np.array([padded.dynamics.east * across, padded.dynamics.north * down]) / (sd or 1)
