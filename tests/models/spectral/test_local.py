"""The local dynamics as a user meets them, and which sampler takes which dynamics."""

import json

import numpy as np
import pymc as pm
import pytest

import rainfield as rf
from rainfield.modelling.declaration import constants, defaults
from rainfield.modelling.priors import prior_draws
from rainfield.models import spectral
from rainfield.models.spectral.nowcasting import Nowcaster
from rainfield.models.spectral.sampling import padded_grid_in
from rainfield.samplers.per_model.spectral.stochastic_em import NAMES
from tests.monte_carlo import assert_same_posterior, limit
from tests.numerics.spectral.test_motion import CELLS, SIDE, carried, showers
from tests.storms import make_storm, shower

QUIET = {"cores": 1, "random_seed": 1, "progressbar": False}
FIXED = {name: 0.5 for name in (*NAMES, "gust") if name in defaults(spectral)}


def tiny(scans=3):
    return make_storm(shower(scans, 4, 5, start=(1, 1), speed=(0.5, 1), peak=5))


def test_the_motion_is_estimated_through_the_whole_storm_and_gust_is_continuous():
    steps = np.column_stack([np.linspace(3, -1, 19), np.full(19, 2.0)])
    storm = make_storm(carried(steps) ** 2, north_first=False)
    posterior = rf.fit(spectral(storm, padding=12), draws=100, **QUIET).posterior
    velocity = posterior["cell_velocity"].stack(sample=("chain", "draw"))[:, 1:]
    np.testing.assert_allclose(velocity.mean("sample").T, steps[:, ::-1], atol=0.3)
    assert velocity.std("sample").max() < 0.3
    assert np.unique(posterior["gust"]).size == 200
    # Only the northward half of the steps varies, by 4 / 18 a scan.
    assert posterior["gust"].mean() == pytest.approx(4 / 18 / np.sqrt(2), rel=0.3)


@pytest.mark.long
def test_a_shear_is_forecast_better_than_by_one_velocity():
    motion = np.array([0 * CELLS[0], 1.5 * np.cos(np.pi * (CELLS[0] + 0.5) / SIDE)])
    radar = showers([CELLS - t * motion for t in range(9)]) ** 2
    errors = []
    for dynamics in ("local", "uniform"):
        model = spectral(make_storm(radar[:6]), padding=12, dynamics=dynamics)
        members = rf.nowcast(rf.fit(model, draws=10, **QUIET), 3, 12)["radar"].values
        # Away from the edges, where unseen rain comes in.
        errors.append(np.abs(np.median(members[:, -1], 0) - radar[-1])[:, 6:-6].mean())
    assert errors[0] < errors[1] / 2


@pytest.mark.long
def test_it_stays_dry_far_from_the_showers():
    radar = carried([(0, 1)] * 5) ** 2 * (abs(CELLS[0] - 12) < 8)
    fit = rf.fit(spectral(make_storm(radar), padding=12), draws=10, **QUIET)
    wet = rf.nowcast(fit, 3, 12)["radar"].values[:, -1] > 0
    assert wet[:, 8:16].mean() > 0.3 and wet[:, 32:56].mean() < 0.01


@pytest.mark.long
def test_a_nowcast_from_prior_draws_has_the_priors_distribution_a_scan_later():
    settings = FIXED | {"padding": 0, "speed_sd": 1.0, "mean": 2.0, "growth": 0.9}
    model, rng = spectral(tiny(4), **settings), np.random.default_rng(0)
    drawn = prior_draws([*model.free_RVs, *model.deterministics, model["radar"]], rng, 300)
    earlier, members = spectral(tiny(3), **settings), []
    for number in range(300):
        values = constants(model)
        for name in set(drawn) - {"radar"}:
            dims, value = model.named_vars_to_dims[name], drawn[name][number]
            values[name] = value.take(range(3), dims.index("time")) if "time" in dims else value
        members.append(Nowcaster(padded_grid_in(earlier), [values], 1).member(values, rng)[0])
    ours = padded_grid_in(model).scale.latent(np.array(members))
    theirs = drawn["radar"].reshape(300, 4, 4, 5)[:, -1]
    for moment in (lambda x: x, lambda x: x**2, lambda x: x * drawn["field"][:, 2]):
        apart = (moment(ours) - moment(theirs)).mean((1, 2))
        assert abs(apart.mean()) < limit(3) * apart.std() / np.sqrt(300)


@pytest.mark.slow
def test_nuts_agrees_with_importance_sampling_from_the_prior_and_nowcasts():
    storm = make_storm([[[0, 2, 1], [0.5, 4, 0]], [[1, 0, 3], [0, 2, 5]]])
    settings = FIXED | {"padding": 0, "speed_sd": 0.5, "radar_sd": 2.0, "volatility": 0.5}
    model = spectral(storm, **settings | {"mean": "Normal(0, 1)"}, dynamics="local")
    fit = rf.fit(model, sampler="nuts", draws=400, tune=300, **QUIET)
    assert np.isfinite(rf.nowcast(fit, 2, 4)["radar"]).all()

    rng = np.random.default_rng(0)
    prior = prior_draws([model["mean"], *model.deterministics], rng, 3000)
    readings = padded_grid_in(model).scale
    likelihood = pm.Censored.dist(
        pm.Normal.dist(prior["field"], 2 * prior["noise_scale"]), readings.limit, None
    )
    logs = pm.logp(likelihood, readings.latent(storm.radar.values)).eval(mode="FAST_COMPILE")
    weights = np.exp(logs.sum((1, 2, 3)))
    resampled = rng.choice(prior["mean"], (2, 200), p=weights / weights.sum())
    assert weights.sum() ** 2 / (weights**2).sum() > 400
    assert_same_posterior(fit.posterior["mean"].values, resampled, "mean")


@pytest.mark.long
def test_the_exact_sampler_takes_uniform_dynamics_unless_it_is_told_otherwise():
    run = {"sampler": "exact", "draws": 2, "tune": 2} | QUIET
    fit = rf.fit(pm.do(spectral(tiny(), padding=0), {"mean": 0.3}), **run)
    assert json.loads(fit.attrs["settings"])["dynamics"] == "uniform"
    assert fit["constant_data"]["mean"] == 0.3
    with pytest.raises(rf.RainfieldError, match='does not support dynamics="local"'):
        rf.fit(spectral(tiny(), padding=0, dynamics="local"), **run)


def test_a_program_that_gives_the_default_model_to_exact_gets_nuts(monkeypatch):
    monkeypatch.setattr(pm, "NUTS", lambda asked, **_: ("nuts", asked))
    with spectral(tiny(), padding=0) as model, pytest.warns(UserWarning, match="NUTS takes"):
        assert rf.samplers.Exact([model["layers"]]) == ("nuts", [model["layers"]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dynamics": "global"}, "Unknown dynamics 'global'"),
        ({"volatility": 1}, "volatility must be from 0 to 0.999"),
        ({"flow_range": 0}, "flow_range must be above zero"),
        ({"growth": "Beta(2, 2)"}, "fast sampler does not learn growth"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(rf.RainfieldError, match=message):
        rf.fit(spectral(tiny(), **settings), **QUIET)


def test_a_simulation_is_local_if_a_local_setting_is_given():
    sizes = {"scans": 3, "rows": 8, "columns": 8, "gauges": 0, "random_seed": 1}
    assert "true_flow" not in rf.simulate("spectral", **sizes).dataset
    truth = rf.simulate("spectral", growth=0.2, **sizes).dataset
    np.testing.assert_allclose(truth["true_field"], truth["true_layers"].sum("layer") - 0.3)
