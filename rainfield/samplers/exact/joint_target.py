"""The posterior of the field and its parameters, with the dry readings not imputed.

Pseudo-observations stand in for the readings, with a large variance where it is dry. Given those,
the field is a linear function of white noise, θ = draw(parameters, noise), and the posterior is

    prior(parameters) p(pseudo | parameters) N(noise) p(readings | θ) / p(pseudo | θ)

for any pseudo-observations whatever. Good ones make the last ratio nearly flat.
"""

from typing import cast

import numpy as np

from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.advection_diffusion.whitened import WhitenedField
from rainfield.numerics.fourier import residual
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.numerics.normal import censored_logp
from rainfield.samplers.shared.fourier_graph import FieldGraph
from rainfield.samplers.shared.fourier_step import Inputs

_LEAST_INFORMATION = 1e-3
"""Of a pseudo-observation, as a share of a wet radar reading's."""
_FIRMER = 1.5
"""The curvature is greatest where it rains, and there the surrogate matters most."""


class JointTarget:
    """The density above, less the priors of the parameters and of the noise.

    Methods take the noise and its momentum as a pair `phase`, which they change in place.
    """

    def __init__(self, graph: FieldGraph) -> None:
        self.graph = graph
        self.fourier = fourier_basis(*graph.op.grid[1:])
        self.observed = graph.radar.on_grid(graph.op.grid).reshape(graph.op.grid[0], -1)
        self.pseudo = self.nuggets = np.empty(0)
        self.stencil = cast("Stencil", graph.op.dynamics)

    def moments(self, field: np.ndarray, inputs: Inputs) -> dict[str, np.ndarray]:
        """The radar's mean, and the log-likelihood's slope in each cell and curvature by scan."""
        observed = self.observed.ravel()
        sd = inputs.radar_sd
        limit = self.graph.radar.limit
        mean = field.ravel() + inputs.radar_bias
        score = residual.scores(observed, mean, sd, limit)
        # Minus the second derivative of log Φ((limit - mean) / sd), from the first.
        dry = np.where(observed <= limit, score * (score - (limit - mean) / sd**2), 0)
        curvature = np.where(observed > limit, sd**-2, dry).reshape(self.observed.shape).mean(1)
        index = self.graph.gauges.index
        np.add.at(score, index, self._gauge_scores(field.ravel()[index], inputs))
        return {
            "centre": mean.reshape(self.observed.shape),
            "score": score.reshape(self.observed.shape),
            "curvature": np.clip(_FIRMER * curvature, _LEAST_INFORMATION / sd**2, sd**-2),
        }

    def use(self, pseudo: np.ndarray, nuggets: np.ndarray) -> None:
        """Take pseudo-observations (time, cell) of θ plus the radar's bias, and their variances."""
        if pseudo is not self.pseudo:
            self.pseudo = pseudo
            self.nuggets = nuggets
            y = self.fourier.transform(pseudo.reshape(self.graph.op.grid))
            self._whitened = WhitenedField(self.stencil, self.fourier, y, nuggets)

    def noise_of(self, field: np.ndarray, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """White noise, given that it makes this field."""
        return self._at(inputs).noise_of(self.fourier.transform(field - inputs.mean), rng)

    def density(
        self, inputs: Inputs, phase: list[np.ndarray], angle: float
    ) -> tuple[float, np.ndarray]:
        """Turn the noise and its momentum by `angle`; then the log-density, and the field."""
        coefficients, logp = self._at(inputs).draw(phase[0], phase[1], angle, True)
        field = self.fourier.field(coefficients)
        gauges = self.graph.gauges
        logp += residual.log_ratio(field.reshape(len(field), -1), *self._radar(inputs))
        field += inputs.mean
        read = field.ravel()[gauges.index] + inputs.gauge_bias
        logp += censored_logp(gauges.observed, read, inputs.gauge_sd, gauges.limit).sum()
        return logp, field

    def kick(self, inputs: Inputs, phase: list[np.ndarray], angle: float, size: float) -> Inputs:
        """Turn by `angle`, then add `size` times the noise's gradient to its momentum.

        Returns the gradient for the mean, the biases, the persistence, the diffusion and the
        velocity, and zero for the rest. Single precision is enough for the FFTs, since any force
        that is a function of the position leaves a Hamiltonian move exact.
        """
        whitened = self._at(inputs)
        index = self.graph.gauges.index
        x = self.fourier.field(whitened.draw(phase[0], phase[1], angle, False)[0], np.float32)
        slope = residual.slope(x.reshape(len(x), -1), *self._radar(inputs)).reshape(x.shape)
        gauges = self._gauge_scores(x.ravel()[index].astype(float) + inputs.mean, inputs)
        np.add.at(slope.ravel(), index, gauges.astype(np.float32))
        w = self.fourier.transform(slope, np.float32)
        found = whitened.kick(phase[0], phase[1], w, size)
        d_mean = found.level + np.sqrt(self.fourier.size) * w[0, :, 0, 0].sum()
        dynamics = [*found[1:], *(0 * p for p in inputs.dynamics[3:])]
        return Inputs(d_mean, d_mean - gauges.sum(), 0.0, gauges.sum(), 0.0, dynamics)

    def _at(self, inputs: Inputs) -> WhitenedField:
        return self._whitened.set(StencilParameters(*inputs.dynamics), inputs.radar_level)

    def _radar(self, inputs: Inputs) -> tuple:
        """What `residual` needs: the level, the true readings, and the pseudo-observations."""
        readings = (self.observed, inputs.radar_sd, self.graph.radar.limit)
        return inputs.radar_level, readings, (self.pseudo, self.nuggets)

    def _gauge_scores(self, cells: np.ndarray, inputs: Inputs) -> np.ndarray:
        """The slope of each gauge reading's log-likelihood in θ, which is `cells` there."""
        gauges = self.graph.gauges
        read = cells + inputs.gauge_bias
        return residual.scores(gauges.observed, read, inputs.gauge_sd, gauges.limit)
