"""Checking that the samplers and predictions of `spectral` compute what its declaration says.

They read the priors of the scalars, the stretches and the envelope's velocity from the graph. All
else they restate, and each restatement is compared here with the graph, at one trial point.

A storm may have millions of readings, and every piece and every scan of a watched folder has a fit.
So a field's distribution is compared by its arguments, and a likelihood on a sample of readings.
"""

import numpy as np
import pymc as pm

from rainfield.models.spectral.gauge_check import check_gauges
from rainfield.models.spectral.radar_check import check_radar
from rainfield.models.spectral.sampling import padded_grid_in


def check_kernels(model: pm.Model) -> None:
    """Refuse a model that the samplers fast and exact, or the predictions, would not follow."""
    padded = padded_grid_in(model)
    rng = np.random.default_rng(0)  # its own, so that it takes nothing from the fit's
    check_radar(model, padded, rng)
    if padded.gauges.any or "gauge" in model.named_vars:
        check_gauges(model, padded.gauges, rng)
