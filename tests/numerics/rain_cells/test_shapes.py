import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from rainfield.numerics.rain_cells.radar_error import RadarError, Scan
from rainfield.numerics.rain_cells.shapes import FLOOR, Grid, log_rate, rate_at

GRID = Grid(100 + 0.7 * np.arange(19), -5 + 0.5 * np.arange(35))
seeds = st.integers(0, 10_000)


def some_cells(seed, elliptical):
    cells = np.random.default_rng(seed).normal([4, 106, 1, 0.3, 0, 0], [6, 5, 1, 0.6, 1, 1], (4, 6))
    return cells if elliptical else cells[:, :4]


def dense(cells):
    x, y = np.meshgrid(GRID.x, GRID.y)
    return rate_at(cells, x.ravel(), y.ravel()).reshape(GRID.shape)


def differences(function, point, step=1e-5):
    steps = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in steps])


def test_a_cell_is_a_normal_density_whose_volume_ignores_its_shape():
    a, b, s = 0.75, -1.0, np.sqrt(1 + 0.75**2 + 1)
    cell = np.array([[4, 106, np.log(3), np.log(2), a, b]])
    bell = stats.multivariate_normal([4, 106], 2**2 * np.array([[s + a, b], [b, s - a]]))
    expected = 3 * 2 * np.pi * 2**2 * bell.pdf(np.stack(np.meshgrid(GRID.x, GRID.y), -1))
    np.testing.assert_allclose(dense(cell), expected)


@given(seeds, st.booleans())
def test_painting_loses_no_more_than_the_floor(seed, elliptical):
    cells = some_cells(seed, elliptical)
    np.testing.assert_allclose(GRID.paint(cells), dense(cells), atol=len(cells) * FLOOR)


@given(seeds, st.booleans())
def test_gradient_and_curvature_match_finite_differences(seed, elliptical):
    cells, rng = some_cells(seed, elliptical), np.random.default_rng(seed)
    slope, weight = rng.normal(size=GRID.shape), rng.random(GRID.shape)
    jacobian = differences(dense, cells).reshape(cells.size, -1)
    # The floor cuts tails that have a little slope.
    np.testing.assert_allclose(
        GRID.gradient(cells, slope).ravel(), jacobian @ slope.ravel(), rtol=1e-5, atol=5e-3
    )
    gram = jacobian * weight.ravel() @ jacobian.T
    scale = 1 + np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    np.testing.assert_allclose(GRID.curvature(cells, weight) / scale, gram / scale, atol=1e-3)


@given(seeds)
def test_the_peak_on_the_grid_is_found_for_slanted_cells_outside_it(seed):
    cells = some_cells(seed, True)
    box = [GRID.x[[0, -1]], GRID.y[[0, -1]]]
    for cell, peak in zip(cells, GRID.log_peak(cells, True), strict=True):
        best = optimize.minimize(
            lambda p, c: -log_rate(c, *p, True), GRID.middle, (cell,), bounds=box
        )
        assert peak == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf, 1e300, -1e300])
def test_a_wild_cell_stays_within_the_array(wild):
    with np.errstate(all="ignore"):
        for cell in np.where(np.eye(6), wild, [4, 106, 1, 0, 0, 0]):
            assert GRID.paint(cell[None]).shape == GRID.shape


@pytest.mark.parametrize("relative_sd", [0, 0.4])
def test_the_misfit_and_its_slope(relative_sd):
    readings, field = (
        np.array([[0, 0.1, 0.3, 7, np.nan, 0, 0]]),
        np.array([[0.02, 1, 0.1, 5, 2, 9, 1e-3]]),
    )
    scan = Scan(readings, RadarError(0.2, relative_sd, 0.1))

    def scale(rate):
        return np.log1p(2 * rate) / 0.4 if relative_sd else rate / 0.2

    dry = -stats.norm.logcdf(scale(0.1) - scale(field))
    expected = np.nansum(np.where(readings <= 0.1, dry, (scale(readings) - scale(field)) ** 2 / 2))
    assert scan.misfit(field).cost == pytest.approx(expected)
    slopes = differences(lambda f: scan.misfit(f).cost, field)
    np.testing.assert_allclose(scan.misfit(field).slope[0], slopes, rtol=1e-5)


def test_a_single_precision_reading_at_the_threshold_is_dry():
    scan = Scan(np.array([[0.1, 0.11]], np.float32), RadarError(0.2, 0.0, np.array(0.1)))
    assert scan.wet.tolist() == [[False, True]]
