"""A workflow's `Draw` must state the likelihood that its model declares."""

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.distributions import Tobit
from rainfield.models import CensoredReadings, Draw, Log1pScale, Workflow, declares, parameter
from tests.every_model import RUN, storm
from tests.outside import clean_registry  # noqa: F401

SCALE = Log1pScale(0.1)


@declares("regression")
def regression(storm, *, noise="HalfNormal(1)", form="whole"):
    radar = np.log1p(storm.radar.values[:, *storm.gauge_cells])
    readings = SCALE.latent(storm.gauge.values)
    with pm.Model() as model:
        mean = pm.Deterministic("mean", pm.Normal("bias") + radar)
        sd = parameter("noise", noise, low=0)
        parts = {"whole": [slice(None)], "split": [slice(2), slice(2, None)], "part": [slice(2)]}
        for number, scans in enumerate(parts.get(form, [])):
            Tobit(f"y{number}", mean[scans], sd**-2, limit=SCALE.limit, observed=readings[scans])
        if form == "joint":
            pm.MvNormal("y", mean, sd**2 * (np.eye(radar.shape[1]) + 1), observed=readings)
        pm.Normal("another", model["bias"], 1, observed=0.3)
    return model


def workflow(stated):
    class Regression(Workflow):
        build = regression

        def generated_quantities(self, model):
            return lambda v: Draw(gauge=CensoredReadings(*stated(v), SCALE))

    return Regression()


def right(values):
    return values["mean"], values["noise"]


SLIPS = {
    "variance": lambda values: (values["mean"], values["noise"] ** 2),
    "precision": lambda values: (values["mean"], values["noise"] ** -2),
    "no bias": lambda values: (values["mean"] - values["bias"], values["noise"]),
}


@pytest.mark.parametrize("form", ["whole", "split", "part"])
def test_the_models_own_likelihood_passes_and_a_variance_does_not(form):
    model = regression(storm(), form=form)
    workflow(right).check_kernels(model)
    with pytest.raises(rf.RainfieldError, match=r"Draw\.gauge of regression is not the likelihood"):
        workflow(SLIPS["variance"]).check_kernels(model)


@pytest.mark.usefixtures("clean_registry")
@pytest.mark.parametrize("noise", ["HalfNormal(1)", 0.9], ids=["free", "fixed"])
@pytest.mark.parametrize("slip", SLIPS)
def test_a_fit_refuses_a_slip_before_it_samples(slip, noise):
    rf.models.register(workflow(SLIPS[slip]))
    with pytest.raises(rf.RainfieldError, match="Mend generated_quantities"):
        rf.fit(regression(storm(), noise=noise), **RUN)


def test_a_joint_likelihood_gets_a_warning_since_no_draw_could_state_it():
    with pytest.warns(UserWarning, match="is not the likelihood"):
        workflow(right).check_kernels(regression(storm(), form="joint"))
