"""Running a fit's chains side by side, with progress bars and an orderly Ctrl-C.

Chains are not tasks of `jobs.tasks`, which answer once. A chain reports every sweep, can be told to
stop, and stays compiled in its process from one round to the next.
"""

import dataclasses
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import wait
from typing import Any, cast

import cloudpickle
from loky.backend import get_context

from rainfield.errors import RainfieldError
from rainfield.inference.chain import Chains, Job, Report
from rainfield.inference.record import Record
from rainfield.jobs.processes import serve
from rainfield.modelling.declaration import declaration
from rainfield.progress import progress_bars

_STOP = "stop"

type Round = Callable[[list[int]], list[Record | None]]
"""Runs all chains to the last of these lengths, and gives their records."""
type Planner = Callable[[list[Record], float], int | None]
"""Told the finished chains and the seconds a sweep of all took, answers their next length."""


def run_chains(job: Job, cores: int, planner: Planner | None = None) -> list[Record]:
    """All chains of a job, on up to `cores` processes. The draws do not depend on how many.

    They go on for as many further rounds as the `planner` asks for.
    """
    job = dataclasses.replace(job, open_ended=planner is not None)
    run = job.run
    count = min(cores, job.run.chains)
    lengths = job.checkpoints.lengths(run.draws) if job.checkpoints else [run.draws]
    with progress_bars(run.progressbar) as bars, _deferred_interrupt() as interrupted:
        tasks = [bars.add_task(f"chain {c}", total=run.tune + run.draws) for c in range(run.chains)]
        begun_at: dict[int, int] = {}

        def report(chain: int, done: int) -> bool:
            begun_at.setdefault(chain, done)
            phase = f"chain {chain} {'tuning' if done < run.tune else 'sampling'}"
            total = run.tune + lengths[-1]
            bars.update(tasks[chain], completed=done, total=total, description=phase)
            return not interrupted.is_set()

        with _here(job, report) if count == 1 else _in_processes(job, count, report) as run_round:
            while True:
                begun_at.clear()
                began = time.monotonic()
                records = [record for record in run_round(lengths) if record is not None]
                if planner is None or interrupted.is_set():
                    break
                sweeps = run.tune + lengths[-1] - sum(begun_at.values()) / run.chains
                longer = planner(records, (time.monotonic() - began) / sweeps if sweeps else 0.0)
                if longer is None:
                    break
                del records
                lengths.append(longer)
                if job.checkpoints:
                    job.checkpoints.extend(lengths)
    if interrupted.is_set():
        raise KeyboardInterrupt
    return records


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Let a first Ctrl-C finish the sweep, so that it can be saved. A second stops at once."""
    interrupted = threading.Event()

    def handle(*_: Any) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    with _on_interrupt(handle):
        yield interrupted


@contextmanager
def _on_interrupt(handler: Any) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


@contextmanager
def _here(job: Job, report: Report) -> Iterator[Round]:
    chains = Chains(job)

    def run_round(lengths: list[int]) -> list[Record | None]:
        chains.lengths = lengths
        return [chains.run(chain, report) for chain in range(job.run.chains)]

    yield run_round


@contextmanager
def _in_processes(job: Job, count: int, report: Report) -> Iterator[Round]:
    # Unlike multiprocessing's spawn, loky does not run the user's script again in each worker.
    context = get_context("loky")
    workers = {}
    try:
        for first in range(count):
            ours, theirs = context.Pipe()
            numbers = range(first, job.run.chains, count)
            process = context.Process(
                target=_work, args=(theirs, numbers, os.getpid()), daemon=True
            )
            with _on_interrupt(signal.SIG_IGN):  # inherited: the parent says when to stop
                process.start()
            theirs.close()
            workers[ours] = process
        payload = cloudpickle.dumps(job)
        for connection in workers:
            connection.send_bytes(payload)
        yield partial(_round_of, list(workers), job, report)
    except (EOFError, ConnectionError) as error:
        if not report(0, 0):
            raise KeyboardInterrupt from error
        raise RainfieldError(
            "A chain's process was killed, most likely for lack of memory. Use fewer cores or a "
            "smaller storm; --resume goes on from the last checkpoint."
        ) from error
    finally:
        for connection, process in workers.items():
            process.terminate()
            process.join()
            connection.close()


def _round_of(
    connections: list[Any], job: Job, report: Report, lengths: list[int]
) -> list[Record | None]:
    records: list[Record | None] = [None] * job.run.chains
    for connection in connections:
        connection.send(lengths)
    running = list(connections)
    while running:
        for connection in cast("list[Any]", wait(running)):
            kind, chain, content = connection.recv()
            if kind == "progress" and not report(chain, content):
                with suppress(OSError):  # it may have just finished
                    connection.send(_STOP)
            elif kind == "record":
                records[chain] = record = Record(declaration(job.model).storm, job.run)
                record.state = content
            elif kind == "warning":
                warnings.warn(content, stacklevel=1)
            elif kind == "error":
                raise content
            elif kind == "finished":
                running.remove(connection)
    return records


def _work(connection: Any, numbers: range, parent: int) -> None:
    serve(parent)

    def report(chain: int, done: int) -> bool:
        connection.send(("progress", chain, done))
        return not connection.poll()

    def forward(message: Warning | str, *_: Any, **__: Any) -> None:
        connection.send(("warning", None, message))

    warnings.showwarning = forward
    # If the parent is gone, so is the connection, and this process ends with it.
    with suppress(EOFError, ConnectionError):
        try:
            chains = Chains(cloudpickle.loads(connection.recv_bytes()))
            while (order := connection.recv()) != _STOP:
                chains.lengths = order
                for chain in numbers:
                    if record := chains.run(chain, report):
                        connection.send(("record", chain, record.state))
                connection.send(("finished", None, None))
        except RainfieldError as error:
            connection.send(("error", None, error))
        except Exception:
            connection.send(("error", None, RuntimeError(traceback.format_exc())))
        while True:  # unread messages would reset the connection before the parent has read ours
            connection.recv()
