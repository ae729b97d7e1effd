"""The prior of a shifted CAR field as a regression, for updates of its parameters.

Given the field and the shift, each scan's innovation e is linear in a few known maps:

    −e(1) = −Y(1) + μ + X(1) β₁
    −e(t) = −Y(t) + ρ S Y(t − 1) + (1 − ρ) μ + X(t) β₂

So e'Qe needs only the sums of products of those maps, and costs the same on any grid.
"""

from collections.abc import Callable

import numpy as np

from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.car_shift.design import STAGES, CarDesign, State


def field_regression(
    design: CarDesign, field: np.ndarray, shift: np.ndarray
) -> Callable[[State], float]:
    """The log prior of this field, up to a constant, as a function of its parameters."""
    ones = np.ones(field.shape)
    carried = shifts.carry(field[:-1], shift)
    scans = 1, len(carried)
    products = (
        _products([field[:1], ones[:1], *design.initial_covariates[:, None]]),
        _products([field[1:], carried, ones[1:], *design.change_covariates]),
    )

    def density(values: State) -> float:
        mean = values["mean"]
        persistence = values["persistence"]
        coefficients = (
            np.array([-1, mean, *values["initial_effects"]]),
            np.array([-1, persistence, (1 - persistence) * mean, *values["change_effects"]]),
        )
        total = 0.0
        for stage, count, weights, sums in zip(STAGES, scans, coefficients, products, strict=True):
            precision = values[f"{stage}_precision"]
            dependence = values[f"{stage}_dependence"]
            # Q = D − ρW is (1 − ρ) D + ρ (D − W).
            squares, differences = sums @ weights @ weights
            energy = (1 - dependence) * squares + dependence * differences
            total += design.car_logp(count, energy, precision, dependence)
        return total

    return density


def _products(columns: list[np.ndarray]) -> np.ndarray:
    """X'DX and X'(D − W)X for columns that are each (scan, row, column)."""
    stack = np.stack(columns)
    maps = stack.reshape(-1, *stack.shape[2:])
    flat = stack.reshape(len(stack), -1)
    sides = maps * lattice.degrees(*maps.shape[1:]), lattice.times(maps, 1.0)
    return np.stack([flat @ side.reshape(flat.shape).T for side in sides])
