"""Running one chain of PyMC step methods into a record.

`pm.sample` copies every field of every draw between processes and cannot resume. This loop drives
the same step methods, but summarises each draw where it is made and can stop anywhere.
"""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.compound import CompoundStep, flatten_steps
from threadpoolctl import threadpool_limits

from rainfield.inference.checkpoint import Checkpoints
from rainfield.inference.record import Record, observer, stored
from rainfield.modelling.declaration import constants, declaration
from rainfield.modelling.sampler_kinds import Mcmc, Run
from rainfield.modelling.workflow import Workflow
from rainfield.numerics.values import Values
from rainfield.samplers.shared.agreement import IN_NUMPY
from rainfield.samplers.shared.transforms import reproducible

type Report = Callable[[int, int], bool]
"""Told a chain's number and its sweeps so far; answers whether to go on."""


@dataclass(frozen=True)
class Job:
    """All that a process needs to run any chain of a fit."""

    model: pm.Model
    workflow: Workflow
    sampler: Mcmc
    options: dict[str, Any]
    run: Run
    checkpoints: Checkpoints | None
    open_ended: bool = False
    """Whether finished chains may be extended, so that their states must be held."""
    start: Values | None = None
    """Values of the free variables from which chains start, in place of the workflow's."""


class Chains:
    """A job's step methods, compiled once for any number of its chains."""

    def __init__(self, job: Job) -> None:
        self.job = job
        model = job.model
        self.lengths = [job.run.draws]
        """A chain's draws after each round so far. `run` goes on to the last."""
        self._finished: dict[int, dict[str, Any]] = {}
        with model, reproducible():
            self.step = CompoundStep(job.sampler.steps(model, **job.options))
        self.untuned = self.step.sampling_state
        self.observe = observer(model, job.workflow)
        self.constants = constants(model)
        self.variables = [*model.free_RVs, *model.deterministics]
        self.evaluate = pytensor.function(
            model.value_vars,
            [pytensor.Out(v, borrow=True) for v in model.replace_rvs_by_values(self.variables)],
            mode=IN_NUMPY,
            on_unused_input="ignore",
        )

    def run(self, chain: int, report: Report) -> Record | None:
        """Chain number `chain`, from where it last stopped; None if told to stop again."""
        job = self.job
        run = self.job.run
        start_rng, step_rng, rng = np.random.default_rng([run.seed, chain]).spawn(3)
        record = Record(declaration(job.model).storm, run)
        self.step.sampling_state = self.untuned
        self.step.setup_chain(step_rng, run.tune, run.draws)
        saved = self._finished.pop(chain, None)
        if saved is None and job.checkpoints:
            saved = job.checkpoints.read(chain)

        def state() -> dict[str, Any]:
            sampling = {"steps": self.step.sampling_state, "rng": rng.bit_generator.state}
            return {"done": done, "point": point, "record": record.state} | sampling

        # One BLAS thread, so that the draws do not depend on the number of cores.
        with threadpool_limits(1), reproducible():
            if saved is None:
                done = 0
                point = start_point(job.model, job.workflow, start_rng, job.start)
            else:
                done = saved["done"]
                point = saved["point"]
                record.state = saved["record"]
                self.step.sampling_state = saved["steps"]
                rng.bit_generator.state = saved["rng"]
                del saved  # or it would hold on to arrays that the chain replaces
            going = report(chain, done)
            sweeps = run.tune + self.lengths[-1]
            while going and done < sweeps:
                if done == run.tune:
                    self.step.stop_tuning()
                if done == run.tune + record.draws:
                    record.extend(min(draws for draws in self.lengths if draws > record.draws))
                point, stats = self.step.step(point)
                if done >= run.tune:
                    self._record(record, done - run.tune, point, stats, rng)
                done += 1
                going = report(chain, done)
                if job.checkpoints and (not going or done == sweeps or job.checkpoints.due()):
                    job.checkpoints.write(chain, state())
        if job.open_ended:
            # Steps may reuse their arrays for the next chain.
            self._finished[chain] = state() | {"point": copy.deepcopy(point)}
        return record if going else None

    def _record(
        self, record: Record, index: int, point: Values, stats: list[Any], rng: np.random.Generator
    ) -> None:
        model = self.job.model
        arrays = self.evaluate(*(point[variable.name] for variable in model.value_vars))
        values = {v.name: array for v, array in zip(self.variables, arrays, strict=True)}
        parameters = stored(model, self.job.workflow, values)
        draw = self.observe(self.constants | values)
        record.add(index, parameters, _flat(self.step, stats), draw, rng)


def start_point(
    model: pm.Model, workflow: Workflow, rng: np.random.Generator, given: Values | None = None
) -> Values:
    """Where a chain starts, on the sampler's scales."""
    start = given or workflow.start(model, rng)
    free = {v: start[v.name] for v in model.free_RVs if v.name in start}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = make_initial_point_fn(model=model, overrides=free, return_transformed=True)
    return point(int(rng.integers(2**31)))


def coords_of(model: pm.Model) -> dict[str, np.ndarray]:
    """Labels for the dimensions of a model and of its storm."""
    storm = declaration(model).storm
    coords = {"time": storm.time, "y": storm.y, "x": storm.x, "station": storm.gauge["station"]}
    coords |= {dim: pd.Index(labels) for dim, labels in model.coords.items() if labels is not None}
    return {dim: np.asarray(labels) for dim, labels in coords.items()}


def _flat(step: CompoundStep, stats: list[dict[str, Any]]) -> dict[str, Any]:
    """The steps' scalar statistics. A name that comes again gets a number."""
    flat = {}
    seen = Counter[str]()
    for method, values in zip(flatten_steps(step), stats, strict=True):
        for name, (dtype, shape) in method.stats_dtypes_shapes.items():
            # Clock readings would make two runs of one seed differ.
            timing = name.startswith(("perf_counter", "process_time"))
            if name in values and shape == [] and np.dtype(dtype).kind in "biuf" and not timing:
                seen[name] += 1
                flat[name if seen[name] == 1 else f"{name}_{seen[name]}"] = dtype(values[name])
    return flat
