"""The three kinds of sampler that a workflow may offer, and what passes in and out of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import pymc as pm
import xarray as xr

from rainfield.errors import RainfieldError
from rainfield.modelling.declaration import defaults
from rainfield.numerics.values import Values


@dataclass(frozen=True)
class Run:
    """How much to sample.

    Parameters
    ----------
    draws, tune, chains : int
        Draws and warm-up iterations of each chain, and the number of chains.
    seed : int
        The run's seed.
    progressbar : bool
        Whether to show progress.
    cores : int
        How many cores a sampler may use. Its draws must not depend on that.
    """

    draws: int
    tune: int
    chains: int
    seed: int
    progressbar: bool = False
    cores: int = 1


class _Kind(ABC):
    """What the rest of the library asks of any sampler, so that it need not know the kind."""

    stepwise: ClassVar[bool] = False
    """Whether it runs chains of step methods, which are saved as they go and cannot be updated."""
    sequential: ClassVar[bool] = False
    """Whether each scan has draws of its own, given only the scans up to it."""
    chained: tuple[str, ...]
    """The variables that it draws by Markov chains, if it is not `stepwise`."""

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The sampler's options, with their defaults."""


@dataclass(frozen=True)
class Mcmc(_Kind):
    """A sampler made of PyMC step methods.

    `steps(model, **options)` gives steps for all free variables; its keyword-only arguments are
    the sampler's options. To resume exactly, a step keeps all it remembers in `sampling_state`.
    """

    steps: Callable[..., list[Any]]
    draws: int = 1000
    tune: int = 500
    approximation: str = ""
    """How the draws depart from the model's posterior; empty if they do not."""
    most_draws: int = 0
    """A run of the default length goes on to so many draws at most, until it has converged."""
    auto: Mapping[str, Any] = field(default_factory=dict)
    """What it needs for those of the model's settings that were left as "auto"."""
    restart: "Mcmc | None" = None
    """The sampler, without options, for a short chain that starts from a draw of this one's fit to
    nearly the same data. None if such a start saves no tuning."""
    stepwise = True
    chained = ()

    @property
    def options(self) -> dict[str, Any]:
        """The keyword-only arguments of `steps`, with their defaults."""
        return defaults(self.steps)


CARRIED = "carried"
"""An attribute of an approximation's state, true if its draws were carried on from an earlier fit
and not made by chains. They may then be fewer than the run's."""


class Sampled(NamedTuple):
    """What a filter knows after one scan, or an approximation after all."""

    draws: Values
    """The model's variables, each (chain, draw, ...). A filter's have a `time` of length one."""
    stats: Values
    """Numbers that say how the sampler fared, each (chain, draw)."""
    state: xr.Dataset
    """All that it needs to take further scans."""


@dataclass(frozen=True)
class Filter(_Kind):
    """A sampler that takes the scans one at a time, so that a fit can be updated.

    `scans(model, run, first, state, **options)` yields a `Sampled` for each scan from number
    `first` on, given the state after the scan before (None at the start). Its keyword-only
    arguments are the sampler's options. The workflow's `generated_quantities` must accept a
    single scan.
    """

    scans: Callable[..., Iterator[Sampled]]
    draws: int = 500
    tune: int = 0
    approximation: str = ""
    sequential = True
    chained = ()

    @property
    def options(self) -> dict[str, Any]:
        """The keyword-only arguments of `scans`, with their defaults."""
        return defaults(self.scans)


@dataclass(frozen=True)
class Approximation(_Kind):
    """A sampler that makes all its draws in one call, and is quicker given an earlier fit.

    `sample(model, run, state, **options)` returns a `Sampled`, given the state of a fit to the
    first of the scans, or None. Its keyword-only arguments are the sampler's options.
    """

    sample: Callable[..., Sampled]
    chained: tuple[str, ...]
    """The variables that it draws by Markov chains. R-hat and ESS say nothing of the others."""
    draws: int
    tune: int
    approximation: str

    @property
    def options(self) -> dict[str, Any]:
        """The keyword-only arguments of `sample`, with their defaults."""
        return defaults(self.sample)


type Sampler = Mcmc | Filter | Approximation


def nuts(model: pm.Model, *, target_accept: float = 0.8) -> list[Any]:
    """NUTS, and Metropolis for discrete variables: the reference for every fast sampler."""
    if not model.free_RVs:
        raise RainfieldError(
            "Every parameter is fixed, so there is nothing to fit. Give one a prior."
        )
    return general_steps(model, model.value_vars, target_accept)


def general_steps(model: pm.Model, values: list[Any], target_accept: float = 0.8) -> list[Any]:
    """PyMC's own steps for these value variables."""
    smooth = [value for value in model.continuous_value_vars if value in values]
    steps = []
    if smooth:
        steps.append(pm.NUTS(smooth, model=model, target_accept=target_accept))
    for value in (value for value in values if value not in smooth):
        op = model.values_to_rvs[value].owner.op
        kind = pm.Metropolis
        if isinstance(op, pm.Bernoulli):
            kind = pm.BinaryGibbsMetropolis
        if isinstance(op, pm.Categorical):
            kind = pm.CategoricalGibbsMetropolis
        steps.append(kind([value], model=model))
    return steps
