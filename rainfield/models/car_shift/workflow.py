"""How the CAR-plus-shift model is sampled, and what it predicts."""

from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import expit

from rainfield import checks
from rainfield.data.storm import Storm, utc
from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.draws import Draw, Fields, Labelled
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.priors import prior_draws
from rainfield.modelling.protocols.describing import motion_dataset
from rainfield.modelling.protocols.simulating import true_values
from rainfield.modelling.sampler_kinds import Mcmc
from rainfield.modelling.workflow import Workflow
from rainfield.models.car_shift import kernel_check
from rainfield.models.car_shift.holdout import CarShiftHoldout
from rainfield.models.car_shift.inputs import design_of
from rainfield.models.car_shift.meanings import MEANINGS
from rainfield.models.car_shift.model import car_shift
from rainfield.models.car_shift.prediction import (
    fields_from,
    gauge_readings,
    radar_readings,
    surface_rain,
)
from rainfield.models.car_shift.start import rough_values
from rainfield.numerics.car_shift import shifts
from rainfield.numerics.car_shift.design import ABSENT, CarDesign, State, dynamics_of, zero_logit
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.car_shift.gibbs import CarShiftGibbs, design_in

_GRID = ("time", "y", "x")
_MOST_ROUNDS = 4
"""Rounds to a draw under a rounded or bilinear shift, which mix more slowly than a smooth one."""
_CELLS_PER_DRAW = 80_000
"""That is four rounds at the paper's size, two scans of 100 × 100. Larger storms get fewer."""
# The default priors are too vague to give anything like rain, so simulations use these.
_LIFELIKE: dict[str, Any] = {
    "mean": "Normal(0, 0.2)",
    "persistence": "Uniform(0.85, 0.95)",
    "initial_precision": "Gamma(100, 100)",
    "initial_dependence": "Uniform(0.995, 0.999)",
    "innovation_precision": "Gamma(100, 25)",
    "innovation_dependence": "Uniform(0.98, 0.99)",
    "radar_noise": "Gamma(100, 250)",
    "radar_zero_intercept": "Normal(-2.8, 0.1)",
    "radar_zero_slope": "Normal(-1.7, 0.1)",
    "gauge_noise": "Gamma(100, 300)",
    "gauge_zero_intercept": "Normal(-1.5, 0.1)",
    "gauge_zero_slope": "Normal(-1, 0.1)",
    "wind_effect": "Normal(0.4, 0.1)",
    "effect_sd": 0.1,
    "bias_sd": 0.3,
    "motion_sd": 12.0,
    "motion_spread": 4.0,
}


class _CheckedGibbs(CarShiftGibbs):
    """For `fit`, which has checked the kernels already. Each chain need not do so again."""

    def _check(self, model: pm.Model) -> None:
        pass


def gibbs(model: pm.Model, *, rounds: int | None = None) -> list[Any]:
    """`CarShiftGibbs`, with `rounds` rounds to a draw.

    The default is one for a smooth shift. For the others it is four, and fewer on a large storm.
    """
    if rounds is None:
        design = design_in(model)
        most = 1 if design.smooth else _MOST_ROUNDS
        rounds = min(max(_CELLS_PER_DRAW // design.wet.size, 1), most)
    return [_CheckedGibbs(model=model, rounds=rounds)]


def nuts_and_metropolis(model: pm.Model, *, target_accept: float = 0.8) -> list[Any]:
    """NUTS, and Metropolis for a rounded shift, which has no gradient. For small grids."""
    names = ("motion_weights", "wind_effect") if design_in(model).motion.rounded else ()
    stepped = [v for v in model.free_RVs if v.name in names]
    smooth = [v for v in model.free_RVs if v.name not in names]
    steps = [pm.NUTS(smooth, model=model, target_accept=target_accept)]
    return steps + [pm.Metropolis([v], model=model) for v in stepped]


class CarShiftWorkflow(Workflow):
    """`car_shift` with its samplers and predictions."""

    name = "car-shift"
    build = staticmethod(car_shift)
    meanings = MEANINGS
    samplers: Mapping[str, Mcmc] = {
        "gibbs": Mcmc(gibbs, draws=2400, tune=300, most_draws=7200),
        "nuts": Mcmc(nuts_and_metropolis),
    }
    unstored = ("log_rain",)
    former_defaults = MappingProxyType({"interpolate": False, "smooth": False})
    holdout = CarShiftHoldout()
    fixable_arrays = ("motion_weights", "bias_weights", "initial_effects", "change_effects")
    joint_hindcast = True
    simulation_size = (3, 32, 32, 20)

    def check_kernels(self, model: pm.Model) -> None:
        kernel_check.check_kernels(model)

    def start(self, model: pm.Model, rng: np.random.Generator) -> Values:
        fixed = constants(model)
        spread = declaration(model).settings["motion_spread"]
        values = rough_values(design_in(model), fixed, spread, rng)
        return {
            v.name: np.asarray(values[v.name])
            for v in model.free_RVs
            if v.name in values and (v.ndim or _possible(v, values[v.name]))
        }

    def generated_quantities(self, model: pm.Model) -> Callable[[Values], Draw]:
        design = design_in(model)
        storm = declaration(model).storm
        screened = np.isfinite(storm.gauge.values) & np.isnan(design.gauge)

        def observe(given: Values) -> Draw:
            values = ABSENT | given
            field = given["log_rain"]
            radar = radar_readings(design, values, field)
            gauge = None
            east, north = _speeds(design, values).mean(0)
            bias = np.broadcast_to(design.bias(values), east.shape).copy()
            maps: Labelled = {
                "log_rain": (_GRID, field),
                "intensity": (_GRID, np.exp(field)),
                "radar_zero_chance": (_GRID, expit(radar.logit_zero)),
                "bias_surface": (("y", "x"), bias),
                "eastward": (("y", "x"), east),
                "northward": (("y", "x"), north),
            }
            if "gauge_noise" in given:
                gauge = gauge_readings(values, field[:, *design.gauge_cells], screened)
                maps["gauge_zero_chance"] = (_GRID, expit(zero_logit(values, "gauge", field)))
            return Draw(
                radar,
                gauge,
                surface_rain(values, field),
                maps,
                lambda rng: {"log_rain": (_GRID, field.astype(np.float32))},
            )

        return observe

    def hindcast(self, fit: Fitted, rng: np.random.Generator) -> Iterator[Fields]:
        design = design_of(fit.storm, fit.settings)
        draws = _draws(fit.kept)
        for scan in range(fit.storm.shape[0]):
            yield _stacked([_fields(design, v, v["log_rain"][scan], rng) for v in draws])

    def predict_gauges(
        self, fit: Fitted, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        # A fit without gauges knows nothing of their errors, and gives the rain itself.
        cells = fit.storm.cells(x, y)
        learnt = "gauge_noise" in fit.kept
        readings = []
        for values in _draws(fit.kept):
            field = values["log_rain"][:, *cells].astype(float)
            if learnt:
                readings.append(gauge_readings(values, field).draw(rng))
            else:
                readings.append(surface_rain(values, field))
        return np.stack(readings)

    def forecast(
        self,
        fit: Fitted,
        steps: int,
        members: int,
        rng: np.random.Generator,
        radar: np.ndarray | None,
    ) -> Fields:
        if fit.storm.shape[0] < 2:
            raise RainfieldError("One scan shows no motion. Fit two scans or more to forecast.")
        design = design_of(fit.storm, fit.settings)
        forecasts = []
        # The weather stays as it last was, so of the covariates only elevation goes on acting.
        lasting = np.array([name == "elevation" for name in design.covariate_names], bool)
        for values in _draws(fit.members(members, rng)):
            effects = {"change_effects": values["change_effects"] * lasting}
            forcing = design.forcing(values | effects)[-1]
            shift = design.shift(values)[-1:]
            white = rng.standard_normal((steps + 1, *fit.storm.shape[1:]))
            future = fields_from(white, values, forcing, shift, first=values["log_rain"][-1])[1:]
            forecasts.append(_fields(design, values, future, rng))
        return _stacked(forecasts)

    def simulate(
        self,
        template: Storm,
        rng: np.random.Generator,
        *,
        motion_weights: Any = None,
        bias_weights: Any = None,
        **settings: Any,
    ) -> tuple[Storm, Labelled]:
        """`motion_weights` (2, function), in km/h, and `bias_weights` set those surfaces."""
        wet = template.with_readings(
            radar=np.ones(template.shape), gauge=np.ones(template.gauge.shape)
        )
        model = self.build(wet, **(_LIFELIKE | settings))
        design = design_in(model)
        parameters = [v for v in model.free_RVs if v.name != "log_rain"]
        given = constants(model) | prior_draws(parameters, rng, required=True)
        for name, weights in (("motion_weights", motion_weights), ("bias_weights", bias_weights)):
            if weights is not None:
                given[name] = _like(name, weights, (ABSENT | given)[name].shape)
        values = ABSENT | given
        white = rng.standard_normal(template.shape)
        field = fields_from(white, values, design.forcing(values), design.shift(values))

        draw = self.generated_quantities(model)(given | {"log_rain": field})
        readings = {
            name: law.draw(rng) for name in ("radar", "gauge") if (law := getattr(draw, name))
        }
        truth = true_values(model, given)
        truth |= draw.average | {"rain_rate": (_GRID, surface_rain(values, field))}
        return template.with_readings(**readings), truth

    def memory(self, storm: Storm, sampler: str, settings: Mapping[str, Any]) -> float:
        functions = checks.whole("basis_functions", settings["basis_functions"], 4)
        per_cell = 3000 if sampler == "nuts" else 800
        return per_cell * storm.radar.size + 50 * functions * storm.radar[0].size

    def cautions(self, fit: Fitted) -> list[str]:
        notes = []
        if not (fit.storm.gauge.values > 0).any():
            notes.append("No gauge read rain, so nothing checks the radar's Z-R relation.")
        if fit.kept["radar_zero_slope"].mean() > 0 and (fit.storm.radar.values == 0).any():
            notes.append(
                "The radar reads zero more often in heavier rain, so the maps' dry areas mean "
                "little. Check that missing cells are NaN, not 0."
            )
        return notes

    def motion(self, fit: Fitted) -> xr.Dataset | None:
        storm = fit.storm
        if storm.shape[0] < 2:
            return None
        design = design_of(storm, fit.settings)
        speeds = np.stack([_speeds(design, v).astype(np.float32) for v in _draws(fit.kept)])
        time = storm.time[-speeds.shape[1] :]
        motion = motion_dataset(speeds[:, :, 0], speeds[:, :, 1], time=time, y=storm.y, x=storm.x)
        return motion.squeeze("time", drop=True) if speeds.shape[1] == 1 else motion


def implied_covariance(fit: xr.DataTree, x: float, y: float, time: Any = None) -> xr.DataArray:
    """Compute the covariance of log rain at one place and scan with that in every cell and scan.

    This is section 3.1 of Fuentes et al. (2008): the prior covariance given the shift and the
    parameters, averaged over their posterior.

    Parameters
    ----------
    fit : xarray.DataTree
        A fit of `car-shift`.
    x, y : float
        The place, in metres.
    time : str or datetime, optional
        The scan's time; by default the first.

    Returns
    -------
    xarray.DataArray
        Covariances in (log mm/h)², along (time, y, x).

    Examples
    --------
    >>> import rainfield as rf
    >>> storm = rf.simulate("car-shift", scans=2, rows=12, columns=12, gauges=9, random_seed=1)
    >>> fit = rf.fit(rf.models.car_shift(storm), random_seed=1)
    >>> rf.models.implied_covariance(fit, x=5000, y=5000).shape
    (2, 12, 12)
    """
    fitted = Fitted(fit)
    if fitted.name != CarShiftWorkflow.name:
        raise RainfieldError(f"implied_covariance needs a fit of car-shift, not of {fitted.name}.")
    storm = fitted.storm
    scan = storm.time == (storm.time[0] if time is None else utc([time])[0])
    if not scan.any():
        first, last = np.datetime_as_string(storm.time[[0, -1]], "s")
        raise RainfieldError(f"No scan has the time {time}. Choose one from {first} to {last}.")
    point = np.zeros(storm.shape)
    point[scan, *storm.cells([checks.number("x", x)], [checks.number("y", y)])] = 1
    design = design_of(storm, fitted.settings)
    draws = _draws(fitted.kept)
    total = np.zeros(storm.shape)
    for values in draws:
        persistence, *car = dynamics_of(values)
        total += shifts.covariance_times(point, persistence, design.shift(values), *car)
    coords = {"time": storm.time, "y": storm.y, "x": storm.x}
    return xr.DataArray(total / len(draws), coords, _GRID, "covariance")


def _draws(kept: xr.Dataset) -> list[Values]:
    return [ABSENT | values for values in each_draw(kept)]


def _fields(
    design: CarDesign, values: State, field: np.ndarray, rng: np.random.Generator
) -> Fields:
    return Fields(surface_rain(values, field), radar_readings(design, values, field).draw(rng))


def _stacked(fields: list[Fields]) -> Fields:
    return Fields(*map(np.stack, zip(*fields, strict=True)))


def _speeds(design: CarDesign, values: State) -> np.ndarray:
    """The shift in km/h east and north, (step, 2, y, x)."""
    return np.asarray(design.shift(values)) / design.motion.cells[:, None, None]


def _possible(variable: Any, value: float) -> bool:
    """Whether a value lies strictly inside the support of a variable's prior."""
    around = value + np.array([-1e-9, 1e-9])
    with np.errstate(all="ignore"):
        return bool(np.isfinite(pm.logp(variable, around).eval(mode="FAST_COMPILE")).all())


def _like(name: str, weights: Any, shape: tuple[int, ...]) -> np.ndarray:
    numbers = np.array(weights, object)
    if numbers.shape != shape:
        raise RainfieldError(f"{name} must have the shape {shape}, not {numbers.shape}.")
    return np.array([checks.number(name, number) for number in numbers.flat]).reshape(shape)


WORKFLOW = CarShiftWorkflow()
