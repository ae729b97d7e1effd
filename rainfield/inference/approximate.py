"""Running an approximation into the groups of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from rainfield.inference.chain import coords_of
from rainfield.inference.likelihood_layout import Groups
from rainfield.inference.record import STATE, combine, observer, recorded
from rainfield.modelling.declaration import declaration
from rainfield.modelling.sampler_kinds import Approximation, Run
from rainfield.modelling.workflow import Workflow


def approximate_groups(
    model: pm.Model,
    workflow: Workflow,
    method: Approximation,
    run: Run,
    options: dict[str, Any],
    state: xr.Dataset | None = None,
) -> Groups:
    """The groups of a fit. `state` is that of a fit to the first of these scans."""
    storm = declaration(model).storm
    rng = np.random.default_rng([run.seed, 2**31 + 3])
    # One BLAS thread, so that the draws do not depend on the number of cores.
    with threadpool_limits(1):
        found = method.sample(model, run, state, **options)
        made = replace(run, draws=next(iter(found.draws.values())).shape[1])
        records = recorded(model, workflow, observer(model, workflow), storm, made, found, rng)
    return combine(records, coords_of(model)) | {STATE: found.state.assign_attrs(draws=run.draws)}
