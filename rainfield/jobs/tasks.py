"""Running many tasks, on local processes or a Dask cluster, so that one failure spoils no other."""

import os
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any, Self

import psutil
from loky import BrokenProcessPool, ProcessPoolExecutor, cpu_count
from threadpoolctl import threadpool_limits

from rainfield import checks
from rainfield.errors import ConvergenceWarning, RainfieldError
from rainfield.jobs.processes import serve
from rainfield.modelling import registry
from rainfield.progress import progress_bars

_BYTES_A_FIT = 1.5e9
"""The free memory that is asked for each worker, if the user does not say how many to start."""
_CONNECT_SECONDS = 10
"""How long a scheduler may take to answer before its address is taken to be wrong."""
_QUEUED = 2
"""Tasks sent to a cluster for each worker, so that none waits for its next."""
# PyTensor's configuration and Python's warning filters belong to the process, and a Dask worker
# may have several threads. A task may run tasks of its own.
_ONE_AT_A_TIME = threading.RLock()

type Task = Callable[[], Any]
type Tasks = Iterator[tuple[Any, Task]]
type Outcomes = Iterator[tuple[Any, tuple[Any, list[Warning]]]]


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of its result."""

    reason: str


class Workers:
    """Processes or a cluster, started when first needed and kept until the `with` block ends.

    `scheduler` is a Dask scheduler's address, a cluster or a client.
    """

    def __init__(self, cores: int | None, scheduler: Any = None) -> None:
        if scheduler is not None and cores is not None:
            raise RainfieldError("A Dask cluster has its own workers. Give --cores or --scheduler.")
        if cores is None:
            cores = max(1, min(cpu_count(), int(psutil.virtual_memory().available / _BYTES_A_FIT)))
        self.cores = checks.whole("cores", cores, 1)
        self.scheduler = scheduler
        self._idle: list[ProcessPoolExecutor] = []
        self._opened = ExitStack()
        self._said = set[str]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._idle:
            self._idle.pop().shutdown(kill_workers=True)
        self._opened.close()

    def are_used_for(self, count: int) -> bool:
        """Whether so many tasks would leave this process."""
        return self.scheduler is not None or min(self.cores, count) > 1

    def run(self, tasks: Tasks, count: int, tries: int = 1) -> Iterator[tuple[Any, Any]]:
        """Each task's key with its result or `Failure`, as they finish.

        `tasks`, of which there are `count`, are taken only as workers come free, so their data need
        not all be in memory. A local process that is lost is replaced, for so many `tries` in all.
        """
        outcomes: Any
        if not count or not self.are_used_for(count):
            outcomes = ((key, _guarded(task)) for key, task in tasks)
        else:
            workflows = registry.packed()
            portable = ((key, partial(_with_models, workflows, task)) for key, task in tasks)
            local = self.scheduler is None
            outcomes = self._on_processes(portable, tries) if local else self._on_cluster(portable)
        with closing(outcomes):
            for key, (result, raised) in outcomes:
                for warning in raised:
                    if str(warning) not in self._said:
                        self._said.add(str(warning))
                        warnings.warn(warning, stacklevel=4)
                yield key, result

    def _on_processes(self, tasks: Tasks, tries: int) -> Outcomes:
        """A pool of one for each process, because a killed process takes its whole pool with it."""
        running: dict[Any, tuple[Any, Task, int, ProcessPoolExecutor]] = {}

        def start(key: Any, task: Task, left: int) -> None:
            while True:
                pool = self._idle.pop() if self._idle else _pool()
                with suppress(BrokenProcessPool):  # it was killed while it was idle
                    running[pool.submit(_guarded, task)] = key, task, left, pool
                    return

        try:
            while True:
                for key, task in islice(tasks, self.cores - len(running)):
                    start(key, task, tries - 1)
                if not running:
                    return
                future = wait(running, return_when=FIRST_COMPLETED).done.pop()
                key, task, left, pool = running.pop(future)
                if future.exception() is None:
                    self._idle.append(pool)
                    yield key, future.result()
                    continue
                pool.shutdown(kill_workers=True)
                if left:
                    start(key, task, left - 1)
                else:
                    yield key, _lost(future.exception())
        finally:
            for *_, pool in running.values():
                pool.shutdown(kill_workers=True)

    def _on_cluster(self, tasks: Tasks) -> Outcomes:
        """The scheduler itself gives the tasks of a lost worker to another."""
        client = self._client
        keys = dict[Any, Any]()
        from distributed import as_completed

        finished = as_completed(loop=client.loop)
        while True:
            room = _QUEUED * max(1, len(client.nthreads())) - len(keys)
            for key, task in islice(tasks, max(0, room)):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    future = client.submit(_guarded, task, pure=False)
                keys[future] = key
                finished.add(future)
            if not keys:
                return
            future = next(finished)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = _lost(error)
            future.release()
            yield keys.pop(future), outcome

    @cached_property
    def _client(self) -> Any:
        try:
            import distributed
        except ImportError as error:
            raise RainfieldError(
                "--scheduler needs Dask: pip install 'rainfield[cluster]', here and on the workers."
            ) from error
        client = self.scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = self._opened.enter_context(
                    distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError, TypeError) as error:
                raise RainfieldError(
                    f"Cannot reach a Dask scheduler at {self.scheduler} ({error}). Check that it "
                    "runs and that the address looks like tcp://host:8786, or leave out "
                    "--scheduler."
                ) from error
        if not client.nthreads():
            warnings.warn("The Dask cluster has no workers yet: waiting for some.", stacklevel=1)
        return client


def run_tasks(
    tasks: Mapping[Any, Task], *, cores: int | None, scheduler: Any, progressbar: bool
) -> Generator[tuple[Any, Any]]:
    """`Workers.run` for one set of fits, with a progress bar."""
    with Workers(cores, scheduler) as workers, progress_bars(progressbar) as bars:
        bar = bars.add_task("fits", total=len(tasks))
        for key, result in workers.run(iter(tasks.items()), len(tasks)):
            bars.advance(bar)
            yield key, result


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


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, initializer=serve, initargs=(os.getpid(),))


def _lost(error: BaseException | None) -> tuple[Failure, list[Warning]]:
    return Failure(
        f"Its process was lost ({type(error).__name__}), perhaps for lack of memory."
    ), []
