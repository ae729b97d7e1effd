"""Simulation-based calibration (Talts et al., 2018) that needs no thinning to be valid.

A storm is drawn from the model, and two chains are run on it. If the sampler is exact, the truth,
a draw of one chain and a draw of the other are exchangeable. So the truth is above a draw half of
the time, and between the two a third of the time, however correlated each chain's draws are.

Compiling a sampler for each storm is the main cost, so the storms are few. A scalar then shows
only a large error, but an array shows a small one, since its ranks are averaged over its elements.
Step methods start at the truth, which is itself a posterior draw, and so need little tuning.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.compound import CompoundStep
from scipy import stats

from rainfield import Storm
from rainfield.modelling.declaration import constants
from rainfield.modelling.priors import prior_draws
from rainfield.modelling.registry import workflow_named
from rainfield.modelling.sampler_kinds import Approximation, Run
from rainfield.samplers.shared.transforms import Transforms

COMPARED = 20
"""Draws of each chain that the truth is compared with."""

type Chains = list[list[dict[str, np.ndarray]]]


@dataclass(frozen=True)
class Case:
    """A sampler, and the small storms that it is checked on."""

    model: str
    sampler: str
    """Of an approximation, only the variables that it draws by Markov chains are checked."""
    like: Storm
    """The grid, the gauges, the gaps, and any readings that are not drawn."""
    settings: Mapping[str, Any]
    """With proper priors that give storms partly wet and partly dry."""
    latent: str
    scalar: str
    """The variables in whose draws errors are planted."""
    storms: int
    tune: int
    draws: int
    instruments: tuple[str, ...] = ("radar", "gauge")
    options: Mapping[str, Any] = field(default_factory=dict)
    read: Callable[[Any, np.random.Generator], np.ndarray] = lambda law, rng: law.draw(rng)
    """Draws an instrument's readings, given all variables."""


class Calibration:
    """A case's storms, each with its truth and two chains.

    `wrong` settings are given to the sampler alone, and so stand for an error in it.
    """

    def __init__(self, case: Case, wrong: Mapping[str, Any] | None = None) -> None:
        workflow, rng = workflow_named(case.model), np.random.default_rng(0)
        method = workflow.samplers[case.sampler]
        template = workflow.build(case.like, **case.settings)
        self.case, self.fixed = case, constants(template)
        self.observe = workflow.generated_quantities(template)
        transforms = Transforms(template, template.free_RVs)
        truths = prior_draws(template.free_RVs, rng, case.storms, required=True)
        approximate = isinstance(method, Approximation)
        self.names = [name for name in truths if not approximate or name in method.chained]
        self.runs = []
        for number in range(case.storms):
            truth = {name: np.array(draws[number]) for name, draws in truths.items()}
            read = {
                name: np.where(np.isnan(getattr(case.like, name)), np.nan, case.read(law, rng))
                for name, law in self._laws(truth).items()
            }
            storm = case.like.with_readings(**read)
            model = workflow.build(storm, **{**case.settings, **(wrong or {})})
            if approximate:
                chains = _sampled(method, model, case, rng)
            else:
                chains = _stepped(method, model, case, rng, transforms, truth)
            self.runs.append((storm, truth, chains))

    def z_scores(
        self, spoil: Callable[[Chains], Chains] = lambda chains: chains
    ) -> dict[str, float]:
        """For each quantity, by how many standard errors its location and its spread are off."""
        departures, rng = defaultdict(list), np.random.default_rng(1)
        for storm, truth, chains in self.runs:
            found = [[self._quantities(draw, storm) for draw in chain] for chain in spoil(chains)]
            for name, true in self._quantities(truth, storm).items():
                ties = rng.random(np.size(true))
                first, second = (_below([draw[name] for draw in one], true, ties) for one in found)
                between = first * (1 - second) + second * (1 - first)
                departures[f"{name}: location"].append((first + second) / 2 - 1 / 2)
                departures[f"{name}: spread"].append(between - 1 / 3)
        return {name: _z(np.array(found), name) for name, found in departures.items()}

    def _laws(self, values):
        draw = self.observe(self.fixed | values)
        return {name: getattr(draw, name) for name in self.case.instruments}

    def _quantities(self, values, storm):
        """The variables; each array's roughness; and the likelihood, which shows misread data."""
        found = {name: np.array(values[name], float) for name in self.names}
        for name, array in list(found.items()):
            if array.size > 2:
                steps = (np.diff(array, axis=axis) for axis in range(array.ndim))
                found[f"roughness of {name}"] = sum((step**2).sum() for step in steps)
        for name, law in self._laws(values).items():
            rates = getattr(storm, name).values
            with np.errstate(all="ignore"):
                found[f"likelihood of the {name}"] = law.logp(rates)[np.isfinite(rates)].sum()
        return found


def distorted(name: str, scale: float = 1.0, shift: float = 0.0) -> Callable[[Chains], Chains]:
    """An error that scales one variable's posterior sd, and moves its mean by so many sds."""

    def spoil(chains):
        draws = np.array([[draw[name] for draw in chain] for chain in chains])
        mean, sd = draws.mean((0, 1)), draws.std((0, 1))
        return [
            [draw | {name: np.array(mean + scale * (draw[name] - mean) + shift * sd)} for draw in c]
            for c in chains
        ]

    return spoil


def _compared(case):
    return np.arange(1, COMPARED + 1) * case.draws // COMPARED - 1


def _sampled(method, model, case, rng):
    run = Run(case.draws, case.tune, 2, int(rng.integers(2**31)))
    draws = method.sample(model, run, None, **case.options).draws
    return [[{k: v[c, i] for k, v in draws.items()} for i in _compared(case)] for c in range(2)]


def _stepped(method, model, case, rng, transforms, truth):
    with model:
        step = CompoundStep(method.steps(model, **case.options))
    untuned, chains = step.sampling_state, []
    for chain_rng in rng.spawn(2):
        step.sampling_state = untuned
        step.setup_chain(chain_rng, case.tune, case.draws)
        points = [transforms.point(truth)]
        for index in range(-case.tune, case.draws):
            if index == 0:
                step.stop_tuning()
            points.append(step.step(points[-1])[0])
        chains.append([transforms.own(points[1 + case.tune + i]) for i in _compared(case)])
    return chains


def _below(draws, truth, ties):
    """The share of draws below the truth, for each element. So many of the `ties` count."""
    draws, truth = np.reshape(draws, (len(draws), -1)), np.ravel(truth)
    return (draws < truth).mean(0) + ties * (draws == truth).mean(0)


def _z(departures, name):
    """An array's elements are averaged first: only the storms are independent."""
    storms, elements = departures.shape
    means = departures.mean(1)
    if elements > 1:
        t = means.mean() / stats.sem(means)
        return float(np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), storms - 1)))
    # A uniform rank has a known variance, and the chance of lying between has one too. Few and
    # correlated draws add to them.
    least = 1 / 12 if name.endswith("location") else 1 / 45
    return float(means.mean() / np.sqrt(max(means.var(ddof=1), least) / storms))
