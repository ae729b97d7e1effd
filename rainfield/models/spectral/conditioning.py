"""What the gauges say of the surface rainfall, given one draw of the `spectral` model.

The bias is separable, so at each scan its shared part is kriged from the gauges at that scan. The
kriging errors are a free draw less its own kriged values (Matheron's rule).
"""

from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from rainfield.data.resolution import by_frequency
from rainfield.distributions.tipping import tipping_limits
from rainfield.models.spectral.box_draws import Conditioned, shared_bias
from rainfield.models.spectral.inputs import GaugeInputs, ScaledInputs, fresh_unreliability
from rainfield.numerics.kriging import Kriging, square_root
from rainfield.numerics.spectral import latent_rain
from rainfield.numerics.spectral.surface_equations import error_sd, exponential_correlation
from rainfield.numerics.values import Values

_NOWHERE = np.empty((0, 2))


class GivenGauges:
    """A storm's gauges. Its first cell is at the row and column `corner` of any larger storm."""

    def __init__(self, gauges: GaugeInputs, corner: tuple[int, int] = (0, 0)) -> None:
        self.gauges = gauges
        self.surface = gauges.surface
        self.locations = gauges.locations + corner
        """The gauges' rows and columns in the larger storm."""

    def conditioned(
        self, values: Values, bias: np.ndarray, first: int, key: int, rng: np.random.Generator
    ) -> Conditioned:
        """One draw for any box, given the gauges' `bias` (time, station) from scan `first` on."""
        modes, amplitudes = shared_bias(self.surface, values, key, len(bias))
        local_sd = np.sqrt(self.surface.local_variance(values, values["unreliability"]))
        local = local_sd * self.surface.series(values, rng.standard_normal(bias.shape))
        free = modes.at(amplitudes, self.locations) + local
        kriging = self._kriging(values, _NOWHERE)
        weights = np.array([kriging.weights(bias), kriging.weights(free)], np.float32)
        scalars = {name: float(value) for name, value in values.items() if not np.ndim(value)}
        return Conditioned(scalars, key, first, weights)

    def later_bias(self, values: Values, steps: int, rng: np.random.Generator) -> np.ndarray:
        """The bias at the gauges in the scans that follow the storm's."""
        root = square_root(self.surface.covariance_in_space(values, self.gauges.distance))
        white = rng.standard_normal((steps, len(root))) @ root.T
        return self.surface.series(values, white, known=values["bias"])

    def with_errors(self, values: Values, bias: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The gauges' bias plus new independent errors, in units of the errors' scale."""
        return rng.normal(bias, error_sd(1, values["gauge_sd"], values["unreliability"]))

    def caught(
        self, values: Values, scans: slice, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """The rain in mm/h (count, time, gauged cell) behind the readings, in the scaled form."""
        gauges = cast("ScaledInputs", self.gauges)
        readings = gauges.readings(values)
        mean = readings.location[scans]
        sd = readings.sd[scans]
        working = readings.working[scans]
        limits = tipping_limits(gauges.scale, gauges.caught[scans], gauges.step, working)
        drawn = (latent_rain.impute(mean, sd, *limits, rng)[0] for _ in range(count))
        return np.array([self.by_cell(gauges.scale.rate(latent)) for latent in drawn])

    @property
    def cells(self) -> np.ndarray:
        """The rows and the columns of the storm's cells that have gauges, (2, gauged cell)."""
        return self._averaging[0]

    def by_cell(self, at_gauges: np.ndarray) -> np.ndarray:
        """The mean (time, gauged cell) over each cell's gauges, of values (time, station)."""
        return at_gauges @ self._averaging[1].T

    def new_gauges(
        self, values: Values, locations: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """What working gauges would have read, (time, location).

        The locations are few and need not be on the grid, so their kriging errors are drawn from
        their full covariance.
        """
        gauges = self.gauges
        surface = self.surface
        kriging = self._kriging(values, locations)
        unreliability = fresh_unreliability(len(locations), rng)
        correlation = exponential_correlation(cdist(locations, locations), values["bias_range"])
        unexplained = values["bias_sd"] ** 2 * (correlation - kriging.loadings.T @ kriging.loadings)
        root = square_root(unexplained + np.diag(surface.local_variance(values, unreliability)))
        white = rng.standard_normal((len(values["bias"]), len(locations)))
        bias = kriging.mean(values["bias"]) + surface.series(values, white) @ root.T
        commonest_step = next(iter(by_frequency(gauges.step)), 0.0)
        step = np.full(len(locations), commonest_step)

        # A location that has a gauge keeps what is known of it.
        same = cdist(locations, gauges.locations) == 0
        known = same.any(1)
        station = same.argmax(1)[known]
        bias[:, known] = values["bias"][:, station]
        step[known] = gauges.step[station]
        unreliability[known] = values["unreliability"][station]

        mean, scale = gauges.at(values, locations)
        sd = error_sd(scale, values["gauge_sd"], unreliability)
        return surface.readings_about(mean + scale * bias, sd, step).draw(rng)

    def bias_logp(self, values: Values) -> float:
        """The log-density of the gauges' bias, by the kriging and the recursion that predict it.

        A fit compares it with the declaration's, so that no change to that goes unfollowed.
        """
        bias = values["bias"]
        scans, stations = bias.shape
        # The recursion is linear, so what it makes of the identity is a Cholesky factor.
        root = self.surface.series(values, np.eye(scans))
        independent_scans = linalg.solve_triangular(root, bias / values["bias_sd"], lower=True)
        log_jacobian = stations * np.log(values["bias_sd"] * root.diagonal()).sum()
        return self._kriging(values, _NOWHERE).log_density(independent_scans) - log_jacobian

    def _kriging(self, values: Values, locations: np.ndarray) -> Kriging:
        """Of the shared bias, from the gauges to some locations."""
        gauges = self.gauges
        local = self.surface.local_variance(values, values["unreliability"])
        nugget = local / values["bias_sd"] ** 2
        towards = cdist(locations, gauges.locations)
        return Kriging(gauges.distance, towards, 1 / values["bias_range"], nugget)

    @cached_property
    def _averaging(self) -> tuple[np.ndarray, sparse.csr_array]:
        cells, cell_of, counts = np.unique(
            self.gauges.storm.gauge_cells, axis=1, return_inverse=True, return_counts=True
        )
        stations = np.arange(cell_of.size)
        return cells, sparse.csr_array((1 / counts[cell_of], (cell_of, stations)))
