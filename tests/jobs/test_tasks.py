import os
import socket
import warnings
from functools import partial

import pytest

from rainfield.errors import DataWarning, RainfieldError
from rainfield.jobs import tasks as module
from rainfield.jobs.tasks import Failure, run_tasks


def run(tasks, cores=None, scheduler=None):
    return dict(run_tasks(tasks, cores=cores, scheduler=scheduler, progressbar=False))


@pytest.mark.long
def test_neither_an_error_nor_a_killed_process_loses_the_other_tasks():
    tasks = {"killed": partial(os._exit, 9), "broken": partial(divmod, 1, 0)}
    found = run(tasks | {n: partial(pow, n, 2) for n in range(4)}, cores=2)
    assert [found[n] for n in range(4)] == [0, 1, 4, 9]
    assert "process was lost" in found["killed"].reason
    assert found["broken"] == Failure("ZeroDivisionError: integer division or modulo by zero")


def test_a_warning_of_many_tasks_is_passed_on_once():
    with pytest.warns(DataWarning, match="stuck") as raised:
        run(dict.fromkeys(range(3), partial(warnings.warn, "stuck", DataWarning)), cores=1)
    assert len(raised) == 1


def test_cores_and_a_scheduler_exclude_each_other():
    with pytest.raises(RainfieldError, match="--cores or --scheduler"):
        run({0: int}, cores=2, scheduler=object())


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(module, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(RainfieldError, match="Cannot reach a Dask scheduler"):
            run({0: int}, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_task_may_run_tasks_of_its_own():
    def here(task):
        return dict(run_tasks({0: task}, cores=1, scheduler=None, progressbar=False))[0]

    assert here(lambda: here(lambda: 7)) == 7
