"""Several fits of one storm with weights, as one predictive distribution.

Each draw comes whole from one of the fits, so it is as coherent in space and time as that fit's.
A single fit is a mixture of one.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, some
from rainfield.inference.convergence import CONVERGED, worst
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.prediction.summary import generator, provenance

type Weights = Sequence[float] | Mapping[str, float]

_POOLED_DRAWS = 400
"""Of each scan, from which a mixture's quantiles are taken."""


@dataclass(frozen=True)
class Mixture:
    """The `weights` are positive, and add up to one."""

    fits: tuple[Fitted, ...]
    weights: tuple[float, ...] = (1.0,)

    @property
    def storm(self) -> Storm:
        """The first fit's. The others have its grid and its scans."""
        return self.fits[0].storm

    def turns(self, count: int) -> np.ndarray:
        """The fit of each draw. However few of the first are taken, they follow the weights."""
        weights = np.array(self.weights)
        taken = np.zeros(weights.size)
        turns = np.empty(count, int)
        for draw in range(count):
            turns[draw] = np.argmax((draw + 1) * weights - taken)
            taken[turns[draw]] += 1
        return turns

    def joint_draws(self, seed: int, count: int) -> Iterator[np.ndarray]:
        """Histories (time, y, x) of the past rain in mm/h."""
        turns = self.turns(count).tolist()
        streams = {
            part: workflow_of(fit).hindcast_members(fit, turns.count(part), generator(seed, part))
            for part, fit in enumerate(self.fits)
            if part in turns
        }
        return (next(streams[part]) for part in turns)

    def scans(self, seed: int) -> Iterator[np.ndarray]:
        """For each scan, draws (sample, y, x) of the past rain that need not be joint."""
        counts = np.bincount(self.turns(_POOLED_DRAWS), minlength=len(self.fits)).tolist()
        streams = (scans_of(fit, seed, part) for part, fit in enumerate(self.fits))
        for rains in zip(*streams, strict=True):
            shares = zip(rains, counts, strict=True)
            yield np.concatenate(
                [rain[np.arange(n) * len(rain) // max(n, 1)] for rain, n in shares]
            )

    def provenance(self, seed: int) -> dict[str, Any]:
        """The attributes that say where a prediction came from, and whether to trust it."""
        each = [provenance(fit, seed) for fit in self.fits]
        if len(each) == 1:
            return each[0]
        joined = {key: " + ".join(one[key] for one in each) for key in ("model", "sampler")}
        for key in ("approximation", "verdict"):
            joined[key] = " ".join(f"{one['model']}: {one[key]}" for one in each if one[key])
        status = worst(one["convergence"] for one in each)
        verdict = {"converged": int(status == CONVERGED), "convergence": status}
        return joined | verdict | {"seed": seed, "weights": json.dumps(self.weights)}


def scans_of(fit: Fitted, seed: int, part: int) -> Iterator[np.ndarray]:
    """One fit's draws of each scan, as number `part` of a mixture."""
    return (fields.rain for fields in workflow_of(fit).hindcast(fit, generator(seed, part)))


def mixture_of(fits: Mapping[str, Fitted], weights: Weights | None) -> Mixture:
    """The fits with these weights, or with equal ones. A fit with no weight is left out."""
    shares = _shares(list(fits), weights)
    (first_name, first), *others = fits.items()
    for name, fit in others:
        for axis in ("time", "y", "x"):
            if not np.array_equal(getattr(fit.storm, axis), getattr(first.storm, axis)):
                raise RainfieldError(
                    f"{name} and {first_name} differ in {axis}, so they cannot be mixed. Fit the "
                    "same storm, with the same --until and --last."
                )
    used = tuple(fit for fit, share in zip(fits.values(), shares, strict=True) if share)
    return Mixture(used, tuple(shares[shares > 0].tolist()))


def _shares(names: list[str], weights: Any) -> np.ndarray:
    if weights is None:
        weights = [1] * len(names)
    if hasattr(weights, "keys"):
        if lacking := [name for name in names if name not in weights]:
            raise RainfieldError(
                f"There is no weight for {some(lacking)}. Give the fits as a dict with the names "
                "of the weights, or the weights as a list in the order of the fits."
            )
        weights = [weights[name] for name in names]
    shares = np.array([checks.number("A weight", w, 0) for w in np.ravel(weights).tolist()])
    if shares.size != len(names) or not shares.any():
        raise RainfieldError(
            f"Give one weight for each fit ({len(names)}), and not all zero. `rainfield compare` "
            "prints the stacking weights."
        )
    return shares / shares.sum()
