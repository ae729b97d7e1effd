"""Stored work keeps its model when a release adds settings or changes defaults."""

import json

import pymc as pm
import pytensor
import pytest

import rainfield as rf
from rainfield.inference.chain import Chains
from rainfield.models import Draw, Mcmc, Workflow, declares, parameter
from tests.every_model import RUN, storm
from tests.outside import clean_registry  # noqa: F401

pytestmark = pytest.mark.usefixtures("clean_registry")


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def toy(centre, scale, spread):
    with pm.Model() as model:
        pm.Normal("x", centre, scale * parameter("spread", spread))
    return model


@declares("toy")
def earlier(storm, *, scale=1.0, spread=1.0):
    return toy(0.0, scale, spread)


@declares("toy")
def later(storm, *, scale=2.0, spread=1.0, centre=5.0, extra=False):
    return toy(centre, scale, spread)


def release(function, **former):
    members = {
        "build": function,
        "former_defaults": former,
        "samplers": {"slice": Mcmc(lambda model, *, w=1.0: [pm.Slice(w=w, model=model)])},
        "generated_quantities": lambda self, model: lambda values: Draw(),
    }
    rf.models.register(type("Toy", (Workflow,), members))


@pytest.fixture
def saving(tmp_path):
    return RUN | {"checkpoint": tmp_path, "resume": True}


def interrupt(model, saving, sweeps):
    whole = Chains.run

    def stopped(self, chain, report):
        whole(self, chain, lambda _, done: done < sweeps)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chains, "run", stopped)
        rf.fit(model, **saving)


def upgrade(model, saving):
    """The unbroken fit of the earlier release, which also leaves a checkpoint."""
    release(earlier)
    whole = rf.fit(model, **RUN)
    interrupt(model, saving, 8)
    release(later, centre=0.0, scale=1.0)
    return whole


def rewrite(saving, key, value):
    path = saving["checkpoint"] / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: json.dumps(value)}))


@pytest.mark.parametrize("given", [{}, {"scale": 2.0}, {"scale": 3.0}])
def test_the_same_call_resumes_the_earlier_model_again_and_again(saving, given):
    whole = upgrade(earlier(storm(), **given), saving)
    interrupt(later(storm(), **given), saving, 11)
    resumed = rf.fit(later(storm(), **given), **saving)
    assert resumed["posterior"].equals(whole["posterior"])
    assert json.loads(resumed.attrs["settings"])["centre"] == 0


def test_a_fixed_parameter_survives_the_rebuilding(saving):
    whole = upgrade(pm.do(earlier(storm()), {"spread": 4.0}), saving)
    resumed = rf.fit(pm.do(later(storm()), {"spread": 4.0}), **saving)
    assert resumed["posterior"].equals(whole["posterior"])


@pytest.mark.parametrize("given", [{"centre": 1.0}, {"extra": True}, {"scale": 3.0}])
def test_another_value_is_refused_by_name(saving, given):
    upgrade(earlier(storm()), saving)
    with pytest.raises(rf.RainfieldError, match=rf"its settings \({next(iter(given))}\)"):
        rf.fit(later(storm(), **given), **saving)


def test_an_option_that_the_run_lacks_must_have_its_default(saving):
    upgrade(earlier(storm()), saving)
    rewrite(saving, "sampler_options", {})
    with pytest.raises(rf.RainfieldError, match=r"its sampler_options \(w\)"):
        rf.fit(later(storm()), **saving, w=2.0)


def test_an_extended_model_is_told_the_former_defaults(saving):
    upgrade(earlier(storm()), saving)
    with later(storm()) as model:
        pm.Potential("hunch", -(model["x"] ** 2))
    with pytest.raises(rf.RainfieldError, match=r"hunch .* with centre=0\.0, scale=1\.0"):
        rf.fit(model, **saving)


def test_a_prior_object_matches_the_description_of_release_1(saving):
    whole = upgrade(earlier(storm(), spread=pm.Gamma.dist(400, 800)), saving)
    rewrite(saving, "settings", {"scale": 1.0, "spread": "Gamma(shape=400, scale=0.00125)"})
    resumed = rf.fit(later(storm(), spread=pm.Gamma.dist(400, 800)), **saving)
    assert resumed["posterior"].equals(whole["posterior"])


def test_a_stored_fit_is_rebuilt_with_the_former_defaults(saving):
    settings = rf.rebuild_model(upgrade(earlier(storm(), scale=3.0), saving)).declaration.settings
    assert settings == {"scale": 3.0, "spread": 1.0, "centre": 0.0, "extra": False}
