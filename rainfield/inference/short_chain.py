"""A short chain that starts from a draw of a fit, for the same model of nearly the same data."""

import numpy as np
import pymc as pm

from rainfield.inference.chain import Job, coords_of
from rainfield.inference.fitting import assembled
from rainfield.inference.record import combine
from rainfield.inference.workers import run_chains
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.lookup import prepared
from rainfield.modelling.sampler_kinds import Mcmc, Run
from rainfield.modelling.storm_model.instrument import shape_of
from rainfield.numerics.values import Values


def short_chain(
    model: pm.Model, original: Fitted, draw: Values, draws: int, seed: int
) -> Fitted | None:
    """A fit without a verdict, by the `original`'s sampler.

    None if that sampler gains nothing from such a start, or the draw does not suit the model.
    """
    model, workflow, _ = prepared(model)
    sampler = workflow.samplers[original.sampler]
    if not isinstance(sampler, Mcmc) or sampler.restart is None:
        return None
    if any(v.name not in draw or draw[v.name].shape != shape_of(v) for v in model.free_RVs):
        return None
    start = {v.name: np.asarray(draw[v.name], v.dtype) for v in model.free_RVs}
    run = Run(draws, sampler.restart.tune, 1, seed)
    job = Job(model, workflow, sampler.restart, {}, run, None, start=start)
    groups = combine(run_chains(job, 1), coords_of(model))
    attrs = {str(key): value for key, value in original.tree.attrs.items()} | {"seed": seed}
    return Fitted(assembled(model, workflow, groups, attrs, prior_checks=False))
