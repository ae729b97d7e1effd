"""`spectral` in pieces."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.boxes import Box, part
from rainfield.data.storm import Storm
from rainfield.distributions.fourier_field import signs
from rainfield.distributions.tipping import ShiftedPowerScale
from rainfield.modelling.piecewise import Piecewise
from rainfield.models.spectral import placed_ground
from rainfield.models.spectral.inputs import power_scale
from rainfield.models.spectral.nowcasting import Nowcaster
from rainfield.models.spectral.radar import PaddedGrid
from rainfield.numerics.values import Values

_BLOCK = 16
_SLACK = 0.4
_EFFORT = 4500
_PER_GAUGE = 8
"""A piece's rounds times its readings, of which a gauge itself costs as much as so many."""
_OF_THE_GRID = ("power", "gauge_power", "dry_threshold", "padding", "dynamics", "flow_range")
# One scan says nothing of these, and they have no bearing on its merged field.
_IN_TIME = {"lag": 0.0, "lag_spread": 0.8, "bias_duration": 6.0}


class SpectralPieces(Piecewise):
    """The layers' parameters suit any grid, and the gauges' any gauges."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = {name: settings[name] for name in _OF_THE_GRID} | {"ground": "scaled"}
        dry = settings["dry_threshold"]
        self.radar_scale = power_scale("power", settings["power"], dry)
        checked = power_scale("gauge_power", settings["gauge_power"], dry)
        self.ground_scale: ShiftedPowerScale = ShiftedPowerScale(checked.power, dry)

    def gauge_settings(self, storm: Storm, chosen: Mapping[str, Any]) -> dict[str, Any]:
        """The gauges depend on the radar's readings and not on the layers, so EM is cut short."""
        scans, gauges = storm.gauge.shape
        rounds = int(np.clip(_EFFORT / (gauges * (scans + _PER_GAUGE)), 1, 16))
        usual = {"block": _BLOCK, "rounds": rounds, **(_IN_TIME if scans == 1 else {})}
        return usual | dict(chosen) | {"window": 1, "iterations": 1}

    def travel(self, piece: xr.Dataset, storm: Storm, steps: int) -> np.ndarray:
        east_and_north = piece["cell_velocity"].values[..., -1].reshape(-1, 2)
        velocity = (east_and_north * signs(storm.spacing))[:, ::-1]
        least, most = np.quantile(velocity, [0.1, 0.9], axis=0)
        # The flow and the drift add to either component a share of the whole speed.
        slack = _SLACK * math.hypot(1, *np.median(velocity, 0))
        return np.ceil(steps * (np.column_stack([-least, most]) + slack)).clip(0).astype(int)

    def radar_ahead(
        self, draws: list[Values], storm: Storm, fitted: Box, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        padded = PaddedGrid(storm, self.settings)
        if padded.local and fitted.shape != storm.shape:
            # The flow departs from the mean motion of the rain, which is another in a wider box.
            narrow = PaddedGrid(part(storm, fitted), self.settings)
            down, across = padded.flow(draws[0]).velocity - narrow.flow(draws[0]).velocity
            change = np.array([padded.dynamics.east * across, padded.dynamics.north * down])
            draws = [
                values
                | {"cell_velocity": values["cell_velocity"] + change[:, None]}
                | {"envelope_velocity": values["envelope_velocity"] + change}
                for values in draws
            ]
        nowcaster = Nowcaster(padded, draws, steps)
        members = np.empty((len(draws), steps, *storm.shape[1:]), np.float32)
        for member, values in zip(members, draws, strict=True):
            member[:] = nowcaster.uncensored(values, rng)
        return members

    def radar_within(
        self, draws: list[Values], storm: Storm, rng: np.random.Generator
    ) -> np.ndarray:
        padded = PaddedGrid(storm, self.settings)
        members = np.empty((len(draws), *storm.shape), np.float32)
        for member, values in zip(members, draws, strict=True):
            member[:] = rng.normal(padded.cropped(padded.impute(values, rng)), values["radar_sd"])
        return members

    def conditioned(self, *arguments: Any, **keywords: Any) -> xr.Dataset:
        return placed_ground.conditioned(self.ground_scale, *arguments, **keywords)

    def reach(self, conditioned: xr.Dataset) -> tuple[int, int]:
        return placed_ground.reach(conditioned)

    def ground(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        return placed_ground.ground(self.ground_scale, *arguments, **keywords)
