"""Going on with saved chains, even if the model has since gained a setting or changed a default."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from rainfield.errors import RainfieldError, some
from rainfield.inference.chain import Job
from rainfield.inference.checkpoint import Checkpoints
from rainfield.jobs.folder import Description
from rainfield.modelling.changes import Changes, applied
from rainfield.modelling.declaration import declaration, defaults
from rainfield.modelling.prior_text import rounded_text
from rainfield.modelling.priors import describe
from rainfield.modelling.workflow import Workflow


def joined(checkpoints: Checkpoints, job: Job, attrs: Description, data: str, seeded: bool) -> Job:
    """The job, with the seed of the saved run if it goes on from that. Another run is refused.

    `attrs` are the fit's, and `data` is its storm's fingerprint.
    """
    workflow = job.workflow
    # Each group of settings as it is now, and the values of those that a saved run may lack.
    groups = {
        "settings": (
            declaration(job.model).settings,
            defaults(workflow.build) | dict(workflow.former_defaults),
        ),
        "sampler_options": (job.options, job.sampler.options),
    }

    def compare(saved: Description, now: Description) -> list[str]:
        changed = [
            f"{group} ({', '.join(names)})"
            for group, (values, implied) in groups.items()
            if (names := differing(checkpoints.saved(group), values, implied))
        ]
        before = {"changes": now["changes"], **saved}  # release 1 did not save a model's changes
        return changed + [key for key in now if key not in groups and now[key] != before.get(key)]

    run = job.run
    ours = {**attrs, "draws": run.draws, "chains": run.chains, "data": data, "seed": run.seed}
    seed = checkpoints.folder.join(ours, resume=True, seeded=seeded, compare=compare)
    return dataclasses.replace(job, run=dataclasses.replace(run, seed=seed))


def as_it_was_started(
    model: pm.Model, changes: Changes, workflow: Workflow, saved: Mapping[str, Any]
) -> pm.Model:
    """The model with former defaults in place of today's, if the `saved` settings predate these."""
    declared = declaration(model)
    former = workflow.former_defaults
    usual = defaults(workflow.build)
    now = declared.settings
    if all(key in saved for key in former):
        return model
    earlier = {
        key: value
        for key, value in former.items()
        if _same(now[key], usual[key]) and not _same(saved.get(key, value), now[key])
    }
    if not earlier:
        return model
    if changes.added:
        settings = ", ".join(f"{key}={value!r}" for key, value in earlier.items())
        raise RainfieldError(
            f"The saved fit has the defaults of an earlier release, and a model with "
            f"{some(changes.added)} added cannot be rebuilt. To resume, build it with {settings}."
        )
    return applied(workflow.build(declared.storm, **now | earlier), changes, workflow)


def differing(
    saved: Mapping[str, Any], now: Mapping[str, Any], implied: Mapping[str, Any]
) -> list[str]:
    """The settings that differ from a saved run's. It had the `implied` value of any it lacks."""
    before = {**implied, **saved}
    return [
        key
        for key in {**saved, **now}
        if key not in now or key not in before or not _same(before[key], now[key])
    ]


def _same(before: Any, now: Any) -> bool:
    if isinstance(now, TensorVariable) and isinstance(before, str) and before == rounded_text(now):
        return True
    # Compared as text, in which NaN equals itself.
    return json.dumps(describe(before)) == json.dumps(describe(now))
