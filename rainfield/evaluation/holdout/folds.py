"""The ways to leave data out: what a fit may see, and what it must then predict."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from rainfield import checks
from rainfield.data.storm import TRUTH, Storm
from rainfield.errors import RainfieldError
from rainfield.evaluation import baselines
from rainfield.evaluation.baselines import EXTRAPOLATION, PERSISTENCE, RADAR
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.workflow import Workflow
from rainfield.prediction.future_radar import needs_radar_nowcast
from rainfield.prediction.grids import nowcast


class Case(NamedTuple):
    """Held-out readings of one instrument, and the predictions of them."""

    instrument: str
    observed: np.ndarray
    model: np.ndarray
    """Draws, along a first axis."""
    baselines: dict[str, np.ndarray]
    lead: int = 0
    """Scans ahead, for a forecast."""


@dataclass(frozen=True)
class GaugesOut:
    """Some gauges, for the whole storm."""

    label: str
    stations: tuple[int, ...]

    def training(self, storm: Storm, workflow: Workflow) -> Storm:
        """The storm without these gauges."""
        return workflow.without_gauges(without_truth(storm), self.stations)

    def cases(self, storm: Storm, fit: xr.DataTree, rng: np.random.Generator) -> Iterator[Case]:
        """What the gauges read."""
        held = np.zeros(storm.gauge.shape, bool)
        held[:, list(self.stations)] = True
        yield _gauge_case(storm, held, Fitted(fit), rng)


@dataclass(frozen=True)
class FutureOut:
    """All that follows the scan `origin`."""

    label: str
    origin: int
    steps: int
    members: int
    window: int | None

    def training(self, storm: Storm, workflow: Workflow) -> Storm:
        """The scans up to the origin."""
        return without_truth(storm).select(until=storm.time[self.origin], last=self.window)

    def cases(self, storm: Storm, fit: xr.DataTree, rng: np.random.Generator) -> Iterator[Case]:
        """Each later scan of the radar, and of the gauges against the rain in their cells."""
        steps = min(self.steps, storm.shape[0] - 1 - self.origin)
        radar = storm.radar.values
        gauge = storm.gauge.values
        cells = storm.gauge_cells
        last = radar[self.origin]
        frozen = None
        workflow = workflow_of(fit)
        if needs_radar_nowcast(workflow, Fitted(fit).storm):
            later = storm.radar[self.origin + 1 : self.origin + 1 + steps]
            frozen = later.copy(data=np.broadcast_to(last, later.shape))
        seed = int(rng.integers(2**31))
        forecast = nowcast(fit, steps, self.members, radar=frozen, random_seed=seed)
        simple = baselines.ahead(storm, self.origin, steps)
        for lead in range(1, steps + 1):
            ahead = forecast.isel(time=lead - 1)
            scan = self.origin + lead
            maps = {name: rain[lead - 1] for name, rain in simple.items()}
            if "radar" in ahead and not is_covariate(workflow):
                yield Case("radar", radar[scan], ahead["radar"].values, maps, lead)
            at_gauges = {RADAR: last[cells], PERSISTENCE: gauge[self.origin]}
            at_gauges[EXTRAPOLATION] = maps[EXTRAPOLATION][cells]
            yield Case("gauge", gauge[scan], ahead["rain_rate"].values[:, *cells], at_gauges, lead)


@dataclass(frozen=True)
class RandomOut:
    """A random share of each instrument's readings, as in Fuentes, Reich and Lee (2008)."""

    label: str
    fraction: float
    seed: tuple[int, ...]

    def held(self, storm: Storm) -> tuple[np.ndarray, np.ndarray]:
        """Which readings of the radar, and of the gauges, are left out."""
        rng = np.random.default_rng(self.seed)
        masks = []
        for readings in (storm.radar.values, storm.gauge.values):
            seen = np.flatnonzero(np.isfinite(readings))
            mask = np.zeros(readings.shape, bool)
            mask.flat[rng.permutation(seen)[: math.ceil(self.fraction * seen.size - 1e-9)]] = True
            masks.append(mask)
        return masks[0], masks[1]

    def training(self, storm: Storm, workflow: Workflow) -> Storm:
        """The storm with those readings missing. A radar that is only a covariate stays whole."""
        radar, gauge = self.held(storm)
        return without_truth(storm).with_readings(
            radar=None if is_covariate(workflow) else np.where(radar, np.nan, storm.radar),
            gauge=np.where(gauge, np.nan, storm.gauge),
        )

    def cases(self, storm: Storm, fit: xr.DataTree, rng: np.random.Generator) -> Iterator[Case]:
        """The readings that were left out."""
        fitted = Fitted(fit)
        of_radar, of_gauges = self.held(storm)
        workflow = workflow_of(fitted)
        if of_gauges.any():
            yield _gauge_case(storm, of_gauges, fitted, rng)
        if is_covariate(workflow):
            return
        radar = storm.radar.values
        before = _a_scan_before(storm.radar.values)
        for scan, readings in enumerate(workflow.hindcast_radar(fitted, rng)):
            held = of_radar[scan]
            if readings is not None:
                simple = {PERSISTENCE: before[scan][held]}
                yield Case("radar", radar[scan][held], readings[:, held], simple)


type Fold = GaugesOut | FutureOut | RandomOut


def gauge_folds(storm: Storm, seed: int, *, folds: int | None = None) -> list[GaugesOut]:
    """Gauges dealt from west to east into so many folds, or else one at a time."""
    usable = np.flatnonzero(np.isfinite(storm.gauge.values).any(0))
    if not usable.size:
        raise RainfieldError(
            "The storm has no gauge readings to leave out. Use --leave-out future or random."
        )
    count = usable.size if folds is None else checks.whole("folds", folds, 2)
    if count > usable.size:
        raise RainfieldError(
            f"{count} folds need as many gauges with readings, and the storm has {usable.size}. "
            "Ask for fewer, or leave out --folds to take one gauge at a time."
        )
    x, y, names = (storm.gauge[name].values for name in ("station_x", "station_y", "station"))
    order = usable[np.lexsort((y[usable], x[usable]))]
    dealt = [np.sort(order[first::count]) for first in range(count)]
    return [GaugesOut(" ".join(map(str, names[some])), tuple(some.tolist())) for some in dealt]


def future_folds(
    storm: Storm,
    seed: int,
    *,
    origins: int | Sequence[Any] = 3,
    steps: int = 6,
    members: int = 24,
    window: int | None = None,
) -> list[FutureOut]:
    """Origins at the given times, or so many spread over the later half of the possible ones."""
    scans = storm.shape[0]
    steps = checks.whole("steps", steps, 1)
    members = checks.whole("members", members, 2)
    window = None if window is None else checks.whole("window", window, 1)
    if scans < 3:
        raise RainfieldError(
            f"Leaving the future out needs two scans to fit and one to forecast, and the storm "
            f"has {scans}. Use more scans."
        )
    if isinstance(origins, int | float | np.integer):
        latest = max(1, scans - 1 - steps)
        spread = np.linspace(latest, max(1, latest // 2), checks.whole("origins", origins, 1))
        chosen = set(spread.round().astype(int).tolist())
    else:
        chosen = {storm.select(until=time).shape[0] - 1 for time in np.atleast_1d(origins)}
    if not chosen or scans - 1 in chosen:
        raise RainfieldError(
            f"An origin needs a later scan to be scored against. Give times before "
            f"{pd.Timestamp(storm.time[-1])}."
        )
    steps = min(steps, scans - 1 - min(chosen))
    return [
        FutureOut(pd.Timestamp(storm.time[origin]).isoformat(), origin, steps, members, window)
        for origin in sorted(chosen)
    ]


def random_folds(
    storm: Storm, seed: int, *, repeats: int = 10, fraction: float = 0.1
) -> list[RandomOut]:
    """So many independent choices of a share of the readings."""
    if not 0 < checks.number("fraction", fraction) < 1:
        raise RainfieldError(f"fraction must lie between 0 and 1, such as 0.1, not {fraction!r}.")
    return [
        RandomOut(f"repeat {number}", fraction, (seed, 2**31 + 1, number))
        for number in range(1, checks.whole("repeats", repeats, 1) + 1)
    ]


def is_covariate(workflow: Workflow) -> bool:
    """Whether the radar is only that to the model."""
    return workflow.needs_future_radar or not workflow.explains_radar


def without_truth(storm: Storm) -> Storm:
    """A simulated storm with its readings alone."""
    truth = [name for name in storm.dataset.variables if str(name).startswith(TRUTH)]
    return Storm(storm.dataset.drop_vars(truth))


def _a_scan_before(readings: np.ndarray) -> np.ndarray:
    return np.concatenate([np.full_like(readings[:1], np.nan), readings[:-1]])


def _gauge_case(storm: Storm, held: np.ndarray, fit: Fitted, rng: np.random.Generator) -> Case:
    sites = held.any(0)
    gauge = storm.gauge.values
    x, y = (storm.gauge[name].values[sites] for name in ("station_x", "station_y"))
    simple = {
        RADAR: storm.radar.values[:, *storm.cells(x, y)],
        PERSISTENCE: _a_scan_before(gauge)[:, sites],
    }
    simple |= baselines.at_gauges(storm, np.where(held, np.nan, gauge), np.flatnonzero(sites))
    draws = workflow_of(fit).predict_gauges(fit, x, y, rng)
    return Case("gauge", np.where(held, gauge, np.nan)[:, sites], draws, simple)
