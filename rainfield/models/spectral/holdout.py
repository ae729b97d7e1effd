"""Each gauge given the others, and each scan given the earlier ones.

The gauges' errors have the covariance R_t ⊗ (shared + local) + noise. A held-out gauge's own
unreliability and fault are unknown, so they are summed over.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special, stats

from rainfield.distributions.tipping import TippingReadings
from rainfield.modelling.declaration import constants
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.holdout import LONGEST, Holdout, LeftOut, Origin, normal_priors
from rainfield.modelling.rebuilding import rebuilt
from rainfield.modelling.registry import workflow_named
from rainfield.modelling.sampler_kinds import Run
from rainfield.models.spectral import sampling
from rainfield.models.spectral.inputs import (
    UNRELIABILITY,
    GaugeInputs,
    ScaledInputs,
    fresh_unreliability,
    gauge_inputs,
)
from rainfield.models.spectral.nowcasting import Nowcaster
from rainfield.models.spectral.radar import PaddedGrid
from rainfield.numerics import held_out
from rainfield.numerics.spectral import latent_rain
from rainfield.numerics.spectral.faults import fault_prior, works
from rainfield.numerics.spectral.surface_equations import error_sd
from rainfield.numerics.values import Values

_OF_LAYERS = ("window", "iterations", "detail")
"""The fast sampler's options that bear on the radar's field."""
NODES = np.geomspace(0.2, 36, 11)
"""Of the trapezoid rule for the log of an unreliability."""
_PRIOR = stats.invgamma(UNRELIABILITY[0], scale=UNRELIABILITY[1])
_LOG_WEIGHTS = special.log_softmax(_PRIOR.logpdf(NODES) + np.log(NODES))


class SpectralHoldout(Holdout):
    """The gauges depend on the radar's readings, not on its field, so the two parts are apart."""

    def gauges(
        self, fit: Fitted, replicates: int, rng: np.random.Generator
    ) -> Iterator[LeftOut] | None:
        fixed = {"unreliability", "fault"} & set(fit.constants)
        if fixed or "bias" not in fit.kept or fit.storm.shape[0] > LONGEST:
            return None
        gauges = Gauges(fit)
        return (gauges.left_out(values, replicates, rng) for values in each_draw(fit.kept))

    def forecasts(
        self, fit: Fitted, origins: Sequence[Origin], members: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The fast sampler is quick without gauges, so it learns the layers again each time."""
        options = {name: fit.options[name] for name in _OF_LAYERS if name in fit.options}
        for origin in origins:
            past = origin.past_radar(fit.storm)
            model = rebuilt(workflow_named(fit.name), fit, past)
            run = Run(members, 0, 1, int(rng.integers(2**31)))
            fixed = constants(model)
            found = sampling.fast(model, run, None, **options).draws
            draws = [fixed | {k: v[0, m] for k, v in found.items()} for m in range(members)]
            nowcaster = Nowcaster(PaddedGrid(past, fit.settings), draws, origin.steps)
            yield np.array([nowcaster.member(values, rng) for values in draws])


class Gauges:
    """A fit's gauges, with the limits that their readings set on the transformed rain."""

    def __init__(self, fit: Fitted) -> None:
        self.inputs: GaugeInputs = gauge_inputs(fit.storm, fit.settings)
        inputs = self.inputs
        self.priors = normal_priors(fit, "intercept", "slope")
        scans = len(inputs.rates)
        self.scaled = isinstance(inputs, ScaledInputs)
        if isinstance(inputs, ScaledInputs):
            self.lower, self.upper = inputs.data.limits
        else:
            limits = inputs.scale.limits(inputs.rates, inputs.step)
            self.lower, self.upper = (limit[..., None] for limit in limits)
        # Element t is the prior of working for t scans, if the gauge read nothing after those.
        prior = fault_prior(fit.settings["fault_chance"] if self.scaled else 0, scans)
        wet = np.pad(inputs.rates.T > 0, ((0, 0), (0, 1)))
        dry_to_the_end = wet[:, ::-1].cumsum(1)[:, ::-1] == 0
        with np.errstate(divide="ignore"):
            self.log_working = np.log(np.roll(prior, -1) * dry_to_the_end)
        self.gaps = np.abs(np.subtract.outer(*[np.arange(scans)] * 2))

    def left_out(self, values: Values, replicates: int, rng: np.random.Generator) -> LeftOut:
        """One draw's prediction of each gauge from the others."""
        inputs = self.inputs
        unreliability = values["unreliability"]
        regression, scale = inputs.at(values, inputs.locations)
        scale = np.broadcast_to(scale, regression.shape).astype(float)
        working = works(values.get("fault", np.zeros(unreliability.size)), len(regression))
        lower = np.where(working[..., None], self.lower, -np.inf)
        upper = np.where(working[..., None], self.upper, np.inf)
        sd = error_sd(scale, values["gauge_sd"], unreliability)
        z = latent_rain.impute(regression + scale * values["bias"], sd, lower, upper, rng)[0]

        precision, local = self.precision(values, (z - regression) / scale, regression / scale)
        mean, covariance = precision.by_gauge(z / scale)
        mean = np.ascontiguousarray(scale * mean)

        def roots(other: float | np.ndarray) -> np.ndarray:
            changed = covariance + (other - unreliability)[:, None, None] * local
            return scale.T[:, :, None] * np.linalg.cholesky(changed)

        logs = [
            held_out.log_probabilities(mean, roots(node), self.lower, self.upper, rng)
            for node in NODES
        ]
        logs = np.array(logs) + _LOG_WEIGHTS[:, None, None] + self.log_working
        fresh = fresh_unreliability(unreliability.size, rng)
        latent = held_out.series(mean, roots(fresh), replicates, rng)
        centre, spread = (scale * part for part in precision.by_reading(z / scale))
        marginal = inputs.surface.readings_about(centre, spread, inputs.step)
        if isinstance(inputs, ScaledInputs):
            counted = working | inputs.stuck | inputs.stray
            marginal = TippingReadings(centre, spread, inputs.scale, inputs.step, counted)
        return LeftOut(
            special.logsumexp(logs, (0, 2)),
            inputs.surface.readings_about(latent, np.zeros(1), inputs.step).draw(rng),
            marginal,
        )

    def precision(
        self, values: Values, errors: np.ndarray, regression: np.ndarray
    ) -> tuple[held_out.Precision, np.ndarray]:
        """Of the errors; and the covariance in time that a unit of unreliability adds to a gauge.

        `errors` and `regression` are in units of the errors' scale.
        """
        inputs = self.inputs
        unreliability = values["unreliability"]
        in_time = inputs.surface.covariance_in_time(values, self.gaps)
        in_space = inputs.surface.covariance_in_space(values, inputs.distance)
        local = values["gauge_sd"] ** 2 * np.eye(len(errors))
        if not self.scaled:
            local += values["own_sd"] ** 2 * in_time
        # The intercept and the slope are integrated out, if their priors are normal.
        columns = {"intercept": np.ones(regression.shape)}
        if "slope" in self.priors:
            columns["slope"] = (regression - values["intercept"]) / values["slope"]
        for name, (centre, _) in self.priors.items():
            errors = errors + (values[name] - centre) * columns[name]
        loadings = np.array([sd * columns[name] for name, (_, sd) in self.priors.items()])
        white = np.diag(values["gauge_sd"] ** 2 * unreliability)
        loadings = loadings.reshape(-1, *regression.shape)
        return held_out.separable(in_time, in_space, white, loadings, errors), local
