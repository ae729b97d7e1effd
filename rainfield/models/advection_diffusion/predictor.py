"""The model's equations in NumPy, run forwards from one draw. Every prediction goes through them.

A *draw* here has passed through `arguments.as_declared`. As a fit starts, `kernel_check` compares
these methods with the model's graph.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rainfield.data.storm import Storm
from rainfield.distributions.censored import CensoredReadings
from rainfield.distributions.fourier_field import stencil_of
from rainfield.distributions.tobit import Log1pScale
from rainfield.numerics.advection_diffusion.evolution import PARAMETERS, Evolution
from rainfield.numerics.advection_diffusion.forecast import last_source, later_scans
from rainfield.numerics.values import Values


class Predictor:
    """For the model of this storm with these settings."""

    def __init__(self, storm: Storm, settings: Mapping[str, Any]) -> None:
        self.scale = Log1pScale(settings["dry_threshold"])
        self.stencil = stencil_of(settings["imputed_steps"], storm.spacing)
        self.modes: int = settings.get("wind_modes", 0)  # release 1 had no such setting
        self.steady: bool = settings["velocity"] is not None
        """Whether the velocity is the same at all steps, future ones included."""

    def radar(self, field: np.ndarray, draw: Values) -> CensoredReadings:
        """What the radar reads where θ is `field`: the paper's (10)."""
        sd = draw["radar_precision"] ** -0.5
        return CensoredReadings(field + draw["radar_bias"], sd, self.scale)

    def gauge(self, field: np.ndarray, draw: Values) -> CensoredReadings:
        """What gauges read where θ is `field`: the paper's (9)."""
        sd = draw["gauge_precision"] ** -0.5
        return CensoredReadings(field + draw["gauge_bias"], sd, self.scale)

    def evolution(self, draw: Values) -> Evolution:
        """The field's dynamics."""
        names = PARAMETERS if self.modes else PARAMETERS[:-1]
        shape = draw["field"].shape[1:]
        return Evolution(self.stencil, shape, self.modes, [draw[name] for name in names])

    def next_velocity(self, velocity: np.ndarray, noise: Any, draw: Values) -> np.ndarray:
        """ν' = α_ν ν + noise / √φ_ν, for standard normal noise."""
        if self.steady:
            return velocity
        return draw["velocity_persistence"] * velocity + draw["velocity_precision"] ** -0.5 * noise

    def last_source(self, draw: Values, rng: np.random.Generator) -> np.ndarray:
        """S at the last scan given θ. The sampler integrates it out, but a forecast needs it."""
        return last_source(self.evolution(draw), draw["field"] - draw["mean"], rng)

    def next_scans(self, draw: Values, scans: int, rng: np.random.Generator) -> np.ndarray:
        """θ at so many scans after the last, (time, row, column)."""
        path = np.repeat(draw["velocity"][:, -1:], scans * self.stencil.steps, axis=1)
        if not self.steady:
            noise = rng.standard_normal(path.shape)
            for j in range(1, path.shape[1]):
                path[:, j] = self.next_velocity(path[:, j - 1], noise[:, j], draw)

        field = draw["field"][-1] - draw["mean"]
        later = later_scans(self.evolution(draw), field, draw["last_source"], path, rng)
        return later + draw["mean"]
