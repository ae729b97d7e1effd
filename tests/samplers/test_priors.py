import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.samplers.shared.priors import FixedPriors

MEAN = np.array([[10.0], [0.0]])
COVARIANCE = np.eye(3) + 0.5


def gaussian(declare):
    with pm.Model() as model:
        weights = declare()
    return weights, FixedPriors(model, (), ["weights"], "gibbs").gaussian("weights", 6)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.Normal("weights", MEAN, [[2.0], [3.0]], shape=(2, 3)),
        lambda: pm.MvNormal("weights", MEAN * np.ones(3), COVARIANCE),
    ],
)
def test_a_normal_priors_arguments_are_broadcast_as_pymc_does(declare):
    weights, (mean, precision) = gaussian(declare)
    points = np.random.default_rng(1).normal(size=(3, 6))
    ours = [-(x - mean) @ precision @ (x - mean) / 2 for x in points]
    theirs = [pm.logp(weights, x.reshape(2, 3)).sum().eval(mode="FAST_COMPILE") for x in points]
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs))


def test_a_covariance_for_each_row_is_refused():
    with pytest.raises(rf.RainfieldError, match="several covariances in the prior on weights"):
        gaussian(lambda: pm.MvNormal("weights", np.zeros(3), np.stack([COVARIANCE, np.eye(3)])))
