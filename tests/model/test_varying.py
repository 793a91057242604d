"""The blur by a PSF that varies, against dense matrices."""

import numpy as np
import pytest
from scipy import ndimage

import restore_cli
from restore_cli.model.convolution import Convolution
from restore_cli.model.psf import Psf
from restore_cli.model.psf.field import whole_grid
from restore_cli.model.varying import VaryingConvolution
from tests.reference import BOUNDARIES, gaussian, lopsided, matrix_of, varying_blur


def field_of(psfs, grid, shape):
    """Return the field (grid of PSFs) that spreads these PSFs over a frame of this shape."""
    return Psf([]).varying([[psf] for psf in psfs], whole_grid(grid)).field.placed((1, *shape)[-3:])


def blur_of(psfs, grid, shape, boundary="free"):
    return VaryingConvolution(field_of(psfs, grid, shape), (1, 1, *shape)[-4:], boundary)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "psf_shape", "grid"),
    [
        ((11, 14), (4, 3), (2, 3)),
        ((9, 8), (1, 5), (1, 4)),
        ((6, 7), (5, 5), (6, 1)),
        ((5, 6, 7), (3, 2, 3), (2, 1, 2)),
    ],
)
def test_blur_and_adjoint_equal_the_dense_matrix(shape, psf_shape, grid, boundary):
    psfs = [lopsided(psf_shape, seed) for seed in range(np.prod(grid))]
    blur = blur_of(psfs, grid, shape, boundary)
    dense = matrix_of(lambda x: varying_blur(x, psfs, grid, boundary), blur.grid[-len(shape) :])
    np.testing.assert_allclose(matrix_of(blur.apply, blur.grid), dense, atol=1e-12)
    np.testing.assert_allclose(matrix_of(blur.adjoint, blur.shape), dense.T, atol=1e-12)


def test_a_window_of_the_field_is_that_part_of_the_blur():
    psfs = [lopsided((5, 5), seed) for seed in range(16)]
    x = np.random.default_rng(0).random((44, 44))
    window = VaryingConvolution(field_of(psfs, (4, 4), (40, 40)).moved((0, 7, 22)), (1, 1, 12, 15))
    np.testing.assert_allclose(
        window.apply(x[None, None, 7:23, 22:41])[0, 0], varying_blur(x, psfs, (4, 4))[7:19, 22:37]
    )


def test_with_equal_psfs_the_spectrum_is_exact_and_the_gram_bands_nearly_so():
    varying = blur_of([lopsided()] * 6, (2, 3), (12, 13))
    plain = Convolution(lopsided()[None, None], (1, 1, 12, 13))
    weights = np.random.default_rng(0).random(plain.shape)
    bands = np.zeros((2, *plain.grid))
    frequencies = [np.arange(3.0)] * 3
    for blur, band in zip((varying, plain), bands, strict=True):
        blur.gram_band(band, weights, -1, 1)
    # From one pixel to the next, a PSF's interpolation weight changes by 2/12 down and 3/13 across. The bands use the
    # geometric mean of the two pixels' weights, so they may fall short of the exact ones by this factor.
    least = np.sqrt((1 - 1 / 6) * (1 - 3 / 13))
    assert (least * bands[1] - 1e-12 <= bands[0]).all() and (bands[0] <= bands[1] + 1e-12).all()
    np.testing.assert_allclose(varying.power(frequencies), plain.power(frequencies), atol=1e-12)


def test_the_circulant_bounds_the_normal_matrix():
    """ADMM would diverge otherwise."""
    psfs = [0.5 * gaussian(0.6 + 0.2 * node, 5) + 0.5 * lopsided((5, 5), node) for node in range(9)]
    blur = blur_of(psfs, (3, 3), (24, 24))
    dense = matrix_of(blur.apply, blur.grid)
    circulant = blur.circulant(np.float64)
    bound = matrix_of(lambda x: circulant.filtered(x, circulant.power()), blur.grid)
    assert np.linalg.eigvalsh(bound - dense.T @ dense).min() > -0.01


def test_a_grid_of_equal_psfs_solves_as_one_psf_does_even_if_the_colours_differ():
    psf = np.stack([gaussian(sigma, 13) for sigma in (0.6, 2, 2)], axis=-1)
    scene = np.random.default_rng(0).random((6, 6, 3)).repeat(8, axis=0).repeat(8, axis=1)
    blurred = np.stack([ndimage.convolve(scene[..., colour], psf[..., colour]) for colour in range(3)], axis=-1)
    method = restore_cli.Nncgm(channels="joint", weight=3e-4, algorithm="first-order")
    single = restore_cli.restore(blurred, psf, method, channel_axis=-1)
    on_grid = restore_cli.restore(blurred, np.stack([psf, psf]), method, channel_axis=-1, psf_grid=(1, 2))
    assert on_grid.status == "converged"
    assert np.std(on_grid.image - single.image) < 0.1 * np.std(blurred - scene)
