"""Short chains against refits from the priors, and forecasts that have seen nothing later."""

import numpy as np
import pytest

import rainfield as rf
from rainfield.evaluation import compare
from rainfield.evaluation.holdout import left_out, refits
from rainfield.evaluation.holdout.folds import GaugesOut
from rainfield.evaluation.holdout.refits import Effort
from rainfield.inference.fitting import digest, fit_storm
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.holdout import LeftOut
from rainfield.modelling.lookup import workflow_of
from rainfield.samplers.exact import restarted
from tests.monte_carlo import limit

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
FIXED = {"persistence": 0.8, "diffusion": 0.1, "velocity": (0.1, 0.0), "imputed_steps": 0}


@pytest.fixture(scope="module")
def fit(small):
    return fit_storm(small, "advection-diffusion", FIXED, draws=30, tune=2, **QUIET)


def test_forecasts_come_from_fits_to_the_past_alone(small, fit, monkeypatch):
    seen = []
    afresh = refits._afresh

    def recording(model, *arguments):
        seen.append(model.declaration.storm)
        return afresh(model, *arguments)

    monkeypatch.setattr(refits, "_afresh", recording)
    monkeypatch.setattr(refits, "without_gauges", lambda *_: {})
    found = compare([fit], origins=1, steps=3, window=3, cores=1)
    past = rf.Storm(small.dataset[["radar", "gauge"]]).select(until=small.time[3], last=3)
    assert list(map(digest, seen)) == [digest(past)]
    assert found.leads["minutes"].tolist() == [10, 20] and "seen" not in found.leads["warning"][0]
    persistence = found.baselines.query("fit == 'persistence'")["crps"]
    np.testing.assert_allclose(
        persistence, abs(small.radar[4:] - small.radar[3]).mean(["y", "x"]), 1e-6
    )
    assert "have seen the scans" in compare([fit], origins=1, refit=False).leads["warning"][0]


@pytest.mark.parametrize(
    ("sd", "may_stop", "drawn"), [(9, True, 25), (9, False, 60), (1, True, 60)]
)
def test_importance_sampling_stops_early_only_if_hopeless_and_refits_follow(
    small, sd, may_stop, drawn
):
    rng = np.random.default_rng(0)
    draws = iter([LeftOut(rng.normal(0, sd, 3), np.ones((1, 6, 3))) for _ in range(60)])
    scorer = left_out._Scorer(small)
    left_out._weigh(draws, np.arange(3), scorer, left_out.MarginalSums(small), may_stop)
    assert 60 - len(list(draws)) == drawn and np.isinf(scorer.pareto_k).all() == (drawn < 60)


@pytest.mark.slow
@pytest.mark.parametrize("values", [80_000, 1], ids=["small", "as if large"])
def test_a_short_chain_forgets_a_gauge_that_ruled_its_cell(values, monkeypatch):
    monkeypatch.setattr(restarted, "_VALUES", values)
    storm = rf.simulate(scans=8, rows=8, columns=8, gauges=4, mean=0.0, random_seed=3)
    storm = storm.with_readings(gauge=storm.gauge.values + np.array([20, 0, 0, 0]))
    run = {"draws": 400, "tune": 200} | QUIET
    fit = Fitted(fit_storm(storm, "advection-diffusion", {}, **run))
    group = GaugesOut("", (0,))
    others = Fitted(fit_storm(group.training(storm, workflow_of(fit)), fit.name, {}, **run))
    place = (storm.gauge[f"station_{axis}"].values[:1] for axis in "xy")
    expected = np.log1p(workflow_of(fit).predict_gauges(others, *place, np.random.default_rng(0)))

    chains = [
        refits.without_gauges(fit, {0: group}, 1, Effort(seed, cores=1))[0] for seed in range(8)
    ]
    means = np.log1p(chains).mean(1)
    # The refit's 400 draws are taken to be as good as one short chain's.
    error = means.std(0, ddof=1).mean() * np.sqrt(1 + 1 / len(chains))
    assert abs(means.mean(0) - expected.mean(0)).max() < limit(8) * error < np.log1p(20) / 4
