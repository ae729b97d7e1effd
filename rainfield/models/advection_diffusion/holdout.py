"""Each gauge given the radar and the other gauges, and each scan given the earlier ones.

Given the radar's imputed readings the field is normal, with independent Fourier modes. An inverse
FFT of each mode's covariance in time gives the covariance between the gauges' cells.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rainfield.distributions.censored import CensoredReadings
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.holdout import Holdout, LeftOut, Origin, normal_priors
from rainfield.models.advection_diffusion.arguments import as_declared, derived_names
from rainfield.models.advection_diffusion.predictor import Predictor
from rainfield.numerics import held_out
from rainfield.numerics.advection_diffusion.forecast import later_scans
from rainfield.numerics.advection_diffusion.stencil import StencilParameters
from rainfield.numerics.fourier import simd
from rainfield.numerics.fourier.basis import ObservationOperator, fourier_basis
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.latent_readings import impute
from rainfield.numerics.values import Values

_DENSE_READINGS = 4000
"""The most gauge readings whose covariance is written out: 128 MB, factorised for each draw."""
_WINDOW = 6
"""The scans from which the field is filtered again before a forecast."""
_FIRST_SWEEPS = 40
"""The burn-in of that filter's Gibbs chain."""
_LATER_SWEEPS = 2
"""Its sweeps for each later draw, which starts from the field of the one before."""


class AdvectionDiffusionHoldout(Holdout):
    """For a wind that is uniform in space, which keeps the Fourier modes apart."""

    sees_later_scans = True

    def gauges(
        self, fit: Fitted, replicates: int, rng: np.random.Generator
    ) -> Iterator[LeftOut] | None:
        if fit.settings.get("wind_modes") or fit.storm.gauge.size > _DENSE_READINGS:
            return None
        field = Field(fit)
        # Within an expression these two may act in other ways, and cannot be integrated out.
        priors = {} if derived_names(fit.kept) else normal_priors(fit, "mean", "radar_bias")
        return (field.left_out(values, priors, replicates, rng) for values in each_draw(fit.kept))

    def forecasts(
        self, fit: Fitted, origins: Sequence[Origin], members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray] | None:
        """The field is filtered again from the last few scans before each forecast."""
        if fit.settings.get("wind_modes"):
            return None
        field = Field(fit)
        return (field.forecast(fit.draws(members, rng), origin, rng) for origin in origins)


class Field:
    """A fit's readings on the scale of its field, and the algebra of that field."""

    def __init__(self, fit: Fitted) -> None:
        self.storm = storm = fit.storm
        self.predictor = Predictor(storm, fit.settings)
        self.scale = self.predictor.scale
        self.stencil = self.predictor.stencil
        self.fourier = fourier_basis(*fit.kept["field"].shape[-2:])
        padding = [(0, 0), *[(0, fit.settings["padding"])] * 2]
        radar = self.scale.latent(storm.radar.values).astype(float)
        self.radar = np.pad(radar, padding, constant_values=np.nan)
        self.smoother = Smoother(self.stencil, self.fourier, storm.shape[0])
        cells = np.ravel_multi_index(storm.gauge_cells, self.fourier.shape)
        self.sites = ObservationOperator(self.fourier, cells)

    def left_out(
        self,
        values: Values,
        priors: dict[str, tuple[float, float]],
        replicates: int,
        rng: np.random.Generator,
    ) -> LeftOut:
        """One draw's prediction of each gauge from all other readings."""
        values = as_declared(values)
        field = values["field"].astype(float)
        gauge = self.storm.gauge.values
        at_radar = self.predictor.radar(field, values).location
        at_gauges = self.predictor.gauge(field[:, *self.storm.gauge_cells], values).location
        radar = self._imputed(self.radar, at_radar, values["radar_precision"], rng)
        z = self._imputed(self.scale.latent(gauge), at_gauges, values["gauge_precision"], rng)

        centre, whole = self.given_radar(values, radar, priors)
        precision = held_out.dense(whole, z - self.predictor.gauge(centre, values).location)
        mean, covariance = precision.by_gauge(z)
        roots = np.linalg.cholesky(covariance)
        limits = (limit[..., None] for limit in self.scale.limits(gauge, np.zeros(1)))
        return LeftOut(
            held_out.log_probabilities(mean, roots, *limits, rng)[:, -1],
            self.scale.rate(held_out.series(mean, roots, replicates, rng)),
            CensoredReadings(*precision.by_reading(z), self.scale),
        )

    def given_radar(
        self, values: Values, radar: np.ndarray, priors: dict[str, tuple[float, float]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean (time, gauge) and covariance of the gauges' latent readings, less any bias.

        The parameters in `priors` are integrated out. They act on wavenumber zero alone.
        """
        noise = 1 / values["radar_precision"]
        fourier = self.fourier
        scans = len(radar)
        smoother = self.smoother.set([values[name] for name in StencilParameters._fields], noise)
        y = fourier.transform(radar - values["mean"] - values["radar_bias"])
        level = smoother.solve_level().copy()
        total = y[0, :, 0, 0] * fourier.size**0.5
        mean = values["mean"] + self.sites.read(smoother.mean(y))

        # Cov(θ | radar) = r I - r² Cov(radar)⁻¹ for the radar's variance r, one scan at a time.
        covariance = np.empty((*mean.shape, *mean.shape))
        for scan in range(scans):
            impulse = simd.zeros(fourier.blocks, scans, 2)
            impulse[:, scan, 0] = 1
            later = -(noise**2) * smoother.solve(impulse)[:, scan:]
            later[:, 0, 0] += noise
            block = covariance[scan:, :, scan] = self.sites.covariance(later)
            covariance[scan, :, scan:] = block.transpose(2, 0, 1)
        covariance += np.eye(mean.size).reshape(covariance.shape) / values["gauge_precision"]
        if priors:
            columns = {"mean": noise * level, "radar_bias": noise * level - 1}
            loadings = np.array([columns[name] for name in priors])
            centres, sds = np.array(list(priors.values())).T
            spread = np.linalg.inv(np.diag(sds**-2) + fourier.size * level.sum())
            pull = level @ total + (centres - [values[name] for name in priors]) / sds**2
            mean += (pull @ spread @ loadings)[:, None]
            covariance += (loadings.T @ spread @ loadings)[:, None, :, None]
        return mean, covariance

    def forecast(self, draws: list[Values], origin: Origin, rng: np.random.Generator) -> np.ndarray:
        """The radar after `origin`. One Gibbs chain of the field runs on from draw to draw."""
        first = max(0, origin.scan + 1 - _WINDOW)
        steps = self.stencil.steps
        fourier = self.fourier
        readings = self.radar[first : origin.scan + 1]
        rows, columns = self.storm.shape[1:]
        smoother = Smoother(self.stencil, fourier, len(readings))
        signal = np.where(readings > self.scale.limit, readings, self.scale.limit - 1)
        forecasts: list[np.ndarray] = []
        for values in map(as_declared, draws):
            evolution = self.predictor.evolution(values)
            path = values["velocity"][:, first * steps : origin.scan * steps + 2]
            smoother.set(evolution.p._replace(velocity=path), 1 / values["radar_precision"])
            level = values["mean"] + values["radar_bias"]
            for _ in range(_LATER_SWEEPS if forecasts else _FIRST_SWEEPS):
                imputed = self._imputed(readings, signal, values["radar_precision"], rng)
                y = fourier.transform(imputed - level)
                x = smoother.draw(y, fourier.white(len(readings), 3, rng)).copy()
                signal = level + fourier.field(x)
            source = fourier.field(smoother.with_nugget(0.0).last_second_state(x, rng))[0]
            # The path's last element is the first step after the origin, so it is drawn anew.
            ahead = self._velocities_after(path[:, -2], origin.steps * steps, values, rng)
            later = later_scans(evolution, signal[-1] - level, source, ahead, rng)
            sd = values["radar_precision"] ** -0.5
            radar = CensoredReadings(level + later[:, :rows, :columns], sd, self.scale)
            forecasts.append(radar.draw(rng))
        return np.array(forecasts)

    def _imputed(
        self, readings: np.ndarray, signal: np.ndarray, precision: Any, rng: np.random.Generator
    ) -> np.ndarray:
        """The readings, with the dry and the missing ones drawn about `signal`."""
        sd = float(precision) ** -0.5
        observed = np.asarray(readings, float).reshape(signal.shape)
        lower = np.where(observed > self.scale.limit, observed, -np.inf)
        upper = np.where(np.isnan(observed), np.inf, np.maximum(observed, self.scale.limit))
        return impute(lower, upper, signal, sd, rng)

    def _velocities_after(
        self, last: np.ndarray, steps: int, values: Values, rng: np.random.Generator
    ) -> np.ndarray:
        """Of so many further steps, (2, step)."""
        path = [last]
        for noise in rng.standard_normal((steps, 2)):
            path.append(self.predictor.next_velocity(path[-1], noise, values))
        return np.array(path[1:]).T
