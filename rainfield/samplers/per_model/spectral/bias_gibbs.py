"""The exact sampler of the gauges in the `spectral` model with `ground="additive"`.

    Z = intercept + slope × (the radar's footprint) + bias + noise,    lower <= Z <= upper

Dividing each gauge by the root of its unreliability leaves a separable process and white noise, so
the algebra of `separable` applies. Z is drawn privately. The parameters then move by Metropolis
steps given Z, with the bias integrated out.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from rainfield.numerics import kriging, separable
from rainfield.numerics.normal import draw_between
from rainfield.numerics.separable import Eigenbasis
from rainfield.numerics.spectral.footprint import LINE, GaugeData
from rainfield.numerics.spectral.surface_equations import error_sd, exponential_correlation
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral.coordinates import log_prior, moved, vector
from rainfield.samplers.shared.metropolis import AdaptiveProposal
from rainfield.samplers.shared.priors import FixedPriors

SPREAD = ("bias_range", "bias_sd", "bias_duration", "own_sd", "gauge_sd")
"""The parameters of the covariance of Z, the dearest to change first."""
_MOST_LAG = 15
"""That a chain's start searches, in scans either way."""
_MOST_SHIFT = 4
"""The same in cells."""
_START_SD = 0.2
"""How far from the best match a chain starts, in each coordinate."""
_REFLECTIONS = 8
"""Of the bias and Z about their means, in each sweep."""
_LEAPS = 2
"""Along the ridge on which the lag trades against the shift, in each sweep."""
_LEAP_SD = 0.3
"""Of a leap's scatter about that ridge, in cells."""
_RESCALING_SD = 1.2
"""Of the step in the log of all unreliabilities together, times the root of their number."""


class BiasChain:
    """One chain on the parameters' own scales. A draw takes `sweeps` sweeps.

    `unreliability` is the shape and scale of that variable's inverse gamma prior.
    """

    def __init__(
        self,
        data: GaugeData,
        priors: FixedPriors,
        unreliability: tuple[float, float],
        tune: int,
        sweeps: int,
    ) -> None:
        self.data = data
        self.priors = priors
        self.sweeps = sweeps
        self.unreliability = unreliability
        self.distance = cdist(data.locations, data.locations)
        self.scans = len(data.lower)
        self.exact = data.lower == data.upper
        self.line, self.spread = (
            AdaptiveProposal(np.array([name in priors.free for name in names]), tune)
            for names in (LINE, SPREAD)
        )

    def start(self, fixed: Mapping[str, Any], rng: np.random.Generator) -> Values:
        """Near the best whole lag and shift, since their posterior may have several peaks."""
        data = self.data
        free = self.priors.free
        values: Values = {
            name: float(self.priors.typical(name) if name in free else fixed[name])
            for name in (*LINE, *SPREAD)
        }
        values["unreliability"] = np.ones(len(data.locations))
        seen = np.isfinite(data.upper)
        z = (np.where(np.isfinite(data.lower), data.lower, data.upper - 1) + data.upper) / 2
        eigen = eigenbasis_of(values, self.distance)
        modes = modes_of(values, eigen, self.scans)

        def whitened(table: np.ndarray) -> np.ndarray:
            table = np.where(seen, table - table[seen].mean(), 0) @ eigen.forward
            return np.array([table, table - separable.mean(modes, table)])

        readings = whitened(z)

        def merit(change: Values) -> float:
            radar = whitened(data.line(values | change | {"intercept": 0, "slope": 1}))
            both = max(0, np.vdot(radar[0], readings[1]))
            own = np.vdot(*radar) + modes.noise
            left = 1 - both**2 / (own * (np.vdot(*readings) + modes.noise))
            # Readings are far from independent, and their zeros say little.
            worth = np.isfinite(data.lower).sum() / 4
            return -worth * math.log(left) + self.priors.logp(change, change)

        whole = {"lag": np.arange(-_MOST_LAG, _MOST_LAG + 1.0)}
        whole |= dict.fromkeys(LINE[:2], np.arange(-_MOST_SHIFT, _MOST_SHIFT + 1.0))
        searched = [name for name in whole if name in free]
        for names in [["lag"], LINE[:2]] * 2:
            grid = np.meshgrid(*(whole[n] if n in searched else values[n] for n in names))
            tries = [
                dict(zip(names, at, strict=True)) for at in zip(*map(np.ravel, grid), strict=True)
            ]
            values |= max(tries, key=merit)
        for name in (*LINE, *SPREAD):
            tried = moved(values, [name], [_START_SD * rng.standard_normal()])
            if name in free and np.isfinite(self.priors.logp(tried, [name])):
                values = tried
        # A chain is slow to find a bad gauge by itself, once the shared bias has bent to it.
        bias = np.where(seen, z - data.line(values), 0)
        squares = np.mean((bias - np.median(bias, 1, keepdims=True)) ** 2, 0) + 0.1
        return values | {"bias": bias, "unreliability": (squares / np.median(squares)) ** 2}

    def draw(self, values: Values, tuning: bool, rng: np.random.Generator) -> tuple[Values, float]:
        """The next draw, and the share of steps that were accepted."""
        accepted = np.zeros(len(LINE) + len(SPREAD))
        for _ in range(self.sweeps):
            values, now = self._sweep(values, rng)
            accepted += now / self.sweeps
        if tuning:
            self.line.adapt(vector(values, LINE), accepted[: len(LINE)])
            self.spread.adapt(vector(values, SPREAD), accepted[len(LINE) :])
        moving = np.concatenate([self.line.moving, self.spread.moving])
        return values, accepted[moving].mean() if moving.any() else 1.0

    def _sweep(self, values: Values, rng: np.random.Generator) -> tuple[Values, np.ndarray]:
        """Z; the line and then the covariance, given Z; then the unreliabilities and the bias."""
        eigen = eigenbasis_of(values, self.distance)
        line = self.data.line(values)
        modes = modes_of(values, eigen, self.scans)
        z = self._augment(values, line, eigen, modes, rng)

        def of_line(at: Values) -> float:
            return separable.log_likelihood(modes, (z - self.data.line(at)) @ eigen.forward)

        # The lag trades against the shift, often with a peak at each whole scan.
        steps = _tries(self.line.steps, rng)
        leaps = self.data.trade * rng.choice([-1, -0.5, 0.5, 1], (_LEAPS, 1))
        leaps[:, :2] += rng.normal(0, _LEAP_SD, (_LEAPS, 2))
        steps = np.vstack([steps, self.line.moving * leaps])
        values, first = self._metropolis(values, LINE, steps, of_line, rng)
        residual = z - self.data.line(values)
        eigens = {values["bias_range"]: eigen}

        def of_spread(at: Values) -> float:
            there = eigens.get(at["bias_range"]) or eigenbasis_of(at, self.distance)
            eigens[at["bias_range"]] = there
            return separable.log_likelihood(
                modes_of(at, there, self.scans), residual @ there.forward
            )

        values, second = self._metropolis(
            values, SPREAD, _tries(self.spread.steps, rng), of_spread, rng
        )
        values = self._reweigh(values, eigens[values["bias_range"]], residual, rng)
        return values, np.concatenate([first[: len(LINE)], second])

    def _augment(
        self,
        values: Values,
        line: np.ndarray,
        eigen: Eigenbasis,
        modes: Any,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Z given the bias. Then both are mirrored in turn, which carries a dry spell's level."""
        lower = self.data.lower
        upper = self.data.upper
        signal = line + values["bias"]
        sd = noise_sd(values)
        with np.errstate(invalid="ignore"):
            z = signal + sd * draw_between((lower - signal) / sd, (upper - signal) / sd, rng)
        z = np.where(self.exact, upper, z)
        for _ in range(_REFLECTIONS):
            centre = separable.mean(modes, (z - line) @ eigen.forward) @ eigen.back
            signal = 2 * (line + centre) - signal
            mirrored = 2 * signal - z
            z = np.where((lower < mirrored) & (mirrored < upper), mirrored, z)
        return z

    def _metropolis(
        self,
        values: Values,
        names: tuple[str, ...],
        steps: np.ndarray,
        likelihood: Callable[[Values], float],
        rng: np.random.Generator,
    ) -> tuple[Values, np.ndarray]:
        def height(at: Values) -> float:
            prior = log_prior(self.priors, at, names)
            return prior + likelihood(at) if prior > -math.inf else prior

        here = height(values)
        accepted = np.zeros(len(steps))
        for i in np.flatnonzero(steps.any(1)):
            tried = moved(values, names, steps[i].tolist())
            there = height(tried)
            if there - here > -rng.standard_exponential():
                values = tried
                here = there
                accepted[i] = 1
        return values, accepted

    def _reweigh(
        self, values: Values, eigen: Eigenbasis, residual: np.ndarray, rng: np.random.Generator
    ) -> Values:
        """Each gauge's unreliability given the shared part of the bias, and then the whole bias."""
        decay = 1 / values["bias_duration"]
        noise = values["gauge_sd"] ** 2
        shared = values["bias_sd"] ** 2 * eigen.spectrum
        own = values["own_sd"] ** 2
        total = separable.draw(modes_of(values, eigen, self.scans), residual @ eigen.forward, rng)
        share = shared / (shared + own)
        white = rng.standard_normal(total.shape)
        free = kriging.stationary(white, np.arange(self.scans), decay)
        common = (share * total + np.sqrt(share * own) * free) @ eigen.back

        alone = separable.factorise(np.ones(shared.size), own, decay, noise, self.scans)
        errors = residual - common
        squares = (errors * (errors - separable.mean(alone, errors))).sum(0) / noise
        shape, scale = self.unreliability
        weights = (scale + squares / 2) / rng.gamma(shape + self.scans / 2, size=shared.size)
        sd = np.sqrt(weights)
        bias = common + sd * separable.draw(alone, errors / sd, rng)
        return self._rescale(values | {"unreliability": weights, "bias": bias}, rng)

    def _rescale(self, values: Values, rng: np.random.Generator) -> Values:
        """Trade the unreliabilities against the two sds, which only the priors notice."""
        names = SPREAD[-2:]
        weights = values["unreliability"]
        shape, scale = self.unreliability
        if not self.priors.free.issuperset(names):
            return values
        change = _RESCALING_SD * rng.standard_normal() / math.sqrt(weights.size)
        tried = values | {name: values[name] * math.exp(-change / 2) for name in names}
        tried["unreliability"] = weights * math.exp(change)
        gain = self.priors.logp(tried, names) - self.priors.logp(values, names) - change
        gain -= shape * weights.size * change + scale * math.expm1(-change) * (1 / weights).sum()
        return tried if gain > -rng.standard_exponential() else values


def eigenbasis_of(values: Values, distance: np.ndarray) -> Eigenbasis:
    """Of the shared bias's correlation, with each gauge divided by its root unreliability."""
    sd = np.sqrt(values["unreliability"])
    correlation = exponential_correlation(distance, values["bias_range"])
    spectrum, vectors = np.linalg.eigh(correlation / np.outer(sd, sd))
    return Eigenbasis(np.maximum(spectrum, 0), vectors / sd[:, None], vectors.T * sd)


def modes_of(values: Values, eigen: Eigenbasis, scans: int) -> separable.Modes:
    """The bias plus the noise in that basis, where they are independent series."""
    variances = values["bias_sd"] ** 2 * eigen.spectrum + values["own_sd"] ** 2
    decay = 1 / float(values["bias_duration"])
    noise = float(values["gauge_sd"]) ** 2
    return separable.factorise(variances, 1.0, decay, noise, scans)


def noise_sd(values: Values) -> np.ndarray:
    """Of Z about the line and the bias, by gauge."""
    return error_sd(1.0, values["gauge_sd"], values["unreliability"])


def _tries(steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A step is seldom short, which halves the autocorrelation (Yang and Rodríguez, 2013)."""
    return steps * rng.normal(rng.choice([-1, 1], (len(steps), 1)), 1 / 3)
