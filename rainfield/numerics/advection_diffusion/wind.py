"""The basis of a wind that varies in space: the longest Fourier modes of the periodic grid."""

from functools import cache

import numpy as np

from rainfield.numerics.advection_diffusion.stencil import Stencil


def wavenumbers(modes: int) -> list[tuple[int, int]]:
    """Cycles across the grid (east, north), of length up to `modes`, without mirror images."""
    span = range(-modes, modes + 1)
    found = [(x, y) for x in span for y in span if (x, y) > (0, 0) and x * x + y * y <= modes**2]
    return sorted(found, key=lambda k: (k[0] ** 2 + k[1] ** 2, -k[0], -k[1]))


def function_names(modes: int) -> list[str]:
    """A label for each basis function, such as "sin(0,1)"."""
    return [f"{kind}({x},{y})" for x, y in wavenumbers(modes) for kind in ("cos", "sin")]


@cache
def wind_basis(stencil: Stencil, shape: tuple[int, int], modes: int) -> np.ndarray:
    """The functions (function, row, column), with phase zero in the first cell.

    Their heights fall as one over the wavenumber, and their squares sum to one in every cell. So
    independent amplitudes of some sd make a wind of that sd everywhere.
    """
    k = np.reshape(wavenumbers(modes), (-1, 2))
    north = stencil.north * np.arange(shape[0])[:, None] / shape[0]
    east = stencil.east * np.arange(shape[1]) / shape[1]
    phase = 2 * np.pi * (k[:, 0, None, None] * east + k[:, 1, None, None] * north)
    height = 1 / np.hypot(*k.T)
    height /= np.linalg.norm(height)
    basis = height[:, None, None, None] * np.stack([np.cos(phase), np.sin(phase)], 1)
    basis.flags.writeable = False
    return basis.reshape(-1, *shape)
