"""The exact sampler: the field by FFT and kriging, its parameters with the field integrated out.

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

That is not enough for the velocities of an advection-diffusion field. So early in tuning a move
that imputes nothing (see `joint`) takes over, and 1 and 2 come only between its trajectories.
"""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from scipy.special import log_ndtr, ndtri_exp

from rainfield import checks
from rainfield.distributions.local_layers import LocalLayersRV
from rainfield.errors import RainfieldError
from rainfield.numerics.advection_diffusion.stencil import (
    STABLE_DIFFUSION,
    Stencil,
    StencilParameters,
)
from rainfield.numerics.fourier.conditioning import SiteReadings
from rainfield.numerics.fourier.smoother import Smoother
from rainfield.numerics.hessian import EVERY_SCAN
from rainfield.numerics.normal import LOG_ROOT_TWO_PI, augment, censored_logp
from rainfield.samplers.exact.joint import JointMove, Memory
from rainfield.samplers.shared.fourier_step import FieldStep, Inputs, Parameters
from rainfield.samplers.shared.hmc import Hamiltonian, HamiltonianState
from rainfield.samplers.shared.transforms import Point

OVERRELAXATION = 0.92
_FIRST_SWEEPS = 20


@dataclass(kw_only=True)
class ExactState(StepMethodState):
    """The auxiliary variables, which belong to the point `last`."""

    tune: bool
    last: Point
    completed: np.ndarray
    noise: np.ndarray
    gauge_scores: np.ndarray
    hamiltonian: HamiltonianState
    memory: Memory | None = None
    """The joint move's. A chain that was saved before there was such a move goes on without."""


class Exact(FieldStep):
    """An exact step method for a field with independent Fourier modes, and its parameters.

    The parameters may have any differentiable priors and potentials. For `spectral` with local
    dynamics, which no Kalman filter can follow, it gives NUTS instead.

    Parameters
    ----------
    vars : list, optional
        The variables to sample; by default the field and all continuous parameters.
    overrelaxation : float
        From 0 to 0.99. It changes how fast the chain mixes, and not what it samples. At 0, each
        draw of the field is independent of the last, given the imputed readings. It is 0 if another
        step method moves a parameter of the field or of its instruments.
    joint : bool
        Whether, given at least 150 tuning iterations, an advection-diffusion field moves together
        with its velocity, persistence, diffusion, mean and biases, by Hamiltonian Monte Carlo. That
        replaces overrelaxation, and mixes far better where it is dry.
    model, compile_kwargs, rng : optional
        As for PyMC's step methods.

    Examples
    --------
    >>> import pymc as pm
    >>> import rainfield as rf
    >>> storm = rf.simulate("advection-diffusion", scans=3, rows=6, columns=6, random_seed=1)
    >>> with rf.models.advection_diffusion(storm):
    ...     trace = pm.sample(step=rf.samplers.Exact(), progressbar=False)
    """

    name = "exact"
    _state_class = ExactState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "step_size": (np.float64, []),
        "n_steps": (np.int64, []),
        "diverging": (np.bool_, []),
        "kriging_iterations": (np.int64, []),
    }

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        model = pm.modelcontext(kwargs.get("model"))
        if not any(isinstance(v.owner.op, LocalLayersRV) for v in model.free_RVs):
            return super().__new__(cls, *args, **kwargs)
        warnings.warn(
            "These layers have local dynamics, so NUTS takes the place of Exact, and is far "
            'slower. For Exact itself, build the model with dynamics="uniform".',
            stacklevel=2,
        )
        asked = args[0] if args else kwargs.get("vars")
        return pm.NUTS(asked, model=model, rng=kwargs.get("rng"))

    def __init__(
        self,
        vars: Any = None,
        *,
        overrelaxation: float = OVERRELAXATION,
        joint: bool = True,
        model: pm.Model | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
    ) -> None:
        super().__init__(vars, model, rng)
        graph = self.graph
        self.overrelaxation = checks.number("overrelaxation", overrelaxation, 0, 0.99)
        parameters = [v for v in self.asked if v.dtype.startswith("float")]
        self.assign(parameters)
        # A step that moves what the field depends on would leave the auxiliary variables behind,
        # and to overrelax only when it did not would bias the chain.
        if set().union(*map(graph.sources, Inputs.of(graph).flat())) - set(parameters):
            self.overrelaxation = 0.0

        # A mean or bias with a normal prior is a regression coefficient, drawn with the field.
        roles = [graph.mean, graph.radar.bias, graph.gauges.bias]
        priors = {v: self.normal_prior(v) for v in parameters if graph.used_only_as(v, roles)}
        normal = {v: p[:2] for v, p in priors.items() if p and isinstance(v.owner.op, pm.Normal)}
        self.coefficients = [variable.name for variable in normal]
        self.prior_mean, self.prior_sd = np.reshape(list(normal.values()), (-1, 2)).T
        plays = np.array([[v is role for v in normal] for role in roles], float)
        self.in_radar = plays[0] + plays[1]
        self.in_gauges = plays[0] + plays[2]

        moving = [variable for variable in parameters if variable not in normal]
        self.parameters = Parameters(graph, moving, compile_kwargs or {})
        self.smoother = graph.op.smoother()
        self.fourier = self.smoother.fourier
        self.radar = graph.radar.on_grid(graph.op.grid).ravel()
        self.gauges = SiteReadings(self.fourier, self.smoother.scans, graph.gauges.index)
        self.layout = self._layout(moving)
        offered = parameters if checks.flag("joint", joint) else []
        self.joint = JointMove(graph, offered, compile_kwargs or {})
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain."""
        super().setup_chain(rng, tune, draws)
        self.tune = True
        self.last: Point = {}
        self.completed = self.noise = self.gauge_scores = np.empty(0)
        self.hamiltonian = Hamiltonian(*self.layout, tune)
        self.planned_tune = tune
        self.memory = self.joint.start(tune)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """One draw."""
        # The auxiliary variables go with the last point, and not with a start.
        ours = bool(self.last) and all(np.array_equal(point[k], v) for k, v in self.last.items())
        memory = self.memory
        stats = {"diverging": False, "kriging_iterations": 0}
        joined = memory is not None and memory["sweeps"] >= memory["first"]
        if memory is None or not (ours and memory["left"]):
            # If the joint move may take over from step 3, that must be tuned by then.
            self.hamiltonian.tune = (
                memory["first"] if memory and self.joint.alone else self.planned_tune
            )
            point, stats = self._sweep(point, -self.overrelaxation if ours and not joined else 0.0)
        if memory is not None:
            memory["left"] *= ours
            with np.errstate(all="ignore"):
                point, found = self.joint.step(memory, point, self.rng)
            stats |= found | {"diverging": stats["diverging"] or found.get("diverging", False)}
        # A copy, since with several cores PyMC reuses the memory of the arrays it passes in.
        self.last = {variable.name: np.array(point[variable.name]) for variable in self.vars}
        return point, [stats]

    def _sweep(self, point: Point, correlation: float) -> tuple[Point, dict[str, Any]]:
        inputs = self.parameters.inputs(point)
        field = point[self.field_name]
        with np.errstate(all="ignore"):
            y = self._augment_radar(field, inputs, correlation)
            point, iterations = self._draw_noise(point, inputs, y, correlation)
            stats = {"acceptance_rate": 1.0, "step_size": 0.0, "n_steps": 0, "diverging": False}
            if self.parameters.moving and not (self.memory and self.memory["suffices"]):
                end, stats = self._move_parameters(point, y, self._level(inputs))
                if self._overshot(inputs, end):
                    self.hamiltonian.momentum[:] = 0
                else:
                    point = end
        moved = self.parameters.inputs(point)
        self._shift(y, self._level(inputs) - self._level(moved))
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
        return self._shift(y, -self._level(inputs))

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
        now = np.array([point[name] for name in self.coefficients])
        best, factor, effect = self._regression(smoother, y, now)
        change = (1 - correlation) * best + fresh * factor @ rng.standard_normal(now.size)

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
        coefficients = zip(self.coefficients, map(np.array, now + change), strict=True)
        return point | dict(coefficients), iterations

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
        residuals = (
            (1 - correlation) * readings + correlation * before - gauges.each(drawn) - errors
        )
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
        solved = smoother.solve_level()
        information = self.fourier.size * solved.sum()
        score = np.sqrt(self.fourier.size) * solved @ y[0, :, 0, 0]
        precision = np.diag(self.prior_sd**-2.0) + information * np.outer(*[self.in_radar] * 2)
        covariance = np.linalg.inv(precision)
        best = covariance @ ((self.prior_mean - now) / self.prior_sd**2 + score * self.in_radar)
        effect = self.in_gauges - np.outer(1 - smoother.nugget * solved, self.in_radar)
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
        limit = self.graph.gauges.limit
        share = log_ndtr((readings - mean) / sd) - log_ndtr((limit - mean) / sd)
        return np.where(readings > limit, 0, ndtri_exp(np.minimum(share, -1e-300)))

    def _move_parameters(
        self, point: Point, y: np.ndarray, level: float
    ) -> tuple[Point, dict[str, Any]]:
        """Step 3. `level` is what has been taken from the radar to give y."""
        parameters = self.parameters
        first = y[0, :, 0, 0].copy()
        flat = Inputs(0, 0, 0, 0, 0, [0 * p for p in parameters.inputs(point).dynamics])

        def target(vector: np.ndarray) -> tuple[float, np.ndarray]:
            at = parameters.at(point, vector)
            inputs = parameters.inputs(at)
            likelihood, gradient = self._likelihood(
                inputs, self._shift(y, level - self._level(inputs))
            )
            y[0, :, 0, 0] = first
            log_prior, total = parameters.with_prior(at, gradient)
            return likelihood + log_prior, total

        def prior(vector: np.ndarray) -> tuple[float, np.ndarray]:
            return parameters.with_prior(parameters.at(point, vector), flat)

        vector, stats = self.hamiltonian.move(parameters.vector(point), target, prior, self.rng)
        return parameters.at(point, vector), stats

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
        return self.smoother.set(inputs.dynamics, np.square(inputs.radar_sd))

    def _shift(self, y: np.ndarray, amount: float) -> np.ndarray:
        """Add a constant to the field with the coefficients y, in place."""
        y[0, :, 0, 0] += amount * np.sqrt(self.fourier.size)
        return y

    @staticmethod
    def _level(inputs: Inputs) -> float:
        return inputs.mean + inputs.radar_bias

    def _layout(self, moving: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """For each moving coordinate: the scan it acts on, and whether it is transformed."""
        model = self.graph.model
        dynamics = self.graph.dynamics
        scans = [np.empty(0, int)]
        transformed = [np.empty(0, bool)]
        for variable in moving:
            shape = tuple(variable.shape.eval(mode="FAST_COMPILE"))
            transform = model.rvs_to_transforms[variable]
            if transform is not None:
                shape = transform.forward(variable, *variable.owner.inputs).shape
                shape = tuple(shape.eval(mode="FAST_COMPILE"))
            own = None
            if variable in dynamics and transform is None:
                own = self.graph.op.dynamics.scans_of(dynamics.index(variable), shape)
            scans.append(np.full(shape, EVERY_SCAN if own is None else own).ravel())
            transformed.append(np.full(scans[-1].size, transform is not None))
        return np.concatenate(scans), np.concatenate(transformed)
