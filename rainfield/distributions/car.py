"""Proper conditional autoregressions on a lattice, with normalised densities and exact draws."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from rainfield.distributions.field_parts import (
    ColouredRV,
    TimeAxis,
    broadcastable,
    filled,
    shape_of,
    tensors,
)
from rainfield.distributions.orientation import (
    ASCENDING,
    Spacing,
    declared_spacing,
    model_storm,
    signs,
)
from rainfield.errors import RainfieldError
from rainfield.numerics.car_shift import lattice, shifts
from rainfield.numerics.innovations import Innovations, LatticeInnovations, ShiftedInnovations
from rainfield.numerics.normal import LOG_ROOT_TWO_PI

type Sources = tuple[TensorVariable, TensorVariable]
"""Along one axis, the cells that rain comes from and their shares, each (source, step, y, x)."""


class _LatticeCARRV(ColouredRV):
    name = "lattice_car"
    signature = "(y,x),(),()->(y,x)"
    _print_name = ("LatticeCAR", r"\operatorname{LatticeCAR}")

    @staticmethod
    def colour(
        white: np.ndarray, mu: np.ndarray, precision: float, dependence: float
    ) -> np.ndarray:
        return mu + lattice.power_times(white, dependence, -0.5) / np.sqrt(precision)

    def innovations(self, shape: tuple[int, ...], *parameters: np.ndarray) -> Innovations:
        return LatticeInnovations(shape, *parameters)


class LatticeCAR(pm.distributions.Continuous):
    """A conditional autoregressive (CAR) field (y, x), or an independent one for each scan.

    Its precision matrix is `precision × (D − dependence × W)`, where W joins each grid cell to its
    four neighbours and D counts them.

    Parameters
    ----------
    mu : float or array
        The mean. It is broadcast to the `dims` or `shape`, (y, x) or (time, y, x), if one is given.
    precision : float
        The conditional precision for each neighbour.
    dependence : float
        From 0 up to, but not including, 1.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> from rainfield.distributions import LatticeCAR
    >>> pm.draw(LatticeCAR.dist(0.0, 1.0, 0.9, shape=(5, 6))).shape
    (5, 6)
    """

    rv_op = _LatticeCARRV()

    @classmethod
    def dist(cls, mu: Any, precision: Any, dependence: Any, **kwargs: Any) -> TensorVariable:
        mu = filled("mu", mu, kwargs.get("shape"), 2)
        return super().dist(tensors(mu, precision, dependence), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, *_: Any) -> TensorVariable:
        return pt.zeros_like(rv) + mu

    def logp(value: Any, mu: Any, precision: Any, dependence: Any) -> TensorVariable:
        return _car_logp(value - mu, precision, dependence)


class _ShiftedCARRV(ColouredRV):
    name = "shifted_car"
    signature = "(t,y,x),(),(s,c,y,x),(p),(p),()->(t,y,x)"
    _print_name = ("ShiftedCAR", r"\operatorname{ShiftedCAR}")

    @staticmethod
    def colour(
        white: np.ndarray, forcing: np.ndarray, persistence: float, shift: np.ndarray, *others: Any
    ) -> np.ndarray:
        *car, smooth = others
        inputs = forcing + shifts.innovations_from(white, *car)
        return shifts.evolve(inputs, persistence, _typed(shift, smooth))

    def innovations(self, shape: tuple[int, ...], *parameters: np.ndarray) -> Innovations:
        persistence, shift, precision, dependence, smooth = parameters
        shift = _typed(shift, smooth)
        return ShiftedInnovations(shape, float(persistence), shift, precision, dependence)

    @property
    def time_axes(self) -> dict[int, TimeAxis]:
        """The forcing and the shift may change."""
        return {0: TimeAxis(-3), 2: TimeAxis(-4)}

    def later(
        self,
        field: np.ndarray,
        past: Sequence[np.ndarray],
        ahead: Sequence[np.ndarray],
        scans: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The last scan takes the place of a first one."""
        forcing, persistence, shift, *car, smooth = ahead
        white = rng.standard_normal((1 + scans, *field.shape[1:]))
        inputs = np.concatenate([field[-1:], forcing + shifts.innovations_from(white, *car)[1:]])
        return shifts.evolve(inputs, float(persistence), _typed(shift, smooth))[1:]


def _typed(shift: np.ndarray, smooth: Any) -> np.ndarray:
    """A shift as the kernels take it: its type says how it interpolates."""
    shift = np.array(shift, float)
    return shift.view(shifts.Smooth) if smooth else shift


class ShiftedCAR(pm.distributions.Continuous):
    """Fields (time, y, x), each the last one shifted and damped, plus a `LatticeCAR` innovation.

    Y(1) = forcing(1) + e(1), and Y(t) at grid cell i is persistence × Y(t − 1) at i − shift, plus
    forcing(t) + e(t). A source beyond the grid takes the value at the edge.

    Parameters
    ----------
    forcing : float or array
        (time, y, x), or what broadcasts to the `dims` or `shape`.
    persistence : float
        The autocorrelation along the shift.
    shift : array
        In grid cells per scan, east then north. Its shape is (2,), (2, time − 1), (2, y, x) or, in
        full, (1 or time − 1, 2, y, x). Outside a `StormModel`, a full one without `spacing` is
        along the columns and then the rows.
    precision, dependence : float or pair of float
        Those of e(1), and of the later e(t). One number serves both.
    smooth : bool
        Whether to average 4 × 4 grid cells with cubic B-spline weights, or else to interpolate
        bilinearly.
    spacing : (float, float), optional
        The signs of the steps in y and x from one row and column to the next. By default they come
        from `shape=storm.shape`, the model's coordinates, or the storm of a `StormModel`.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import pymc as pm
    >>> from rainfield.distributions import ShiftedCAR
    >>> pm.draw(ShiftedCAR.dist(0.0, 0.8, [1.0, 0.5], 4.0, 0.9, shape=(3, 5, 6))).shape
    (3, 5, 6)
    """

    rv_op = _ShiftedCARRV()

    def __new__(cls, *args: Any, **kwargs: Any) -> TensorVariable:
        shift = args[3] if len(args) > 3 else kwargs.get("shift", ())
        if kwargs.get("spacing") is None and _by_compass(shift):
            kwargs["spacing"] = declared_spacing(args, kwargs)
        return super().__new__(cls, *args, **kwargs)

    @classmethod
    def dist(
        cls,
        forcing: Any,
        persistence: Any,
        shift: Any,
        precision: Any,
        dependence: Any,
        smooth: bool = False,
        spacing: Spacing | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        shape = kwargs.get("shape")
        forcing = filled("forcing", forcing, shape, 3)
        if spacing is None and not _by_compass(shift):
            spacing = ASCENDING
        shift = _full_shift(pt.as_tensor(shift), forcing, signs(spacing, shape))
        car = [pt.stack([v, v]) if v.ndim == 0 else v for v in tensors(precision, dependence)]
        parameters = tensors(forcing, persistence, shift, *car)
        return super().dist([*parameters, pt.constant(int(smooth))], **kwargs)

    def support_point(rv: Any, size: Any, forcing: Any, *_: Any) -> TensorVariable:
        return pt.zeros_like(rv) + forcing[..., :1, :, :]

    def logp(value: Any, *parameters: Any) -> TensorVariable:
        signature = "(t,y,x),(t,y,x),(),(s,c,y,x),(p),(p)->()"
        *others, smooth = parameters
        sources = _spline_sources if pt.get_underlying_scalar_constant_value(smooth) else _sources
        return pt.vectorize(partial(_shifted_logp, sources), signature)(value, *others)


def _by_compass(shift: Any) -> bool:
    """Whether a shift without `spacing` is east and north, and not along columns and rows."""
    return pt.as_tensor(shift).ndim < 4 or model_storm() is not None


def _full_shift(shift: Any, forcing: Any, directions: tuple[int, int]) -> TensorVariable:
    """A shift (step, 2, y, x) along the columns and rows."""
    if shift.ndim < 4 or 1 in shift.type.shape[-2:]:
        scans, rows, columns = shape_of(forcing)[-3:]
        given = shape_of(shift)
        if shift.ndim < 4 and given not in ((2,), (2, scans - 1), (2, rows, columns)):
            raise RainfieldError(
                f"shift must have the shape (2,), {(2, scans - 1)}, {(2, rows, columns)} or "
                f"{(scans - 1, 2, rows, columns)}, not {given}."
            )
        if shift.ndim < 3:
            shift = shift.T[..., None, None]
        shift = pt.atleast_Nd(shift, n=4)
        full = (*shape_of(shift)[:-2], rows, columns)
        shift = pt.broadcast_to(broadcastable("shift", shift, full), full)
    return shift if directions == (1, 1) else shift * np.reshape(directions, (2, 1, 1))


def _car_logp(residual: Any, precision: Any, dependence: Any) -> TensorVariable:
    """The log density of each map e of (..., y, x): (log det τQ − τ e'Qe − n log 2π) / 2."""
    rows = residual.shape[-2]
    columns = residual.shape[-1]
    rho = pt.shape_padright(dependence, 2)
    maps = (-2, -1)
    # With Q = D − ρW, each pair of neighbours a and b adds a² + b² − 2ρab to e'Qe.
    along_y = residual[..., 1:, :], residual[..., :-1, :]
    along_x = residual[..., 1:], residual[..., :-1]
    energy = sum((a**2 + b**2 - 2 * rho * a * b).sum(maps) for a, b in (along_y, along_x))
    # Q is a Kronecker sum, so its eigenvalues are all sums of one column's and one row's.
    spectrum = _path_spectrum(rows, rho)[..., :, None] + _path_spectrum(columns, rho)[..., None, :]
    logp = rows * columns * (pt.log(precision) / 2 - LOG_ROOT_TWO_PI)
    logp += (pt.log(spectrum).sum(maps) - precision * energy) / 2
    return check_parameters(
        logp,
        precision > 0,
        dependence >= 0,
        dependence < 1,
        msg="precision > 0, 0 <= dependence < 1",
    )


def _path_spectrum(size: Any, rho: Any) -> TensorVariable:
    """The eigenvalues of D − ρW for one line of cells: see `numerics.car_shift.lattice`."""
    adjacency = pt.eye(size, k=1) + pt.eye(size, k=-1)
    matrix = pt.diag(adjacency.sum(0)) - rho * adjacency
    # As Rayleigh quotients they have the right gradient even where two of them coincide.
    vectors = pt.linalg.eigh(disconnected_grad(matrix))[1]
    return (vectors * (matrix @ vectors)).sum(-2)


def _shifted_logp(
    sources: Callable[[Any, Any], Sources],
    value: Any,
    forcing: Any,
    persistence: Any,
    shift: Any,
    precision: Any,
    dependence: Any,
) -> TensorVariable:
    """The log density of (time, y, x): that of its innovations, since the Jacobian is one."""
    scans, rows, columns = value.shape
    scan = pt.arange(scans - 1)[:, None, None]
    row, down = sources(pt.arange(rows)[:, None] - shift[:, 1], rows)
    column, across = sources(pt.arange(columns) - shift[:, 0], columns)
    # Each cell's sources in the scan before, as (source row, source column, step, y, x).
    cells = (scan * rows + row[:, None]) * columns + column
    taken = value.ravel()[cells.ravel()].reshape(cells.shape)
    carried = (down[:, None] * across * taken).sum((0, 1))

    later = value[1:] - forcing[1:] - persistence * carried
    first = _car_logp(value[0] - forcing[0], precision[0], dependence[0])
    return first + _car_logp(later, precision[1], dependence[1]).sum()


def _sources(place: Any, size: Any) -> Sources:
    """The two cells on either side of each place, with their shares."""
    place = pt.clip(place, 0, size - 1)
    low = pt.floor(place).astype("int64").clip(0, size - 1)
    cells = pt.stack([low, pt.minimum(low + 1, size - 1)])
    return cells, pt.stack([1 - (place - low), place - low])


def _spline_sources(place: Any, size: Any) -> Sources:
    """The four cells round each place, with the cubic B-spline of their distances from it."""
    place = pt.clip(place, -1, size)
    low = pt.floor(place).astype("int64")
    ahead = place - low
    behind = 1 - (place - low)
    inner = (2 / 3 - gap**2 * (1 - gap / 2) for gap in (ahead, behind))
    cells = pt.stack([low - 1, low, low + 1, low + 2]).clip(0, size - 1)
    return cells, pt.stack([behind**3 / 6, *inner, ahead**3 / 6])
