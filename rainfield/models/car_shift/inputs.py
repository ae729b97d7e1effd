"""From a storm to what the CAR-plus-shift model takes as known: the paper's stage 0."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rainfield import checks
from rainfield.data.resolution import hours
from rainfield.data.storm import Storm, require_radar
from rainfield.errors import RainfieldError
from rainfield.io.units import MARSHALL_PALMER
from rainfield.numerics.car_shift.design import CarDesign
from rainfield.numerics.car_shift.splines import spline_basis, tensor_basis, thin_plate
from rainfield.numerics.car_shift.updates import ShiftBasis
from rainfield.numerics.gaps import filled

_SCALARS = ("elevation", "temperature", "humidity")
_WINDS = ("wind_u", "wind_v")
_KM_PER_HOUR = {"m/s": 3.6, "ms-1": 3.6, "km/h": 1.0, "kmh-1": 1.0, "knots": 1.852, "kt": 1.852}
_NEAREST_CELLS = 9
_WET_CELLS = 3
"""`screen_gauges` doubts a gauge's zero if so many of the `_NEAREST_CELLS` are wet."""
_ROUNDING = 1e-9
"""A covariate that varies by less than this share of its size is constant, and is left out."""


class CarSettings(NamedTuple):
    """The settings of `car_shift` that decide what it takes as known, as the user gave them."""

    shift: str
    bias: str | None
    basis_functions: int
    interpolate: bool
    smooth: bool
    screen_gauges: bool
    covariates: Sequence[str] | bool | None
    zr: tuple[float, float] | None
    motion: tuple[float, float] | None


def design_for(storm: Storm, settings: CarSettings) -> CarDesign:
    """The readings on the model's scales, the covariates and the splines."""
    require_radar(storm)
    a, b = _law(storm, settings.zr)
    gauge = storm.gauge.values.astype(float)
    if checks.flag("screen_gauges", settings.screen_gauges):
        gauge[doubtful_zeros(storm)] = np.nan

    side = math.isqrt(checks.whole("basis_functions", settings.basis_functions, 4))
    if side**2 != settings.basis_functions:
        raise RainfieldError(
            f"basis_functions must be a square, such as 9 or 25, not {settings.basis_functions}."
        )
    bias = settings.bias
    if bias is None:
        bias = "spatial" if (gauge > 0).any() else "constant"
    bias_basis = tensor_basis(spline_basis(storm.y, side), spline_basis(storm.x, side))
    if checks.choice("bias", bias, "spatial", "constant") == "constant":
        bias_basis = bias_basis[:0]

    shift = checks.choice("shift", settings.shift, "spatial", "constant")
    motion_side = side if shift == "spatial" and settings.motion is None else 1
    chosen = _chosen(storm, settings.covariates)
    names, initial, change = _standardised(storm, chosen)
    interval = hours(storm) if storm.shape[0] > 1 else 1.0
    motion = ShiftBasis(
        down=spline_basis(storm.y, motion_side),
        across=np.ascontiguousarray(spline_basis(storm.x, motion_side).T),
        wind=_wind(storm, chosen),
        cells=1000 * interval / np.array(storm.spacing[::-1]),
        rounded=not checks.flag("interpolate", settings.interpolate),
    )
    return CarDesign(
        reflectivity=a * storm.radar.values.astype(float) ** b,
        gauge=gauge,
        gauge_cells=storm.gauge_cells,
        law=(a, b),
        initial_covariates=initial,
        change_covariates=change,
        covariate_names=names,
        bias_basis=bias_basis,
        motion=motion,
        smooth=checks.flag("smooth", settings.smooth) and not motion.rounded,
    )


def design_of(storm: Storm, stored: Mapping[str, Any]) -> CarDesign:
    """The design for the settings that a fit or a model stores, by name."""
    # The first release had no smooth shift, so its fits lack that setting.
    known = {"smooth": False, **stored}
    return design_for(storm, CarSettings(*(known[name] for name in CarSettings._fields)))


def _standardised(
    storm: Storm, chosen: list[str]
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """The covariates that vary: their names, X(1), and X(t) of the later scans.

    As in the paper, later scans see the elevation, and the change in the weather.
    """
    maps = {name: gridded(storm, name) for name in chosen if name in _SCALARS}
    maps = {name: m for name, m in maps.items() if np.ptp(m) > _ROUNDING * abs(m).max()}
    scans, rows, columns = storm.shape
    initial = np.empty((len(maps), rows, columns))
    change = np.empty((len(maps), scans - 1, rows, columns))
    for i, (name, values) in enumerate(maps.items()):
        initial[i] = (values[0] - values[0].mean()) / values.std()
        change[i] = initial[i] if name == "elevation" else np.diff(values, axis=0) / values.std()
    return tuple(maps), initial, change


def doubtful_zeros(storm: Storm) -> np.ndarray:
    """Which gauge readings are zero though 3 or more of the 9 nearest radar cells are wet."""
    gauge = storm.gauge
    wet = (storm.radar.values > 0).reshape(storm.shape[0], -1)
    x, y = (axis.ravel() for axis in np.meshgrid(storm.x, storm.y))
    doubtful = gauge.values == 0
    for i, place in enumerate(zip(gauge.station_x.values, gauge.station_y.values, strict=True)):
        # Ties go by position, so that the direction of an axis does not matter.
        nearest = np.lexsort((x, y, np.hypot(x - place[0], y - place[1])))[:_NEAREST_CELLS]
        doubtful[:, i] &= wet[:, nearest].sum(1) >= _WET_CELLS
    return doubtful


def gridded(storm: Storm, name: str) -> np.ndarray:
    """A covariate as (time, y, x), with no gaps.

    Stations are joined by a thin-plate spline, kept within their range. A gap in a map takes the
    nearest value, and a scan with no values takes the nearest scan that has some.
    """
    variable = storm.covariates[name]
    space = ("station",) if "station" in variable.dims else ("y", "x")
    if set(variable.dims) - {"time"} not in (set(space), set()) or variable.dtype.kind not in "iuf":
        raise RainfieldError(
            f"The covariate {name!r} must hold numbers along (y, x) or station, with or without "
            f"time, but has {variable.dtype} along {variable.dims}. Reshape it, or leave it out "
            "of the setting covariates."
        )
    sizes = {"time": 1} | {dim: storm.dataset.sizes[dim] for dim in space}
    variable = variable.expand_dims({d: n for d, n in sizes.items() if d not in variable.dims})
    values = variable.transpose("time", *space).values.astype(float)
    given = np.flatnonzero(np.isfinite(values).reshape(len(values), -1).any(1))
    if not given.size:
        raise RainfieldError(
            f"The covariate {name!r} has no values. Leave it out of the setting covariates."
        )
    at_stations = space == ("station",)
    maps = np.stack([_from_stations(storm, v) if at_stations else filled(v) for v in values[given]])
    return maps[abs(np.arange(storm.shape[0])[:, None] - given).argmin(1)]


def _from_stations(storm: Storm, values: np.ndarray) -> np.ndarray:
    dataset: xr.Dataset = storm.dataset
    if "station_x" not in dataset.variables or "station_y" not in dataset.variables:
        raise RainfieldError("Covariates at stations need station_x and station_y, in metres.")
    stations = np.column_stack([dataset["station_x"], dataset["station_y"]]).astype(float)
    seen = np.isfinite(values)
    cells = np.stack(np.meshgrid(storm.x, storm.y), axis=-1).reshape(-1, 2)
    surface = thin_plate(stations[seen], values[seen], cells).reshape(storm.shape[1:])
    return surface.clip(values[seen].min(), values[seen].max())


def _chosen(storm: Storm, asked: Any) -> list[str]:
    """The names of the covariates to use."""
    if asked is None or asked is True:
        return [name for name in (*_SCALARS, *_WINDS) if name in storm.covariates]
    if isinstance(asked, str):
        asked = [name.strip() for name in asked.split(",")]
    if asked is not False and not isinstance(asked, list | tuple):
        raise RainfieldError(f"covariates must be a list of names, or false, not {asked!r}.")
    for name in asked or ():
        if checks.choice("covariate", name, *_SCALARS, *_WINDS) not in storm.covariates:
            raise RainfieldError(
                f"The storm has no {name!r}. Add it, or leave it out of covariates."
            )
    return [name for name in (*_SCALARS, *_WINDS) if name in (asked or ())]


def _wind(storm: Storm, names: list[str]) -> np.ndarray:
    """The wind in km/h at each scan but the first; one step of it, if it never changes."""
    present = [name for name in _WINDS if name in names]
    if len(present) == 1:
        raise RainfieldError(
            f"The wind needs both wind_u and wind_v, but there is only {present[0]}. Add the "
            "other, or leave it out of the setting covariates."
        )
    if not present or storm.shape[0] == 1:
        return np.zeros((1, 2, *storm.shape[1:]))
    wind = np.stack([gridded(storm, name)[1:] * _speed_unit(storm, name) for name in _WINDS], 1)
    return wind[:1].copy() if (wind == wind[0]).all() else wind


def _speed_unit(storm: Storm, name: str) -> float:
    units = str(storm.covariates[name].attrs.get("units", "m/s"))
    key = units.lower().translate(dict.fromkeys(map(ord, " ^*.")))
    if key not in _KM_PER_HOUR:
        raise RainfieldError(f"{name!r} has units {units!r}. Give it in m/s, km/h or knots.")
    return _KM_PER_HOUR[key]


def _law(storm: Storm, zr: Any) -> tuple[float, float]:
    if zr is None:
        attrs = storm.radar.attrs
        zr = attrs.get("zr_a", MARSHALL_PALMER[0]), attrs.get("zr_b", MARSHALL_PALMER[1])
    a, b = pair("zr", zr, "a and b in Z = a R^b, such as 200,1.6")
    return checks.positive("The a of zr", a), checks.number("The b of zr", b, 0.5, 5)


def pair(name: str, value: Any, meaning: str) -> tuple[float, float]:
    """A setting that is two finite numbers."""
    listed = isinstance(value, list | tuple | np.ndarray)
    if not listed or np.array(value, object).shape != (2,):
        raise RainfieldError(f"{name} must be two numbers, {meaning}; not {value!r}.")
    return checks.number(name, value[0]), checks.number(name, value[1])
