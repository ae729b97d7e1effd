"""The stencil on the grid, for any wind: its steps, their adjoint, and the chain rule.

    G θ = α [θ + β laplacian + (νx + ux) across + (νy + uy) along]

ν is the step's velocity, and u the local wind of the cell that receives the rain. `across` is the
previous column less the next, and `along` the same for rows. So G leaves a constant field constant.
States are (step, θ or S, row, column), with the mean taken out of θ.

`spread` is the statement to read, and the one that forecasts use. Samplers take millions of steps,
so they use its compiled twin `carry`, which they check against the model as they start.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import njit

from rainfield.numerics.advection_diffusion.stencil import Stencil, StencilParameters
from rainfield.numerics.advection_diffusion.wind import wind_basis

PARAMETERS = (*StencilParameters._fields, "wind_amplitudes")
"""The names of the dynamics' parameters, in order. A uniform wind lacks the last."""
_UNIFORM = len(StencilParameters._fields)
_WAVENUMBERS = 33
"""From 0 to π, at which the stencil's gain is tried. It is a smooth function of them."""


def spread(
    field: np.ndarray, persistence: float, diffusion: float, vx: Any = 0.0, vy: Any = 0.0
) -> np.ndarray:
    """G field: the paper's stencil (7), for a wind towards higher columns (vx) and rows (vy)."""
    moved = (1 - 4 * diffusion) * field
    for axis, velocity in ((-1, vx), (-2, vy)):
        moved += (diffusion + velocity) * np.roll(field, 1, axis)
        moved += (diffusion - velocity) * np.roll(field, -1, axis)
    return persistence * moved


class Evolution:
    """The dynamics at some `parameters`: the stencil's, and then the amplitudes of any `modes`."""

    def __init__(
        self, stencil: Stencil, shape: tuple[int, int], modes: int, parameters: Sequence[Any]
    ) -> None:
        self.stencil = stencil
        self.shape = shape
        self.modes = modes
        self.p = p = StencilParameters(*parameters[:_UNIFORM])
        self.basis = wind_basis(stencil, shape, modes).reshape(-1, shape[0] * shape[1])
        amplitudes = parameters[_UNIFORM] if modes else np.empty((2, 0))
        self.local = (stencil.on_grid(amplitudes) @ self.basis).reshape(2, *shape)
        """u, along the columns and rows."""
        self.velocity = np.ascontiguousarray(stencil.on_grid(p.velocity).T, float)
        """ν (step, 2), along the columns and rows."""
        self.sd = np.sqrt(stencil.variances(p))
        """Of θ's and S's noise in one step, and of θ and S at the start."""
        self.rates = np.array(
            [p.persistence, p.diffusion, p.source_persistence, p.source_diffusion], float
        )

    def noise_sd(self) -> np.ndarray:
        """The sd of what each state adds to the one before, to broadcast against states."""
        sd = np.empty((len(self.velocity), 2, 1, 1))
        sd[0, :, 0, 0] = self.sd[2:]
        sd[1:, :, 0, 0] = self.sd[:2]
        return sd

    def carried(
        self, field: np.ndarray, source: np.ndarray, velocity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """G θ + S and G* S, each (..., row, column), for one `velocity`, east and north."""
        p = self.p
        vx, vy = self.stencil.on_grid(velocity[:, None])[..., None] + self.local
        return (
            spread(field, p.persistence, p.diffusion, vx, vy) + source,
            spread(source, p.source_persistence, p.source_diffusion),
        )

    def advance(
        self,
        field: np.ndarray,
        source: np.ndarray,
        velocities: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """θ - μ and S after one step, with new noise, for each of the `velocities` (2, step)."""
        field_sd, source_sd = self.sd[:2]
        for velocity in velocities.T:
            field, source = self.carried(field, source, velocity)
            field += field_sd * rng.standard_normal(field.shape)
            source += source_sd * rng.standard_normal(field.shape)
        return field, source

    def forward(self, states: np.ndarray, first: int, last: int) -> None:
        """Add to each state after `first`, up to `last`, what the one before carries into it."""
        _forward(states, first, last, self.rates, self.velocity, self.local)

    def backward(self, adjoints: np.ndarray, first: int, last: int) -> None:
        """The transpose: overwrite the states from `last` - 1 back to `first`."""
        _backward(adjoints, first, last, self.rates, self.velocity, self.local)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """All states, from their prior."""
        states = rng.standard_normal((len(self.velocity), 2, *self.shape)) * self.noise_sd()
        self.forward(states, 0, len(states) - 1)
        return states

    def growth(self) -> np.ndarray:
        """For each step, a bound on the factor by which G can amplify a Fourier mode."""
        local = self.local.reshape(2, -1)
        squared = 2 * self.velocity @ local + (local**2).sum(0)
        squared = squared.max(1) + (self.velocity**2).sum(1)
        cos = np.cos(np.linspace(0, np.pi, _WAVENUMBERS))  # the worst modes are diagonal
        gain = (1 - 4 * self.p.diffusion * (1 - cos)) ** 2 + 8 * squared[:, None] * (1 - cos**2)
        return abs(self.p.persistence) * np.sqrt(gain.max(1))

    def pull_back(self, by_step: np.ndarray, by_cell: np.ndarray, by_sd: np.ndarray) -> list[Any]:
        """The gradient for each parameter, from sums of the next state's adjoint times each term.

        `by_step` (step, 6) has the terms θ, laplacian, across, along, S and S's laplacian, summed
        over cells. `by_cell` (2, row, column) has across and along, summed over steps. `by_sd` is
        the gradient for `sd`.
        """
        p = self.p
        drift = by_step[:, 2:4]
        field, laplacian, _, _, source, source_laplacian = by_step.sum(0)
        carried = np.vdot(drift, self.velocity) + np.vdot(by_cell, self.local)
        gradient = StencilParameters(
            persistence=field + p.diffusion * laplacian + carried,
            diffusion=p.persistence * laplacian,
            velocity=p.persistence * self.stencil.on_grid(drift.T),
            source_persistence=source + p.source_diffusion * source_laplacian,
            source_diffusion=p.source_persistence * source_laplacian,
            field_precision=-0.5 * by_sd[0] * self.sd[0] / p.field_precision,
            source_precision=-0.5 * by_sd[1] * self.sd[1] / p.source_precision,
            initial_field_sd=by_sd[2] * self.sd[2] / p.initial_field_sd,
            initial_source_sd=by_sd[3] * self.sd[3] / p.initial_source_sd,
        )
        if not self.modes:
            return list(gradient)
        amplitudes = p.persistence * self.stencil.on_grid(by_cell.reshape(2, -1) @ self.basis.T)
        return [*gradient, amplitudes]


@njit(cache=True)
def wrap(pair: np.ndarray, out: np.ndarray) -> None:
    """Copy two fields into `out`, which has one more cell on every side, from the opposite edge."""
    _, rows, columns = pair.shape
    for k in range(2):
        for r in range(rows + 2):
            given = pair[k, (r + rows - 1) % rows]
            wide = out[k, r]
            for c in range(columns):
                wide[c + 1] = given[c]
            wide[0] = given[columns - 1]
            wide[columns + 1] = given[0]


@njit(cache=True)
def carry(x: Any, out: Any, rates: Any, velocity: Any, local: Any, share: float) -> None:
    """Add `share` (G θ + S), and G* S, to `out`. The state x is wrapped."""
    alpha, beta, source_alpha, source_beta = rates
    vx, vy = velocity
    _, rows, columns = out.shape
    for r in range(rows):
        up = x[0, r]
        here = x[0, r + 1]
        down = x[0, r + 2]
        new = out[0, r]
        source = x[1, r + 1]
        ux = local[0, r]
        uy = local[1, r]
        for c in range(columns):
            left = here[c]
            right = here[c + 2]
            a = up[c + 1]
            b = down[c + 1]
            moved = (1 - 4 * beta) * here[c + 1] + beta * (left + right + a + b)
            moved += (vx + ux[c]) * (left - right) + (vy + uy[c]) * (a - b)
            new[c] += share * (alpha * moved + source[c + 1])
        up = x[1, r]
        down = x[1, r + 2]
        new = out[1, r]
        for c in range(columns):
            around = source[c] + source[c + 2] + up[c + 1] + down[c + 1]
            new[c] += source_alpha * ((1 - 4 * source_beta) * source[c + 1] + source_beta * around)


@njit(cache=True)
def carry_back(x: Any, out: Any, rates: Any, velocity: Any, local: Any) -> None:
    """Write the transpose of a step into `out`. The adjoint x and the local wind are wrapped."""
    alpha, beta, source_alpha, source_beta = rates
    vx, vy = velocity
    _, rows, columns = out.shape
    for r in range(rows):
        up = x[0, r]
        here = x[0, r + 1]
        down = x[0, r + 2]
        new = out[0, r]
        ux = local[0, r + 1]
        above = local[1, r]
        below = local[1, r + 2]
        for c in range(columns):
            moved = (beta - vx - ux[c]) * here[c] + (beta + vx + ux[c + 2]) * here[c + 2]
            moved += (beta - vy - above[c + 1]) * up[c + 1]
            moved += (beta + vy + below[c + 1]) * down[c + 1]
            new[c] = alpha * ((1 - 4 * beta) * here[c + 1] + moved)
        up = x[1, r]
        source = x[1, r + 1]
        down = x[1, r + 2]
        new = out[1, r]
        for c in range(columns):
            around = source[c] + source[c + 2] + up[c + 1] + down[c + 1]
            moved = (1 - 4 * source_beta) * source[c + 1] + source_beta * around
            new[c] = here[c + 1] + source_alpha * moved


@njit(cache=True)
def _forward(states: Any, first: int, last: int, rates: Any, velocity: Any, local: Any) -> None:
    """`Evolution.forward`."""
    wide = np.empty((2, states.shape[2] + 2, states.shape[3] + 2))
    for j in range(first, last):
        wrap(states[j], wide)
        carry(wide, states[j + 1], rates, velocity[j], local, 1.0)


@njit(cache=True)
def _backward(adjoints: Any, first: int, last: int, rates: Any, velocity: Any, local: Any) -> None:
    """`Evolution.backward`."""
    wide = np.empty((2, adjoints.shape[2] + 2, adjoints.shape[3] + 2))
    wind = np.empty_like(wide)
    wrap(local, wind)
    for j in range(last - 1, first - 1, -1):
        wrap(adjoints[j + 1], wide)
        carry_back(wide, adjoints[j], rates, velocity[j], wind)
