"""The bias at the gauges of `spectral`, given parameters that were learnt elsewhere or before."""

import numpy as np

from rainfield.numerics.spectral import latent_rain, rain_sweep
from rainfield.numerics.spectral.rain_posterior import SCALARS, likelihood, parts_of, problem_of
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral import coordinates

_PASSES = 25
"""Of Gibbs steps over all readings."""


class BiasGivenParameters:
    """Independent draws, with all gauges in one block.

    Each starts from a draw of every reading's rain given the earlier ones (the GHK simulator), and
    Gibbs passes then bring in the later ones.
    """

    def __init__(self, data: ScaledData) -> None:
        self.limits = data.limits
        self.problem = problem_of(data)
        self.dry_from = data.dry_from

    def draw(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        """(time, gauge), given the scalars, `unreliability` and `fault`."""
        sd = np.sqrt(values["unreliability"], dtype=float)
        fault = values["fault"]
        parts = parts_of(self.problem, sd, coordinates.vector(values, SCALARS).astype(float))
        fill = rng.integers(self.limits.shape[-1], size=self.limits.shape[1:3])
        z, bias = np.zeros((2, *fill.shape))
        levels = rng.uniform(1e-9, 1 - 1e-9, fill.shape)
        likelihood(parts, rain_sweep.limits_at(self.limits, fault, fill), levels, z, False)
        lower, upper = rain_sweep.opened(self.limits, fault)
        rain = parts.errors, parts.mean, parts.scale
        latent_rain.gibbs(*rain, lower, upper, fill, z, _PASSES, rng)
        rain_sweep.split(self.problem, parts, z, bias, rng)
        return bias
