"""The distribution of readings in mm/h that follows from what `observe` was given."""

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.distributions import RoundedLogNormal, Tobit, ZeroInflatedLogNormal
from rainfield.distributions.box_cox import PowerScale
from rainfield.distributions.rounded import RoundedReadings
from rainfield.distributions.zero_inflated import ZeroInflatedReadings
from rainfield.inference.intervals import intervals
from rainfield.modelling.storm_model.readings import Likelihood, observation_model
from rainfield.models import CensoredReadings, Log1pScale, Measure
from tests.storms import make_storm

RATES = np.array([[0.0, 1.2, 9.0], [0.05, 2.4, 3.7]])
LOCATION = np.array([[-0.3, 0.5, 1.0], [0.2, -1.0, 0.4]])
THRESHOLDS = np.array([[0.1, 0.3, 0.5]] * 3)


def declared(distribution, scale, rates=RATES):
    storm = make_storm(np.zeros((len(rates), 2, 3)), rates, [(0, 0), (0, 1), (1, 2)])
    with rf.StormModel(storm) as model:
        model.observe("gauge", distribution(pm.Normal("m", dims=("time", "station"))), scale)
    return model, model.instruments["gauge"]


@pytest.mark.parametrize(
    ("distribution", "scale", "known"),
    [
        (
            lambda m: Tobit.dist(m, 4.0, limit=np.log1p(0.1)),
            "log1p",
            CensoredReadings(LOCATION, 0.5, Log1pScale(0.1)),
        ),
        (
            lambda m: Tobit.dist(m, 4.0, limit=PowerScale(1 / 3, 0.1).limit),
            1 / 3,
            CensoredReadings(LOCATION, 0.5, PowerScale(1 / 3, 0.1)),
        ),
        (
            lambda m: RoundedLogNormal.dist(m, 0.7, THRESHOLDS[0]),
            None,
            RoundedReadings(LOCATION, 0.7, THRESHOLDS, 1 / 6, 0.02),
        ),
        (
            lambda m: ZeroInflatedLogNormal.dist(-m, m, 0.7),
            None,
            ZeroInflatedReadings(-LOCATION, LOCATION, 0.7),
        ),
    ],
)
def test_it_is_that_of_our_own_models_with_the_same_likelihood(distribution, scale, known):
    model, instrument = declared(distribution, scale)
    ends = intervals(model.storm, "gauge")
    for given in (Likelihood(model, instrument).given, observation_model(model, instrument)):
        found = given({"m": LOCATION})
        np.testing.assert_allclose(found.logp(RATES), known.logp(RATES), rtol=1e-6)
        # On the scale "mm" the ends are rounded to a millionth, as readings are.
        np.testing.assert_allclose(found.log_between(*ends), known.log_between(*ends), rtol=1e-5)
        assert found.measure.rounding == known.measure.rounding
        assert found.measure.dry_up_to == pytest.approx(known.measure.dry_up_to)


@pytest.mark.parametrize(
    ("distribution", "scale", "measure"),
    [
        (lambda m: pm.Censored.dist(pm.StudentT.dist(4, mu=m), 0), "log1p", Measure(0.0)),
        (lambda m: Tobit.dist(m, 1.0, limit=np.log(0.1)), "log", Measure(0.1)),
        (lambda m: Tobit.dist(m, 1.0), "sqrt", Measure(0.0)),
        (lambda m: Tobit.dist(m, 1.0, limit=-2.0), 0.5, Measure(0.0)),
        (lambda m: pm.Normal.dist(m, 0.5), "mm", Measure(None)),
        (lambda m: pm.HurdleGamma.dist(0.7, 2.0, np.exp(m)), "mm", Measure(0.0)),
    ],
)
def test_density_probabilities_and_draws_agree_on_every_scale(distribution, scale, measure):
    rates = np.tile([[0.7, 1.2, 3.0]], (1000, 1))
    readings = Likelihood(*declared(distribution, scale, rates)).given({"m": 0 * rates + 0.3})
    assert readings.measure == measure
    width = 1e-3
    density = readings.log_between(rates - width / 2, rates + width / 2) - np.log(width)
    np.testing.assert_allclose(readings.logp(rates)[0], density[0], atol=5e-3)
    drawn = readings.draw(np.random.default_rng(1))
    for upper in (0.0, 2.0):
        chance = np.exp(readings.log_between(-np.inf, upper)[0, 0])
        error = np.sqrt(chance * (1 - chance) / drawn.size)
        assert abs((drawn <= upper).mean() - chance) < 4 * error
