"""Test problems, and dense matrices built without the product's help."""

import functools

import numpy as np
from scipy import ndimage, signal
from skimage import color, data, transform

BOUNDARIES = ["free", "reflect", "periodic", "zero"]
_MODES = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}


def gaussian(sigma, size):
    line = np.exp(-0.5 * ((np.arange(size) - size // 2) / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def lopsided(shape=(4, 3), seed=0):
    psf = np.random.default_rng(seed).random(shape) ** 2
    return psf / psf.sum()


@functools.cache
def photograph(side, name="camera"):
    picture = getattr(data, name)()
    return transform.resize(color.rgb2gray(picture) if picture.ndim == 3 else picture, (side, side))


def shoot(scene, psf, noise, seed=0, correlation=0.0):
    """Blur a scene and keep the frame that lies wholly inside it. Returns the observation and the truth under it."""
    blurred = signal.fftconvolve(scene, psf, "valid")
    top, left = (size - 1 - size // 2 for size in psf.shape)
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(blurred.shape), correlation)
    return blurred + noise * grain / grain.std(), scene[top:, left:][: blurred.shape[0], : blurred.shape[1]]


def psnr(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def matrix_of(function, shape):
    return np.stack([function(unit.reshape(shape)).ravel() for unit in np.eye(int(np.prod(shape)))], axis=1)


def operator_matrix(operator, shape):
    def product(vector):
        out = np.zeros(shape)
        operator(out, vector.copy())
        return out

    return matrix_of(product, shape)


def margins(psf, boundary):
    return [(n - 1 - n // 2, n // 2) if boundary == "free" else (0, 0) for n in psf.shape]


def blur_matrix(psf, shape, boundary):
    """K, and the shape of x."""
    grid = tuple(side + sum(margin) for side, margin in zip(shape, margins(psf, boundary), strict=True))

    def blur(x):
        extended = x if boundary == "free" else np.pad(x, margins(psf, "free"), _MODES[boundary])
        return signal.convolve2d(extended, psf, "valid")

    return matrix_of(blur, grid), grid


def difference_matrices(grid, order=1):
    down, across = (np.pad(np.diff(np.eye(n), order, axis=0), ((0, min(order, n)), (0, 0))) for n in grid)
    return np.kron(down, np.eye(grid[1])), np.kron(np.eye(grid[0]), across)


def newton_matrix(psf, shape, boundary, weights, curvature, diagonal, order=1):
    K, grid = blur_matrix(psf, shape, boundary)
    down, across = difference_matrices(grid, order)
    on = [plane.reshape(-1, 1) for plane in curvature]
    matrix = K.T @ (weights.reshape(-1, 1) * K) + down.T @ (on[0] * down) + across.T @ (on[1] * across)
    if len(on) == 3:
        matrix += down.T @ (on[2] * across) + across.T @ (on[2] * down)
    return matrix + np.diag(diagonal.ravel())
