"""The exact sampler of the rain at the gauges in the `spectral` model.

Z, the rain on the gauges' scale, is drawn privately within the intervals of `latent_rain`, with
the bias integrated out. Given Z, the imputed dry readings would pin the parameters to the values
that they were imputed from. So the parameters and the faults move with Z's *levels* held fixed,
and Z follows them.
"""

import math
from functools import cached_property

import numpy as np

from rainfield.numerics.spectral import latent_rain
from rainfield.numerics.spectral.faults import fault_prior
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.values import Values
from rainfield.samplers.metropolis import AdaptiveProposal
from rainfield.samplers.priors import FixedPriors
from rainfield.samplers.spectral import moves
from rainfield.samplers.spectral.rain_peaks import Jumps, Peak, best_matches, climbed, distinct
from rainfield.samplers.spectral.rain_posterior import (
    COVARIANCE,
    LINE,
    Levels,
    RainPosterior,
    limits_of,
)

SPREAD = (*COVARIANCE, "echo_floor", "slope", "intercept")
"""The second block of parameters. Like `LINE`, it has the dearest to change first."""
SCALARS = tuple(dict.fromkeys(LINE + SPREAD))
NAMES = (*SCALARS, "unreliability", "fault", "bias")
_PASSES, _REWEIGHINGS, _JUMPS, _TRADES, _FAULT_TRIES = 4, 2, 2, 2, 2
_PILOT_SWEEPS = 40


class RainSampler:
    """What all chains of one model share. `fixed` has its constants.

    `unreliability` is the shape and scale of that variable's inverse gamma prior.
    """

    def __init__(
        self,
        data: ScaledData,
        priors: FixedPriors,
        fixed: Values,
        unreliability: tuple[float, float],
        sweeps: int,
    ) -> None:
        self.data, self.priors, self.fixed = data, priors, fixed
        self.unreliability, self.sweeps = unreliability, sweeps
        self.wet = np.isfinite(data.limits[0, ..., 0])
        scans = len(self.wet)
        self.fault_prior = fault_prior(float(fixed["fault_chance"]), scans)
        self.dry_from = np.max(self.wet * np.arange(1, scans + 1)[:, None], 0)
        """The first scan from which each gauge may be blocked."""

    def __call__(self, tune: int) -> "RainChain":
        """A new chain."""
        return RainChain(self, self.peaks, tune)

    @cached_property
    def peaks(self) -> list[Peak]:
        """Of the posterior, roughly. They depend on the data alone, and not on a seed.

        A pilot chain from the best match learns the errors, under which all are climbed again.
        """
        priors, fixed, rng = self.priors, self.fixed, np.random.default_rng(0)
        values: Values = {
            name: float(priors.typical(name) if name in priors.free else fixed[name])
            for name in SCALARS
        }
        silent = (self.dry_from == 0) & self.wet.any() & (self.fault_prior[1] > 0)
        values["fault"] = np.asarray(fixed.get("fault", silent.astype(int)))
        values["unreliability"] = np.asarray(fixed.get("unreliability", np.ones(silent.size)))
        matches, levels = best_matches(self.data, priors, values), self.any_levels(values, rng)
        values = climbed(levels, priors, values | matches[0], SCALARS).values
        found = distinct([climbed(levels, priors, values | at, LINE) for at in matches])

        pilot = RainChain(self, found, _PILOT_SWEEPS)
        values = self.with_bias(found[0].values, rng)
        for _ in range(_PILOT_SWEEPS // self.sweeps):
            values = pilot.draw(values, True, rng)[0]
        starts = [{name: peak.values[name] for name in LINE} for peak in found]
        levels = self.any_levels(values, rng)
        return distinct(
            [climbed(levels, priors, values | at, LINE) for at in [{}, *starts, *matches]]
        )

    def any_levels(self, values: Values, rng: np.random.Generator) -> Levels:
        """Fills and levels at random."""
        fill = rng.integers(self.data.limits.shape[-1], size=self.wet.shape)
        posterior = RainPosterior(self.data, values["unreliability"])
        return Levels(posterior, values["fault"], fill, rng.uniform(0.02, 0.98, fill.shape))

    def with_bias(self, values: Values, rng: np.random.Generator) -> Values:
        """The parameters, and a bias that suits them and the readings."""
        levels, z = self.any_levels(values, rng), np.zeros(self.wet.shape)
        levels.likelihood(values, z)
        mean, scale = levels.posterior.mean_and_scale(values)
        return values | {"bias": (z - mean) / scale}


class RainChain:
    """One chain on the parameters' own scales."""

    def __init__(self, sampler: RainSampler, peaks: list[Peak], tune: int) -> None:
        self.sampler, self.data, self.priors = sampler, sampler.data, sampler.priors
        self.peaks, self.jumps = peaks, Jumps(peaks)
        self.line, self.spread = (
            AdaptiveProposal(np.isin(names, list(self.priors.free)), tune * sampler.sweeps)
            for names in (LINE, SPREAD)
        )

    def start(self, fixed: Values, rng: np.random.Generator) -> Values:
        """Near a peak, and not always the highest."""
        heights = np.array([peak.height for peak in self.peaks])
        values = self.peaks[np.argmax(heights / 2 + rng.gumbel(size=heights.size))].values
        for name in (name for name in SCALARS if name in self.priors.free):
            tried = moves.moved(values, [name], [0.2 * rng.standard_normal()])
            values = tried if self.priors.logp(tried, [name]) > -math.inf else values
        return self.sampler.with_bias(values, rng)

    def draw(self, values: Values, tuning: bool, rng: np.random.Generator) -> tuple[Values, float]:
        """The next draw, and the share of steps that were accepted."""
        posterior = RainPosterior(self.data, values["unreliability"])
        mean, scale = posterior.mean_and_scale(values)
        limits, sd = limits_of(self.data, values["fault"]), values["gauge_sd"] * posterior.sd
        z, fill = latent_rain.impute(mean + scale * values["bias"], scale * sd, *limits, rng)
        rates, moving = [], np.concatenate([self.line.moving, self.spread.moving])
        for _ in range(self.sampler.sweeps):
            posterior.reweigh(values["unreliability"])
            levels = Levels(posterior, values["fault"], fill, rng.uniform(1e-15, 1, z.shape))
            levels.likelihood(values, z, find=True)
            values, accepted = self._parameters(values, levels, rng)
            values = self._faults(values, levels, z, rng)
            for _ in range(_REWEIGHINGS):
                values = self._reweigh(values, posterior, z, fill, rng)
            rates.append(accepted[moving].mean() if moving.any() else 1.0)
            if tuning:
                self.line.adapt(moves.vector(values, LINE), accepted[: len(LINE)])
                self.spread.adapt(moves.vector(values, SPREAD), accepted[len(LINE) :])
        return values, float(np.mean(rates))

    def _parameters(
        self, values: Values, levels: Levels, rng: np.random.Generator
    ) -> tuple[Values, np.ndarray]:
        walk = moves.Walk(self.priors, values, levels.likelihood, rng)
        first = walk.along(LINE, moves.tries(self.line.steps, rng))
        for _ in range(_JUMPS if len(self.peaks) > 1 else 0):
            walk.offer(LINE, *self.jumps.propose(walk.values, rng))
        for _ in range(_TRADES if self.priors.free.issuperset(COVARIANCE[:3]) else 0):
            walk.offer(COVARIANCE[:3], _traded(walk.values, rng))
        second = walk.along(SPREAD, moves.tries(self.spread.steps, rng))
        return walk.values, np.concatenate([first, second])

    def _faults(
        self, values: Values, levels: Levels, z: np.ndarray, rng: np.random.Generator
    ) -> Values:
        """The gauges' states given the levels. Z, which follows both, is written into `z`."""
        here, other = levels.likelihood(values, z), np.empty(z.shape)
        for _ in range(0 if "fault" in self.sampler.fixed else _FAULT_TRIES):
            fault, odds = self._other_fault(values["fault"], rng)
            if odds > -math.inf:
                tried = Levels(levels.posterior, fault, levels.fill, levels.levels)
                there = tried.likelihood(values, other)
                if there - here + odds > -rng.standard_exponential():
                    values, here, z[:] = values | {"fault": fault}, there, other
        return values

    def _other_fault(self, fault: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """A change of one gauge's state, and the log of its prior odds over its proposal odds.

        A working gauge is offered a block that its readings allow, by the prior. A blocked one is
        offered that or, as often, to work.
        """
        gauge, prior = rng.integers(fault.size), self.sampler.fault_prior
        allowed = prior.copy()
        allowed[: 1 + self.sampler.dry_from[gauge]] = 0
        if not allowed.any():
            return fault, -math.inf
        new, odds = fault.copy(), math.log(allowed.sum() / prior[0] / 2)
        if fault[gauge] and rng.random() < 0.5:
            new[gauge] = 0
            return new, -odds
        total = allowed.cumsum()
        new[gauge] = np.searchsorted(total, total[-1] * (1 - rng.random()))
        return new, 0.0 if fault[gauge] else odds

    def _reweigh(
        self,
        values: Values,
        posterior: RainPosterior,
        z: np.ndarray,
        fill: np.ndarray,
        rng: np.random.Generator,
    ) -> Values:
        """Z, in place; the bias given Z; and each gauge's unreliability given both."""
        posterior.reweigh(values["unreliability"])
        errors, (mean, scale) = posterior.errors(values), posterior.mean_and_scale(values)
        lower, upper = limits_of(self.data, values["fault"])
        latent_rain.gibbs(errors, mean, scale, lower, upper, fill, z, _PASSES, rng)
        error = (z - mean) / scale
        noise = posterior.noise(values, error, rng)
        values = values | {"bias": error - noise}
        if "unreliability" in self.sampler.fixed:
            return values
        shape, rate = prior = self.sampler.unreliability
        rates = rate + (noise**2).sum(0) / values["gauge_sd"] ** 2 / 2
        values["unreliability"] = rates / rng.gamma(shape + len(z) / 2, size=rates.size)
        return moves.rescaled(self.priors, values, ["gauge_sd"], prior, rng)


def _traded(values: Values, rng: np.random.Generator) -> Values:
    """The same variance, split afresh: a shared bias of short range looks like a local one."""
    shared, own, (reach, ratio) = values["bias_sd"], values["own_sd"], rng.standard_normal(2)
    own *= math.exp(ratio)
    factor = math.hypot(shared, values["own_sd"]) / math.hypot(shared, own)
    farther = math.exp(0.5 * reach + ratio * rng.random())
    sds = {"bias_sd": shared * factor, "own_sd": own * factor}
    return values | sds | {"bias_range": values["bias_range"] * farther}
