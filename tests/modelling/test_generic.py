"""What a workflow with only `generated_quantities` predicts."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy.spatial.distance import cdist

import rainfield as rf
from rainfield.distributions import Tobit
from rainfield.modelling.registry import workflow_named
from rainfield.models import CensoredReadings, Draw, Fitted, Log1pScale, Workflow, declares
from tests.every_model import RUN, storm
from tests.outside import clean_registry  # noqa: F401

pytestmark = pytest.mark.usefixtures("clean_registry", "uncompiled")
SCALE, LEVEL, NOISE = Log1pScale(0.0), 8.0, 0.01


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def covariance(x, y):
    places = np.column_stack([x, y])
    return np.exp(-cdist(places, places) / 5000)


@declares("offsets")
def offsets(storm, *, kind="joint", level=LEVEL):
    """Each gauge reads one level plus its own offset."""
    gauge, seen = storm.gauge, np.nonzero(np.isfinite(storm.gauge.values))
    cov = covariance(gauge["station_x"], gauge["station_y"])
    with pm.Model(coords={"station": gauge["station"].values}) as model:
        if kind == "joint":
            offset = pm.MvNormal("z", 0, cov, dims="station")
        elif kind == "zero-sum":
            offset = pm.ZeroSumNormal("z", dims="station")
        else:
            z = pm.Normal("z", dims="station")
            offset = np.linalg.cholesky(cov) @ z if kind == "whitened" else z - z.mean()
        if kind == "discrete":
            pm.Bernoulli("switch", 0.5)
        mean = pm.Deterministic("mean", rf.models.parameter("level", level) + offset)
        Tobit("gauge", mean[seen[1]], 1.0, observed=LEVEL + SCALE.latent(gauge.values[seen]))
    return model


class Offsets(Workflow):
    build = offsets
    unstored = ("z",)

    def generated_quantities(self, model):
        scans = np.ones((model.declaration.storm.shape[0], 1))
        return lambda values: Draw(gauge=CensoredReadings(scans * values["mean"], NOISE, SCALE))

    def check_kernels(self, model):
        """Its readings have far less noise than the model's, so that they show the offsets."""


def fitted(workflow=Offsets, **settings):
    rf.models.register(workflow)
    return rf.fit(
        offsets(storm(), **settings), **RUN | {"draws": 20, "chains": 1}, target_accept=0.5
    )


def predicted(fit, x, y):
    workflow, rng = workflow_named("offsets"), np.random.default_rng(0)
    return SCALE.latent(workflow.predict_gauges(Fitted(fit), np.array(x), np.array(y), rng))


@pytest.mark.parametrize("kind", ["joint", pytest.param("whitened", marks=pytest.mark.slow)])
def test_new_gauges_are_kriged_from_the_fitted_ones(kind):
    fit, (x, y) = fitted(kind=kind), (storm().gauge[f"station_{a}"].values for a in "xy")
    assert "z" in fit["kept"] and "z" not in fit["posterior"]
    fit["kept"] = fit["kept"].to_dataset().isel(sample=np.tile(np.arange(20), 15))
    known = Fitted(fit).kept["mean"].values
    drawn = predicted(fit, [x[1], 2500.0], [y[1], 3500.0])[:, 0]
    np.testing.assert_allclose(drawn[:, 0], known[:, 1], atol=5 * NOISE)
    cov = covariance([*x, 2500.0], [*y, 3500.0])
    weights = np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
    scores = (drawn[:, 1] - LEVEL - (known - LEVEL) @ weights) / (1 - weights @ cov[-1, :-1]) ** 0.5
    assert abs(scores.mean()) < 4 / 300**0.5 and abs(scores.std() - 1) < 4 / 600**0.5
    with pytest.raises(rf.RainfieldError, match="offsets gives no rain on the grid"):
        rf.merge(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "reason"), [("centred", "changes the likelihood"), ("zero-sum", "z is neither")]
)
def test_a_model_that_cannot_be_extended_is_refused(kind, reason):
    with pytest.raises(rf.RainfieldError, match=f"{reason}.*method predict_gauges"):
        predicted(fitted(kind=kind), [2500.0], [3500.0])


@pytest.mark.slow
def test_a_prior_that_was_not_stored_does_not_stop_predictions():
    fit = fitted(level=lambda name: pm.Normal(name, 20, 0.01))
    x, y = (storm().gauge[f"station_{axis}"].values for axis in "xy")
    np.testing.assert_allclose(predicted(fit, x, y)[:, 0], fit["posterior"]["mean"][0], atol=0.05)


@pytest.mark.slow
def test_discrete_variables_are_sampled():
    assert set(np.unique(fitted(kind="discrete")["posterior"]["switch"])) == {0, 1}


def test_chains_start_apart_or_say_why_they_cannot():
    model, rng = offsets(storm()), np.random.default_rng(0)
    assert np.ptp([Offsets().start(model, rng)["z"] for _ in range(2)], axis=0).min() > 0
    with model:
        pm.Potential("impossible", model["z"].sum() * np.nan)
    with pytest.raises(rf.RainfieldError, match="log-density of impossible is not finite"):
        Offsets().start(model, rng)


@pytest.mark.parametrize(
    ("returned", "fault"),
    [
        (Draw(), "it returned a Draw"),
        (lambda values: {}, "returned a dict"),
        (lambda values: Draw(gauge=values["mean"]), "gauge is not an ObservationModel"),
        (lambda values: Draw(rain=values["mean"]), r"rain has the shape \(5,\)"),
    ],
)
def test_a_wrong_draw_is_named(returned, fault):
    with pytest.raises(rf.RainfieldError, match=f"generated_quantities of offsets .*{fault}"):
        fitted(type("Wrong", (Offsets,), {"generated_quantities": lambda *_: returned}))
