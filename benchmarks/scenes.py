"""Test images, PSFs, noise and scores that the benchmarks share.

The images are scikit-image's bundled photographs and the drawings in sample_images/. They are grey, with values from 0
to 1. Every random draw has a fixed seed, so each run sees the same data.
"""

import os
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from skimage import color, data, metrics, transform

from restore_cli import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle
from restore_cli.files import load_psf
from restore_cli.kernels import Array

METHODS = [Nncgm, TvSaddle, Halfquad, Lmn, Lad, TrustRegion]


def photograph(side: int, name: str | Path = "camera") -> Array:
    """Return a square grey image: the image of `skimage.data` with this name, or the file at this path.

    A file is resized to `side`. An image of `skimage.data` is shrunk if it is too large. If it is too small, it is
    extended by mirroring, since enlarging would make it smooth.
    """
    if isinstance(name, Path):
        return np.asarray(Image.open(name).convert("L").resize((side, side), Image.Resampling.LANCZOS)) / 255
    image = getattr(data, name)()
    grey = color.rgb2gray(image) if image.ndim == 3 else image / 255
    grey = grey[: min(grey.shape), : min(grey.shape)]
    if side < len(grey):
        return transform.resize(grey, (side, side))
    return np.pad(grey, (0, side - len(grey)), "symmetric")


def drawing(name: str, side: int) -> Array:
    """Return the sharp drawing of this name in sample_images/, resized to a square and scaled to a peak of 1."""
    image = Image.open(Path(__file__).parents[1] / "sample_images" / f"{name}-sharp.png")
    values = np.asarray(image, float)
    return transform.resize(values / values.max(), (side, side))


def psf(spec: str) -> Array:
    """Return the kernel for a value of `--psf`, such as `gaussian:2`."""
    return load_psf(spec).kernels[0]


def shake(seed: int = 3, reach: int = 7) -> Array:
    """Return a PSF of camera shake: a smooth random walk that goes up to `reach` pixels from the centre.

    If the environment variable BENCH_PSF names a file, the PSF in that file is returned instead.
    """
    measured = os.environ.get("BENCH_PSF")
    if measured:
        return psf(measured)
    walk = np.random.default_rng(seed).standard_normal((2, 2000)).cumsum(axis=1)
    path = ndimage.gaussian_filter1d(walk, 40)
    path -= path.mean(axis=1, keepdims=True)
    rows, columns = reach * path / np.abs(path).max()
    extent = (-reach - 1.5, reach + 1.5)  # each bin is one pixel, and there is a spare pixel at each end
    dwell_times, _, _ = np.histogram2d(rows, columns, bins=2 * reach + 3, range=[extent, extent])
    kernel = ndimage.gaussian_filter(dwell_times, 0.5, truncate=2)
    return kernel / kernel.sum()


def psfs() -> dict[str, Array]:
    """Return the four standard PSFs of the benchmarks, by their names in the tables."""
    named = {"Gaussian": "gaussian:2,size=13", "defocus": "disk:10", "seeing": "moffat:6,beta=3,size=49"}
    return {name: psf(spec) for name, spec in named.items()} | {"shake": shake()}


def noise(shape: tuple[int, ...], sigma: float, share: float = 1.0) -> Array:
    """Return white Gaussian noise with the standard deviation `sigma`, in a random `share` of the pixels."""
    random = np.random.default_rng(0)
    return sigma * random.standard_normal(shape) * (random.random(shape) < share)


def shot(side: int, kernel: Array, noise_sigma: float, name: str | Path = "camera") -> tuple[Array, Array]:
    """Simulate a square photograph with white Gaussian noise, and return (blurred, sharp).

    The frame is cut from a larger blurred scene, so that no solver's boundary condition is exactly true.
    """
    scene = photograph(side + max(kernel.shape) - 1, name)
    blurred = signal.fftconvolve(scene, kernel, "valid")[:side, :side]
    top, left = ((size - 1) // 2 for size in kernel.shape)
    return blurred + noise(blurred.shape, noise_sigma), scene[top : top + side, left : left + side]


def with_impulses(image: Array, share: float) -> Array:
    """Return the image with a random `share` of its pixels set to 0 or 1, as salt-and-pepper noise."""
    draw = np.random.default_rng(1).random(image.shape)
    is_hit = draw < share
    is_white = draw < share / 2
    return np.where(is_hit, is_white, image)


def psnr(image: Array, truth: Array) -> float:
    """Return the peak signal-to-noise ratio in dB, for a peak of 1."""
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def ssim(image: Array, truth: Array) -> float:
    """Return the structural similarity of two images with a range of 1. A third axis holds the colours."""
    colours = {"channel_axis": -1} if image.ndim == 3 else {}
    return float(metrics.structural_similarity(image, truth, data_range=1, gaussian_weights=True, **colours))
