import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from restore_cli import kernels
from restore_cli.model.blur import Blur
from restore_cli.model.problem import Problem
from tests.reference import BOUNDARIES, blur_matrix, gaussian, lopsided, matrix_of

SHAPES = st.tuples(st.integers(1, 9), st.integers(1, 9))
compiled_only = pytest.mark.skipif(kernels.backend() == "numpy", reason="the twins have other costs")


@pytest.mark.parametrize("path", ["separable", "direct", "fft"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(shape=SHAPES, size=st.tuples(st.integers(1, 12), st.integers(1, 12)))
def test_blur_and_adjoint_equal_the_dense_matrix(boundary, path, shape, size):
    psf = lopsided(size)
    blur, (K, grid) = Blur(psf, shape, boundary, path), blur_matrix(psf, shape, boundary)
    assert (blur.grid, blur.path) == (grid, path)
    np.testing.assert_allclose(matrix_of(blur.apply, grid), K, atol=1e-13)
    np.testing.assert_allclose(matrix_of(blur.adjoint, shape), K.T, atol=1e-13)


@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "reflect"), ("periodic", "wrap"), ("zero", "constant")])
def test_the_origin_is_scipys(boundary, mode):
    x, psf = np.random.default_rng(0).random((20, 23)), lopsided((4, 5))
    np.testing.assert_allclose(Blur(psf, x.shape, boundary).apply(x), ndimage.convolve(x, psf, mode=mode))


@pytest.mark.parametrize("path", ["direct", "fft"])
def test_each_side_has_its_own_boundary(path):
    scene, psf = np.random.default_rng(0).random((20, 23)), lopsided((5, 4))
    tile = Blur(psf, (8, 23), ("reflect", "free", "periodic", "periodic"), path)
    whole = ndimage.convolve(np.pad(scene, ((0, 0), (4, 4)), "wrap"), psf, mode="reflect")[:8, 4:-4]
    np.testing.assert_allclose(tile.apply(scene[:10]), whole)
    np.testing.assert_allclose(matrix_of(tile.adjoint, tile.shape), matrix_of(tile.apply, tile.grid).T, atol=1e-14)


@compiled_only
def test_the_path_suits_the_psf():
    trail = np.eye(27) / 27
    paths = [Blur(psf, (256, 256)).path for psf in (gaussian(0.7, 5), gaussian(6, 49), trail, lopsided((41, 41)))]
    assert paths == ["separable", "separable", "direct", "fft"]


@pytest.mark.parametrize("boundary", ["free", "zero"])
@pytest.mark.parametrize("offset", [(0, 0), (0, -1), (-1, 2), (-2, -1), (-5, 0)])
def test_gram_bands_are_the_weighted_normal_matrix(boundary, offset):
    psf, weights = lopsided((4, 5)), np.random.default_rng(0).random((7, 8))
    K, grid = blur_matrix(psf, weights.shape, boundary)
    gram, band = (K.T @ (weights.reshape(-1, 1) * K)).reshape(*grid, *grid), np.zeros(grid)
    Blur(psf, weights.shape, boundary).gram_band(band, weights, *offset)
    for i, j in np.ndindex(grid):
        if i + offset[0] >= 0 and 0 <= j + offset[1] < grid[1]:
            assert band[i, j] == pytest.approx(gram[i, j, i + offset[0], j + offset[1]], abs=1e-15)


def test_left_out_pixels_are_guessed_from_their_neighbours_and_not_fitted():
    data = np.repeat([[2.0], [8.0]], 16, axis=0) * np.ones(20)
    data[4:8, 4:8], data[28, 3] = np.nan, np.inf
    problem = Problem.of(data, np.ones((1, 1)), "zero")
    assert (problem.scale, problem.count) == (8, data.size - 17)
    assert (problem.data[5, 5], problem.data[28, 3]) == (0.25, 1)
    assert problem.residual(problem.data + 1, np.empty(data.shape)) == problem.count
