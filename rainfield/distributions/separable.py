"""The separable space-time Gaussian process of Sahu, Jona Lasinio, Orasi and Mardia (2005).

An exponential correlation in time makes the maps an AR(1) series, so only the correlation in space
needs dense algebra. On a grid that falls into four blocks, each with a quarter of the cells.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from scipy.spatial.distance import cdist

from rainfield.data.resolution import hours
from rainfield.data.storm import Storm
from rainfield.distributions.field_parts import (
    ColouredRV,
    TimeAxis,
    filled,
    numbers,
    shape_of,
    tensors,
)
from rainfield.distributions.orientation import Spacing, model_storm
from rainfield.errors import RainfieldError
from rainfield.numerics import kriging
from rainfield.numerics.innovations import Innovations, SeparableInnovations, spatial_modes
from rainfield.numerics.normal import LOG_ROOT_TWO_PI
from rainfield.numerics.symmetry import Block, WholeBlock, mirror_blocks

MOST_CELLS = 10_000
"""Of a grid. The dense blocks and their gradients then take about 2 GB."""
_METRES_PER_KM = 1000


class SeparableRV(ColouredRV):
    """Its parameters are the mean, the decay per scan, the variance and the spatial correlation."""

    _print_name = ("SeparableProcess", r"\operatorname{SeparableProcess}")

    @staticmethod
    def blocks(shape: tuple[int, ...]) -> Sequence[Block]:
        """The independent parts of a map of this shape."""
        raise NotImplementedError

    @property
    def time_axes(self) -> dict[int, TimeAxis]:
        """Only the mean may change."""
        return {0: TimeAxis(-self.ndim_supp)}

    def colour(
        self, white: np.ndarray, mean: np.ndarray, decay: Any, variance: Any, correlation: Any
    ) -> np.ndarray:
        """The process, from standard normal draws of its shape."""
        maps = np.sqrt(variance) * self._maps(white, correlation)
        return mean + kriging.stationary(maps, np.arange(len(maps)), float(decay))

    def later(
        self,
        field: np.ndarray,
        past: Sequence[np.ndarray],
        ahead: Sequence[np.ndarray],
        scans: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The series goes on from its last map alone."""
        mean, decay, variance, correlation = past
        white = rng.standard_normal((scans, *field.shape[1:]))
        fresh = np.sqrt(variance) * self._maps(white, correlation)
        maps = np.concatenate([(field - mean)[-1:], fresh])
        return ahead[0] + kriging.stationary(maps, np.arange(scans + 1), float(decay))[1:]

    def _maps(self, white: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """Independent maps with this correlation."""
        maps = np.zeros(white.shape)
        for block in self.blocks(white.shape[1:]):
            maps += block.spread(block.part(white) @ _root(block.matrix(correlation)).T)
        return maps


class _AtSitesRV(SeparableRV):
    name = "separable_at_sites"
    signature = "(t,s),(),(),(s,s)->(t,s)"
    gridded = False

    @staticmethod
    def blocks(shape: tuple[int, ...]) -> Sequence[Block]:
        return [WholeBlock()]


class _OnGridRV(SeparableRV):
    """The correlation is that of each cell with the first."""

    name = "separable_on_grid"
    signature = "(t,y,x),(),(),(y,x)->(t,y,x)"

    @staticmethod
    def blocks(shape: tuple[int, ...]) -> Sequence[Block]:
        return mirror_blocks(*shape)

    def innovations(self, shape: tuple[int, ...], *parameters: np.ndarray) -> Innovations:
        decay, variance, correlation = parameters
        modes = spatial_modes(correlation)
        return SeparableInnovations(shape[0], float(decay), float(variance), modes)


def _separable(*parameters: Any, gridded: bool, size: Any = None, rng: Any = None) -> Any:
    op = _OnGridRV() if gridded else _AtSitesRV()
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    return op(*parameters, size=size, rng=rng, return_next_rng=True)[1]


class SeparableProcess(Continuous):
    """The Gaussian process of Sahu et al. (2005), at stations (time, station) or on a grid.

    The covariance of two values d km and u hours apart is `variance × exp(-spatial_decay × d) ×
    exp(-temporal_decay × u)`. In a `StormModel`, `dims` is all that it needs to know of the storm.

    Parameters
    ----------
    mean : float or array
        It is broadcast to the field.
    variance : float
        σ_v², of each value.
    spatial_decay, temporal_decay : float
        φ_s per km, and φ_t per hour.
    distance : array, optional
        Between the stations in km, (station, station). By default those of the storm's gauges.
    spacing : (float, float), optional
        A grid's steps in y and x, in metres. By default the storm's.
    interval : float, optional
        Hours between two scans. By default the storm's.
    shape : tuple of int, optional
        Scans and stations, or scans, rows and columns, unless `dims` gives them.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> from rainfield.distributions import SeparableProcess
    >>> grid = {"spacing": (2000, 2000), "interval": 1 / 12, "shape": (3, 5, 6)}
    >>> pm.draw(SeparableProcess.dist(0.0, 0.5, 0.05, 6.0, **grid)).shape
    (3, 5, 6)
    """

    rv_type: ClassVar[type] = SeparableRV
    rv_op = staticmethod(_separable)

    @classmethod
    def dist(
        cls,
        mean: Any,
        variance: Any,
        spatial_decay: Any,
        temporal_decay: Any,
        *,
        distance: Any = None,
        spacing: Spacing | None = None,
        interval: Any = None,
        shape: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        sizes = () if shape is None else numbers(tuple(shape))
        if len(sizes) not in (2, 3):
            raise RainfieldError(
                "SeparableProcess needs `dims` or a `shape`: (time, station) or (time, y, x)."
            )
        gridded = len(sizes) == 3
        if (distance if gridded else spacing) is not None:
            raise RainfieldError("Give distance only for stations, and spacing only for a grid.")
        if gridded:
            spacing = getattr(shape, "spacing", None) if spacing is None else spacing
            distance = _from_first_cell(sizes[1:], spacing)
        else:
            distance = _between_stations(sizes[1], distance)
        if interval is None:
            interval = hours(_storm_for("interval, the hours between two scans"))

        mean, *scalars = tensors(mean, variance, spatial_decay, temporal_decay, interval)
        if any(scalar.ndim for scalar in scalars):
            raise RainfieldError("The variance, decay rates and interval must be single numbers.")
        variance, spatial_decay, temporal_decay, interval = scalars
        mean = filled("mean", mean, sizes, len(sizes))
        correlation = pt.exp(-spatial_decay * distance)
        parameters = [mean, temporal_decay * interval, variance, correlation]
        return super().dist(parameters, gridded=gridded, **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, *_: Any) -> TensorVariable:
        return pt.zeros_like(rv) + mean

    def logp(value: Any, mean: Any, decay: Any, variance: Any, correlation: Any) -> TensorVariable:
        # A single number has batch axes only, so the mean's others are the field's.
        gridded = mean.ndim - variance.ndim == 3
        blocks = mirror_blocks(*shape_of(correlation)[-2:]) if gridded else [WholeBlock()]
        signature = "(t,y,x),(),(),(y,x)->()" if gridded else "(t,s),(),(),(s,s)->()"
        density = pt.vectorize(partial(_log_density, blocks), signature)
        logp = density(value - mean, decay, variance, correlation)
        return check_parameters(logp, variance > 0, decay > 0, msg="variance > 0, decay rates > 0")


def _log_density(
    blocks: Sequence[Block], centred: Any, decay: Any, variance: Any, correlation: Any
) -> TensorVariable:
    """That of the series' innovations, which are independent maps, times the Jacobian."""
    scans = centred.shape[0]
    fresh = -pt.expm1(-2 * decay)  # the share of the variance that each scan renews
    later = (centred[1:] - pt.exp(-decay) * centred[:-1]) / pt.sqrt(fresh)
    maps = pt.concatenate([centred[:1], later])

    logp = -centred.size * (LOG_ROOT_TWO_PI + pt.log(variance) / 2)
    logp -= later.size * pt.log(fresh) / 2
    for block in blocks:
        root = pt.linalg.cholesky(block.matrix(correlation))
        white = pt.linalg.solve_triangular(root, block.part(maps).T, lower=True)
        logp -= (white**2).sum() / (2 * variance) + scans * pt.log(pt.diagonal(root)).sum()
    return logp


def _root(matrix: np.ndarray) -> np.ndarray:
    """A square root of a correlation matrix, even if a very slow decay makes that singular."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        spectrum, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(spectrum.clip(0))


def _from_first_cell(shape: tuple[int, ...], spacing: Spacing | None) -> np.ndarray:
    """Each grid cell's distance in km."""
    rows, columns = shape
    if rows * columns > MOST_CELLS:
        raise RainfieldError(
            f"SeparableProcess takes dense algebra, so its grid may have {MOST_CELLS:,} cells, "
            f"and not {rows} x {columns}. Crop or coarsen the storm, or use AdvectedLayers."
        )
    if spacing is None:
        spacing = _storm_for("spacing, the grid's steps in metres").spacing
    down, across = spacing
    return np.hypot(down * np.arange(rows)[:, None], across * np.arange(columns)) / _METRES_PER_KM


def _between_stations(count: int, distance: Any) -> TensorVariable:
    """The given distances in km, or else those between the storm's gauges."""
    if distance is None:
        gauge = _storm_for("distance, the km between the stations").gauge
        places = np.c_[gauge["station_x"].values, gauge["station_y"].values] / _METRES_PER_KM
        distance = cdist(places, places)
        for pair in np.argwhere(np.triu(distance == 0, 1)):
            first, second = gauge["station"].values[pair]
            raise RainfieldError(
                f"The gauges {first} and {second} are at one place, where the process has one "
                "value. Give the distance between distinct sites, and index the process by each "
                "gauge's site; or declare it on the grid."
            )
    distance = pt.as_tensor(distance)
    if (found := shape_of(distance)) != (count, count):
        raise RainfieldError(f"distance must have the shape {(count, count)}, not {found}.")
    return distance


def _storm_for(argument: str) -> Storm:
    if (storm := model_storm()) is None:
        raise RainfieldError(f"Outside a StormModel, SeparableProcess must be given {argument}.")
    return storm
