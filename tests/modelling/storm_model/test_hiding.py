"""A refit must not see the readings that it is to predict."""

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.modelling.lookup import workflow_for
from rainfield.modelling.storm_model.hiding import check_hidden, with_gauges_missing
from rainfield.modelling.storm_model.prediction import stations_at
from tests.own_models import shifted_radar
from tests.storms import make_storm

LEAKS = {
    "as they are": lambda gauge: gauge.fillna(0).values,
    "on a scale": lambda gauge: np.log1p(gauge.values),
    "a scan late": lambda gauge: gauge.values[:-1],
    "those that are there": lambda gauge: gauge.values[np.isfinite(gauge.values)],
    "summed": lambda gauge: gauge.values.reshape(2, 2, 3).sum(1) / 6,
    "of one gauge": lambda gauge: gauge.values[:, 2].reshape(2, 2).mean(1),
    "as totals": lambda gauge: gauge.values.sum(0),
}


def test_the_graph_observed_again_is_the_model_of_the_storm_without_those_readings(gauged):
    training = with_gauges_missing(gauged, (2,))
    again = workflow_for(shifted_radar(gauged)).model_of(training)
    point = {"shift": 0.2, "own": np.array([0.1, -0.1, 0.3])}
    assert again.compile_logp()(point) == shifted_radar(training).compile_logp()(point)
    assert again.compile_logp()(point) != shifted_radar(gauged).compile_logp()(point)


@pytest.mark.parametrize("leak", LEAKS)
def test_readings_that_are_baked_in_are_found(gauged, leak):
    def leaky(storm, source):
        with shifted_radar(storm) as model:
            pm.Potential("extra", (model["shift"] * LEAKS[leak](source.gauge)).sum())
        return model

    training = with_gauges_missing(gauged, (2,))
    with pytest.raises(rf.RainfieldError, match="extra is made of the readings of the gauge"):
        check_hidden(leaky(training, gauged), gauged)
    check_hidden(leaky(training, training), gauged)


def test_validation_refuses_a_further_instrument_made_of_the_gauges(gauged):
    with shifted_radar(gauged) as model:
        hourly = gauged.gauge.values.reshape(2, 2, 3).mean(1)
        model.observe("hourly", pm.Normal.dist(model["shift"]), readings=hourly)
    with pytest.raises(rf.RainfieldError, match="hourly is made of the readings"):
        rf.validate(model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: rf.validate(shifted_radar(s), leave_out="future"), "would need the function"),
        (lambda s: rf.validate(s.select(last=3), shifted_radar(s)), "would need the function"),
        (lambda s: rf.validate(s, lambda _: shifted_radar(s.select(last=3))), "another storm"),
        (lambda s: rf.validate(s, lambda _: pm.Model()), "must return a rainfield.StormModel"),
        (lambda s: rf.validate(s, lambda _, nu: None), "have a default"),
        (lambda s: rf.validate(s, shifted_radar, settings={"sdd": 1}), "Did you mean 'sd'"),
    ],
)
def test_what_cannot_be_validated_is_refused_before_any_fit(gauged, call, message):
    with pytest.raises(rf.RainfieldError, match=message):
        call(gauged)


def test_of_two_gauges_at_one_place_the_one_left_out_is_predicted():
    storm = make_storm(np.ones((2, 2, 2)), [[1, np.nan]] * 2, [(0, 0), (0, 0)])
    assert stations_at(storm, storm.x[:1], storm.y[:1]) == [1]
