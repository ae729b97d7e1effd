"""The choice of a sampler for a model of one's own, and the start of its chains."""

import numpy as np
import pymc as pm
import pytensor
import pytest

from rainfield import StormModel
from rainfield.distributions import AdvectionDiffusion, LatticeCAR, Tobit
from rainfield.distributions.varying_wind import VaryingAdvectionDiffusion
from rainfield.modelling.starting import start_near_readings
from rainfield.modelling.steps import choose_sampler, steps_for
from tests.combinations import DIMS, RAIN, STORM, combined

STENCIL = {"mean": 0, "persistence": 0.9, "diffusion": 0.1, "velocity": [0.1, 0], "dims": DIMS}


def kinds_of_steps(model):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        choice = steps_for(model)
    sampled = [value.name for step in choice.steps for value in step.vars]
    assert sorted(sampled) == sorted(value.name for value in model.value_vars)
    assert f"sampler is {choice.sampler}" in choice.reason
    return [type(step).__name__ for step in choice.steps]


def test_discrete_variables_get_steps_beside_the_exact_one():
    with StormModel(STORM) as model:
        field = AdvectionDiffusion("field", **STENCIL)
        bias = pm.Bernoulli("blocked", 0.1) + pm.Categorical("kind", [0.5, 0.5])
        model.observe("radar", Tobit.dist(field + bias + pm.Poisson("faults", 1), 10.0), "log1p")
    discrete = ["BinaryGibbsMetropolis", "CategoricalGibbsMetropolis", "Metropolis"]
    assert kinds_of_steps(model) == ["Exact", *discrete]


@pytest.mark.slow
def test_a_wind_that_varies_gets_the_iterated_smoother():
    with StormModel(STORM) as model:
        local = {"wind_modes": 1, "wind_amplitudes": pm.Normal("local", 0, 0.05, shape=(2, 4))}
        field = VaryingAdvectionDiffusion("field", **STENCIL, **local)
        model.observe("radar", Tobit.dist(field, 10.0), "log1p")
    assert kinds_of_steps(model) == ["IteratedEnKS"]


def test_what_the_exact_sampler_refuses_gets_nuts_and_the_refusal_as_its_reason():
    with StormModel(STORM) as model:
        both = AdvectionDiffusion("one", **STENCIL) + AdvectionDiffusion("other", **STENCIL)
        model.observe("radar", Tobit.dist(both, 10.0), "log1p")
    sampler, reason = choose_sampler(model)
    assert sampler == "nuts"
    assert "one field" in reason


@pytest.mark.parametrize(
    ("field", "likelihood"),
    [
        ("`AdvectionDiffusion`", "`Tobit`"),
        pytest.param("`ShiftedCAR`", "`pm.StudentT`", marks=pytest.mark.long),
    ],
)
def test_chains_start_near_the_readings_and_apart(field, likelihood):
    model = combined(field, likelihood)
    first, second = (start_near_readings(model, np.random.default_rng(seed)) for seed in (0, 1))
    wet = RAIN > 0
    for start in (first, second):
        assert set(start) == {variable.name for variable in model.free_RVs}
        assert np.median(np.abs(start["field"] + start["bias"] - np.log1p(RAIN))[wet]) < 0.1
        assert np.abs(start["wind"]).max() < 4 * 0.2
    assert all((first[name] != second[name]).all() for name in first)


def test_vague_and_improper_priors_start_near_their_usual_values():
    with StormModel(STORM) as model:
        mean = pm.Normal("vague", 5, 1e4) + pm.Flat("flat")
        field = LatticeCAR("field", mean, pm.HalfCauchy("precision", 1), 0.9, dims=DIMS)
        model.observe("radar", pm.Normal.dist(field, 0.1), "log1p")
    start = start_near_readings(model, np.random.default_rng(0))
    assert abs(start["vague"] - 5) == pytest.approx(1)
    assert 0 < abs(start["flat"]) <= 1
    assert abs(np.log(start["precision"])) <= 1 + 1e-9
