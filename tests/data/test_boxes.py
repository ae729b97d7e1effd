import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rainfield.data.boxes import Box, blocks, tiles
from rainfield.data.survey import Survey
from tests.storms import make_storm

SHAPES = st.tuples(*[st.integers(1, 45)] * 3)


@given(SHAPES, st.integers(9, 30), st.integers(0, 3))
def test_tiles_weigh_one_everywhere_and_their_cores_do_not_overlap(shape, side, overlap):
    whole, found = Box.of(shape), tiles(shape, [side] * 3, [overlap] * 3)
    assert_allclose(sum(tile.weight(whole) for tile in found), 1, 1e-5)
    assert max(max(tile.box.shape) for tile in found) <= side
    counts = np.zeros(shape, int)
    for tile in found:
        counts[tile.core.slices] += 1
    assert_array_equal(counts, 1)


@given(SHAPES, st.integers(3, 50))
def test_blocks_fill_a_box_once(shape, side):
    whole, counts = Box.of(shape).moved([2, 0, 5]), np.zeros(shape, int)
    for box in blocks(whole, [side] * 3):
        counts[box.inside(whole)] += 1
    assert_array_equal(counts, 1)


def test_a_survey_tells_lasting_gaps_from_passing_ones_and_finds_the_gauges_that_matter():
    radar = np.zeros((3, 20, 40))
    radar[1, 9:11, 2:5], radar[:, :, 39], radar[2, :3, :2] = 2, np.nan, np.nan
    gauge = np.zeros((3, 3))
    gauge[0, 2] = 1
    survey = Survey(make_storm(radar, gauge, [(3, 12), (3, 30), (18, 30)]), 0.1)
    assert (survey.wet.sum(), survey.wet[1, 1, 0]) == (6, 6)
    assert (survey.missing.sum(), survey.missing[2, 0, 0], (~survey.covered).sum()) == (6, 6, 20)
    assert survey.around(survey.wet > 0, survey.whole).edges == [1, 2, 8, 16, 0, 8]
    assert survey.gauges_in(survey.whole).tolist() == [0, 2]
