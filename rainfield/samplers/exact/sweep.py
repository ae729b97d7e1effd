"""The exact sampler's Gibbs sweep: the field by FFT and kriging, then its parameters.

Once dry and missing radar cells are imputed, the field given the radar is a known linear
function of white noise, θ = draw(parameters, radar, noise). The noise is independent of the
parameters, so the posterior is

    prior(parameters) p(radar | parameters) N(noise) p(gauges | θ),

in which p(radar | parameters) is the Kalman filter's likelihood. One sweep draws

1. the imputed readings, given θ;
2. the noise, the mean and the biases together, from their Gaussian full conditional;
3. the other parameters by a Hamiltonian move with the noise held still, so θ moves with them.

Nothing is approximated, and the gauges count in full in every step. Where it is dry for long, θ
and the imputed readings tie each other down; 1 and 2 are overrelaxed (Adler, 1981) so that the
pair keeps moving one way instead of diffusing.
"""

from typing import Any

import numpy as np
import pymc as pm
from scipy.special import log_ndtr, ndtri_exp

from rainfield.errors import RainfieldError
from rainfield.numerics.advection_diffusion.stencil import (
    STABLE_DIFFUSION,
    Stencil,
    StencilParameters,
)
from rainfield.numerics.fourier.conditioning import SiteReadings
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.normal import LOG_ROOT_TWO_PI, augment, censored_logp
from rainfield.samplers.shared.fourier_step import FieldStep, Inputs, Parameters
from rainfield.samplers.shared.hmc import NO_MOVE, Hamiltonian
from rainfield.samplers.shared.transforms import Point

_FIRST_SWEEPS = 20
"""Of tuning, in which a chain may still be far from the posterior; see `_overshot`."""
_NEARLY_CERTAIN = -1e-300
"""The highest log probability whose normal score is taken. That of 0 is infinite."""


class Sweep(FieldStep):
    """The three steps, and the auxiliary variables that they carry from one sweep to the next.

    A `correlation` is that of each Gaussian draw with the last one, about their conditional mean.
    At 0 this is plain Gibbs sampling, and below 0 it is overrelaxed.
    """

    def __init__(
        self, vars: Any, model: pm.Model | None, compile_kwargs: dict[str, Any], rng: Any
    ) -> None:
        super().__init__(vars, model, rng)
        graph = self.graph
        self.continuous = [v for v in self.asked if v.dtype.startswith("float")]
        self.assign(self.continuous)
        self.coefficients = self._coefficients(self.continuous)
        moving = [v for v in self.continuous if v.name not in self.coefficients.names]
        self.parameters = Parameters(graph, moving, compile_kwargs)
        self.layout = self._layout(moving)

        self.smoother = graph.op.smoother()
        self.fourier = self.smoother.fourier
        self.radar = graph.radar.on_grid(graph.op.grid).ravel()
        self.gauges = SiteReadings(self.fourier, self.smoother.scans, graph.gauges.index)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self.completed = np.empty(0)
        """The radar's readings of every cell, with the dry and missing ones imputed."""
        self.noise = np.empty(0)
        """The white noise that makes the field, given those."""
        self.gauge_scores = np.empty(0)
        """Where each dry gauge's imputed reading lies in its distribution, as a normal score."""
        self.hamiltonian = Hamiltonian(*self.layout, tune)

    def _sweep(
        self, point: Point, correlation: float, move_parameters: bool
    ) -> tuple[Point, dict[str, Any]]:
        """Steps 1 and 2, and step 3 if it is asked for."""
        inputs = self.parameters.inputs(point)
        stats = NO_MOVE
        with np.errstate(all="ignore"):
            y = self._augment_radar(point[self.field_name], inputs, correlation)
            point, iterations = self._draw_noise(point, inputs, y, correlation)
            if move_parameters and self.parameters.moving:
                end, stats = self._move_parameters(point, y, inputs.radar_level)
                if self._overshot(inputs, end):
                    self.hamiltonian.momentum[:] = 0
                else:
                    point = end

        # Only now is the field made, from the new noise and the new parameters.
        moved = self.parameters.inputs(point)
        self._shift(y, inputs.radar_level - moved.radar_level)
        field = self.fourier.field(self._smoother(moved).draw(y, self.noise))
        field += moved.mean
        return {**point, self.field_name: field}, {**stats, "kriging_iterations": iterations}

    def _overshot(self, before: Inputs, end: Point) -> bool:
        """Whether a move early in tuning has run on into an unstable stencil.

        Far from the posterior a trajectory gathers speed, and may pass right through it. Imputed
        readings from a field that explodes would then hold the chain there for hundreds of sweeps.
        """
        early = self.hamiltonian.sweeps <= min(_FIRST_SWEEPS, self.hamiltonian.tune)
        if not (early and isinstance(self.graph.op.dynamics, Stencil)):
            return False
        old, new = (StencilParameters(*at.dynamics) for at in (before, self.parameters.inputs(end)))
        return bool(old.diffusion <= STABLE_DIFFUSION < new.diffusion)

    def _augment_radar(self, field: np.ndarray, inputs: Inputs, correlation: float) -> np.ndarray:
        """Step 1. Returns the coefficients of the imputed radar less its level."""
        old = self.completed if correlation else np.zeros(field.size)
        mean = field.ravel() + inputs.radar_bias
        limit = self.graph.radar.limit
        self.completed = augment(
            old, self.radar, mean, inputs.radar_sd, limit, correlation, self.rng
        )
        y = self.fourier.transform(self.completed.reshape(field.shape))
        smoother = self._smoother(inputs)
        if correlation:  # the noise that gives the same field from the new readings
            change = self.fourier.transform((old - self.completed).reshape(field.shape))
            smoother.pull(self.noise, np.divide(change, smoother.nugget, out=change))
        return self._shift(y, -inputs.radar_level)

    def _draw_noise(
        self, point: Point, inputs: Inputs, y: np.ndarray, correlation: float
    ) -> tuple[Point, int]:
        """Step 2: draw given the radar, then krige what the gauges say to the contrary."""
        smoother = self._smoother(inputs)
        rng = self.rng
        fresh = np.sqrt(1 - correlation**2)
        if correlation:
            self.fourier.refresh(self.noise, correlation, rng)
        else:
            self.noise = self.fourier.white(smoother.scans, 3, rng)
        now = self.coefficients.of(point)
        best, factor, effect = self._regression(smoother, y, now)
        change = (1 - correlation) * best + fresh * factor @ rng.standard_normal(now.size)

        # Conditioning by kriging: a draw given the radar, plus the kriged difference between the
        # gauges' readings and simulated ones, is a draw given both.
        iterations = 0
        if self.graph.gauges.index.size:
            drawn = self.gauges.sites.read(smoother.draw(y, self.noise))
            drawn += (inputs.mean + inputs.gauge_bias + effect @ change)[:, None]
            loadings = effect @ factor
            w, iterations = self._krige(
                point[self.field_name], inputs, drawn, loadings, correlation
            )
            smoother.pull(self.noise, self.gauges.spread(w))
            change += factor @ (w.sum(1) @ loadings)
        return self.coefficients.at(point, now + change), iterations

    def _krige(
        self,
        field: np.ndarray,
        inputs: Inputs,
        drawn: np.ndarray,
        loadings: np.ndarray,
        correlation: float,
    ) -> tuple[np.ndarray, int]:
        """The weights (time, site) that bring a draw given the radar into line with the gauges."""
        gauges = self.gauges
        sd = inputs.gauge_sd
        before = field.ravel()[self.graph.gauges.index] + inputs.gauge_bias
        readings = self._augment_gauges(before, sd, correlation)
        errors = np.sqrt(1 - correlation**2) * sd * self.rng.standard_normal(before.size)
        # The overrelaxed draw holds a share of the last one, which the gauges have already pulled.
        aim = (1 - correlation) * readings + correlation * before
        residuals = aim - gauges.each(drawn) - errors
        try:
            w, iterations = gauges.weights(self.smoother, sd**2, residuals, loadings)
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise RainfieldError(
                "The gauges cannot be kriged: the precisions or the stencil are too extreme for "
                "double precision. Choose values nearer the defaults."
            ) from error
        # The correction at the gauges is the residual, less what the solve puts down to noise.
        correction = (gauges.totals(residuals) - sd**2 * w) / np.maximum(gauges.counts, 1)
        self.gauge_scores = self._scores(readings, gauges.each(drawn + correction), sd)
        return w, iterations

    def _regression(
        self, smoother: Smoother, y: np.ndarray, now: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients' change given the radar alone: its mean and a factor of its covariance.

        Also its effect (time, coefficient) on a gauge, of which the field takes some back.
        """
        _, prior_mean, prior_sd, (in_radar, in_gauges) = self.coefficients
        # Generalised least squares for the radar's level, which only wavenumber zero tells of.
        solved = smoother.solve_level()
        information = self.fourier.size * solved.sum()
        score = np.sqrt(self.fourier.size) * solved @ y[0, :, 0, 0]
        precision = np.diag(prior_sd**-2.0) + information * np.outer(in_radar, in_radar)
        covariance = np.linalg.inv(precision)
        best = covariance @ ((prior_mean - now) / prior_sd**2 + score * in_radar)
        effect = in_gauges - np.outer(1 - smoother.nugget * solved, in_radar)
        return best, np.linalg.cholesky(covariance), effect

    def _augment_gauges(self, mean: np.ndarray, sd: float, correlation: float) -> np.ndarray:
        """Dry gauges are kept as normal scores, which stay valid while the field moves."""
        instrument = self.graph.gauges
        scores = np.sqrt(1 - correlation**2) * self.rng.standard_normal(mean.size)
        scores += correlation * self.gauge_scores if correlation else 0
        below = ndtri_exp(log_ndtr(scores) + log_ndtr((instrument.limit - mean) / sd))
        return np.where(
            instrument.observed > instrument.limit, instrument.observed, mean + sd * below
        )

    def _scores(self, readings: np.ndarray, mean: np.ndarray, sd: float) -> np.ndarray:
        """The inverse of `_augment_gauges`: the scores of imputed readings about a new mean."""
        limit = self.graph.gauges.limit
        share = log_ndtr((readings - mean) / sd) - log_ndtr((limit - mean) / sd)
        return np.where(readings > limit, 0, ndtri_exp(np.minimum(share, _NEARLY_CERTAIN)))

    def _move_parameters(
        self, point: Point, y: np.ndarray, level: float
    ) -> tuple[Point, dict[str, Any]]:
        """Step 3. `level` is what has been taken from the radar to give y."""
        at_wavenumber_zero = y[0, :, 0, 0].copy()

        def likelihood(inputs: Inputs) -> tuple[float, Inputs]:
            # y is large, so it is shifted in place and then put back.
            found = self._likelihood(inputs, self._shift(y, level - inputs.radar_level))
            y[0, :, 0, 0] = at_wavenumber_zero
            return found

        return self.parameters.move(point, self.hamiltonian, likelihood, self.rng)

    def _likelihood(self, inputs: Inputs, y: np.ndarray) -> tuple[float, Inputs]:
        """log p(imputed radar) + log p(gauges | θ), and its gradient with the noise held."""
        smoother = self._smoother(inputs)
        instrument = self.graph.gauges
        logp = d_offset = d_sd = 0.0
        if instrument.index.size:
            drawn = self.gauges.each(self.gauges.sites.read(smoother.draw(y, self.noise)))
            mean = drawn + inputs.mean + inputs.gauge_bias
            sd = inputs.gauge_sd
            each = censored_logp(instrument.observed, mean, sd, instrument.limit)
            z = (instrument.observed - mean) / sd
            wet = instrument.observed > instrument.limit
            # In the mean, a dry reading's log Φ(z) has the slope -φ(z) / (Φ(z) sd).
            slope = np.where(wet, z, -np.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - each)) / sd
            logp = each.sum()
            d_offset = slope.sum()
            d_sd = slope @ z - wet.sum() / sd
            found = smoother.gradient(y, self.noise, self.gauges.spread(self.gauges.totals(slope)))
        else:
            found = smoother.gradient(y)
        d_level = -np.sqrt(self.fourier.size) * found.y[0, :, 0, 0].sum()
        d_radar_sd = 2 * inputs.radar_sd * found.nugget
        gradient = Inputs(d_level + d_offset, d_level, d_radar_sd, d_offset, d_sd, found.parameters)
        return found.log_likelihood + logp, gradient

    def _smoother(self, inputs: Inputs) -> Smoother:
        """Of the field given the radar, at these inputs."""
        return self.smoother.set(inputs.dynamics, np.square(inputs.radar_sd))

    def _shift(self, y: np.ndarray, amount: float) -> np.ndarray:
        """Add a constant to the field with the coefficients y, in place."""
        y[0, :, 0, 0] += amount * np.sqrt(self.fourier.size)
        return y
