"""The exact sampler of the rain at the gauges in `spectral`: chains of `rain_sweep`."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from rainfield.errors import RainfieldError
from rainfield.numerics.spectral import rain_sweep
from rainfield.numerics.spectral.faults import fault_prior
from rainfield.numerics.spectral.rain_posterior import SCALARS, log_prior, problem_of
from rainfield.numerics.spectral.scaled_ground import ScaledData
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral import coordinates
from rainfield.samplers.per_model.spectral.rain_peaks import (
    Landscape,
    Peak,
    as_table,
    best_matches,
    distinct,
    explored,
)
from rainfield.samplers.shared.metropolis import AdaptiveProposal
from rainfield.samplers.shared.priors import FixedPriors

NAMES = (*SCALARS, "unreliability", "fault", "bias")
_LINE = np.arange(SCALARS.index("intercept") + 1)
"""The block of the parameters of the mean, with the dearest to change first."""
_SPREAD = np.append(np.arange(_LINE.size, len(SCALARS)), _LINE[-2:])
"""That of the errors' parameters, and last the slope and the intercept, which trade with them."""
_PILOT_SWEEPS = 120
"""Of the chain that learns the errors before the peaks are climbed again."""
_LANDSCAPES = 3
"""The pilot's draws over which a lattice point's height is averaged."""
_JUMPS = 8
"""Between peaks or lattice points, in each sweep."""
_LATTICE_POINTS = 1000
"""At most."""
_LATTICE_READINGS = 2_000_000
"""The most points times readings, since each point costs a likelihood."""
_START_SD = 0.2
"""How far from its peak a chain starts, in each coordinate."""


class RainSampler:
    """What all chains of one model share. `fixed` has its constants.

    `unreliability` is the shape and scale of that variable's inverse gamma prior. With `block`,
    each run of so many gauges is taken to be independent of the others.
    """

    def __init__(
        self,
        data: ScaledData,
        priors: FixedPriors,
        fixed: Mapping[str, np.ndarray],
        unreliability: tuple[float, float],
        sweeps: int,
        block: int | None = None,
    ) -> None:
        self.data = data
        self.priors = priors
        self.fixed = fixed
        self.sweeps = sweeps
        self.free = np.isin(SCALARS, list(priors.free))
        self.typical: Values = {
            name: float(priors.typical(name) if name in priors.free else fixed[name])
            for name in SCALARS
        }
        tables = [coordinates.tabulated(priors, name, self.typical[name]) for name in SCALARS]
        self.problem = problem_of(data, block, np.stack(tables, 1))
        wet = np.isfinite(data.limits[0, ..., 0])
        faults = fault_prior(float(fixed["fault_chance"]), len(wet))
        self.moves = rain_sweep.Moves(
            limits=data.limits,
            free=self.free,
            peaks=np.ones((1, len(SCALARS) + 1)),  # each chain fills in both from the survey
            lattice=np.ones((1, len(SCALARS) + 1)),
            jumps=_JUMPS,
            fault_prior=np.empty(0) if "fault" in fixed else faults,
            dry_from=data.dry_from,
            unreliability=np.array(() if "unreliability" in fixed else unreliability),
        )
        # A gauge that reads nothing while others do starts as blocked.
        silent = ~wet.any(0) & wet.any() & (faults[1] > 0)
        self.typical["fault"] = np.array(fixed.get("fault", silent), np.int64)
        fault = self.typical["fault"]
        if ((fault < 0) | (fault > len(wet)) | (fault > 0) & (fault <= self.moves.dry_from)).any():
            raise RainfieldError(
                "fault must be 0 for a working gauge, or 1 + t for one that reads no rain from "
                "scan t on. To leave readings out, set them to NaN in the storm."
            )
        if np.any(np.asarray(fixed.get("unreliability", 1)) <= 0):
            raise RainfieldError("unreliability must be above zero. A usual gauge has 1.")
        self.typical["unreliability"] = np.array(
            fixed.get("unreliability", np.ones(silent.size)), float
        )

    def __call__(self, tune: int) -> "RainChain":
        """A new chain."""
        return RainChain(self, *self.survey, tune)

    @cached_property
    def survey(self) -> tuple[list[Peak], list[Peak]]:
        """The posterior's peaks, and a lattice round them. They depend on the data, not on a seed.

        A pilot chain from the best match learns the errors, under which all are climbed again.
        """
        rng = np.random.default_rng(0)
        line = self.free & np.isin(range(len(SCALARS)), _LINE)
        matches = best_matches(self.data, self.priors, self.typical)
        rough = self.landscape(self.typical, rng)
        values = rough.climbed(self.typical | matches[0], self.free).values
        found = distinct([rough.climbed(values | at, line) for at in matches])

        count = max(_LANDSCAPES, _PILOT_SWEEPS // self.sweeps)
        pilot = RainChain(self, found, found, count)
        drawn = [rough.with_bias(found[0].values)]
        for _ in range(count):
            drawn.append(pilot.draw(drawn[-1], True, rng)[0])
        better = [self.landscape(at, rng) for at in drawn[:: -max(1, count // 6)][:_LANDSCAPES]]
        starts = [{}, *({SCALARS[i]: peak.values[SCALARS[i]] for i in _LINE} for peak in found)]
        peaks = distinct([better[0].climbed(drawn[-1] | at, line) for at in starts + matches])
        most = min(_LATTICE_POINTS, _LATTICE_READINGS // rough.z.size)
        return peaks, explored(better, peaks, self.free, most)

    def landscape(self, values: Values, rng: np.random.Generator) -> Landscape:
        """The posterior given these faults and unreliabilities."""
        return Landscape(self.problem, self.data.limits, values, rng)


class RainChain:
    """One chain on the parameters' own scales."""

    def __init__(
        self, sampler: RainSampler, peaks: list[Peak], lattice: list[Peak], tune: int
    ) -> None:
        self.sampler = sampler
        self.peaks = peaks
        self.heights = np.array([peak.height - peaks[0].height for peak in peaks])
        self.moves = sampler.moves._replace(peaks=as_table(peaks), lattice=as_table(lattice))
        self.line, self.spread = (
            AdaptiveProposal(sampler.free[block], tune * sampler.sweeps)
            for block in (_LINE, _SPREAD)
        )

    @property
    def steps(self) -> np.ndarray:
        """The directions of the Metropolis steps, (step, coordinate)."""
        steps = np.zeros((_LINE.size + _SPREAD.size, len(SCALARS)))
        steps[: _LINE.size, _LINE] = self.line.steps
        steps[_LINE.size :, _SPREAD] = self.spread.steps
        return steps

    def start(self, fixed: Values, rng: np.random.Generator) -> Values:
        """Near a peak, and not always the highest."""
        values = self.peaks[np.argmax(self.heights / 2 + rng.gumbel(size=len(self.peaks)))].values
        for name in np.compress(self.sampler.free, SCALARS).tolist():
            tried = coordinates.moved(values, [name], [_START_SD * rng.standard_normal()])
            if log_prior(self.sampler.problem, coordinates.vector(tried, SCALARS)) > -math.inf:
                values = tried
        return self.sampler.landscape(values, rng).with_bias(values)

    def draw(self, values: Values, tuning: bool, rng: np.random.Generator) -> tuple[Values, float]:
        """The next draw, and the share of steps that were accepted."""
        sampler = self.sampler
        vector = coordinates.vector(values, SCALARS)
        steps = self.steps
        sd = np.sqrt(values["unreliability"], dtype=float)
        bias = np.array(values["bias"], order="C")
        fault = np.array(values["fault"], np.int64)
        history, accepted = rain_sweep.sweeps(
            sampler.problem, self.moves, steps, vector, sd, fault, bias, sampler.sweeps, rng
        )
        for at, shares in zip(history, accepted, strict=True) if tuning else ():
            self.line.adapt(at[_LINE], shares[: _LINE.size])
            self.spread.adapt(at[_SPREAD], shares[_LINE.size :])
        values = coordinates.moved(values, SCALARS, (history[-1] - vector).tolist())
        rate = accepted[:, steps.any(1)].mean() if sampler.free.any() else 1.0
        return values | {"unreliability": sd**2, "fault": fault, "bias": bias}, rate
