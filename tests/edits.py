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
    """Each site with its `Mutations` and `Outcome`, in the first of `builds` that reaches it."""
    tried = set()
    for build in builds:
        mutations = DensityMutations(build, functions)
        for site in mutations.sites:
            if site not in tried:
                outcome = mutations.outcome(site)
                print(outcome.kind, site)
                yield site, mutations, outcome
        tried.update(mutations.sites)


class DensityMutations(Mutations):
    """Also of the sites in a distribution's log-density, which is built after its model."""

    def __init__(self, build, functions):
        def with_density():
            model = build()
            model.logp()
            return model

        super().__init__(with_density, functions)
        self.build = build
        self.model = build()

    def outcome(self, site):
        try:
            return super().outcome(site)
        except Exception as error:
            # Only a model that has no density, as when an index became a fraction, may fail so.
            with self.changed(site), pytest.raises(type(error)):
                model = self.build()
                model.compile_logp(mode="FAST_COMPILE")(self.model.initial_point())
            return Outcome("harmless", str(error))

    def changed_terms(self, site):
        """A constant in a log-density changes no posterior, and does not count."""
        names = [v.name for v in (*self.model.basic_RVs, *self.model.deterministics)]
        old = declared_terms(self.model, names)
        with self.changed(site):
            new = declared_terms(self.build(), names)
        pairs = [(old(point), new(point)) for point in trial_points(self.model)]
        gaps = {name: [after[name] - before[name] for before, after in pairs] for name in names}
        return [name for name in names if not np.ptp(gaps[name]) < 1e-6]
