"""Where a chain of the CAR-plus-shift model starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.car_shift.design import STAGES, CarDesign
from rainfield.numerics.car_shift.optical_flow import register, settle
from rainfield.numerics.gaps import filled

_MOST_PAIRS = 12
"""The wettest pairs of scans that are matched to find the motion."""
_SCATTER = 0.05
"""The sd, in grid cells, by which chains' first shifts differ."""
_DRIZZLE = -2.0
"""The log rain below which a storm without wet cells is taken to be."""


def rough_values(
    design: CarDesign, fixed: Mapping[str, Any], spread: float, rng: np.random.Generator
) -> dict[str, Any]:
    """Values near the data, scattered more widely than a posterior.

    The shift's density has many peaks, and no chain would find the storm's motion from afar. So
    all chains start near the motion that matches the scans, whose weights vary by `spread` km/h.
    """
    values: dict[str, Any] = {
        "radar_bias": np.log(design.law[0]) + rng.normal(0, 0.3),
        "radar_exponent": design.law[1] * rng.lognormal(0, 0.15),
        "radar_noise": rng.uniform(0.1, 0.5),
        "gauge_noise": rng.uniform(0.3, 1),
        "persistence": rng.uniform(0.5, 0.9),
        "wind_effect": 0.0,
    } | dict(fixed)
    field = (design.log_reflectivity - values["radar_bias"]) / values["radar_exponent"]
    faintest = np.quantile(field[design.wet], 0.05) if design.wet.any() else _DRIZZLE
    # A zero amid rain is most likely false, and as a pit it would mislead the matching.
    dry = design.reflectivity == 0
    alone = dry & (lattice.times(design.wet.astype(float), 1.0) <= -3)
    field = np.where(design.wet, field, np.where(dry & ~alone, faintest - 0.5, np.nan))
    field = filled(field)
    if "motion_weights" not in values:
        values |= _motion(design, field, spread, fixed.get("wind_effect"), rng)

    values = {"mean": field.mean()} | values
    inputs = shifts.inputs_of(field, values["persistence"], design.shift(values))
    for stage, part in zip(STAGES, (inputs[:1], inputs[1:]), strict=True):
        roughness = lattice.energy(part, 1.0) / max(part.size, 1)
        values[f"{stage}_precision"] = rng.lognormal(0, 0.3) / max(roughness, 0.02)
        values[f"{stage}_dependence"] = 1 - 10 ** rng.uniform(-3.5, -2)
    for instrument in ("radar", "gauge"):
        slope = values[f"{instrument}_zero_slope"] = -rng.uniform(1.5, 4)
        values[f"{instrument}_zero_intercept"] = -slope * faintest
    return values | {"log_rain": field}


def _motion(
    design: CarDesign, field: np.ndarray, spread: float, wind_effect: Any, rng: np.random.Generator
) -> dict[str, Any]:
    """The motion's weights, and the wind's effect unless it is given."""
    basis = design.motion_basis
    cells = design.motion.cells[:, None]
    wind = design.motion.wind.mean(0)
    count = len(basis)
    wet = design.wet.sum((1, 2))
    shared = np.minimum(wet[:-1], wet[1:])
    pairs = np.argsort(-shared, kind="stable")[: min(_MOST_PAIRS, np.count_nonzero(shared))]
    # The splines take back what they can of the wind, so that its effect can change alone.
    like_wind = np.linalg.lstsq(basis.reshape(count, -1).T, wind.reshape(2, -1).T)[0].T
    surfaces = np.zeros((2 * count + 1, *wind.shape))
    surfaces[:count, 0] = surfaces[count:-1, 1] = basis
    surfaces[-1] = wind - np.tensordot(like_wind, basis, 1)
    found = np.append(np.zeros(2 * count), wind_effect or 0)
    if pairs.size:
        scans = field[pairs], field[pairs + 1]
        found[:-1] = (register(*scans, basis, spread * abs(cells).mean()) / cells).ravel()
        if design.motion.rounded:
            penalty = np.append(np.full(2 * count, spread**-2), 1 if wind_effect is None else 1e12)
            found = settle(*scans, surfaces * cells[..., None], found, np.diag(penalty))
    weights = found[:-1].reshape(2, count) - found[-1] * like_wind
    return {
        "motion_weights": weights + rng.normal(0, _SCATTER, weights.shape) / cells,
        "wind_effect": found[-1],
    }
