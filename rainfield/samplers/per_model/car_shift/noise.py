"""Trading the radar's noise against the roughness of a shifted CAR field.

Given the field, the noise σ is known to a few parts in a thousand, but the readings leave it far
freer. Along that ridge the mean of each radar error grows as σ², the field's spread about its mean
changes, and the precisions rise. Any rates for these make a valid path for a slice draw. Tuning
finds those along which the density curves least, which makes the path a long one.
"""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.car_shift.design import STAGES, CarDesign, dynamics_of, forces_of
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift.slice_paths import Path, odds, scaling
from rainfield.samplers.shared.priors import FixedPriors

_SPREADS = 4
"""Groups of cells that spread at their own rates: wet or not, in the first scan or a later one."""
_DRIFTS = 3
"""The maps along which the field's mean may drift as σ grows."""
_NUDGE = 1e-3
"""The step of the second differences."""
_FASTEST = 5
"""No logarithm changes more than so many times as fast as log σ, whatever a noisy Hessian says."""


class NoiseRidge:
    """The path. What it learns is in `memory`, on the radar's scale c₁ + c₂Y."""

    def __init__(self, design: CarDesign, priors: FixedPriors) -> None:
        self.design = design
        self.priors = priors
        later = np.arange(len(design.wet)).clip(max=1)[:, None, None]
        self.groups = np.where(design.wet, 0, 2) + later
        self.counts = np.bincount(self.groups.ravel(), minlength=_SPREADS)
        pair = "radar_zero_intercept", "radar_zero_slope"
        followers = {pair: scaling(*pair), ("persistence",): odds("persistence")}
        for stage in STAGES:
            followers[(f"{stage}_precision",)] = scaling(f"{stage}_precision")
            followers[(f"{stage}_dependence",)] = odds(f"{stage}_dependence")
        self.followers = [path for names, path in followers.items() if priors.free >= set(names)]

    def path(self, memory: Values) -> Path:
        """The path as it is known so far. At first the radar's errors simply scale with σ."""
        known = memory.get("noise_path") or {
            "anchor": self.design.log_reflectivity,
            "drift": 0.0,
            "variance": 1.0,
            "rates": np.append([1.0, 1.0, 0, 0], np.zeros(len(self.followers))),
        }

        def path(values: Values, distance: float) -> tuple[Values, float]:
            old = values["radar_noise"] ** 2 / known["variance"]
            new = old * math.exp(2 * distance)
            centres = (known["anchor"] + (ratio - 1) / 2 * known["drift"] for ratio in (old, new))
            return self._moved(values, distance, known["rates"] * distance, *centres)

        return path

    def _moved(
        self, values: Values, distance: float, amounts: np.ndarray, *centres: np.ndarray
    ) -> tuple[Values, float]:
        """Scale the field about one centre, put it at the other, and move the followers."""
        old, new = (self.design.from_radar_scale(values, centre) for centre in centres)
        field = new + np.exp(amounts[:_SPREADS])[self.groups] * (values["log_rain"] - old)
        moved = {"radar_noise": values["radar_noise"] * math.exp(distance), "log_rain": field}
        jacobian = distance + self.counts @ amounts[:_SPREADS]
        for follower, amount in zip(self.followers, amounts[_SPREADS:], strict=True):
            if amount:
                changed, more = follower(values, float(amount))
                moved = moved | changed
                jacobian = jacobian + more
        return moved, jacobian

    def observe(self, values: Values, shift: np.ndarray, memory: Values) -> None:
        """Add a tuning draw to the sums."""
        design = self.design
        dynamics = dynamics_of(values)
        exponent = values["radar_exponent"]
        variance = values["radar_noise"] ** 2
        # The pull on a wet cell estimates the mean of its error too, and better if σ is small.
        pull = forces_of(design.innovations(values, shift), dynamics, shift)[1]
        pull += design.other_readings(values)[0]
        share = 1 / (1 + 4 * dynamics.precision.sum() * variance / exponent**2)
        errors = design.radar_errors(values)
        correction = share * (errors - design.wet * variance * pull / exponent)
        terms = {"count": 1, "variance": variance}
        terms["anchor"] = design.on_radar_scale(values, values["log_rain"]) + correction
        sums = memory.get("noise_sums", {})
        memory["noise_sums"] = {name: sums.get(name, 0) + term for name, term in terms.items()}

    def learn(self, values: Values, shift: np.ndarray, memory: Values) -> None:
        """Turn the sums into a path, and start them anew."""
        design = self.design
        dynamics = dynamics_of(values)
        sums = memory.pop("noise_sums")
        anchor = sums["anchor"] / sums["count"]
        variance = sums["variance"] / sums["count"]
        smoothed = design.wet * (anchor - design.log_reflectivity)
        inputs = shifts.inputs_of(smoothed, dynamics.persistence, shift)
        rough = forces_of(inputs, dynamics, shift)[1] * variance / values["radar_exponent"] ** 2
        beside = -lattice.times(smoothed, 1.0) * ~design.wet
        drifts = np.stack([smoothed, design.wet * rough, beside])
        ratio = values["radar_noise"] ** 2 / variance

        def density(x: np.ndarray) -> float:
            """Of the changes in log σ, along the drifts, and in the spreads and the followers."""
            centre = anchor + ratio * np.tensordot(x[1 : 1 + _DRIFTS], drifts, 1)
            moved, jacobian = self._moved(values, x[0], x[1 + _DRIFTS :], anchor, centre)
            return jacobian + self.priors.logp(moved, moved) + design.logp(values | moved, shift)

        curvature = -_hessian(density, 1 + _DRIFTS + _SPREADS + len(self.followers))
        if np.isfinite(curvature).all():  # or else a nudge has left some prior's support
            # The regression of the other changes on that of log σ, shrunk where it is ill-posed.
            sizes, axes = np.linalg.eigh(curvature[1:, 1:])
            rates = -axes @ (axes.T @ curvature[0, 1:] / (abs(sizes) + 1))
            drift = np.tensordot(rates[:_DRIFTS], drifts, 1)
            known = {"anchor": anchor, "drift": drift, "variance": variance}
            memory["noise_path"] = known | {"rates": rates[_DRIFTS:].clip(-_FASTEST, _FASTEST)}


def _hessian(function: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """At the origin, by central differences."""
    steps = _NUDGE * np.eye(size)
    centre = float(function(np.zeros(size)))

    def second(step: np.ndarray) -> float:
        return (float(function(step)) + float(function(-step)) - 2 * centre) / _NUDGE**2

    diagonal = [second(step) for step in steps]
    result = np.diag(diagonal)
    for i, j in combinations(range(size), 2):
        result[i, j] = result[j, i] = (second(steps[i] + steps[j]) - diagonal[i] - diagonal[j]) / 2
    return result
