import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from rainfield.numerics import placed_noise
from rainfield.numerics.blending import Part, blended
from rainfield.numerics.spectral.blocks import compact_order, distances_within


def test_a_blend_has_the_weighted_mean_and_loses_no_variance():
    rng, count, rising = np.random.default_rng(1), 4000, np.linspace(0.05, 0.95, 10, dtype="f4")
    left, right = (rng.normal(mean, 2, (count, 10)).astype("f4") for mean in (1, 5))
    means = (1 - rising) * left.mean(0) + rising * right.mean(0)
    parts = [Part(left, (slice(10),), 1 - rising), Part(right, (slice(10),), rising)]
    found = blended(parts, (count, 11))
    assert_allclose(found[:, :10].mean(0), means, 1e-4)
    assert_allclose(found[:, :10].std(0), 2, 4 / np.sqrt(2 * count))
    assert np.isneginf(found[:, 10]).all()


@given(st.integers(0, 2**62), st.integers(-5, 5))
def test_noise_is_the_same_in_any_box(key, first):
    whole = placed_noise.normals(key, [0, 4, first, first + 9, -3, 8])
    some = placed_noise.normals(key, [2, 3, first + 1, first + 5, 0, 8])
    assert_array_equal(np.array(whole)[:, 2:3, 1:5, 3:], some)


def test_noise_is_standard_normal_and_independent_of_its_neighbours():
    one, other = placed_noise.normals(7, [0, 40, 0, 50, 0, 50])
    assert stats.kstest(np.append(one, other), "norm").pvalue > 1e-3
    pairs = [np.roll(one, 1, axis) for axis in range(3)] + [one.transpose(0, 2, 1) - 0, other]
    pairs[3][:, range(50), range(50)] = 0
    pairs.append(placed_noise.normals(8, [0, 40, 0, 50, 0, 50])[0])
    assert max(abs(np.mean(one * pair)) for pair in pairs) < 4 / np.sqrt(one.size)


def test_blocks_are_clusters():
    rng = np.random.default_rng(2)
    centres = np.repeat([[0, 0], [0, 100], [300, 0], [300, 100]], 5, 0)[:-2]
    locations = rng.permutation(centres + rng.random((18, 2)))
    order = compact_order(locations, 5)
    assert sorted(order) == list(range(18))
    assert 0 < distances_within(locations[order], 5).max() < 2
