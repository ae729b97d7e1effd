import json

import numpy as np
import pytest
import xarray as xr

import rainfield as rf
from rainfield.modelling.fitted import Fitted
from rainfield.modelling.registry import workflow_named
from tests import dense
from tests.monte_carlo import assert_gaussian, assert_same_posterior
from tests.storms import make_storm

SHAPE, STEPS, LEVEL = (3, 4), 3, 12.0
WORKFLOW = workflow_named("advection-diffusion")


def one_draw(steady=True, modes=0, **changed):
    """A fit with a single draw, so wet that log(1 + rain) is the field. Also returns the draw."""
    rng, storm = np.random.default_rng(0), make_storm(np.ones((2, *SHAPE)))
    arrays = {
        "field": (("time", "row", "column"), rng.normal(LEVEL, 1, (2, *SHAPE))),
        "last_source": (("row", "column"), rng.normal(0, 0.3, SHAPE)),
        "velocity": (("component", "step"), np.c_[np.zeros((2, 4)), [0.2, -0.1]]),
        "wind_amplitudes": (("component", "wind_function"), rng.normal(0, 0.2, (2, 4))),
    }
    scalars = {"mean": LEVEL, "persistence": 0.9, "diffusion": 0.12, "field_precision": 40.0}
    scalars |= {"source_persistence": 0.8, "source_diffusion": 0.15, "source_precision": 20.0}
    scalars |= {"velocity_persistence": 0.5, "velocity_precision": 30.0, "radar_bias": 0.0}
    scalars |= {"initial_field_sd": 2.0, "initial_source_sd": 0.5, "radar_precision": 2.0}
    draw = xr.Dataset(arrays | scalars | changed)
    settings = {"imputed_steps": STEPS - 1, "dry_threshold": 0.0, "wind_modes": modes}
    settings["velocity"] = [0.2, -0.1] if steady else None
    attrs = {"model": WORKFLOW.name, "sampler": "exact", "sampler_options": "{}"}
    attrs |= {"settings": json.dumps(settings), rf.io.files.KIND_ATTRIBUTE: "fit"}
    fit = Fitted(xr.DataTree(xr.Dataset(attrs=attrs)))
    fit.storm, fit.kept = storm, draw.expand_dims("sample")
    return fit, draw


def fields(fit, steps, members, seed=1):
    """log(1 + rain) in every cell, (member, lead, cell), so many of the model's steps ahead."""
    x, y = (axis.ravel() for axis in np.meshgrid(fit.storm.x, fit.storm.y))
    hours = np.array(steps) / STEPS * fit.storm.interval.total_seconds() / 3600
    return np.log1p(WORKFLOW.forecast_at(fit, x, y, hours, members, seed))


def test_the_steps_between_scans_have_the_joint_distribution_of_dense_algebra():
    (fit, draw), cells, leads = one_draw(), 12, [1, 2, 4]
    eye, directions = np.eye(cells), tuple(np.sign(fit.storm.spacing[::-1]).astype(int))
    field = dense.evolution(SHAPE, 0.9, 0.12, 0.2, -0.1, directions)
    step = np.block([[field, eye], [0 * eye, dense.evolution(SHAPE, 0.8, 0.15)]])
    state = np.r_[draw["field"].values[-1].ravel() - LEVEL, draw["last_source"].values.ravel()]
    noise_sd = np.diag(np.repeat([40.0 * STEPS, 20.0 * STEPS], cells) ** -0.5)
    loadings, means, rows = np.zeros((2 * cells, 0)), [], []
    for taken in range(1, 5):
        state, loadings = step @ state, np.hstack([step @ loadings, noise_sd])
        if taken in leads:
            means.append(LEVEL + state[:cells])
            rows.append(np.pad(loadings[:cells], ((0, 0), (0, 2 * cells * (4 - taken)))))
    drawn = fields(fit, leads, 1000).reshape(1000, -1)
    assert_gaussian(drawn, np.concatenate(means), np.vstack(rows) @ np.vstack(rows).T)


@pytest.mark.parametrize("modes", [0, 1])
def test_at_whole_scans_it_is_the_nowcast(modes):
    fit, _ = one_draw(steady=False, modes=modes, field_precision=1e4, source_precision=1e4)
    nowcast = np.log1p(WORKFLOW.forecast(fit, 2, 300, np.random.default_rng(2), None).rain)
    ours = fields(fit, [STEPS, 2 * STEPS], 300)
    assert_same_posterior(ours[None], nowcast.reshape(1, *ours.shape))


def test_a_lead_takes_the_later_step_and_does_not_depend_on_the_others():
    fit, draw = one_draw(steady=False)
    among = fields(fit, [5, 0, 1.01, 2, 1], 4)
    np.testing.assert_allclose(among[:, 1], np.tile(draw["field"].values[-1].ravel(), (4, 1)))
    np.testing.assert_array_equal(among[:, 2], among[:, 3])
    np.testing.assert_array_equal(among[:, [3]], fields(fit, [2], 4))
    assert (among[:, 3] != among[:, 4]).all()
