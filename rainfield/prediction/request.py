"""What a merge or a nowcast is asked for, checked against the storm before any long work."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.inference import memory
from rainfield.inference.record import THRESHOLDS
from rainfield.io.geometry.points import Points
from rainfield.io.writing.geotiff import check_bands
from rainfield.modelling.workflow import Workflow
from rainfield.prediction.catchments import Catchments, over_catchments
from rainfield.prediction.periods import Accumulation, Periods, periods_of
from rainfield.prediction.summary import QUANTILES, checked_levels
from rainfield.prediction.supports import Support, at_points, every_cell

DEPTHS = (0.1, 1.0, 5.0, 10.0, 25.0, 50.0)
"""Depths in mm whose exceedance probabilities are given by default."""
LEAST_DRAWS = 200
"""Intervals of past rain rest on so many joint draws, however few are written."""
_VALUE_BYTES = 8
"""Single precision, and a copy while the file is written."""


@dataclass(frozen=True)
class Request:
    """The times, places and statistics of a result."""

    scans: np.ndarray
    periods: Periods | None
    """None for rates, scan by scan."""
    members: int
    """How many joint draws to write."""
    grid: Support | None
    catchments: Support | None
    points: Support | None
    levels: list[float]
    limits: list[float]
    levels_given: bool
    steps: int | None = None
    """None for a merge."""
    progressbar: bool = False
    bytes: float = 0
    """The memory that the result itself takes."""
    streamed: bool = False
    """Whether the maps go to a file a block at a time, and so are never in memory."""

    @property
    def ahead(self) -> bool:
        """Whether it is for a nowcast."""
        return self.steps is not None

    @property
    def time(self) -> np.ndarray:
        """The scans, or the ends of the periods."""
        return self.scans if self.periods is None else self.periods.bounds[:, 1]

    @property
    def supports(self) -> list[Support]:
        """All that were asked for."""
        return [support for support in (self.grid, self.catchments, self.points) if support]

    @property
    def series(self) -> list[Support]:
        """Those but the grid."""
        return [support for support in (self.catchments, self.points) if support]

    @property
    def summarised(self) -> list[Support]:
        """Those that get summaries. A nowcast's rates on the grid get none unless asked."""
        members_alone = self.ahead and not self.periods and not self.levels_given
        return self.series if members_alone else self.supports

    @property
    def shows_radar(self) -> bool:
        """Whether what the radar will read goes beside the rain, if the model says."""
        return self.ahead and bool(self.grid) and not self.periods

    @property
    def joint(self) -> bool:
        """Whether it takes joint draws: each cell's and scan's own distribution will not do."""
        return bool(self.members or self.periods or self.catchments)

    @property
    def fingerprint(self) -> str:
        """The same for two requests only if they ask for the same. Unfinished jobs store it."""
        total = hashlib.sha256(self.scans.tobytes() + self.time.tobytes())
        numbers = (self.members, self.levels, self.limits, self.levels_given)
        total.update(repr((numbers, bool(self.periods), bool(self.grid))).encode())
        for support in self.series:
            for array in (support.matrix.data, support.matrix.indices, support.matrix.indptr):
                total.update(support.prefix.encode() + array.tobytes())
        return total.hexdigest()

    def check_memory(self, workflow: Workflow, storm: Storm) -> None:
        """Refuse it if the model cannot predict it whole."""
        memory.check_prediction(workflow, storm, self.steps, self.members, self.bytes)

    def values(self, rates: np.ndarray, axis: int = 0) -> np.ndarray:
        """Rates with the scans along `axis`, as the result's rates or depths."""
        return rates if self.periods is None else self.periods.depths(rates, axis=axis)


def requested(
    storm: Storm,
    steps: int | None = None,
    *,
    members: int | None = None,
    accumulate: Accumulation | None = None,
    catchment: Catchments | None = None,
    points: Points | None = None,
    quantiles: Sequence[float] | None = None,
    thresholds: Sequence[float] | None = None,
    grid: bool = True,
    bands: bool = False,
    pieces: bool = False,
    streamed: bool = False,
    progressbar: bool = False,
) -> Request:
    """The request for the storm's own scans, or for so many `steps` after them.

    Without `grid`, it is for the series alone; with `bands`, its maps must fit into a GeoTIFF. A
    storm may be taken in `pieces`, and the grid may then be `streamed` to a file, so that it is
    never in memory.
    """
    scans = storm.time
    ahead = steps is not None
    count = 0 if members is None and not ahead else checks.whole("members", members, 1)
    if steps is not None:
        steps = checks.whole("steps", steps, 1)
        work = f"Forecasting {steps} steps with {count} members"
        memory.check(_VALUE_BYTES * steps * count * storm.shape[2], work, "Ask for fewer")
        scans = storm.time[-1] + np.arange(1, steps + 1) * storm.interval.to_timedelta64()
    periods = None
    if accumulate is not None:
        periods = periods_of(accumulate, scans, storm.interval, forward=ahead)
    usual = THRESHOLDS if periods is None else DEPTHS
    request = Request(
        scans,
        periods,
        count,
        every_cell(storm) if grid else None,
        None if catchment is None else over_catchments(catchment, storm.dataset),
        None if points is None else at_points(points, storm),
        *checked_levels(
            QUANTILES if quantiles is None else quantiles,
            usual if thresholds is None else thresholds,
        ),
        levels_given=quantiles is not None or thresholds is not None,
        steps=steps,
        progressbar=progressbar,
        streamed=streamed,
    )
    held = request.series if streamed else request.supports
    places = sum(math.prod(support.shape) for support in held)
    summaries = 2 + len(request.levels) + len(request.limits)
    maps = count + summaries * (not ahead)
    if bands:
        check_bands((summaries + count * (1 + (ahead and not periods))) * request.time.size)
    needed = _VALUE_BYTES * maps * request.time.size * places
    if pieces or request.joint:  # the draws of series are kept scan by scan
        series = sum(math.prod(support.shape) for support in request.series)
        needed += _VALUE_BYTES * max(count, LEAST_DRAWS * (not ahead)) * scans.size * series
    memory.check(
        needed,
        f"Keeping {count} members of {request.time.size} times and {places} places"
        if count
        else f"A result of {request.time.size} times and {places} places",
        "Ask for fewer members, for depths (--accumulate) or for series alone (-o NAME.csv)",
    )
    return dataclasses.replace(request, bytes=needed)
