"""The draws of fits that took their storm whole, by any model. A block spans the whole map."""

import math
import zlib
from collections.abc import Callable, Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np

from rainfield.data.boxes import Box
from rainfield.errors import RainfieldError
from rainfield.modelling.draws import Fields
from rainfield.modelling.lookup import workflow_of
from rainfield.modelling.workflow import Workflow, overrides
from rainfield.prediction.future_radar import check_future_radar, future_radar, needs_radar_nowcast
from rainfield.prediction.marginals import marginal_summaries
from rainfield.prediction.mixture import Mixture
from rainfield.prediction.request import LEAST_DRAWS, Request
from rainfield.prediction.source import Draws, Marginals, Source
from rainfield.prediction.summary import generator
from rainfield.progress import tracked

_BLOCK_BYTES = 256e6
"""For the draws of a block that are summarised but not written. The result does not depend on it:
a smaller block saves memory, and costs more passes over the draws."""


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
    def __init__(self, mixture: Mixture, request: Request, seed: int) -> None:
        super().__init__(mixture.storm, request)
        self.mixture = mixture
        self.seed = seed
        for fit in mixture.fits:
            request.check_memory(workflow_of(fit), fit.storm)

    def provenance(self) -> dict[str, Any]:
        return self.mixture.provenance(self.seed)


class Hindcast(_Whole):
    """The rain over the fitted scans. Each block draws all of them again, one draw at a time."""

    def __init__(self, mixture: Mixture, request: Request, seed: int) -> None:
        super().__init__(mixture, request, seed)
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
        return marginal_summaries(self.mixture, self.seed, self.request, self._cellwise)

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
        draws = self.mixture.joint_draws(self.seed, max(self.count, LEAST_DRAWS))
        taken = islice(draws, self.count)
        for rain in tracked(taken, "Drawing", self.count, self.request.progressbar):
            self._checksums.add(zlib.crc32(np.ascontiguousarray(rain).data))
            yield Fields(rain[None, *block.slices], None)


class Forecast(_Whole):
    """The members of a nowcast, as one block. `radar` is the user's nowcast of the radar."""

    def __init__(self, mixture: Mixture, request: Request, seed: int, radar: Any) -> None:
        super().__init__(mixture, request, seed)
        self.count = request.members
        self.blocks = [self.box]
        fits = mixture.fits
        needy = [fit for fit in fits if needs_radar_nowcast(workflow_of(fit), fit.storm)]
        for fit in needy or fits:
            check_future_radar(workflow_of(fit), radar is not None, fit.storm)
        if radar is not None:
            radar = future_radar(radar, self.storm, request.scans, self.count)

        turns = mixture.turns(self.count)
        steps = request.scans.size
        parts = []
        for part in np.unique(turns).tolist():
            fit = fits[part]
            own = np.flatnonzero(turns == part)
            given = radar[own] if fit in needy else None
            fields = workflow_of(fit).forecast(fit, steps, own.size, generator(seed, part), given)
            parts.append(Fields(fields.rain, given if fields.radar is None else fields.radar))
        read = [fields.radar for fields in parts if fields.radar is not None]
        self.has_radar = len(read) == len(parts) and request.shows_radar
        self._fields = Fields(
            _in_turn([fields.rain for fields in parts], turns),
            _in_turn(read, turns) if self.has_radar else None,
        )

    def drawing(self, block: Box) -> Callable[[], Draws]:
        return lambda: Draws(self.count, [self._fields])


def _in_turn(parts: list[np.ndarray], turns: np.ndarray) -> np.ndarray:
    """The fits' members as one ensemble."""
    if len(parts) == 1:  # many members are most of the memory, so they are not copied
        return np.ascontiguousarray(parts[0], np.float32)
    members = np.empty((turns.size, *parts[0].shape[1:]), np.float32)
    for part, own in zip(np.unique(turns), parts, strict=True):
        members[turns == part] = own
    return members
