"""The blur by one PSF, against dense matrices and SciPy, under each boundary and by each path (way of computing it)."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from restore_cli import kernels
from restore_cli.model.convolution import Convolution
from restore_cli.model.fit import Squares
from restore_cli.model.observation import Observation
from tests.direct import blur_of
from tests.reference import BOUNDARIES, blur_matrix, gaussian, lopsided, matrix_of

SHAPES = st.tuples(st.integers(1, 9), st.integers(1, 9))
compiled_only = pytest.mark.skipif(
    kernels.backend() == "numpy", reason="the NumPy kernels have other costs, so other paths are chosen"
)


@pytest.mark.parametrize("path", ["separable", "direct", "fft"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(shape=SHAPES, size=st.tuples(st.integers(1, 12), st.integers(1, 12)))
def test_blur_and_adjoint_equal_the_dense_matrix(boundary, path, shape, size):
    psf = lopsided(size)
    blur = blur_of(psf, shape, boundary, path)
    K, grid = blur_matrix(psf, shape, boundary)
    assert (blur.grid[2:], blur.path) == (grid, path)
    np.testing.assert_allclose(matrix_of(blur.apply, blur.grid), K, atol=1e-13)
    np.testing.assert_allclose(matrix_of(blur.adjoint, blur.shape), K.T, atol=1e-13)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(shape=st.tuples(*[st.integers(1, 5)] * 3), size=st.tuples(*[st.integers(1, 4)] * 3))
def test_blur_and_adjoint_equal_the_dense_matrix_on_a_volume(boundary, shape, size):
    blur = blur_of(lopsided(size), shape, boundary)
    K, _ = blur_matrix(lopsided(size), shape, boundary)
    np.testing.assert_allclose(matrix_of(blur.apply, blur.grid), K, atol=1e-13)
    np.testing.assert_allclose(matrix_of(blur.adjoint, blur.shape), K.T, atol=1e-13)


def test_each_channel_may_have_its_own_psf():
    x = np.random.default_rng(0).random((2, 1, 9, 8))
    psfs = np.array([lopsided((1, 3, 4), seed) for seed in (0, 1)])
    expected = [ndimage.convolve(*pair) for pair in zip(x, psfs, strict=True)]
    np.testing.assert_allclose(Convolution(psfs, x.shape, "reflect").apply(x), expected)


@pytest.mark.parametrize(("boundary", "mode"), [("reflect", "reflect"), ("periodic", "wrap"), ("zero", "constant")])
def test_the_origin_is_scipys(boundary, mode):
    x = np.random.default_rng(0).random((20, 23))
    psf = lopsided((4, 5))
    np.testing.assert_allclose(
        blur_of(psf, x.shape, boundary).apply(x[None, None])[0, 0], ndimage.convolve(x, psf, mode=mode)
    )


@pytest.mark.parametrize("path", ["direct", "fft"])
def test_each_side_has_its_own_boundary(path):
    scene = np.random.default_rng(0).random((20, 23))
    psf = lopsided((5, 4))
    # The top 8 rows of the scene. Below them the boundary is free, so the tile takes 2 more rows as input.
    tile = blur_of(psf, (8, 23), (("free", "free"), ("reflect", "free"), ("periodic", "periodic")), path)
    whole = ndimage.convolve(np.pad(scene, ((0, 0), (4, 4)), "wrap"), psf, mode="reflect")[:8, 4:-4]
    np.testing.assert_allclose(tile.apply(scene[None, None, :10])[0, 0], whole)
    np.testing.assert_allclose(matrix_of(tile.adjoint, tile.shape), matrix_of(tile.apply, tile.grid).T, atol=1e-14)


@compiled_only
def test_the_path_suits_the_psf():
    trail = np.eye(27) / 27
    paths = [blur_of(psf, (256, 256)).path for psf in (gaussian(0.7, 5), gaussian(6, 49), trail, lopsided((41, 41)))]
    assert paths == ["separable", "separable", "direct", "fft"]


@pytest.mark.parametrize("boundary", ["free", "zero"])
@pytest.mark.parametrize("offset", [(0, 0), (0, -1), (-1, 2), (-2, -1), (-5, 0)])
def test_gram_bands_are_the_weighted_normal_matrix(boundary, offset):
    psf = lopsided((4, 5))
    weights = np.random.default_rng(0).random((7, 8))
    K, grid = blur_matrix(psf, weights.shape, boundary)
    gram = (K.T @ (weights.reshape(-1, 1) * K)).reshape(*grid, *grid)
    band = np.zeros(grid)
    blur_of(psf, weights.shape, boundary).gram_band(band[None, None], weights[None, None], *offset)
    for i, j in np.ndindex(grid):
        if i + offset[0] >= 0 and 0 <= j + offset[1] < grid[1]:
            assert band[i, j] == pytest.approx(gram[i, j, i + offset[0], j + offset[1]], abs=1e-15)


def test_left_out_pixels_are_guessed_from_their_neighbours_and_not_fitted():
    data = np.repeat([[2.0], [8.0]], 16, axis=0) * np.ones(20)
    data[4:8, 4:8] = np.nan
    data[28, 3] = np.inf
    fit = Squares.of(Observation(data[None, None]), scale=8)
    assert fit.count == data.size - 17  # 16 NaNs and one infinity
    # The neighbours' values, 2 and 8, divided by the scale.
    assert (fit.data[0, 0, 5, 5], fit.data[0, 0, 28, 3]) == (0.25, 1)
    assert fit.measure(fit.data + 1) == fit.count / 2
