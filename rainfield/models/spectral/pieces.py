"""`spectral` in pieces."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from rainfield.data.boxes import Box, part
from rainfield.data.storm import Storm
from rainfield.distributions.orientation import signs
from rainfield.distributions.tipping import ShiftedPowerScale
from rainfield.modelling.piecewise import Piecewise, draws_of
from rainfield.models.spectral import box_draws
from rainfield.models.spectral.box_draws import BoxDraws, Conditioned
from rainfield.models.spectral.conditioning import GivenGauges
from rainfield.models.spectral.inputs import ScaledInputs, power_scale
from rainfield.models.spectral.nowcasting import Nowcaster
from rainfield.models.spectral.radar import PaddedGrid
from rainfield.models.spectral.surface import ScaledSurface
from rainfield.numerics.spectral.footprint import Footprint
from rainfield.numerics.spectral.rain_posterior import SCALARS
from rainfield.numerics.values import Values
from rainfield.samplers.per_model.spectral.given_parameters import BiasGivenParameters

_BLOCK = 16
"""The gauges in each independent group of a piece's composite likelihood."""
_SLACK = 0.4
"""The flow and the drift may add this share of the whole speed to either component."""
_EFFORT = 4500
"""The most that a piece's rounds of MCMC times its readings may come to."""
_PER_GAUGE = 8
"""A gauge itself costs as much as so many readings."""
_MOST_ROUNDS = 16
"""As for a whole storm."""
_WINDOW_SDS = 4.5
"""Where a block stops reading the radar. A Gaussian window has under 1e-5 of its weight beyond."""
_OF_THE_GRID = ("power", "gauge_power", "dry_threshold", "padding", "dynamics", "flow_range")
"""The settings that predictions need."""
_IN_TIME = {"lag": 0.0, "lag_spread": 0.8, "bias_duration": 6.0}
"""One scan says nothing of these, and they have no bearing on its merged field."""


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
        rounds = int(np.clip(_EFFORT / (gauges * (scans + _PER_GAUGE)), 1, _MOST_ROUNDS))
        usual = {"block": _BLOCK, "rounds": rounds, **(_IN_TIME if scans == 1 else {})}
        return usual | dict(chosen) | {"window": 1, "iterations": 1}

    def travel(self, piece: xr.Dataset, storm: Storm, steps: int) -> np.ndarray:
        east_and_north = piece["cell_velocity"].values[..., -1].reshape(-1, 2)
        velocity = (east_and_north * signs(storm.spacing))[:, ::-1]
        least, most = np.quantile(velocity, [0.1, 0.9], axis=0)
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

    def conditioned(
        self,
        piece: xr.Dataset,
        storm: Storm,
        box: Box,
        scans: range,
        count: int,
        rng: np.random.Generator,
    ) -> xr.Dataset:
        """Job folders store the result, so its variables and attributes keep their names.

        `at_sites` is the rain in the gauged cells, on the gauges' scale. The radar of later scans
        is not yet known, so for those it is the gauges' bias and errors.
        """
        gauges = ScaledInputs(storm, self.ground_scale)
        corner = (box.rows.start, box.columns.start)
        given = GivenGauges(gauges, corner)
        ahead = scans.start >= box.scans.stop
        wanted = box._replace(scans=scans).inside(box)[0]
        draws = draws_of(piece, count, rng)
        keys = box_draws.new_keys(count, rng)
        stations = len(given.locations)
        cells = given.cells if stations else np.empty((2, 0), int)
        weights = np.zeros((count, 2, len(scans), stations), np.float32)
        at_sites = np.zeros((count, len(scans), cells.shape[1]), np.float32)
        for number, values in enumerate(_with_bias(draws, piece, gauges, rng) if stations else ()):
            if ahead:
                bias = given.later_bias(values, len(scans), rng)
                at_sites[number] = given.by_cell(given.with_errors(values, bias, rng))
            else:
                bias = values["bias"][wanted]
                at_sites[number] = gauges.scale.transform(given.caught(values, wanted, 1, rng)[0])
            key = int(keys[number])
            weights[number] = given.conditioned(values, bias, scans.start, key, rng).weights
        return xr.Dataset(
            {name: ("draw", [float(values[name]) for values in draws]) for name in SCALARS}
            | {
                "key": ("draw", keys),
                "weights": (("draw", "of", "scan", "gauge"), weights),
                "at_sites": (("draw", "scan", "cell"), at_sites),
                "locations": (("gauge", "axis"), given.locations),
                "cells": (("axis", "cell"), (cells.T + corner).T),
            },
            attrs={
                "first": scans.start,
                "ahead": int(ahead),
                "hours": gauges.hours,
                "wide": list(map(float, gauges.surface.neighbourhood)),
                "signs": list(gauges.surface.signs),
            },
        )

    def reach(self, conditioned: xr.Dataset) -> tuple[int, int]:
        return box_draws.reach(self._surface(conditioned), _scalars(conditioned), _WINDOW_SDS)

    def ground(
        self,
        conditioned: xr.Dataset,
        radars: Sequence[np.ndarray],
        seen: Box,
        box: Box,
        signs: tuple[int, ...],
    ) -> np.ndarray:
        surface = self._surface(conditioned)
        in_box = BoxDraws(surface, radars, seen, box, conditioned["locations"].values)
        first = conditioned.attrs["first"]
        keys = conditioned["key"].values
        weights = conditioned["weights"].values

        cells = conditioned["cells"].values
        held = box.holds(*cells)
        rows = cells[0, held] - box.rows.start
        columns = cells[1, held] - box.columns.start
        scans = slice(box.scans.start - first, box.scans.stop - first)
        at_sites = conditioned["at_sites"].values[:, scans, held]

        latent = np.empty((len(signs), len(keys), *box.shape), np.float32)
        for number, values in enumerate(_scalars(conditioned)):
            given = Conditioned(values, int(keys[number]), first, weights[number])
            averages = in_box.averages(values, number % len(radars))
            latent[:, number] = in_box.draw(given, averages, signs)
            gauged = at_sites[number]
            if conditioned.attrs["ahead"]:
                overhead = (average[:, rows, columns] for average in averages)
                mean, scale = surface.mean_and_scale(values, *overhead)
                gauged = mean + scale * gauged
            latent[:, number][:, :, rows, columns] = gauged
        return latent.reshape(-1, *box.shape)

    def _surface(self, conditioned: xr.Dataset) -> ScaledSurface:
        attrs = conditioned.attrs
        east, north = map(int, attrs["signs"])
        neighbourhood = Footprint(*map(float, attrs["wide"]))
        return ScaledSurface(self.ground_scale, attrs["hours"], (east, north), neighbourhood)


def _scalars(conditioned: xr.Dataset) -> list[dict[str, float]]:
    """Each draw's parameters."""
    table = np.column_stack([conditioned[name].values for name in SCALARS])
    return [dict(zip(SCALARS, row, strict=True)) for row in table.tolist()]


def _with_bias(
    draws: list[Values], piece: xr.Dataset, gauges: ScaledInputs, rng: np.random.Generator
) -> Iterator[Values]:
    """The draws for these gauges. Those that the piece knows keep their unreliability and fault."""
    storm = gauges.storm
    sampler = BiasGivenParameters(gauges.data)
    places = piece.indexes["station"].get_indexer(storm.gauge["station"].values)
    known = places >= 0
    began = np.datetime64(piece.attrs["first_scan"])
    later = round((storm.time[0] - began) / np.timedelta64(1, "h") / gauges.hours)
    for values in draws:
        # A fault counts scans from the piece's first, and these readings may rule it out.
        fault = known * values["fault"][places].astype(np.int64)
        fault = np.where(fault > 0, np.maximum(fault - later, 1), 0)
        fault[(fault <= sampler.dry_from) | (fault > storm.shape[0])] = 0
        unreliability = np.where(known, values["unreliability"][places], 1.0)
        values = values | {"fault": fault, "unreliability": unreliability}
        yield values | {"bias": sampler.draw(values, rng)}
