"""Predictions of a StormModel from the draws that its fit kept."""

import warnings

import numpy as np
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.modelling.draws import Fields
from rainfield.modelling.fitted import Fitted, each_draw
from rainfield.modelling.forecasting import Forecaster
from rainfield.modelling.storm_model.draws import RAIN
from rainfield.modelling.storm_model.model import StormModel
from rainfield.modelling.storm_model.readings import observation_model
from rainfield.numerics.values import Values


def kept_rain(fit: Fitted) -> np.ndarray:
    """In mm/h: (sample, time, y, x)."""
    if RAIN not in fit.group("kept"):
        raise RainfieldError(
            f"{fit.name} does not say what the rain on the grid is. Add "
            f'pm.Deterministic("{RAIN}", ..., dims=("time", "y", "x")) in mm/h, and fit again.'
        )
    return fit.kept[RAIN].values


def replicates(model: StormModel, name: str, fit: Fitted, rng: np.random.Generator) -> np.ndarray:
    """What an instrument might have read, also where its readings are missing: (sample, ...)."""
    given = observation_model(model, model.instruments[name])
    return np.array([given(values).draw(rng) for values in each_draw(fit.kept)], np.float32)


def stations_at(storm: Storm, x: np.ndarray, y: np.ndarray) -> list[int] | None:
    """The numbers of the storm's gauges at these places; None unless each place has one.

    Of gauges that share a place, those without readings come first, since they were left out.
    """
    gauge = storm.gauge
    by_place: dict[tuple[float, float], list[int]] = {}
    for station in np.argsort(gauge.notnull().any("time").values, kind="stable").tolist():
        place = gauge["station_x"].values[station], gauge["station_y"].values[station]
        by_place.setdefault(place, []).append(station)
    stations = []
    for place in zip(x, y, strict=True):
        if place not in by_place:
            return None
        there = by_place[place]
        stations.append(there.pop(0) if len(there) > 1 else there[0])
    return stations


def forecast(
    model: StormModel, draws: list[Values], steps: int, rng: np.random.Generator
) -> Fields:
    """Each member carries one posterior draw on, with new noise."""

    def members(wanted: dict[str, TensorVariable]) -> Values:
        forecaster = Forecaster(model, wanted)
        drawn = [forecaster.draw(values, steps, rng) for values in draws]
        found = {name: np.array([member[name] for member in drawn]) for name in wanted}
        return found | {RAIN: np.clip(found[RAIN], 0, np.finfo(np.float32).max)}

    radar = model.instruments.get("radar")
    if radar is None:
        return Fields(members({RAIN: model[RAIN]})[RAIN], None)
    readings = change_dist_size(radar.distribution, radar.rates.shape)
    try:
        both = members({RAIN: model[RAIN], "radar": readings})
    except RainfieldError as error:
        # The radar may need a covariate that is not known ahead, and that the rain does not need.
        rain = members({RAIN: model[RAIN]})[RAIN]
        warnings.warn(f"The forecast is of the rain alone. {error}", stacklevel=2)
        return Fields(rain, None)
    return Fields(both[RAIN], radar.read(both["radar"]))
