"""A model with its sampler and all their settings, before anything is built."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from importlib.metadata import version
from typing import Any

import numpy as np
from loky import cpu_count

from rainfield import checks
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError, unknown
from rainfield.inference import memory
from rainfield.modelling.declaration import defaults
from rainfield.modelling.lookup import Model, portable, workflow_for
from rainfield.modelling.priors import describe
from rainfield.modelling.sampler_kinds import Sampler
from rainfield.modelling.storm_model.workflow import GraphWorkflow
from rainfield.modelling.workflow import Workflow

_LIBRARIES = ("rainfield", "pymc", "pytensor", "arviz", "numpy", "scipy", "numba")
DEFAULT_CHAINS = 2
"""The fewest that can show convergence."""


@dataclass(frozen=True)
class Sampling:
    """The arguments of `fit` that bear on its draws. None is what the user has left open."""

    sampler: str | None = None
    draws: int | None = None
    tune: int | None = None
    until_converged: str | timedelta | None = None
    chains: int | None = None
    random_seed: int | None = None

    @property
    def given(self) -> dict[str, Any]:
        """Those that were not left open, by name, without the seed."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "random_seed"}


class Configuration:
    """`chosen` has settings of the model and options of its sampler."""

    def __init__(
        self, model: Model, chosen: Mapping[str, Any], sampling: Sampling, cores: int | None = None
    ) -> None:
        self.workflow = workflow_for(model)
        self.model = portable(self.workflow)
        self.sampling = sampling
        self.cores = cores
        self.sampler, self.method = sampler_of(self.workflow, sampling.sampler)
        self.chosen = {key.replace("-", "_"): value for key, value in chosen.items()}
        self.settings = defaults(self.workflow.build)
        self.options = self.method.options
        known = self.settings | self.options
        if sampling.sampler is None and isinstance(self.workflow, GraphWorkflow):
            # Its sampler is not chosen until the model is built.
            known |= {k: v for s in self.workflow.samplers.values() for k, v in s.options.items()}
        self.known = list(known)
        """The names that may be chosen."""
        for key, value in self.chosen.items():
            if key not in known:
                raise unknown(f"setting of {self.workflow.name}", key, known)
            (self.settings if key in self.settings else self.options)[key] = value

    @property
    def run(self) -> dict[str, Any]:
        """The keyword arguments with which `fit` samples so."""
        return self.sampling.given | {"random_seed": self.sampling.random_seed, "cores": self.cores}

    @property
    def chains(self) -> int:
        """As many as were asked for, or the usual number."""
        return checks.whole("chains", self.sampling.given.get("chains", DEFAULT_CHAINS), 1)

    @property
    def can_be_pieced(self) -> bool:
        """Whether it can take a storm in pieces."""
        return self.workflow.piecewise(self.sampler, self.settings) is not None

    def check_memory(self, storm: Storm) -> None:
        """Refuse a whole fit that is too large."""
        memory.check_fit(self.workflow, storm, *self._sizes)

    def memory_of_fit(self, storm: Storm) -> float:
        """The bytes of a whole fit."""
        return memory.of_fit(self.workflow, storm, *self._sizes)

    def fits_whole(self, storm: Storm) -> bool:
        """Whether there is the memory to fit and merge a storm whole."""
        merging = memory.of_prediction(self.workflow, storm, None, 0)
        return memory.is_within_limit(max(self.memory_of_fit(storm), merging))

    @property
    def _sizes(self) -> tuple[str, dict[str, Any], int, int]:
        return self.sampler, self.settings | self.options, self.chains, cores_of(self.cores)


def described(
    workflow: Workflow, sampler: str, settings: Mapping[str, Any], options: Mapping[str, Any]
) -> dict[str, Any]:
    """The attributes that say how a fit was made."""
    return {
        "model": workflow.name,
        "sampler": sampler,
        "settings": json.dumps(describe(settings)),
        "sampler_options": json.dumps(describe(options)),
        "versions": json.dumps({library: version(library) for library in _LIBRARIES}),
    }


def sampler_of(workflow: Workflow, name: str | None) -> tuple[str, Sampler]:
    """The sampler of this name, or the default one."""
    name = next(iter(workflow.samplers)) if name is None else name
    known = workflow.samplers
    return name, known[checks.choice(f"{workflow.name} sampler", name, *known)]


def cores_of(cores: int | None) -> int:
    """So many, or all."""
    return cpu_count() if cores is None else checks.whole("cores", cores, 1)


def seed_or_fresh(random_seed: int | None) -> int:
    """The user's seed, or a new one that can be recorded."""
    if random_seed is None:
        return int(np.random.default_rng().integers(2**31))
    if checks.whole("The seed", random_seed) >= 2**63:
        raise RainfieldError(f"The seed must be below 2**63, not {random_seed}.")
    return int(random_seed)
