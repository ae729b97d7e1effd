"""The draws of a fit that took its storm whole, by any model. Its blocks span the whole map."""

import math
import zlib
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np

from rainfield.data.boxes import Box
from rainfield.errors import RainfieldError
from rainfield.modelling.draws import Fields
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.workflow import Workflow, overrides
from rainfield.prediction.future_radar import check_future_radar, future_radar
from rainfield.prediction.marginals import marginal_summaries
from rainfield.prediction.request import LEAST_DRAWS, Request
from rainfield.prediction.source import Draws, Marginals, Source
from rainfield.prediction.summary import generator, provenance
from rainfield.progress import tracked

_BLOCK_BYTES = 256e6
"""For the draws of a block that are summarised but not written. The result does not depend on it:
a smaller block saves memory, and costs more passes over the draws."""


def joint_draws(fit: Fitted, seed: int, count: int = LEAST_DRAWS) -> Iterator[np.ndarray]:
    """The draws (time, y, x) of past rain in mm/h on which a merge with this seed rests."""
    return workflow_of(fit).hindcast_members(fit, count, generator(seed))


def check_joint_draws(workflow: Workflow, sampler: str) -> None:
    """Refuse, before it is fitted, a model that is known to have no joint draws of past rain."""
    if overrides(workflow, Workflow.hindcast_members):
        return
    if not workflow.joint_hindcast or workflow.samplers[sampler].sequential:
        raise RainfieldError(
            f"{workflow.name} has no joint draws of past rain, which --members, --accumulate and "
            "--catchment need. Leave those out, or choose another model."
        )


class _Whole(Source):
    def __init__(self, fit: Fitted, request: Request, seed: int) -> None:
        super().__init__(fit.storm, request)
        self.fit = fit
        self.seed = seed
        self.workflow = workflow_of(fit)
        request.check_memory(self.workflow, fit.storm)

    def provenance(self) -> dict[str, Any]:
        return provenance(self.fit, self.seed)


class Hindcast(_Whole):
    """The rain over the fitted scans. Each block draws all of them again, one draw at a time."""

    def __init__(self, fit: Fitted, request: Request, seed: int) -> None:
        super().__init__(fit, request, seed)
        self._checksums = set[int]()
        """One for each distinct draw so far. A model may have to repeat the draws that it kept."""
        self._cellwise = []
        if request.members < LEAST_DRAWS and not request.periods:
            # A rate in one cell needs no joint draws, which are dearer and which a filter lacks.
            self._cellwise = [support for support in (request.grid, request.points) if support]
        self.summarised = [s for s in request.summarised if s not in self._cellwise]
        self.count = max(request.members, LEAST_DRAWS) if self.summarised else request.members
        self.blocks = self._blocks() if self.count else []

    def drawing(self, block: Box) -> Callable[[], Draws]:
        return lambda: Draws(self.count, self._one_by_one(block))

    def distinct_draws(self) -> int:
        return len(self._checksums)

    def marginals(self) -> Marginals | None:
        if self.request.members >= LEAST_DRAWS:  # then every summary is of the members
            return None
        return marginal_summaries(self.fit, self.seed, self.request, self._cellwise)

    def _blocks(self) -> list[Box]:
        """Runs of whole periods. Quantiles need all draws of a value at once, written or not."""
        request = self.request
        if not (request.grid and request.periods) or request.members == self.count:
            return [self.box]
        bytes_a_period = np.float32().nbytes * self.count * math.prod(request.grid.shape)
        step = max(1, int(_BLOCK_BYTES / bytes_a_period))
        edges = [*request.periods.edges[:-1:step].tolist(), request.scans.size]
        return [self.box._replace(scans=range(*ends)) for ends in pairwise(edges)]

    def _one_by_one(self, block: Box) -> Iterator[Fields]:
        # Always from the same number, so that a few members are the first of those summarised.
        draws = joint_draws(self.fit, self.seed, max(self.count, LEAST_DRAWS))
        taken = islice(draws, self.count)
        for rain in tracked(taken, "Drawing", self.count, self.request.progressbar):
            self._checksums.add(zlib.crc32(np.ascontiguousarray(rain).data))
            yield Fields(rain[None, *block.slices], None)


class Forecast(_Whole):
    """The members of a nowcast, as one block. `radar` is the user's nowcast of the radar."""

    def __init__(self, fit: Fitted, request: Request, seed: int, radar: Any) -> None:
        super().__init__(fit, request, seed)
        self.count = request.members
        self.blocks = [self.box]
        check_future_radar(self.workflow, radar is not None, self.storm)
        if radar is not None:
            radar = future_radar(radar, self.storm, request.scans, self.count)
        fields = self.workflow.forecast(fit, request.scans.size, self.count, generator(seed), radar)
        if fields.radar is not None:
            radar = fields.radar
        self.has_radar = radar is not None and request.shows_radar
        self._fields = Fields(
            np.ascontiguousarray(fields.rain, np.float32),
            np.asarray(radar, np.float32) if self.has_radar else None,
        )

    def drawing(self, block: Box) -> Callable[[], Draws]:
        return lambda: Draws(self.count, [self._fields])
