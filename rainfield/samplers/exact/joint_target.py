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
from rainfield.numerics.fourier.basis import fourier_basis
from rainfield.samplers.exact.radar import Radar
from rainfield.samplers.shared.field_likelihood import FieldLikelihood, summed
from rainfield.samplers.shared.fourier_graph import Inputs

_LEAST_INFORMATION = 1e-3
"""Of a pseudo-observation, as a share of the most."""
_FIRMER = 1.5
"""The curvature is greatest where it rains, and there the surrogate matters most."""
_NUDGE = 0.01
"""The change in the field over which the curvature is measured."""
_DENSE = 0.75
"""The quantile of the cells' curvatures that an instrument must reach to shape the surrogate."""


class JointTarget:
    """The density above, less the priors of the parameters and of the noise.

    The pseudo-observations and their variances are in the radar's units. So the field follows the
    radar's gain and offset, and its spread narrows as the gain grows, as the posterior's does.
    Methods take the noise and its momentum as a pair `phase`, which they change in place.
    """

    def __init__(self, likelihood: FieldLikelihood, radar: Radar) -> None:
        self.likelihood = likelihood
        self.radar = radar
        op = likelihood.graph.op
        self.grid = op.grid
        self.fourier = fourier_basis(*op.grid[1:])
        self.pseudo = self.nuggets = np.empty(0)
        self.stencil = cast("Stencil", op.dynamics)
        self._signs = np.random.default_rng(0).choice(
            np.array([-1, 1], np.float32), likelihood.shape
        )

    def moments(self, field: np.ndarray, inputs: Inputs) -> dict[str, np.ndarray]:
        """The radar's mean, and the log-likelihood's slope in each cell and curvature by scan."""
        table = field.reshape(self.likelihood.shape)
        score = self.likelihood.gradient(table, inputs, quick=True)[1]
        # With random signs, what ties one cell to another cancels in the mean.
        nudged = self.likelihood.gradient(table + _NUDGE * self._signs, inputs, quick=True)[1]
        curvature = np.nan_to_num((score - nudged) * self._signs / _NUDGE)
        # A few gauges say much of their own cells, and nothing of the others.
        own = self.radar.arguments(inputs)
        of_radar = 0.0 if self.radar.instrument is None else np.max((own.gain / own.sd) ** 2)
        most = max(of_radar, np.quantile(curvature, _DENSE))
        by_scan = _FIRMER * np.minimum(curvature, most).mean(1)
        by_scan = np.maximum(np.minimum(by_scan, most), _LEAST_INFORMATION * (most or 1))
        gain, offset = self.radar.line(inputs)
        return {
            "centre": (gain * field + offset).reshape(table.shape),
            "score": score / gain,
            "curvature": by_scan / gain**2,
        }

    def use(self, pseudo: np.ndarray, nuggets: np.ndarray) -> None:
        """Take pseudo-observations (time, cell), and each scan's variance."""
        if pseudo is not self.pseudo:
            self.pseudo = pseudo
            self.nuggets = nuggets
            self._centred = self.radar.centred(pseudo)
            self._whitened = WhitenedField(self.stencil, self.fourier, nuggets)

    def noise_of(self, field: np.ndarray, inputs: Inputs, rng: np.random.Generator) -> np.ndarray:
        """White noise, given that it makes this field."""
        return self._at(inputs).noise_of(self.fourier.transform(field - inputs.mean), rng)

    def density(
        self, inputs: Inputs, phase: list[np.ndarray], angle: float
    ) -> tuple[float, np.ndarray]:
        """Turn the noise and its momentum by `angle`; then the log-density, and the field."""
        coefficients, logp = self._at(inputs).draw(phase[0], phase[1], angle, True)
        field = self.fourier.field(coefficients)
        field += inputs.mean
        return logp + self.likelihood.logp(field.reshape(len(field), -1), inputs), field

    def kick(self, inputs: Inputs, phase: list[np.ndarray], angle: float, size: float) -> Inputs:
        """Turn by `angle`, then add `size` times the noise's gradient to its momentum.

        Returns the gradient for the inputs, which is not that of the sds or of the dynamics after
        the velocity. Single precision is enough here, since any force that is a function of the
        position leaves a Hamiltonian move exact.
        """
        whitened = self._at(inputs, np.float32)
        field = self.fourier.field(whitened.draw(phase[0], phase[1], angle, False)[0], np.float32)
        field += inputs.mean
        _, score, gradient = self.likelihood.gradient(field.reshape(len(field), -1), inputs, True)
        w = self.fourier.transform(score.reshape(self.grid), np.float32)
        found = whitened.kick(phase[0], phase[1], w, size)

        d_gain, d_offset, d_mean = self._centred.pull_back(found.y, np.float32)
        d_gain -= 2 * found.log_scale / self.radar.gain(inputs)  # the scale is 1 / gain²
        of_surrogate = self.radar.pull_back(inputs, d_gain, d_offset)
        dynamics = [found.persistence, found.diffusion, found.velocity, *gradient.dynamics[3:]]
        d_mean = d_mean + summed(score, inputs.mean)
        return gradient.plus(of_surrogate._replace(mean=d_mean, dynamics=dynamics))

    def _at(self, inputs: Inputs, precision: type = np.float64) -> WhitenedField:
        gain, offset = self.radar.line(inputs)
        y = self._centred.at(gain, offset, inputs.mean, precision)
        return self._whitened.set(StencilParameters(*inputs.dynamics), y, 1 / gain**2)
