"""Running a fit's chains side by side, with progress bars and an orderly Ctrl-C."""

import signal
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import wait
from typing import Any, cast

import cloudpickle
from loky.backend import get_context

from rainfield.errors import RainfieldError
from rainfield.inference.chain import Chains, Job, Report
from rainfield.inference.record import Record
from rainfield.models.declaration import declaration
from rainfield.progress import progress_bars


def run_chains(job: Job, cores: int) -> list[Record]:
    """All chains of a job, on up to `cores` processes. The draws do not depend on how many."""
    run = job.run
    with progress_bars(run.progressbar) as bars, _deferred_interrupt() as interrupted:
        tasks = [bars.add_task(f"chain {c}", total=run.tune + run.draws) for c in range(run.chains)]

        def report(chain: int, done: int) -> bool:
            phase = "tuning" if done < run.tune else "sampling"
            bars.update(tasks[chain], completed=done, description=f"chain {chain} {phase}")
            return not interrupted.is_set()

        if min(cores, run.chains) == 1:
            chains = Chains(job)
            records = [chains.run(chain, report) for chain in range(run.chains)]
        else:
            records = _in_processes(job, min(cores, run.chains), report)
    if interrupted.is_set():
        raise KeyboardInterrupt
    return [record for record in records if record is not None]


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


def _in_processes(job: Job, count: int, report: Report) -> list[Record | None]:
    # Unlike multiprocessing's spawn, loky does not run the user's script again in each worker.
    context = get_context("loky")
    records: list[Record | None] = [None] * job.run.chains
    workers = {}
    try:
        for first in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(
                target=_work, args=(theirs, range(first, job.run.chains, count)), daemon=True
            )
            with _on_interrupt(signal.SIG_IGN):  # inherited: the parent says when to stop
                process.start()
            theirs.close()
            workers[ours] = process
        payload = cloudpickle.dumps(job)
        for connection in workers:
            connection.send_bytes(payload)
        running = list(workers)
        while running:
            for connection in cast("list[Any]", wait(running)):
                kind, chain, content = connection.recv()
                if kind == "progress" and not report(chain, content):
                    with suppress(OSError):  # it may have just finished
                        connection.send("stop")
                elif kind == "record":
                    records[chain] = record = Record(declaration(job.model).storm, job.run)
                    record.state = content
                elif kind == "warning":
                    warnings.warn(content, stacklevel=1)
                elif kind == "error":
                    raise content
                elif kind == "finished":
                    running.remove(connection)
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
    return records


def _work(connection: Any, numbers: range) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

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
