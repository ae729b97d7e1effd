"""The joint normal distribution of the wind and the cells, and its closed-form steps."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from rainfield.numerics.rain_cells.process import CellProcess
from rainfield.numerics.rain_cells.shapes import CENTRE

NEWBORN = -1
"""Stands for the slot of a cell that has none yet."""


@dataclass(frozen=True)
class GaussianState:
    """The covariance runs over the wind's weights first, then over each cell's properties."""

    wind: np.ndarray
    cells: np.ndarray
    slots: np.ndarray
    covariance: np.ndarray

    @classmethod
    def before_data(cls, process: CellProcess) -> "GaussianState":
        """The wind's prior, and no cells."""
        return cls(
            wind=np.zeros(process.wind_basis.size),
            cells=np.empty((0, process.size)),
            slots=np.empty(0, int),
            covariance=np.diag(process.wind_sd**2),
        )

    @property
    def cell_covariance(self) -> np.ndarray:
        """The covariance of the flattened cells."""
        return self.covariance[self.wind.size :, self.wind.size :]

    def only(self, keep: np.ndarray) -> "GaussianState":
        """The marginal distribution of the wind and the cells where `keep` is true."""
        rows = np.r_[np.ones(self.wind.size, bool), np.repeat(keep, self.cells.shape[1])]
        covariance = self.covariance[np.ix_(rows, rows)]
        return GaussianState(self.wind, self.cells[keep], self.slots[keep], covariance)

    def with_newborn(self, process: CellProcess, count: int) -> "GaussianState":
        """With further cells, independent and known only by their prior."""
        return GaussianState(
            self.wind,
            np.vstack([self.cells, np.tile(process.birth_mean, (count, 1))]),
            np.r_[self.slots, np.full(count, NEWBORN)],
            block_diag(self.covariance, np.diag(np.tile(process.birth_sd**2, count))),
        )

    def forecast(self, process: CellProcess, hours: float) -> "GaussianState":
        """The state so many hours later, with the wind linear about each cell's mean centre.

        The wind takes its random step and then moves the cells, which take theirs. With F the
        derivative of that move, the covariance becomes F (Σ + gusts) F' + walks: Cornford's
        equations 1 to 4, with the covariances between wind and cells kept.
        """
        modes = self.wind.size
        centres = self.cells[:, CENTRE]
        step = np.eye(len(self.covariance))
        basis = process.wind_basis.basis(centres)
        shear = process.wind_basis.shear(centres, self.wind)
        for n in range(len(centres)):
            rows = slice(modes + n * process.size, modes + n * process.size + 2)
            step[rows, :modes] = hours * basis[n]
            step[rows, rows] += hours * shear[n]
        gusts = np.r_[process.wind_change_sd**2, np.zeros(self.cells.size)]
        walks = np.r_[np.zeros(modes), np.tile(process.change_sd**2, len(centres))]
        covariance = step @ (self.covariance + np.diag(hours * gusts)) @ step.T
        cells = process.moved(self.cells, self.wind, hours)
        return GaussianState(self.wind, cells, self.slots, covariance + np.diag(hours * walks))

    def given_cells(self, cells: np.ndarray, covariance: np.ndarray) -> "GaussianState":
        """The Gaussian state once a scan has given the cells this mean and covariance.

        A scan speaks of the wind only through the cells. So the wind's regression on them stands,
        and their remaining uncertainty is integrated out.
        """
        modes = self.wind.size
        cross = self.covariance[modes:, :modes]
        gain = cho_solve(cho_factor(self.cell_covariance), cross).T
        shared = gain @ covariance
        of_wind = self.covariance[:modes, :modes] - gain @ cross + shared @ gain.T
        joint = np.block([[of_wind, shared], [shared.T, covariance]])
        wind = self.wind + gain @ (cells - self.cells).ravel()
        return GaussianState(wind, cells, self.slots, (joint + joint.T) / 2)

    def draw(
        self, process: CellProcess, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of all slots, (draw, cell, property), and of the wind, (draw, mode)."""
        root = np.linalg.cholesky(self.covariance)
        modes = self.wind.size
        noise = rng.standard_normal((count, len(root))) @ root.T
        cells = np.tile(process.empty, (count, process.slots, 1))
        cells[:, self.slots] = self.cells + noise[:, modes:].reshape(count, *self.cells.shape)
        return cells, self.wind + noise[:, :modes]


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix."""
    return cho_solve(cho_factor(matrix), np.eye(len(matrix)))
