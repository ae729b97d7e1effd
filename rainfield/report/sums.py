"""Sums of histories of the rain over time and over areas, from any fit's draws."""

from typing import Any

import numpy as np

from rainfield.data.boxes import Box
from rainfield.data.storm import Storm
from rainfield.inference.pieces.again import AnyFit
from rainfield.prediction.blocks import repeated
from rainfield.prediction.request import LEAST_DRAWS, requested
from rainfield.prediction.running import drawn
from rainfield.prediction.supports import Support
from rainfield.report import facts


class Sums:
    """Of so many histories of the rain: the total `map`, the `gauges`' and each area's series.

    A gauge's total is over the scans that it read.
    """

    def __init__(self, storm: Storm, areas: dict[str, Support], count: int) -> None:
        self.storm = storm
        self.matrices = {name: area.matrix.tocsc() for name, area in areas.items()}
        self.read = storm.gauge.notnull().values
        self.sums = {
            "map": np.zeros((count, *storm.shape[1:]), np.float32),
            "gauges": np.tile(np.where(self.read.any(0), 0.0, np.nan), (count, 1)),
        }
        for name, matrix in self.matrices.items():
            self.sums[name] = np.zeros((count, storm.shape[0], matrix.shape[0]))

    def add(self, rain: np.ndarray, box: Box, first: int = 0) -> None:
        """Take in the rates (draw, scan, row, column) in a box, from draw number `first` on."""
        storm = self.storm
        length = facts.scan_hours(storm)
        draws = slice(first, first + len(rain))
        scans, *place = box.slices
        self.sums["map"][draws, *place] += rain.sum(1, dtype=float) * length

        held = np.flatnonzero(box.holds(*storm.gauge_cells))
        rows, columns = (index[held] for index in storm.gauge_cells)
        at_gauges = rain[..., rows - box.rows.start, columns - box.columns.start]
        caught = np.where(self.read[scans, held], at_gauges, 0).sum(1, dtype=float)
        self.sums["gauges"][draws, held] += caught * length

        cells = np.add.outer(np.multiply(box.rows, storm.shape[2]), box.columns).ravel()
        for name, matrix in self.matrices.items():
            own = matrix if cells.size == matrix.shape[1] else matrix[:, cells]
            series = own @ rain.reshape(-1, cells.size).T
            self.sums[name][draws, scans] += series.T.reshape(*rain.shape[:2], -1)

    def of_one(self, rain: np.ndarray) -> dict[str, np.ndarray]:
        """The sums of one whole history."""
        self.add(rain[None], Box.of(rain.shape))
        return {name: sums[0] for name, sums in self.sums.items()}


def joint_sums(fit: AnyFit, areas: dict[str, Support]) -> dict[str, np.ndarray]:
    """Of the draws on which `merge --accumulate all` rests."""
    storm = fit.storm
    depths: dict[str, Any]
    depths = {"accumulate": "all"} if facts.has_interval(storm) else {"members": LEAST_DRAWS}
    with drawn(fit, requested(storm, **depths)) as source:
        sums = Sums(storm, areas, source.count)
        for block in source.blocks:
            size, batches = source.drawing(block)()
            done = 0
            for batch in batches:
                # Where all is dry, one draw stands for them all.
                rain = repeated(batch.rain, source.count) if size < source.count else batch.rain
                sums.add(rain, block, done)
                done += len(rain)
    return sums.sums
