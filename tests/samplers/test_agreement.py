import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rainfield as rf
from rainfield.samplers.shared.agreement import check_agreement
from tests import every_model
from tests.mutation import Mutations

READINGS = np.array([0.3, -1.2, 2.0])


def regression(slope=1.0, spread=1.0):
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        level = pm.Normal("level", pm.Data("centre", 0.5), shape=3)
        pm.Deterministic("twice", 2 * slope * level)
        pm.Normal("readings", slope * level, spread * sd, observed=READINGS)
    return model


def kernel(values):
    errors = (READINGS - values["level"]) / values["sd"]
    return {
        "readings": -errors @ errors / 2 - 3 * np.log(values["sd"]),
        ("level", "sd"): -((values["level"] - values["centre"]) ** 2).sum() / 2
        - values["sd"] ** 2 / 2,
        "twice": 2 * values["level"],
    }


@settings(max_examples=5)
@given(st.floats(1.001, 10))
def test_a_kernel_may_drop_constants_but_no_term(factor):
    check_agreement(regression(), kernel, "The kernel")
    with pytest.raises(rf.RainfieldError, match=r"The kernel .* of readings, twice, which"):
        check_agreement(regression(slope=factor), kernel, "The kernel")
    with pytest.raises(rf.RainfieldError, match="of readings, which"):
        check_agreement(regression(spread=factor), kernel, "The kernel")


@pytest.mark.parametrize("terms", [{"unheard": 0.0}, {"readings": np.nan}, {"twice": np.ones(2)}])
def test_a_term_that_cannot_be_compared_is_refused(terms):
    with pytest.raises(rf.RainfieldError, match=f"declaration of {next(iter(terms))}"):
        check_agreement(regression(), lambda _: terms, "The kernel")


def test_the_mutations_find_a_term_that_the_fit_ignores(monkeypatch):
    declare = rf.models.rounded_gauge
    mutations = Mutations(lambda: declare(every_model.storm()), [declare])
    site = next(site for site in mutations.sites if mutations.changed_terms(site))
    plain = mutations.plain_fit()
    monkeypatch.setattr(rf, "fit", lambda *_, **__: plain)
    assert mutations.outcome(site).kind == "ignored"
