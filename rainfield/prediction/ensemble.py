"""Members and summaries of rates or depths, from joint draws that come one at a time."""

import math
import zlib
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

import numpy as np
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from rainfield.modelling.sampler_kinds import Filter
from rainfield.modelling.workflow import Workflow
from rainfield.prediction.request import LEAST_DRAWS, Request
from rainfield.prediction.summary import Summary, generator
from rainfield.prediction.supports import Support
from rainfield.progress import tracked

_BLOCK_BYTES = 256e6
_RATE = {"units": "mm h-1", "standard_name": "rainfall_rate"}
_DEPTH = {"units": "mm", "standard_name": "thickness_of_rainfall_amount"}


class PastDraws:
    """Joint draws (time, y, x) of the rain over the fitted scans: the same ones on every pass."""

    def __init__(self, fit: Fitted, seed: int, members: int = 0) -> None:
        self.fit = fit
        self.seed = seed
        self.count = max(members, LEAST_DRAWS)
        self.checksums: set[int] = set()
        """One for each distinct draw so far. A model may have to repeat the draws that it kept."""
        self.at_gauges = np.zeros(fit.storm.gauge.shape)
        """The mean of the draws in the gauges' cells, once a pass has taken them all."""

    def __iter__(self) -> Iterator[np.ndarray]:
        workflow = workflow_named(self.fit.name)
        cells = self.fit.storm.gauge_cells
        self.at_gauges = np.zeros_like(self.at_gauges)
        for rain in workflow.hindcast_members(self.fit, self.count, generator(self.seed)):
            self.checksums.add(zlib.crc32(np.ascontiguousarray(rain).data))
            self.at_gauges += rain[:, *cells] / self.count
            yield rain


def check_joint_draws(workflow: Workflow, sampler: str | None) -> None:
    """Refuse, before it is fitted, a model that is known to have no joint draws of past rain."""
    if type(workflow).hindcast_members is not Workflow.hindcast_members:
        return
    chosen = workflow.samplers.get(sampler or next(iter(workflow.samplers)))
    if not workflow.joint_hindcast or isinstance(chosen, Filter):
        raise RainfieldError(
            f"{workflow.name} has no joint draws of past rain, which --members, --accumulate and "
            "--catchment need. Leave those out, or choose another model."
        )


def from_draws(
    draws: Iterable[np.ndarray], count: int, request: Request, summarised: Collection[Support]
) -> xr.Dataset:
    """The members on all supports of `request`, and on some the summaries of all `count` draws.

    Quantiles need all draws of a value at once. So that those which are not written take bounded
    memory, a long result is made a block of times at a time, each in its own pass over `draws`.
    """
    times = request.time.size
    members = request.members
    written = {s: np.empty((members, times, *s.shape), np.float32) for s in request.supports}
    summaries = {s: Summary((times, *s.shape), request.levels, request.limits) for s in summarised}
    held = list(summarised) if members < count else []
    bytes_a_time = 4 * count * sum(math.prod(support.shape) for support in held)
    step = int(np.clip(_BLOCK_BYTES / bytes_a_time, 1, times)) if held else times
    stacks = {s: np.empty((count, step, *s.shape), np.float32) for s in held}
    for first in range(0, times, step):
        block = slice(first, min(first + step, times))
        taken = count if held else members
        shown = request.progressbar and isinstance(draws, PastDraws)
        for number, rain in enumerate(tracked(islice(draws, taken), "Drawing", taken, shown)):
            values = request.values(rain, block)
            for support, stack in stacks.items():
                stack[number, : len(values)] = support.take(values)
            for support in written if number < members else ():
                written[support][number, block] = support.take(values)
        for support, summary in summaries.items():
            stack = stacks.get(support, written[support])
            for time in range(block.start, block.stop):
                summary.fill((time,), stack[:, time - first])

    result = xr.Dataset()
    for support, summary in summaries.items():
        result.update(described(summary, support, request))
    for support in written if members else ():
        result.update(members_of(written[support], support, request))
    return result


def members_of(values: np.ndarray, support: Support, request: Request) -> xr.Dataset:
    """Members (member, time, ...), named and described for their support."""
    name, attrs = _quantity(request)
    attrs = attrs | {"long_name": f"{name.replace('_', ' ')} at the ground{support.where}"}
    numbers = np.arange(len(values), dtype=np.int32)
    return xr.Dataset(
        {support.prefix + name: (("member", "time", *support.sizes), values, attrs)},
        {"member": ("member", numbers, {"standard_name": "realization"})},
    )


def described(summary: Summary, support: Support, request: Request) -> xr.Dataset:
    """A summary's variables, named and described for their support."""
    name, attrs = _quantity(request)
    result = summary.dataset(("time", *support.sizes), name, attrs["units"])
    result[f"{name}_mean"].attrs |= attrs
    words = name.replace("_", " ")
    meanings = {
        f"{name}_mean": f"posterior mean {words}",
        f"{name}_sd": f"posterior sd of the {words}",
        f"{name}_quantile": f"posterior quantile of the {words}",
        "exceedance_probability": "probability of rain above the threshold",
    }
    for key, meaning in meanings.items():
        result[key].attrs |= {"draws": summary.draws, "long_name": meaning + support.where}
    return result.rename({key: support.prefix + key for key in meanings})


def _quantity(request: Request) -> tuple[str, dict[str, str]]:
    if request.periods is None:
        return "rain_rate", _RATE
    return "rain_depth", _DEPTH | {"cell_methods": "time: sum"}
