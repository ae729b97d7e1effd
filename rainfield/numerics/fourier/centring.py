"""Data of every cell as a view of the zero-mean field: y = (data − offset) / gain − mean."""

from typing import Any

import numpy as np

from rainfield.numerics.fourier.basis import FourierBasis


class Centred:
    """The coefficients of y as the gain, the offset and the mean move.

    The gain is a scalar. The others are scalars too, or arrays (time, row, column) as the data are.
    Scalars act on wavenumber zero alone, and so need no new FFT.
    """

    def __init__(self, fourier: FourierBasis, data: np.ndarray, gain_moves: bool) -> None:
        self.fourier = fourier
        self.data = data
        self.gain_moves = gain_moves
        """If not, its gradient is left at zero."""
        self._transformed_at = np.nan
        """The gain, if `_y` is still that of scalars."""

    def at(self, gain: float, offset: Any, mean: Any, precision: type = np.float64) -> np.ndarray:
        """The coefficients, until the next call. `precision` is the least that will do."""
        fourier = self.fourier
        self._line = (gain, offset, mean)
        if np.ndim(offset) or np.ndim(mean):
            self._transformed_at = np.nan
            self._y = fourier.transform((self.data - offset) / gain - mean, precision)
            return self._y
        if gain != self._transformed_at:
            self._transformed_at = gain
            self._y = fourier.transform(self.data if gain == 1 else self.data / gain)
            self._levels = self._y[0, :, 0, 0].copy()
        self._y[0, :, 0, 0] = self._levels - (offset / gain + mean) * np.sqrt(fourier.size)
        return self._y

    def pull_back(self, d_y: np.ndarray, precision: type = np.float64) -> tuple[float, Any, Any]:
        """A gradient for the latest coefficients, as one for the gain, the offset and the mean."""
        gain, offset, mean = self._line
        total = float(np.sqrt(self.fourier.size) * d_y[0, :, 0, 0].sum())
        by_cell = self.fourier.field(d_y, precision) if np.ndim(offset) or np.ndim(mean) else None
        d_offset: Any = by_cell if np.ndim(offset) else total
        d_mean: Any = by_cell if np.ndim(mean) else total
        d_gain = float(np.vdot(d_y, self._y) + np.sum(d_mean * mean)) if self.gain_moves else 0.0
        return -d_gain / gain, np.divide(d_offset, -gain), -d_mean
