"""A northward wind moves the rain north, whichever way the rows run."""

import copy
import json
import pickle

import numpy as np
import pymc as pm
import pytest

from rainfield import RainfieldError, StormModel
from rainfield.distributions import AdvectedLayers, AdvectionDiffusion, Layer, ShiftedCAR
from rainfield.distributions.varying_wind import VaryingAdvectionDiffusion
from tests.storms import make_storm

pytestmark = pytest.mark.filterwarnings("error:Nothing says which way")

SHAPE = (12, 12, 12)
DIMS = ("time", "y", "x")
STENCIL = {"mean": 0, "persistence": 0.9, "diffusion": 0.2, "source_precision": 1e4}
STENCIL |= {"velocity": [0, 0.3], "initial_source_sd": 0.01}
LAYER = Layer(0.4, 2, 2, 0.05, 0.1, stretch=np.zeros(2), velocity=np.array([0, 1.0]))
FIELDS = {
    "stencil": lambda **grid: AdvectionDiffusion("field", **STENCIL, **grid),
    "layers": lambda **grid: AdvectedLayers("field", 0, LAYER, LAYER, **grid),
    "shift": lambda **grid: ShiftedCAR("field", 0, 0.9, [0, 1], [0.2, 1], 0.5, **grid),
    "varying wind": lambda **grid: VaryingAdvectionDiffusion(
        "field", **STENCIL, wind_modes=1, wind_amplitudes=np.zeros((2, 4)), **grid
    ),
}


def rows_moved(field):
    """+1 if a draw of the field moves towards higher rows, and -1 if towards lower ones."""
    draw = pm.draw(field, random_seed=1, mode="FAST_COMPILE")
    misfit = {rows: np.var(draw[1:] - np.roll(draw[:-1], rows, 1)) for rows in (1, -1)}
    assert max(misfit.values()) > 2 * min(misfit.values())
    return min(misfit, key=misfit.get)


@pytest.mark.parametrize("north_first", [True, False])
@pytest.mark.parametrize("told_by", ["shape", "coordinates", "other coordinates", "storm"])
@pytest.mark.parametrize("kind", FIELDS)
def test_a_northward_wind_moves_the_rain_north(kind, told_by, north_first):
    storm = make_storm(np.zeros(SHAPE), north_first=north_first)
    coords = {"time": storm.time, "row": range(12), "column": range(12)}
    grid = {"dims": ("time", "row", "column")}
    if told_by == "shape":
        grid = {"shape": storm.shape}
    if told_by == "coordinates":
        coords |= {"row": storm.y, "column": storm.x}
    if told_by == "other coordinates":
        coords |= {"y": storm.y, "x": storm.x}
    with StormModel(storm) if told_by == "storm" else pm.Model(coords=coords), pm.Model("nested"):
        field = FIELDS[kind](**grid)
    assert rows_moved(field) * storm.spacing[0] > 0


def test_the_shape_tells_a_distribution_outside_any_model():
    shape = make_storm(np.zeros(SHAPE)).shape
    assert rows_moved(AdvectionDiffusion.dist(**STENCIL, shape=shape)) == -1
    assert rows_moved(AdvectionDiffusion.dist(**STENCIL, shape=SHAPE)) == 1


def test_a_full_shift_is_along_the_rows_except_in_a_storm_model():
    storm = make_storm(np.zeros(SHAPE))
    shift = np.broadcast_to(np.array([0.0, 1.0])[:, None, None], (1, 2, 12, 12))
    for model, rows in ((pm.Model(), 1), (StormModel(storm), -1)):
        with model:
            field = ShiftedCAR("field", 0, 0.9, shift, [0.2, 1], 0.5, shape=storm.shape)
        assert rows_moved(field) == rows


def test_a_stated_spacing_wins():
    with pm.Model():
        field = FIELDS["stencil"](shape=make_storm(np.zeros(SHAPE)).shape, spacing=(1, 1))
    assert rows_moved(field) == 1


def test_rows_that_nothing_describes_run_north_with_a_warning():
    with pm.Model(), pytest.warns(UserWarning, match="spacing=storm.spacing") as caught:
        field = FIELDS["stencil"](shape=SHAPE)
    assert caught[0].filename == __file__
    assert rows_moved(field) == 1


def test_columns_before_rows_are_refused():
    with (
        pm.Model(coords=dict.fromkeys(DIMS, range(4))),
        pytest.raises(RainfieldError, match="rows"),
    ):
        FIELDS["stencil"](dims=("time", "x", "y"))


def test_a_storms_shape_is_still_a_tuple():
    shape = make_storm(np.zeros((2, 3, 4))).shape
    assert shape == (2, 3, 4)
    assert hash(shape) == hash((2, 3, 4))
    assert repr(shape) == "(2, 3, 4)"
    assert json.dumps(shape) == "[2, 3, 4]"
    for again in (pickle.loads(pickle.dumps(shape)), copy.deepcopy(shape)):
        assert (again, again.spacing) == (shape, (-1000, 1000))
