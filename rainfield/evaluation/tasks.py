"""Running many fits, on local processes or a Dask cluster, so that one failure spoils no other."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import psutil
from loky import ProcessPoolExecutor, cpu_count
from threadpoolctl import threadpool_limits

from rainfield import checks
from rainfield.errors import ConvergenceWarning, RainfieldError
from rainfield.models import registry
from rainfield.progress import progress_bars

_BYTES_A_FIT = 1.5e9
_CONNECT_SECONDS = 10
# PyTensor's configuration and Python's warning filters belong to the process, and a Dask worker
# may have several threads. A task may run tasks of its own.
_ONE_AT_A_TIME = threading.RLock()

type Task = Callable[[], Any]
type Outcomes = Iterator[tuple[Any, tuple[Any, list[Warning]]]]


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of its result."""

    reason: str


def run_tasks(
    tasks: Mapping[Any, Task], *, cores: int | None, scheduler: Any, progressbar: bool
) -> Iterator[tuple[Any, Any]]:
    """Each task's key with its result or `Failure`, as they finish.

    `scheduler` is a Dask scheduler's address, a cluster or a client.
    """
    if scheduler is not None and cores is not None:
        raise RainfieldError("A Dask cluster has its own workers. Give --cores or --scheduler.")
    if cores is None:
        cores = max(1, min(cpu_count(), int(psutil.virtual_memory().available / _BYTES_A_FIT)))
    cores = min(checks.whole("cores", cores, 1), len(tasks))
    outcomes: Any
    if scheduler is not None and tasks:
        outcomes = _on_cluster(_portable(tasks), scheduler)
    elif cores > 1:
        outcomes = _on_processes(_portable(tasks), cores)
    else:
        outcomes = ((key, _guarded(task)) for key, task in tasks.items())
    said = set()
    with progress_bars(progressbar) as bars, closing(outcomes):
        bar = bars.add_task("fits", total=len(tasks))
        for key, (result, raised) in outcomes:
            for warning in raised:
                if str(warning) not in said:
                    said.add(str(warning))
                    warnings.warn(warning, stacklevel=3)
            bars.advance(bar)
            yield key, result


def _portable(tasks: Mapping[Any, Task]) -> dict[Any, Task]:
    """The tasks, taking along the models that this process has registered."""
    workflows = registry.packed()
    return {key: partial(_with_models, workflows, task) for key, task in tasks.items()}


def _with_models(workflows: dict[str, bytes | str], task: Task) -> Any:
    registry.receive(workflows)
    return task()


def _guarded(task: Task) -> tuple[Any, list[Any]]:
    """A task's result and warnings. One BLAS thread makes the result the same everywhere."""
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("ignore", ConvergenceWarning)  # results carry their verdicts
        try:
            result = task()
        except RainfieldError as error:
            result = Failure(str(error))
        except Exception as error:
            result = Failure(f"{type(error).__name__}: {error}")
    return result, [warning.message for warning in raised]


def _on_processes(tasks: Mapping[Any, Task], count: int) -> Outcomes:
    """A pool of one for each process, because a killed process takes its whole pool with it."""
    waiting = list(tasks.items())[::-1]
    running: dict[Any, tuple[Any, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []
    try:
        while waiting or running:
            while waiting and len(running) < count:
                key, task = waiting.pop()
                pool = idle.pop() if idle else _pool()
                running[pool.submit(_guarded, task)] = key, pool
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            key, pool = running.pop(future)
            if future.exception() is None:
                idle.append(pool)
                yield key, future.result()
            else:
                pool.shutdown(kill_workers=True)
                yield key, _lost(future.exception())
    finally:
        for pool in idle + [pool for _, pool in running.values()]:
            pool.shutdown(kill_workers=True)


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == first and psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    first = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(tasks: Mapping[Any, Task], scheduler: Any) -> Outcomes:
    try:
        import distributed
    except ImportError as error:
        raise RainfieldError(
            "--scheduler needs Dask: pip install 'rainfield[cluster]', here and on the workers."
        ) from error
    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = stack.enter_context(
                    distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError, TypeError) as error:
                raise RainfieldError(
                    f"Cannot reach a Dask scheduler at {scheduler} ({error}). Check that it runs "
                    "and that the address looks like tcp://host:8786, or leave out --scheduler."
                ) from error
        if not client.nthreads():
            warnings.warn("The Dask cluster has no workers yet: waiting for some.", stacklevel=1)
        keys = {client.submit(_guarded, task, pure=False): key for key, task in tasks.items()}
        for future in distributed.as_completed(list(keys), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _lost(error)
            future.release()
            yield keys.pop(future), outcome


def _lost(error: BaseException | None) -> tuple[Failure, list[Warning]]:
    return Failure(
        f"Its process was lost ({type(error).__name__}), perhaps for lack of memory."
    ), []
