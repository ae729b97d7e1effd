"""Sampling on until the convergence rule holds, within a limit of time or of draws."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.inference import convergence, memory
from rainfield.inference.likelihood_layout import Groups
from rainfield.inference.record import Record, every_draw
from rainfield.inference.workers import Planner
from rainfield.io.remarks import span
from rainfield.io.settings import duration
from rainfield.modelling.sampler_kinds import Approximation, Run
from rainfield.modelling.workflow import Workflow

# A round adds these shares of the draws so far. Few rounds give few chances to pass by luck.
_LEAST_GROWTH = 0.02
_GROWTH = 0.5
# A round is planned to take no more of the time that is left, in case the machine slows down.
_SHARE_OF_TIME = 2 / 3
# An approximation starts afresh, which is only worth it for a good many more draws.
_LEAST_FACTOR = 1.25
_FACTOR = 2.0


def time_limit(value: str | timedelta) -> timedelta:
    """The checked argument `until_converged`."""
    limit = duration("--until-converged", value)
    if not limit.total_seconds() > 0:
        raise RainfieldError(f"--until-converged must be above zero, such as 10min, not {value!r}.")
    return limit


def say_no_chains(sampler: str) -> None:
    """Tell the user that the option is idle."""
    warnings.warn(
        f"--until-converged has no effect here: no draw of the {sampler} sampler is from a Markov "
        "chain, so there is no convergence to assess.",
        stacklevel=3,
    )


def up_to(most: int, first: int, workflow: Workflow) -> Planner:
    """For a default run: rounds of an eighth of the `first` draws, until the rule holds."""

    def chain_length(records: list[Record], pace: float) -> int | None:
        draws = records[0].draws
        posterior, stats = every_draw(records)
        if draws >= most or convergence.divergences(stats) or _holds(posterior, stats, workflow):
            return None
        return min(most, draws + max(1, first // 8))

    return chain_length


def _holds(draws: xr.Dataset, stats: Mapping[Any, Any], workflow: Workflow) -> bool:
    # Scalars are the cheapest to check, and one problem is enough.
    in_order = draws[sorted(draws, key=lambda name: draws[name].size)]
    return not any(convergence.problems(in_order, stats, workflow))


class Extension:
    """Decides after each round whether to sample more, and how much. Its clock starts at once."""

    def __init__(self, limit: str | timedelta, workflow: Workflow) -> None:
        self.limit = time_limit(limit)
        self.workflow = workflow
        self.deadline = time.monotonic() + self.limit.total_seconds()
        self.stopped = ""
        """Why sampling ended before the rule held, in a sentence; empty if it did not."""
        self._rounds = 0

    def chain_length(self, records: list[Record], pace: float) -> int | None:
        """The draws that chains are to have after the next round, or None if there is none.

        `pace` is the seconds that it took, in the last round, to advance all chains by one sweep.
        """
        began = time.monotonic()
        draws = records[0].draws
        posterior, stats = every_draw(records)
        if self._settled(posterior, stats):
            return None
        now = time.monotonic()
        least = max(1, int(_LEAST_GROWTH * draws))
        # The chains are judged twice more: after the next round, and in the finished fit.
        left = self.deadline - now - 2 * (now - began)
        # The first round's pace includes compiling, so it cannot rule out a short round.
        if left <= (least * pace if self._rounds else 0):
            self._out_of_time(draws)
            return None
        affordable = _SHARE_OF_TIME * left / pace if pace else 0
        most = memory.most_draws((posterior.nbytes + stats.nbytes) / draws)
        if draws + least > most:
            self._out_of_memory(draws)
            return None
        self._rounds += 1
        return min(most, draws + max(least, int(min(_GROWTH * draws, affordable))))

    def repeated(
        self, sample: Callable[[Run], Groups], run: Run, method: Approximation, readings: int
    ) -> Groups:
        """The groups of an approximation, made again with more draws while its chains need them.

        Until it returns, a draw may hold a number for each of so many `readings`.
        """
        while True:
            began = time.monotonic()
            groups = sample(run)
            posterior = groups["posterior"]
            names = convergence.chained(method, posterior)
            if not names or self._settled(posterior[names], groups.get("sample_stats", {})):
                return groups
            now = time.monotonic()
            factor = min(_FACTOR, _SHARE_OF_TIME * (self.deadline - now) / (now - began))
            most = memory.most_draws(posterior.nbytes / run.draws + 8 * readings * run.chains)
            if factor < _LEAST_FACTOR:
                self._out_of_time(run.draws)
            elif most < _LEAST_FACTOR * run.draws:
                self._out_of_memory(run.draws)
            if self.stopped:
                return groups
            run = dataclasses.replace(run, draws=min(most, math.ceil(factor * run.draws)))
            del groups, posterior

    def _settled(self, draws: xr.Dataset, stats: Mapping[Any, Any]) -> bool:
        """Whether more draws would not change the verdict."""
        if convergence.divergences(stats):
            self.stopped = "Sampling did not go on, since more draws cannot undo a divergence."
            return True
        return _holds(draws, stats, self.workflow)

    def _out_of_time(self, draws: int) -> None:
        self.stopped = (
            f"The time limit of {span(self.limit)} ended the sampling, at {draws} draws a chain."
        )

    def _out_of_memory(self, draws: int) -> None:
        self.stopped = (
            f"The memory limit ({memory.LIMIT_VARIABLE}) ended the sampling, at {draws} draws a "
            "chain."
        )
