"""The rule, on made-up draws whose faults are known."""

import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.inference import convergence
from rainfield.io.files import stamp
from rainfield.modelling.registry import workflow_named

DRAWS = 2000
APART = np.array([[0.0], [1.0]])


@pytest.fixture(autouse=True)
def no_cautions(monkeypatch):
    """The models' own cautions need a whole fit."""
    for name in ("advection-diffusion", "spectral", "rain-cells"):
        monkeypatch.setattr(type(workflow_named(name)), "cautions", lambda self, fit: [])


def noise(*shape, seed=0, draws=DRAWS):
    return np.random.default_rng(seed).normal(size=(2, draws, *shape))


def made_up(model="advection-diffusion", sampler="exact", diverging=0, **variables):
    posterior = {
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(v.ndim - 2))), v)
        for name, v in variables.items()
    }
    groups = {"posterior": posterior, "sample_stats": {"diverging": ((), diverging)}}
    fit = xr.DataTree.from_dict({name: xr.Dataset(group) for name, group in groups.items()})
    fit.attrs = stamp("fit") | {"model": model, "sampler": sampler}
    fit.attrs |= {"settings": "{}", "sampler_options": "{}"}
    return fit


def problems(**variables):
    return rf.diagnose(made_up(**variables)).problems


def test_independent_draws_converge_and_the_table_is_arviz_s():
    fit = made_up(mean=noise(), velocity=noise(2, 3))
    found = rf.diagnose(fit)
    assert found.converged and found.verdict == "The chains have converged."
    assert list(found.table) == ["mean", "sd", "5%", "95%", "r_hat", "ess_bulk", "ess_tail"]
    posterior = fit["posterior"].to_dataset()
    expected = {
        "r_hat": az.rhat(posterior).max(),
        "ess_bulk": az.ess(posterior).min(),
        "ess_tail": az.ess(posterior, method="tail", prob=(0.05, 0.95)).min(),
    }
    for column, values in expected.items():
        assert found.table[column].to_dict() == pytest.approx(values.to_pandas().to_dict())


def test_a_few_velocities_far_apart_are_enough_to_fail():
    velocity = noise(2, 25, draws=500)
    velocity[1, :, :, 7] += 50
    (problem,) = problems(velocity=velocity)
    assert problem.startswith("velocity has R-hat above 1.1 in 2 of 50 elements")


def test_antithetic_draws_fail_by_their_tails():
    # The sign flips at every draw, as under overrelaxation, while the size changes slowly.
    size = np.tile(np.abs(noise(draws=25)[0]).repeat(20), (2, 2))
    found = rf.diagnose(made_up(mean=size * (-1) ** np.arange(1000)))
    row = found.table.loc["mean"]
    assert row["r_hat"] <= 1.01 and row["ess_bulk"] > 2000 and row["ess_tail"] < 400
    assert found.problems == [f"mean has tail ESS {int(row['ess_tail'])} (at least 400)"]


def test_scalars_have_a_tighter_limit_than_elements_and_slow_elements_get_a_caution():
    assert problems(mean=noise() + 0.4 * APART)[0].startswith("mean has R-hat 1.0")
    found = rf.diagnose(made_up(velocity=(noise() + 0.6 * APART)[..., None]))
    assert found.converged and found.lagging == {"velocity": 1.0}
    assert "100% of the elements of velocity" in found.cautions[0]


@pytest.mark.parametrize("dtype", [float, int, bool])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_chains_stuck_at_different_values_fail(dtype, shape):
    stuck = np.zeros((2, DRAWS, *shape), dtype)
    stuck.reshape(2, DRAWS, -1)[1, :, 0] = 1
    (problem,) = problems(state=stuck)
    assert problem.startswith("state has R-hat") and "inf" in problem


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_one_draw_that_is_not_finite_fails(value, shape):
    draws = noise(*shape)
    draws.flat[5] = value
    assert problems(mean=draws) == ["mean has draws that are not finite"]


def test_discrete_variables_may_be_certain_or_nearly_so_but_continuous_ones_must_move():
    states = (noise(4, draws=DRAWS + 1) > [-9, 0, 2.5, 9]).astype(int)
    states[0, DRAWS // 2, 3] = 1  # the draw that splitting leaves out
    assert problems(fault=states, **{f"one_{i}": states[..., i] for i in range(4)}) == []
    assert problems(mean=0 * noise()) == ["mean has never moved"]


def test_divergences_one_chain_and_a_few_draws_fail():
    assert problems(mean=noise(), diverging=1) == ["1 trajectories diverged"]
    assert problems(mean=noise()[:1]) == ["one chain cannot show convergence"]
    assert problems(velocity=noise(2, draws=7)) == ["7 draws are too few to tell"]


def test_a_model_can_only_make_the_rule_stricter(monkeypatch):
    workflow = workflow_named("advection-diffusion")
    monkeypatch.setattr(type(workflow), "max_rhat", 2.0)
    monkeypatch.setattr(type(workflow), "min_ess", 1)
    (problem,) = problems(mean=noise() + APART)
    assert "(at most 1.01)" in problem and "(at least 400)" in problem
    monkeypatch.setattr(type(workflow), "min_ess", 10_000)
    assert "(at least 10000)" in problems(mean=noise())[0]


@pytest.mark.parametrize("model", ["rain-cells", "spectral"])
def test_draws_that_are_not_from_chains_are_not_assessed(model):
    sampler = next(iter(workflow_named(model).samplers))
    fit = made_up(model, sampler, envelope_decay=noise())
    with warnings.catch_warnings(action="error"):
        attrs = convergence.judged(fit).attrs
    assert (attrs["converged"], attrs["convergence"]) == (0, "not assessed")
    assert "not assessed" in attrs["verdict"] and "NOT" not in attrs["verdict"]
    found = rf.diagnose(fit)
    assert not found.converged and found.table["r_hat"].isna().all()


@pytest.mark.parametrize(("gap", "status"), [(0, "converged"), (1, "not converged")])
def test_the_verdict_on_a_partly_chained_fit_names_both_parts(gap, status):
    fit = made_up("spectral", "fast", slope=noise() + gap * APART, envelope_decay=noise() + APART)
    found = rf.diagnose(fit)
    assert found.status == status
    assert "only part of this fit: slope." in found.verdict
    assert found.verdict.endswith("not assessed: envelope_decay.")


def test_a_stored_verdict_from_the_easier_rule_is_not_believed(monkeypatch):
    fit = made_up(mean=noise() + APART)
    fit.attrs |= {"converged": 1, "verdict": "The chains have converged."}
    assert convergence.status(fit) == "not converged" and fit.attrs["converged"] == 1
    with pytest.warns(rf.ConvergenceWarning, match="NOT converged"):
        convergence.judged(fit)
    monkeypatch.delattr(convergence, "mixing")  # a new fit's status needs no computing
    assert convergence.status(fit) == "not converged" and fit.attrs["converged"] == 0
