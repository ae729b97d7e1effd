"""The stencil's parameters given the states at every step: a linear regression.

    θ[j+1] - S[j] = α (θ + β laplacian + νx across + νy along)[j] + noise

with the mean taken out of θ, and with the drift by any local wind counted in the first term. Each
parameter's likelihood is Gaussian, and comes as its precision and its precision times its mean, per
unit precision of the noise.
"""

import numpy as np
from numba import njit
from scipy import linalg

type Gaussian = tuple[float, float]


class Regression:
    """The sums of products of each step, from states (step, θ or S, row, column).

    `local` is any wind (2, row, column) beside the velocity, along the columns and rows.
    """

    def __init__(self, states: np.ndarray, local: np.ndarray | None = None) -> None:
        self.states = states
        products = _products(states, local)
        self.gram = products[:, :4, :4]
        self.response = products[:, :4, 4]

    def persistence(self, diffusion: float, velocity: np.ndarray) -> Gaussian:
        """α's likelihood. `velocity` (2, step) is along the columns and rows."""
        weights = self._weights(diffusion, velocity)
        return np.einsum("ji,jik,jk", weights, self.gram, weights), np.vdot(weights, self.response)

    def diffusion(self, persistence: float, velocity: np.ndarray) -> Gaussian:
        """β's likelihood."""
        precision, shift = self._given_rest(persistence, self._weights(0, velocity))
        return precision[:, 1, 1].sum(), shift[:, 1].sum()

    def velocity(self, persistence: float, diffusion: float) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood of each step's ν: (step, 2, 2) and (step, 2)."""
        still = np.zeros((2, len(self.gram)))
        precision, shift = self._given_rest(persistence, self._weights(diffusion, still))
        return precision[:, 2:, 2:], shift[:, 2:]

    def amplitudes(
        self, persistence: float, diffusion: float, velocity: np.ndarray, basis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood of a local wind's amplitudes (2, function), flattened.

        `basis` is (function, cell).
        """
        weights = persistence * self._weights(diffusion, velocity)
        xx, xy, yy, *response = _by_cell(self.states, weights).reshape(5, -1)
        blocks = [[(basis * each) @ basis.T for each in row] for row in ((xx, xy), (xy, yy))]
        return persistence**2 * np.block(blocks), persistence * (response @ basis.T).ravel()

    def _weights(self, diffusion: float, velocity: np.ndarray) -> np.ndarray:
        """The four terms' coefficients but for α: 1, β, νx and νy, (step, 4)."""
        ones = np.ones(len(self.gram))
        return np.column_stack([ones, diffusion * ones, *velocity[:, : ones.size]])

    def _given_rest(self, alpha: float, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood of further coefficients, once the `rest` have explained their part."""
        explained = alpha * np.einsum("jik,jk->ji", self.gram, rest)
        return alpha**2 * self.gram, alpha * (self.response - explained)


def draw_path(
    precision: np.ndarray,
    shift: np.ndarray,
    prior: tuple[float, float, float, float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Two AR(1) series (2, step) given a Gaussian likelihood for all steps but the last.

    `prior` is the coefficient, the innovations' sd, and the first value's mean and sd.
    """
    rho, sd, first_mean, first_sd = prior
    steps = len(precision) + 1
    # With the two series interleaved, the posterior precision has three bands: the diagonal, east
    # with north in one step, and each with its own next step. So the whole path is one draw.
    bands = np.zeros((3, steps, 2))
    linear = np.zeros((steps, 2))
    bands[0, 0] = first_sd**-2
    linear[0] = first_mean / first_sd**2
    bands[0, 1:] += sd**-2
    bands[0, :-1] += rho**2 / sd**2 + np.einsum("jii->ji", precision)
    bands[1, :-1, 0] = precision[:, 0, 1]
    bands[2, :-1] = -rho / sd**2
    linear[:-1] += shift
    lower = linalg.cholesky_banded(bands.reshape(3, -1), lower=True)
    mean = linalg.cho_solve_banded((lower, True), linear.ravel())
    noise, _ = linalg.lapack.dtbtrs(lower, rng.standard_normal((2 * steps, 1)), "L", "T")
    return (mean + noise[:, 0]).reshape(steps, 2).T.copy()


@njit(cache=True, fastmath=True)
def _products(states: np.ndarray, local: np.ndarray | None) -> np.ndarray:
    """Sums over cells of the products of the four terms and the response, (step, 5, 5)."""
    steps, _, rows, columns = states.shape
    products = np.empty((steps - 1, 5, 5))
    terms = np.empty((5, rows, columns))
    for j in range(steps - 1):
        x = states[j, 0]
        for row in range(rows):
            for column in range(columns):
                left, right = x[row, column - 1], x[row, column + 1 - columns]
                up = x[row - 1, column]
                down = x[row + 1 - rows, column]
                terms[0, row, column] = x[row, column]
                terms[1, row, column] = left + right + up + down - 4 * x[row, column]
                terms[2, row, column] = left - right
                terms[3, row, column] = up - down
                if local is not None:
                    ux = local[0, row, column]
                    uy = local[1, row, column]
                    terms[0, row, column] += ux * (left - right) + uy * (up - down)
                terms[4, row, column] = states[j + 1, 0, row, column] - states[j, 1, row, column]
        flat = terms.reshape(5, -1)
        products[j] = flat @ flat.T
    return products


@njit(cache=True)
def _by_cell(states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sums over steps of the products of across and along, with each other and the residual."""
    steps, _, rows, columns = states.shape
    sums = np.zeros((5, rows, columns))
    for j in range(steps - 1):
        x = states[j, 0]
        own, spread, vx, vy = weights[j]
        for r in range(rows):
            for c in range(columns):
                left, right = x[r, c - 1], x[r, c + 1 - columns]
                up = x[r - 1, c]
                down = x[r + 1 - rows, c]
                across = left - right
                along = up - down
                rest = states[j + 1, 0, r, c] - states[j, 1, r, c] - vx * across - vy * along
                rest -= own * x[r, c] + spread * (left + right + up + down - 4 * x[r, c])
                sums[0, r, c] += across * across
                sums[1, r, c] += across * along
                sums[2, r, c] += along * along
                sums[3, r, c] += across * rest
                sums[4, r, c] += along * rest
    return sums
