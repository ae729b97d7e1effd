"""Beside `tests.mutation`: edits of a declaration's text, and sites inside its densities."""

import inspect
import textwrap

import numpy as np
import pytest

from rainfield.samplers.shared.agreement import declared_terms, trial_points
from tests.mutation import Mutations, Outcome


def edit(monkeypatch, function, old, new):
    """Until the test ends, `function` runs as if its source said `new` in place of `old`."""
    function = inspect.unwrap(function)
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1
    module = compile(source.replace(old, new), function.__code__.co_filename, "exec")
    code = next(c for c in module.co_consts if getattr(c, "co_name", "") == function.__name__)
    monkeypatch.setattr(function, "__code__", code)


def sweep(builds, functions):
    """Each site's `Mutations` and `Outcome`, in the first of `builds` that reaches it.

    A distribution's log-density is built after its model, so its sites need more care.
    """
    tried = set()
    for build in builds:
        mutations = Mutations(lambda build=build: _with_density(build()), functions)
        mutations.build = build
        for site in mutations.sites:
            if site not in tried:
                outcome = _outcome(mutations, site)
                print(outcome.kind, site)
                yield site, mutations, outcome
        tried.update(mutations.sites)


def _with_density(model):
    model.logp()
    return model


def _outcome(mutations, site):
    try:
        outcome = mutations.outcome(site)
    except Exception as error:
        # Only a model that has no density, as when an index became a fraction, may fail so.
        with mutations.changed(site), pytest.raises(type(error)):
            mutations.build().logp()
        return Outcome("harmless", str(error))
    if outcome.kind != "harmless" or outcome.fit is None:
        return outcome
    names = [variable.name for variable in mutations.model.basic_RVs]
    points = trial_points(mutations.model)
    with mutations.changed(site):
        new = declared_terms(mutations.build(), names)
    old = declared_terms(mutations.model, names)
    # A constant in a log-density changes no posterior.
    gaps = [sum(new(point).values()) - sum(old(point).values()) for point in points]
    return outcome._replace(kind="ignored") if np.ptp(gaps) > 1e-6 else outcome
