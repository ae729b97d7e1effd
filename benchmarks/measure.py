"""What the benchmarks share: finding the data, timing, peak memory and printing."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import psutil


def data_folder() -> Path:
    """The folder of real storms and raw files."""
    folder = Path(os.environ.get("RAINFIELD_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "events").is_dir():
        sys.exit("This benchmark needs real files: set RAINFIELD_DATA to their folder.")
    return folder


def seconds(work: Callable[[], object], repeats: int = 7) -> float:
    """The median wall time of `work`, after one call to warm up."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return median(times)


@dataclass(frozen=True)
class Cost:
    """What a command took. Memory is the peak resident size in GB."""

    seconds: float
    largest_process: float
    all_processes: float


def python(
    *arguments: object, stdout: int | None = None, environment: dict[str, str] | None = None
) -> Cost:
    """Run Python with these arguments in a process of its own, and watch it and its children."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    process = psutil.Popen(command, stdout=stdout, env=os.environ | (environment or {}))
    largest = total = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [p.memory_info().rss for p in (process, *process.children(recursive=True))]
            largest, total = max(largest, *sizes), max(total, sum(sizes))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.05 if time.perf_counter() - began < 30 else 0.25)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - began, largest / 1e9, total / 1e9)


def rainfield(*arguments: object, environment: dict[str, str] | None = None) -> Cost:
    """Run a rainfield command."""
    return python("-m", "rainfield", *arguments, stdout=subprocess.DEVNULL, environment=environment)


def row(*cells: object) -> None:
    """Print a row of a Markdown table, such as: what, the target, the measured figure."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
