"""The kernels of the rain at the gauges, against dense algebra and rejection sampling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from rainfield.numerics.spectral import latent_rain, two_memories
from rainfield.numerics.spectral.footprint import in_time, window
from rainfield.numerics.spectral.random_modes import RandomModes
from tests.monte_carlo import assert_same_posterior, limit

SEEDS = st.integers(0, 2**31)


def memory(scans, ratio, durations):
    gaps = linalg.toeplitz(np.arange(scans))
    return np.exp(-gaps / durations[0]) + ratio**2 * np.exp(-gaps / durations[1])


def case(rng, scans, gauges):
    """Errors, a mean and a scale, and the dense covariance of Z, scan by scan."""
    ratio, durations, noise = rng.uniform(0, 1.5), (rng.uniform(0.5, 5), 40.0), rng.uniform(0.1, 1)
    sd, x = rng.uniform(0.5, 2, gauges), rng.uniform(0, 3, gauges)
    space = np.exp(-abs(x - x[:, None])) + 0.1 * np.eye(gauges)
    spectrum, vectors = np.linalg.eigh(space / np.outer(sd, sd))
    form = two_memories.innovations(spectrum, ratio, durations, noise, scans)
    mean, scale = rng.normal(size=(scans, gauges)), rng.uniform(0.3, 2, (scans, gauges))
    dense = np.kron(memory(scans, ratio, durations), space) + np.diag(np.tile(noise * sd**2, scans))
    errors = latent_rain.errors_of(form, vectors.copy(), sd)
    return errors, mean, scale, dense * np.outer(scale, scale)


@given(SEEDS, st.integers(1, 9))
def test_two_memories_solve_and_extend_as_dense_algebra_does(seed, scans):
    rng = np.random.default_rng(seed)
    ratio, durations, noise = rng.uniform(0, 2), (rng.uniform(0.3, 9), 70.0), rng.uniform(0, 1)
    form = two_memories.innovations(np.array([1.3]), ratio, durations, noise, scans)
    dense, data = (
        1.3 * memory(scans, ratio, durations) + noise * np.eye(scans),
        rng.normal(size=(scans, 1)),
    )
    assert_allclose(two_memories.solve(form, data), np.linalg.solve(dense, data), 1e-8)
    assert_allclose(two_memories.precisions(form)[0][:, 0], np.linalg.inv(dense).diagonal(), 1e-8)
    known, root = scans // 2, np.linalg.cholesky(dense)
    whole = root @ data
    assert_allclose(two_memories.extend(form, whole[:known], data[known:]), whole[known:], 1e-8)


@given(SEEDS, st.integers(1, 12), st.integers(1, 20))
def test_exact_readings_have_the_dense_density(seed, scans, gauges):
    rng = np.random.default_rng(seed)
    errors, mean, scale, dense = case(rng, scans, gauges)
    z, levels = rng.normal(mean), np.full(mean.shape, 0.5)
    found = latent_rain.sequential(errors, mean, scale, z, z, levels, z.copy(), False)
    assert found == pytest.approx(stats.multivariate_normal(mean.ravel(), dense).logpdf(z.ravel()))


@pytest.fixture(scope="module")
def bounded():
    """Dry, rounded and missing readings with two fills, and prior draws with their likelihoods."""
    rng = np.random.default_rng(1)
    errors, mean, scale, dense = case(rng, 4, 2)
    fills = mean[..., None] + [-0.4, 0.7]
    lower = fills + np.array([[-np.inf, -2], [-1, -np.inf], [-np.inf, -np.inf], [0, -3]])[..., None]
    upper = fills + np.array([[0.5, 1.5], [3, np.inf], [1, 0], [4, 1]])[..., None]
    z = rng.multivariate_normal(mean.ravel(), dense, 400_000).reshape(-1, 4, 2)
    return (errors, mean, scale), lower, upper, z, (lower < z[..., None]) & (z[..., None] < upper)


def test_the_weight_of_uniform_levels_averages_to_the_readings_probability(bounded):
    (model, lower, upper, _, inside), rng = bounded, np.random.default_rng(0)
    limits, z, again = (
        (lower[..., 0].copy(), upper[..., 0].copy()),
        np.empty((4, 2)),
        np.empty((4, 2)),
    )
    weights = np.empty(4000)
    for i, levels in enumerate(rng.random((weights.size, 4, 2))):
        weights[i] = np.exp(latent_rain.sequential(*model, *limits, levels, z, False))
    latent_rain.sequential(*model, *limits, again, z, True)
    assert_allclose(again, levels)
    hits = inside[..., 0].all((1, 2))
    assert abs(weights.mean() - hits.mean()) < limit(1) * np.hypot(
        stats.sem(weights), stats.sem(hits)
    )


def test_gibbs_passes_agree_with_rejection_sampling(bounded):
    (model, lower, upper, prior, inside), rng = bounded, np.random.default_rng(0)
    expected = prior[rng.random(len(prior)) < inside.mean(-1).prod((1, 2))]
    z, fill = latent_rain.impute(*model[1:], lower, upper, rng)
    drawn = np.empty((5000, 4, 2))
    for draw in drawn:
        latent_rain.gibbs(*model, lower, upper, fill, z, 4, rng)
        draw[:] = z

    def with_sums(draws):
        return np.hstack([draws.reshape(-1, 8), draws.sum(1), draws.sum(2)])[None]

    assert_same_posterior(with_sums(drawn), with_sums(expected))


@given(SEEDS, st.floats(-20, 20), st.floats(0.1, 6))
def test_averages_in_time_are_those_of_the_window(seed, lag, sd):
    series = np.random.default_rng(seed).random((13, 2))
    assert_allclose(in_time(series, lag, sd), window(np.arange(13) - lag, sd, 13) @ series, 1e-8)


def test_random_modes_have_the_exponential_covariance_on_the_grid_and_off_it():
    rng, places = np.random.default_rng(0), np.array([[0, 0], [0, 1], [2.5, 1.2], [3, 4]])
    covariances = []
    for _ in range(200):
        modes = RandomModes(0.3, rng)
        loadings = modes.at(np.eye(modes.size), places)
        covariances.append(loadings.T @ loadings)
    expected = np.exp(-0.3 * np.linalg.norm(places - places[:, None], axis=-1))
    assert (
        abs(np.mean(covariances, 0) - expected) < limit(6) * stats.sem(covariances) + 1e-9
    ).all()
    grid = modes.on_grid(np.eye(modes.size), (4, 5))
    assert_allclose(grid[:, [0, 0, 3], [0, 1, 4]], loadings[:, [0, 1, 3]], atol=1e-6)


def blocked_case(rng, scans, sizes):
    """Errors of independent blocks, as one and each alone."""
    count, cuts = sum(sizes), np.cumsum(sizes)[:-1]
    spectrum, sd = rng.uniform(0.2, 2, (2, count))
    vectors = [np.linalg.qr(rng.normal(size=(size, size)))[0].copy() for size in sizes]
    stacked = np.vstack([np.pad(v, ((0, 0), (0, sizes[0] - len(v)))) for v in vectors])

    def errors(spectrum, vectors, sd):
        form = two_memories.innovations(spectrum, 0.5, (2.0, 40.0), 0.3, scans)
        return latent_rain.errors_of(form, vectors, sd)

    alone = map(errors, np.split(spectrum, cuts), vectors, np.split(sd, cuts))
    return (
        errors(spectrum, stacked, sd),
        list(alone),
        errors(spectrum, linalg.block_diag(*vectors), sd),
    )


@given(SEEDS, st.integers(1, 6), st.sampled_from([(3, 3), (4, 4, 1), (5, 2)]))
def test_blocks_are_the_dense_model_with_no_covariance_between_them(seed, scans, sizes):
    rng = np.random.default_rng(seed)
    blocked, alone, dense = blocked_case(rng, scans, sizes)
    mean, scale = rng.normal(size=(scans, sum(sizes))), rng.uniform(0.3, 2, (scans, sum(sizes)))
    lower, upper, levels = mean - 0.5, mean + rng.random(mean.shape), rng.random(mean.shape)

    def run(errors):
        z, fill = np.zeros(mean.shape), np.zeros(mean.shape, np.int64)
        height = latent_rain.sequential(errors, mean, scale, lower, upper, levels, z, False)
        limits = lower[..., None].copy(), upper[..., None].copy()
        latent_rain.gibbs(errors, mean, scale, *limits, fill, z, 3, np.random.default_rng(0))
        return np.append(z, height)

    assert blocked.log_det == pytest.approx(sum(errors.log_det for errors in alone))
    assert_allclose(run(blocked), run(dense), 1e-7)
