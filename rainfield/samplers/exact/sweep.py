"""The exact sampler's Gibbs sweep: the field by FFT and kriging, then its parameters.

Once the radar is completed (see `radar`), the field given the radar is a known linear function of
white noise, θ = draw(parameters, radar, noise). The noise is independent of the parameters, so the
posterior is

    prior(parameters) p(radar | parameters) N(noise) p(gauges | θ),

in which p(radar | parameters) is the Kalman filter's likelihood, and "gauges" are all other terms
that depend on the field. One sweep draws

1. the completed readings, given θ;
2. the noise and the linear coefficients together, from their Gaussian full conditional; or, if a
   term is not conditionally Gaussian, the noise alone by a Hamiltonian move;
3. the other parameters by a Hamiltonian move with the noise held still, so θ moves with them;
4. the gain, sd and ν of an uneven radar, given θ. Step 3 holds them, as they set the completion.

Nothing is approximated, and the gauges count in full in every step. Where it is dry for long, θ
and the imputed readings tie each other down; 1 and 2 are overrelaxed (Adler, 1981) so that the
pair keeps moving one way instead of diffusing.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from rainfield.numerics.advection_diffusion.stencil import (
    STABLE_DIFFUSION,
    Stencil,
    StencilParameters,
)
from rainfield.numerics.fourier.centring import Centred
from rainfield.numerics.fourier.regression import Regression
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.samplers.exact.gauges import Gauges
from rainfield.samplers.exact.noise_move import move_noise
from rainfield.samplers.exact.radar import Radar
from rainfield.samplers.shared.coefficients import Coefficients, Design
from rainfield.samplers.shared.field_likelihood import FieldLikelihood, summed
from rainfield.samplers.shared.fourier_graph import Inputs
from rainfield.samplers.shared.fourier_step import FieldStep, Parameters, layout_of
from rainfield.samplers.shared.hmc import NO_MOVE, Hamiltonian
from rainfield.samplers.shared.transforms import Point

_FIRST_SWEEPS = 20
"""Of tuning, in which a chain may still be far from the posterior; see `_overshot`."""


class Sweep(FieldStep):
    """The four steps, and the auxiliary variables that they carry from one sweep to the next.

    A `correlation` is that of each Gaussian draw with the last one, about their conditional mean.
    At 0 this is plain Gibbs sampling, and below 0 it is overrelaxed.
    """

    def __init__(
        self, vars: Any, model: pm.Model | None, compile_kwargs: dict[str, Any], rng: Any
    ) -> None:
        super().__init__(vars, model, rng)
        graph = self.graph
        self.smoother = graph.op.smoother()
        self.fourier = self.smoother.fourier
        self.radar = Radar(graph)
        self.gauges = Gauges(graph, self.smoother, compile_kwargs)
        everything = range(len(graph.instruments))
        self.likelihood = FieldLikelihood(graph, everything, compile_kwargs, every_cell=True)

        self.continuous = [v for v in self.asked if v.dtype.startswith("float")]
        self.assign(self.continuous)
        self.coefficients = Coefficients(graph, [] if graph.general_terms else self.continuous)
        rest = [v for v in self.continuous if v not in self.coefficients.variables]
        held = set()
        if graph.radar is not None and not self.radar.even:
            gain, _, sd, nu = graph.radar.arguments
            held = graph.sources([gain, sd, nu]).intersection(rest)
        moving = [v for v in rest if v not in held]
        of_radar = [v for v in rest if v in held]
        self.parameters = Parameters(graph, moving, compile_kwargs)
        self.layout = layout_of(graph, moving)
        self.radar_parameters = Parameters(graph, of_radar, compile_kwargs) if held else None
        self.radar_layout = layout_of(graph, of_radar)
        self._held_shape_field = bool(held & graph.sources([graph.mean, *graph.dynamics]))
        self._regressed: tuple[Design, Any, Regression] | None = None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self.planned_tune = tune
        self.completed = np.empty(0)
        """The radar's readings of every cell, flattened."""
        self.noise = np.empty(0)
        """The white noise that makes the field, given those."""
        self.gauge_scores = np.empty(0)
        """Where each gauge's imputed reading lies in its distribution, as a normal score."""
        self.noise_sizes: tuple[float, ...] = ()
        """The log step sizes that a Hamiltonian step 2 has tried."""
        self.hamiltonian = Hamiltonian(*self.layout, tune)
        self.radar_hamiltonian = (
            None if self.radar_parameters is None else Hamiltonian(*self.radar_layout, tune)
        )

    def _sweep(
        self, point: Point, correlation: float, move_parameters: bool
    ) -> tuple[Point, dict[str, Any]]:
        """Steps 1 and 2, and steps 3 and 4 if they are asked for."""
        inputs = self.parameters.inputs(point)
        stats = NO_MOVE
        iterations = 0
        diverging = False
        radar = self._complete(point[self.field_name], inputs, correlation)
        if self.graph.general_terms:
            diverging = self._move_noise(point[self.field_name], inputs, radar)
        else:
            point, iterations = self._draw_noise(point, inputs, radar, correlation)
        if move_parameters and self.parameters.moving:
            likelihood = partial(self._with_noise_held, radar)
            end, stats = self.parameters.move(point, self.hamiltonian, likelihood, self.rng)
            if self._overshot(inputs, end):
                self.hamiltonian.momentum[:] = 0
            else:
                point = end

        # Only now is the field made, from the new noise and the new parameters.
        moved = self.parameters.inputs(point)
        field = self.fourier.field(self._smoother(moved).draw(self._y(radar, moved), self.noise))
        field += moved.mean
        point = {**point, self.field_name: field}
        if move_parameters and self.radar_parameters and self.radar_hamiltonian:
            self.radar_hamiltonian.tune = self.hamiltonian.tune
            likelihood = partial(self._with_field_held, field)
            point, own = self.radar_parameters.move(
                point, self.radar_hamiltonian, likelihood, self.rng
            )
            diverging |= own["diverging"]
        diverging |= bool(stats["diverging"])
        return point, stats | {"kriging_iterations": iterations, "diverging": diverging}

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

    def _complete(self, field: np.ndarray, inputs: Inputs, correlation: float) -> Centred:
        """Step 1."""
        old = self.completed.reshape(field.shape) if correlation else None
        new = self.radar.complete(field, inputs, old, correlation, self.rng)
        self.completed = new.ravel()
        if old is not None:  # the noise that gives the same field from the new readings
            smoother = self._smoother(inputs)
            change = self.fourier.transform(old - new)
            change /= self.radar.line(inputs)[0] * smoother.nugget
            smoother.pull(self.noise, change)
        return self.radar.centred(new)

    def _draw_noise(
        self, point: Point, inputs: Inputs, radar: Centred, correlation: float
    ) -> tuple[Point, int]:
        """Step 2: draw given the radar, then krige what the gauges say to the contrary."""
        smoother = self._smoother(inputs)
        gauges = self.gauges
        y = self._y(radar, inputs)
        if correlation:
            self.fourier.refresh(self.noise, correlation, self.rng)
        else:
            self.noise = self.fourier.white(smoother.scans, 3, self.rng)

        # The coefficients' change given the radar alone.
        now = self.coefficients.of(point)
        prior_mean, prior_sd = self.coefficients.prior(point)
        design = self.coefficients.design(point, inputs)
        regression = self._regression(design, inputs)
        information, score = regression.solve(smoother, y)
        covariance = np.linalg.inv(np.diag(prior_sd**-2.0) + information)
        factor = np.linalg.cholesky(covariance)
        change = (1 - correlation) * covariance @ ((prior_mean - now) / prior_sd**2 + score)
        change += np.sqrt(1 - correlation**2) * factor @ self.rng.standard_normal(now.size)
        if not gauges.any:
            return self.coefficients.at(point, now + change), 0

        # Their effect on the gauges. What one adds to the radar, the field partly takes back.
        effect = gauges.offsets(design.offsets)
        for column, taken in enumerate(regression.smoothed(gauges.sites)):
            table = gauges.at_sites(design.mean[:, column]) - taken
            effect[:, column] += gauges.linear(table + np.zeros(gauges.likelihood.shape), inputs)
        table = gauges.sites.read(smoother.draw(y, self.noise)) + gauges.at_sites(inputs.mean)
        drawn = gauges.locations(table, inputs) + effect @ change
        loadings = effect @ factor
        w, iterations = self._krige(point[self.field_name], inputs, drawn, loadings, correlation)
        smoother.pull(self.noise, gauges.coefficients(w, inputs))
        change += factor @ (w @ loadings)
        return self.coefficients.at(point, now + change), iterations

    def _regression(self, design: Design, inputs: Inputs) -> Regression:
        """Of y on the coefficients. It is kept for as long as the design and the gain stay."""
        gain = self.radar.arguments(inputs).gain
        kept = self._regressed
        if kept is None or kept[0] is not design or not np.array_equal(kept[1], gain):
            columns = self.radar.columns(design, inputs)
            regression = Regression(self.fourier, self.smoother.scans, columns)
            kept = self._regressed = (design, gain, regression)
        return kept[2]

    def _krige(
        self,
        field: np.ndarray,
        inputs: Inputs,
        drawn: np.ndarray,
        loadings: np.ndarray,
        correlation: float,
    ) -> tuple[np.ndarray, int]:
        """The weights that bring a draw given the radar into line with the gauges.

        A draw given the radar, plus the kriged difference between the gauges' readings and
        simulated ones, is a draw given both.
        """
        gauges = self.gauges
        fresh = np.sqrt(1 - correlation**2)
        before = gauges.locations(gauges.at_sites(field), inputs)
        # Imputed readings are kept as normal scores, which stay valid while the field moves.
        scores = fresh * self.rng.standard_normal(gauges.size)
        scores += correlation * self.gauge_scores if correlation else 0
        readings, variances = gauges.pseudo_readings(before, inputs, scores, self.rng)
        errors = fresh * np.sqrt(variances) * self.rng.standard_normal(gauges.size)
        # The overrelaxed draw holds a share of the last one, which the gauges have already pulled.
        aim = (1 - correlation) * readings + correlation * before
        residuals = aim - drawn - errors
        w, iterations = gauges.weights(inputs, variances, loadings, residuals)
        # The correction at the gauges is the residual, less what the solve puts down to noise.
        self.gauge_scores = gauges.scores(readings, drawn + residuals - variances * w, inputs)
        return w, iterations

    def _move_noise(self, field: np.ndarray, inputs: Inputs, radar: Centred) -> bool:
        """Step 2 under any likelihood. Returns whether the move diverged."""
        smoother = self._smoother(inputs)
        y = self._y(radar, inputs)
        noise = smoother.noise_of(self.fourier.transform(field - inputs.mean), y, self.rng)

        def likelihood(at: np.ndarray) -> tuple[float, np.ndarray]:
            return self.gauges.gradient(smoother.draw(y, at), inputs)[:2]

        sizes = list(self.noise_sizes)
        tuning = self.tune and self.planned_tune > 0
        self.noise, diverged = move_noise(noise, likelihood, smoother, sizes, tuning, self.rng)
        self.noise_sizes = tuple(sizes)
        return diverged

    def _with_noise_held(self, radar: Centred, inputs: Inputs) -> tuple[float, Inputs]:
        """Step 3's log p(completed radar) + log p(gauges | θ), and its gradient."""
        smoother = self._smoother(inputs)
        y = self._y(radar, inputs)
        if self.gauges.any:
            logp, w, gradient = self.gauges.gradient(smoother.draw(y, self.noise), inputs)
            found = smoother.gradient(y, self.noise, w)
        else:
            logp = 0.0
            gradient = inputs.zeros()
            found = smoother.gradient(y)
        d_gain, d_offset, d_mean = radar.pull_back(found.y)
        d_sd = 0.0
        if self.radar.even:
            # The nugget is (sd / gain)², and dividing the readings by the gain has a Jacobian.
            gain, _, sd, _ = self.radar.arguments(inputs)
            d_log_sd = 2 * smoother.nugget * found.nugget
            logp -= self.completed.size * np.log(abs(gain))
            d_gain -= (d_log_sd + self.completed.size) / gain
            d_sd = np.divide(d_log_sd, sd)
        of_radar = self.radar.pull_back(inputs, d_gain, d_offset, d_sd)
        of_radar = of_radar._replace(mean=d_mean, dynamics=found.parameters)
        return found.log_likelihood + logp, gradient.plus(of_radar)

    def _with_field_held(self, field: np.ndarray, inputs: Inputs) -> tuple[float, Inputs]:
        """Step 4's log p(readings | θ), and its gradient; with log p(θ), if that moves too."""
        logp, _, gradient = self.likelihood.gradient(field.reshape(len(field), -1), inputs)
        if not self._held_shape_field:
            return logp, gradient
        own, d_field, d_dynamics = self.graph.op.log_density(
            [*inputs.dynamics], field - inputs.mean
        )
        return logp + own, gradient._replace(
            mean=summed(-d_field, inputs.mean), dynamics=d_dynamics
        )

    def _y(self, radar: Centred, inputs: Inputs) -> np.ndarray:
        """The coefficients of the completed radar, as a view of the field less its mean."""
        return radar.at(*self.radar.line(inputs), inputs.mean)

    def _smoother(self, inputs: Inputs) -> Smoother:
        """Of the field given the radar, at these inputs."""
        return self.smoother.set(inputs.dynamics, self.radar.nugget(inputs))
