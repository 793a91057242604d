"""Restores an image quickly and roughly, so that a candidate blur can be judged without a full solve.

It takes a few steps of half-quadratic splitting towards the minimiser of

    1/2 |k * x - y|^2 + weight TV(x)

y is the blurred image, k the kernel, x the restored image and TV its total variation. All have the shape (rows,
columns). Each step soft-thresholds the gradients of x, and then solves for x with one pair of Fourier transforms.

Source: Wang, Yang, Yin and Zhang, "A New Alternating Minimization Algorithm for Total Variation Image Reconstruction"
(2008), doi:10.1137/080724265.
"""

import numpy as np
from scipy import fft

from restore_cli.kernels import Array

# The soft threshold of each step, as a fraction of white. Chosen by trial on simulations.
_THRESHOLDS = (0.12, 0.04, 0.015, 0.006)

_LEAST_MARGIN = 8  # pixels to each side, so that the blur does not wrap round; a heuristic


def preview(image: Array, kernel: Array, weight: float) -> Array:
    """Restore a grey float32 image, whose white is about 1. The kernel's origin is at index size // 2."""
    margin = max(max(kernel.shape), _LEAST_MARGIN)
    shape = [fft.next_fast_len(side + 2 * margin, real=True) for side in image.shape]
    data = _continued_periodically(image, shape)

    padded_kernel = np.zeros(shape, np.float32)
    padded_kernel[: kernel.shape[0], : kernel.shape[1]] = kernel / kernel.sum()
    transfer = fft.rfft2(np.roll(padded_kernel, [-(side // 2) for side in kernel.shape], axis=(0, 1)))
    power = transfer.real**2 + transfer.imag**2
    back_projection = transfer.conj() * fft.rfft2(data)
    row_sines = np.sin(np.pi * fft.fftfreq(shape[0]))[:, None]
    column_sines = np.sin(np.pi * fft.rfftfreq(shape[1]))
    laplacian = (4 * (row_sines**2 + column_sines**2)).astype(np.float32)

    scene = data
    for threshold in _THRESHOLDS:
        coupling = np.float32(weight / threshold)
        down = np.roll(scene, -1, axis=0) - scene
        across = np.roll(scene, -1, axis=1) - scene
        factor = 1 - threshold / np.maximum(np.sqrt(down * down + across * across), threshold)
        down *= factor
        across *= factor
        minus_divergence = np.roll(down, 1, axis=0) - down + np.roll(across, 1, axis=1) - across
        right_side = back_projection + coupling * fft.rfft2(minus_divergence)
        scene = fft.irfft2(right_side / (power + coupling * laplacian), shape)
    return scene[: image.shape[0], : image.shape[1]]


def _continued_periodically(image: Array, shape: list[int]) -> Array:
    """Extend the image to this shape, so that each edge fades smoothly into the opposite one."""
    for length in shape:  # each pass extends the rows, and transposes
        gap = length - len(image)
        fade = (np.sin(np.pi / 2 * (np.arange(gap) + 0.5) / gap) ** 2).astype(np.float32)[:, None]
        image = np.concatenate([image, image[-1] + fade * (image[0] - image[-1])]).T
    return np.ascontiguousarray(image)
