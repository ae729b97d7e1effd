"""The points at which code for a regression on the radar is compared with its declaration.

The covariances of the process and of the weights are the same at every point. A density is fixed
by how it varies with its own variable, so the code under test need not compute a determinant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import (
    POINTS,
    Terms,
    check_agreement,
    declared_values,
    disagreement,
    trial_points,
)

TOLERANCE = 1e-6
"""Relative to a term's size. Kriging adds 1e-13 to a correlation matrix whose least eigenvalue may
be 1e-7, if two gauges of a wide network are a centimetre apart."""
_LEAST_DECAY = 1e-5
"""Between the closest two sites or scans. Any slower, and rounding would decide the comparison."""
_SCALARS = {"intercept": -1.1, "radar_slope": 0.4, "noise_variance": 0.6, "process_variance": 1.7}
"""Any plausible values would do, but for 0 and 1, which hide terms."""
_ARRAYS = ("process", "weights", "walk_precision")


class Trial(NamedTuple):
    """Where to compare."""

    model: pm.Model
    """The model; or if it fixes a very slow decay, the same declaration with a faster one."""
    points: list[Values]
    """Its free variables, and its scalar parameters that are not free."""
    user: str
    """What relies on the code under test."""

    def check(self, kernel: Callable[[Values], Terms], tolerance: float = TOLERANCE) -> None:
        """Refuse the model unless the kernel's terms are its own."""
        try:
            check_agreement(self.model, kernel, self.user, self.points, tolerance)
        except AssertionError as error:  # PyTensor's, for a shape that is known only as it runs
            arrays = [name for name in _ARRAYS if name in self.points[0]]
            raise disagreement(self.user, arrays) from error


def trial_of(
    model: pm.Model, user: str, distance: np.ndarray, hours: float, scans: int, functions: int
) -> Trial:
    """For sites at `distance` in km, scans `hours` apart, and so many kriging functions."""
    gaps = {"spatial_decay": distance[distance > 0], "temporal_decay": np.array([hours])}
    decays = {name: 0.7 / np.median(gap) if gap.size else 0.7 for name, gap in gaps.items()}
    scalars = _SCALARS | decays
    free = {variable.name: variable for variable in model.free_RVs}
    # Whatever the user has added, such as a prior's own parameter, keeps one value.
    added = trial_points(model)[0] if free.keys() - {*scalars, *_ARRAYS} else {}

    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(np.exp(-decays["spatial_decay"] * distance))
    points = []
    for _ in range(POINTS):
        values: Values = {name: np.array(value) for name, value in scalars.items()}
        for name in ("intercept", "radar_slope", "noise_variance"):
            values[name] *= rng.uniform(0.5, 1.5)
        values["process"] = rng.normal(size=(scans, len(root))) @ root.T
        values["weights"] = rng.normal(size=(scans, functions))
        values["weights"][0] *= 10  # or their vague prior would be lost among the steps
        values["walk_precision"] = np.eye(functions) + 0.3
        own = {name: value for name, value in values.items() if name in free}
        if unlike := [name for name in own if not free[name].type.is_valid_value(own[name], False)]:
            raise disagreement(user, unlike)
        points.append(added | own)

    given = [name for name in scalars if name in model.named_vars and name not in free]
    # These are fixed, observed, or computed from the free variables.
    values_at = declared_values(model, {name: model[name] for name in given})
    points = [point | values_at(point) for point in points]
    faster = {
        name: np.array(decays[name])
        for name, gap in gaps.items()
        if name in given and points[0][name] * gap.min(initial=np.inf) < _LEAST_DECAY
    }
    model = pm.do(model, faster) if faster else model
    return Trial(model, [point | faster for point in points], user)
