"""A first guess of a smooth shift field, by matching each scan to the one before it."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from rainfield.numerics.car_shift.shifts import carry
from rainfield.numerics.motion import bandpass, best_shift

_SCALES = (4.0, 2.0, 1.0, 0.6)
_ITERATIONS = 6
_OFFSETS = np.arange(-2.0, 3)
_BLURS = (0.6, 0.4, 0.28, 0.2)


def register(before: np.ndarray, after: np.ndarray, basis: np.ndarray, spread: float) -> np.ndarray:
    """Weights (2, function) of the shift in cells that best carries `before` into `after`.

    The maps are (pair, row, column), and the functions of `basis` add up to one. The peak of the
    cross-correlation gives one shift for all cells. Gauss-Newton steps on ever finer detail then
    bend it, against a penalty that keeps the weights within about `spread` cells of each other.
    """
    count = len(basis)
    design = basis.reshape(len(basis), -1)
    weights = np.repeat(best_shift(before, after)[:, None], count, axis=1)
    penalty = np.kron(np.eye(2), np.eye(count) - 1 / count) / spread**2
    places = np.indices(basis.shape[1:])[::-1]
    last = np.array(basis.shape[:0:-1]) - 1
    for scale in (s for s in _SCALES if 12 * s <= min(basis.shape[1:])):
        old, new = bandpass(before, scale), bandpass(after, scale)
        for _ in range(_ITERATIONS):
            shift = np.tensordot(weights, basis, 1)
            came_from = places - shift
            inside = ((came_from >= 0) & (came_from <= last[:, None, None])).all(0)
            moved = carry(old, shift[None])
            misfit = inside * (moved - new)
            slopes = inside * np.stack(np.gradient((moved + new) / 2, axis=(2, 1)))
            # Smoothing leaves about one independent misfit in every 4π scale² cells.
            trust = 1 / (4 * np.pi * scale**2 * (misfit**2).mean() + 1e-9)
            pairs = np.einsum("atrc,btrc->abrc", slopes, slopes).reshape(2, 2, -1)
            normal = np.block([[design * p @ design.T for p in row] for row in pairs])
            pull = ((slopes * misfit).sum(1).reshape(2, -1) @ design.T).ravel()
            step = np.linalg.solve(
                trust * normal + penalty + 1e-3 * np.eye(2 * count),
                trust * pull - penalty @ weights.ravel(),
            )
            weights += step.reshape(2, count).clip(-2 * scale, 2 * scale)
    return weights


def settle(
    before: np.ndarray,
    after: np.ndarray,
    design: np.ndarray,
    start: np.ndarray,
    penalty: np.ndarray,
) -> np.ndarray:
    """Coefficients near `start` whose shift matches best once it is rounded to whole cells.

    `design` is (coefficient, 2, row, column), and `penalty` a precision about `start`. Each cell's
    misfit is tabulated for nearby whole shifts. Blurred rounding makes their sum smooth, and the
    blur is then taken away in stages.
    """
    old, new = bandpass(before, 0.5), bandpass(after, 0.5)
    near = np.rint(np.tensordot(start, design, 1))
    moves = np.stack(np.meshgrid(_OFFSETS, _OFFSETS, indexing="ij"), -1).reshape(-1, 1, 2, 1, 1)
    misfits = np.stack([((carry(old, near + move) - new) ** 2).sum(0).ravel() for move in moves])
    misfits = misfits.reshape(_OFFSETS.size, _OFFSETS.size, -1)
    misfits *= len(old) / (4 * misfits.mean() + 1e-9)
    flat = design.reshape(len(design), -1)
    unit = np.linalg.inv(np.linalg.cholesky(flat @ flat.T + penalty)).T

    def cost(white: np.ndarray, blur: float) -> tuple[float, np.ndarray]:
        change = unit @ white
        gaps = _OFFSETS[:, None] - ((start + change) @ flat - near.ravel()).reshape(2, 1, -1)
        shares = softmax(-(gaps**2) / (2 * blur**2), axis=1)
        given = np.stack([(misfits * shares[1]).sum(1), (misfits * shares[0][:, None]).sum(0)])
        expected = (shares[0] * given[0]).sum(0)
        slopes = (shares * gaps * (given - expected)).sum(1).ravel() / blur**2
        total = expected.sum() + change @ penalty @ change / 2
        return total, (flat @ slopes + penalty @ change) @ unit

    white = np.zeros(start.size)
    for blur in _BLURS:
        white = minimize(cost, white, (blur,), "L-BFGS-B", jac=True, options={"maxiter": 40}).x
    return start + unit @ white
