import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbold.sampler import new_stream
from bayesbold_spatiotemporal import banded
from bayesbold_spatiotemporal.walks import noise_band, walk_band
from tests.spatiotemporal.curve_twins import noise_precision
from tests.support.proofs import departure


def dense(band):
    matrix = np.zeros((len(band), len(band)))
    for k in range(band.shape[1]):
        rows = np.arange(k, len(band))
        matrix[rows, rows - k] = matrix[rows - k, rows] = band[k:, k]
    return matrix


def random_band(rng, rows, width, voxels):
    band = rng.uniform(-1, 1, (rows, width + 1, voxels))
    band[:, 0] += 2 * width + 1.5
    return band


@given(st.integers(1, 40), st.integers(0, 7), st.integers(1, 9), st.integers(1, 20))
def test_kernels_match_dense_algebra(rows, width, columns, voxels):
    rng = np.random.default_rng(rows)
    band, sides = random_band(rng, rows, width, voxels), rng.normal(size=(rows, columns, voxels))
    factor, solved, weights = band.copy(), sides.copy(), rng.normal(size=(columns, 2, voxels))
    log_determinant = banded.factorise(factor)
    banded.solve_triangle(factor, solved, False)
    products = banded.symmetric_product(solved, solved)
    banded.draw_banded(new_stream(0), factor, solved, columns)
    multiplied, combined = banded.multiply(band, sides), banded.combine_columns(sides, weights)
    for v in range(voxels):
        matrix, side = dense(band[..., v]), sides[..., v]
        assert log_determinant[v] == pytest.approx(np.linalg.slogdet(matrix)[1])
        assert np.allclose(solved[..., v], np.linalg.solve(matrix, side))
        assert np.allclose(products[..., v], side.T @ np.linalg.solve(matrix, side))
        assert np.allclose(multiplied[..., v], matrix @ side)
        assert np.allclose(combined[..., v], side @ weights[..., v])


def test_draws_have_the_dense_mean_and_covariance():
    rng, count = np.random.default_rng(0), 20_000
    band, side = random_band(rng, 9, 4, 1), rng.normal(size=(9, 1, 1))
    factor, draws = np.repeat(band, count, axis=2), np.repeat(side, count, axis=2)
    banded.factorise(factor)
    banded.solve_triangle(factor, draws, False)
    banded.draw_banded(new_stream(0), factor, draws, 0)
    covariance = np.linalg.inv(dense(band[..., 0]))
    errors = draws[:, 0].T - covariance @ side.ravel()
    assert departure(errors, 0) < 1
    assert departure(errors[:, :, None] * errors[:, None], covariance) < 1


@pytest.mark.parametrize("coefficients", [(), (0.5,), (0.4, 0.2, -0.3)])
def test_the_noise_band_inverts_the_stationary_covariance(coefficients):
    band = noise_band(np.array(coefficients)[:, None], 12)
    assert np.allclose(dense(band[..., 0]), noise_precision(coefficients, 12))


def test_the_walk_band_is_the_square_of_second_differences():
    differences = np.diff(np.eye(9), 2, axis=0)
    assert np.array_equal(dense(walk_band(9)), differences.T @ differences)
