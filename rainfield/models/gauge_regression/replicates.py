"""Replicates of the Kriged-Kalman model, whose spatial residual is error and not signal.

Sahu et al. (2005) call γ_t in their (5) an error term, and the PMCC of their Table 2 draws it
afresh. Given the fitted γ_t, a replicate would reuse part of each reading's own error.
"""

from dataclasses import dataclass

import numpy as np

from rainfield.distributions.rounded import RoundedReadings
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.models.gauge_regression.inputs import Network
from rainfield.numerics import kriging
from rainfield.numerics.values import Values


@dataclass(frozen=True, kw_only=True)
class ReadingsWithResidual(RoundedReadings):
    """Readings whose likelihood is given the residual, and whose replicates have a new one."""

    network: Network
    values: Values

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Readings in mm/h. Those of one scan are correlated in space."""
        return replicate(self.network, self.values, rng)


def replicate(network: Network, values: Values, rng: np.random.Generator) -> np.ndarray:
    """Rates (time, station) in mm/h about H α_t + β_1 r_t, with new γ_t and ε_t."""
    white = rng.standard_normal((len(network.depth), len(network.sites)))
    residual = kriging.correlated(network.sites, float(values["spatial_decay"]), white)
    residual *= values["process_variance"] ** 0.5
    return network.readings({**values, "process": residual}).draw(rng)


def redrawn(fit: Fitted, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Replicates (chain, draw, time, station) in mm/h, for these draws of every chain."""
    network = Network.of(fit.storm, fit.settings)
    posterior = fit.group("posterior")
    fixed = {str(name): variable.values for name, variable in fit.constants.items()}
    chosen = each_draw(posterior.sel(draw=draws).stack(sample=("chain", "draw")))
    rates = [replicate(network, fixed | values, rng).astype(np.float32) for values in chosen]
    return np.reshape(rates, (-1, len(draws), *network.depth.shape))
