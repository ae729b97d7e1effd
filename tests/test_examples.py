"""The example models."""

import numpy as np
import pytest

import rainfield as rf
from examples import johnson
from rainfield.samplers.shared.agreement import declared_terms, trial_points
from tests.every_model import RUN, storm


def test_the_plain_example_has_the_density_of_the_packages_model():
    models = johnson.paper(storm()), rf.models.advection_diffusion(storm())
    names = [variable.name for variable in models[1].basic_RVs]
    point = trial_points(models[0])[0]
    ours, theirs = (declared_terms(model, names)(point) for model in models)
    assert len(models[0].basic_RVs) == len(names)
    assert np.allclose(list(ours.values()), list(theirs.values()))


@pytest.mark.slow
@pytest.mark.parametrize("variation", johnson.VARIATIONS, ids=lambda f: f.__name__)
def test_each_variation_gets_the_exact_sampler_and_predicts(variation):
    fit = rf.fit(variation(storm()), **RUN)
    assert fit.attrs["sampler"] == "exact"
    assert np.isfinite(rf.evaluation.waic(fit).elpd)
    assert np.isfinite(rf.merge(fit)["rain_rate_mean"]).all()
    assert np.isfinite(rf.nowcast(fit, steps=2, members=3)["rain_rate"]).all()
