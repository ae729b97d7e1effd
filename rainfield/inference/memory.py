"""Refusing work that would not fit in memory, before it starts."""

import math
from collections.abc import Mapping
from typing import Any

import psutil

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.inference.pieces.plan import AHEAD_SIDE
from rainfield.inference.record import KEPT_BYTES, KEPT_DRAWS
from rainfield.io.remarks import count
from rainfield.modelling.workflow import Workflow

LIMIT_VARIABLE = "RAINFIELD_MEMORY_GB"
_LIMIT_GB = 8.0
"""The default, on a machine that has that much to spare."""
_SHARE_OF_MACHINE = 0.75
"""What a smaller machine can spare."""
_SHARE_FOR_DRAWS = 1 / 16
"""Of the limit. Gathering and judging the draws takes several copies of them."""

# Estimates in bytes. benchmarks/large.py prints their sums beside the peaks that it measures.
_PROCESS_BYTES = 400e6
"""Of Python with its libraries and compiled kernels."""
_SUMMARY_BYTES = 120
"""Of a chain's running sums, for each cell of each scan."""
_KEPT_BYTES = 4
"""Of a kept draw in single precision, for each cell of each scan."""
_NOWCAST_BYTES = 40
"""Of a whole nowcast, for each member, step and cell."""
_SIMULATION_BYTES = 200
"""Of a simulation, for each cell of each scan."""
_DRAWN_GAUGE_BYTES = 12_000
"""Of a chain's draws, for each reading of a gauge."""
_GAUGE_BYTES = 100
"""Of a storm in pieces, for each reading of a gauge."""
_SURVEY_BYTES = 0.1
"""Of its survey, for each reading of the radar."""
_AHEAD_CELL_BYTES = 2000
"""Of a nowcast's tile, for each cell."""
_AHEAD_BYTES = 12
"""Of that tile, for each member, step and cell."""
_DRAW_BYTES = 16
"""Of a block, for each draw, scan and cell."""
_BLOCK_BYTES = 600e6
"""Of a block at most."""
_SPEED = 6
"""The cells a scan that a tile allows its rain to move, before that is known."""
_IN_PIECES = "let spectral's default sampler take it in pieces"


def of_fit(
    workflow: Workflow,
    storm: Storm,
    sampler: str,
    settings: Mapping[str, Any],
    chains: int,
    cores: int,
) -> float:
    """The bytes of a whole fit's processes together."""
    method = workflow.samplers[sampler]
    cells = storm.radar.size
    sampling = _PROCESS_BYTES + workflow.memory(storm, sampler, settings)
    if not (method.stepwise or method.sequential):  # one process, which keeps no fields
        return sampling + chains * _DRAWN_GAUGE_BYTES * storm.gauge.size
    fewest, most = (draws * _KEPT_BYTES * cells for draws in KEPT_DRAWS)
    kept = min(most, max(KEPT_BYTES, fewest))
    return min(chains, cores) * sampling + chains * _SUMMARY_BYTES * cells + 2 * kept


def of_prediction(workflow: Workflow, storm: Storm, steps: int | None, members: int) -> float:
    """The bytes of a whole merge, or nowcast of so many `steps`, without its result."""
    ahead = _NOWCAST_BYTES * (steps or 0) * members * math.prod(storm.shape[1:])
    return _PROCESS_BYTES + ahead + workflow.prediction_memory(storm, steps is not None)


def of_pieces(storm: Storm, steps: int | None, members: int) -> tuple[float, float]:
    """The bytes of the main process and of each worker, without a result that is held."""
    cells = math.prod(min(size, AHEAD_SIDE + 2 * _SPEED * (steps or 0)) for size in storm.shape[1:])
    ahead = cells * (_AHEAD_CELL_BYTES + _AHEAD_BYTES * (steps or 0) * members) * bool(steps)
    drawing = min(_BLOCK_BYTES, _DRAW_BYTES * max(members, 200) * storm.radar.size)
    worker = _PROCESS_BYTES + max(ahead, drawing)
    return worker + _SURVEY_BYTES * storm.radar.size + _GAUGE_BYTES * storm.gauge.size, worker


def room_for(each: float, taken: float) -> int:
    """How many workers of so many bytes the limit allows."""
    return int((_limit() - taken) / each)


def check_fit(workflow: Workflow, storm: Storm, *sampling: Any) -> None:
    """Refuse a fit that would pass the limit. The arguments are those of `of_fit`."""
    scans, rows, columns = storm.shape
    needed = of_fit(workflow, storm, *sampling)
    factor = math.ceil(math.sqrt(2 * needed / _limit()))
    gauges = storm.gauge.shape[1]
    check(
        needed,
        f"Fitting {scans} scans of {rows} x {columns} cells"
        + (f" with {count(gauges, 'gauge')}" if gauges else ""),
        f"Crop or coarsen the storm (`rainfield prepare` with --box or --coarsen {factor}), fit "
        f"fewer scans (--last), {_IN_PIECES}",
    )


def check_prediction(
    workflow: Workflow, storm: Storm, steps: int | None, members: int, result: float = 0
) -> None:
    """Refuse a whole merge or nowcast that would pass the limit, with the bytes of its `result`."""
    needed = of_prediction(workflow, storm, steps, members) + result
    if steps is not None:
        check(needed, f"Forecasting {steps} steps with {members} members", "Ask for fewer")
        return
    work = f"Merging {count(storm.radar.size, 'value')} with {count(storm.gauge.shape[1], 'gauge')}"
    check(needed, work, f"Crop or coarsen the storm, ask for fewer members, {_IN_PIECES}")


def is_within_limit(needed: float) -> bool:
    """Whether so many bytes would be allowed."""
    return needed <= _limit()


def check_simulation(scans: int, rows: int, columns: int) -> None:
    """Refuse a simulation past the limit."""
    needed = _SIMULATION_BYTES * scans * rows * columns
    check(needed, f"Simulating {scans} scans of {rows} x {columns} cells", "Ask for fewer")


def most_draws(bytes_per_draw: float) -> int:
    """How long chains may grow, if one draw of them all stores so much."""
    return int(_SHARE_FOR_DRAWS * _limit() / bytes_per_draw)


def check(needed: float, work: str, remedy: str) -> None:
    """Refuse `work` that needs more bytes than the limit."""
    if needed > _limit():
        raise RainfieldError(
            f"{work} needs about {needed / 1e9:.1f} GB of memory, and the limit is "
            f"{_limit() / 1e9:.1f} GB. {remedy}, or raise the limit with the environment "
            f"variable {LIMIT_VARIABLE}."
        )


def _limit() -> float:
    usual = min(_LIMIT_GB, _SHARE_OF_MACHINE * psutil.virtual_memory().total / 1e9)
    return 1e9 * checks.from_environment(LIMIT_VARIABLE, usual)
