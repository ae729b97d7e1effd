"""Refusing work that would not fit in memory, before it starts."""

import math
from collections.abc import Mapping
from typing import Any

import psutil

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError
from rainfield.inference.record import KEPT_BYTES, KEPT_DRAWS
from rainfield.models.workflow import Workflow

LIMIT_VARIABLE = "RAINFIELD_MEMORY_GB"
_LIMIT_GB = 8.0
_PROCESS_BYTES = 400e6
# Gathering and judging the draws takes several copies of them.
_SHARE_FOR_DRAWS = 1 / 16
# Bytes for each cell of each scan.
_SUMMARY_BYTES, _KEPT_BYTES, _NOWCAST_BYTES, _SIMULATION_BYTES = 120, 4, 40, 200


def check_fit(
    workflow: Workflow,
    storm: Storm,
    sampler: str,
    settings: Mapping[str, Any],
    chains: int,
    cores: int,
) -> None:
    """Refuse a fit whose processes together would pass the limit."""
    scans, rows, columns = storm.shape
    cells = storm.radar.size
    fewest, most = (count * _KEPT_BYTES * cells for count in KEPT_DRAWS)
    kept = min(most, max(KEPT_BYTES, fewest))
    sampling = _PROCESS_BYTES + workflow.memory(storm, sampler, settings)
    needed = min(chains, cores) * sampling + chains * _SUMMARY_BYTES * cells + 2 * kept
    factor = math.ceil(math.sqrt(2 * needed / _limit()))
    check(
        needed,
        f"Fitting {scans} scans of {rows} x {columns} cells",
        f"Crop or coarsen the storm (`rainfield prepare` with --box or --coarsen {factor}), fit "
        "fewer scans (--last)",
    )


def check_nowcast(steps: int, members: int, storm: Storm) -> None:
    """Refuse a nowcast past the limit."""
    needed = _NOWCAST_BYTES * steps * members * storm.radar[0].size
    check(needed, f"Forecasting {steps} steps with {members} members", "Ask for fewer")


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
    usual = min(_LIMIT_GB, 0.75 * psutil.virtual_memory().total / 1e9)
    return 1e9 * checks.from_environment(LIMIT_VARIABLE, usual)
