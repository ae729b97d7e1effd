"""Where a result's draws come from: any fit, whole or in pieces, gives them for a box."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from rainfield.data.boxes import Box
from rainfield.data.storm import Storm
from rainfield.modelling.draws import Fields
from rainfield.prediction.request import Request
from rainfield.prediction.supports import Support

type BlockTask = Callable[[], xr.Dataset]
"""Makes one block's share of a result, here or on a worker."""


class Draws(NamedTuple):
    """Draws in a box. If there are fewer than a result needs, as where all is dry, they repeat."""

    size: int
    batches: Iterable[Fields]
    """Rates in mm/h, (draw, scan, row, column), that come to `size` draws in all."""


class Marginals(NamedTuple):
    """What each cell's and scan's own distribution says, without joint draws."""

    summaries: xr.Dataset
    mean: np.ndarray
    """In mm/h, (time, y, x)."""


class Source(ABC):
    """Draws of the rain for one request. Draw n in one block is joint with draw n in any other."""

    count: int
    """Of the draws. The result's members are the first of them."""
    blocks: list[Box]
    """They fill `box`, and the draws of any one fit in memory. A place's scans come in order."""
    has_radar = False
    """Whether the draws say what the radar will read."""
    is_large = False
    """Whether time counts for more than the last digit: sums are then in single precision, and
    only the cells that are wet in some draw are summarised."""

    def __init__(self, storm: Storm, request: Request) -> None:
        self.storm = storm
        self.request = request
        first = int(np.searchsorted(storm.time, request.scans[0]))
        self.box = Box.of(storm.shape)._replace(scans=range(first, first + request.scans.size))
        """All that is asked for."""
        self.summarised: list[Support] = request.summarised
        """The supports whose summaries are to come from the draws."""

    @abstractmethod
    def drawing(self, block: Box) -> Callable[[], Draws]:
        """Read what the draws of a block depend on, and return the function that makes them."""

    def rain_in(self, box: Box) -> np.ndarray:
        """The distinct draws (draw, scan, row, column) of the rain in a block, or a smaller box."""
        return np.concatenate([batch.rain for batch in self.drawing(box)().batches])

    @abstractmethod
    def provenance(self) -> dict[str, Any]:
        """The attributes that say where the draws came from, and whether to trust them."""

    def distinct_draws(self) -> int:
        """How many of the draws that have been made differ."""
        return self.count

    def marginals(self) -> Marginals | None:
        """The summaries of the supports that are not `summarised`, if it has left any out."""
        return None

    def results(self, task_of: Callable[[Box], BlockTask]) -> Iterator[xr.Dataset]:
        """Run each block's task, and give the results in the order of `blocks`."""
        return (task_of(block)() for block in self.blocks)
