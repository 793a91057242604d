"""Test problems from scikit-image's bundled photographs and our own drawings."""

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
    """Beyond its size a bundled one is mirrored, as enlarging would make it smooth. A file is resized."""
    if isinstance(name, Path):
        return np.asarray(Image.open(name).convert("L").resize((side, side), Image.Resampling.LANCZOS)) / 255
    picture = getattr(data, name)()
    grey = color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    grey = grey[: min(grey.shape), : min(grey.shape)]
    if side < len(grey):
        return transform.resize(grey, (side, side))
    return np.pad(grey, (0, side - len(grey)), "symmetric")


def drawing(name: str, side: int) -> Array:
    picture = Image.open(Path(__file__).parents[1] / "sample_images" / f"{name}-sharp.png")
    values = np.asarray(picture, float)
    return transform.resize(values / values.max(), (side, side))


def psf(spec: str) -> Array:
    return load_psf(spec).kernels[0]


def shake(seed: int = 3, reach: int = 7) -> Array:
    """The PSF that BENCH_PSF names, or else a smooth random walk of about the extent of a measured camera shake."""
    if measured := os.environ.get("BENCH_PSF"):
        return psf(measured)
    path = ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal((2, 2000)).cumsum(axis=1), 40)
    path -= path.mean(axis=1, keepdims=True)
    light = np.histogram2d(*(reach * path / np.abs(path).max()), 2 * reach + 3, [(-reach - 1.5, reach + 1.5)] * 2)[0]
    light = ndimage.gaussian_filter(light, 0.5, truncate=2)
    return light / light.sum()


def psfs() -> dict[str, Array]:
    named = {"Gaussian": "gaussian:2,size=13", "defocus": "disk:10", "seeing": "moffat:6,beta=3,size=49"}
    return {name: psf(spec) for name, spec in named.items()} | {"shake": shake()}


def noise(shape: tuple[int, ...], level: float, share: float = 1.0) -> Array:
    random = np.random.default_rng(0)
    return level * random.standard_normal(shape) * (random.random(shape) < share)


def shot(side: int, kernel: Array, level: float, name: str | Path = "camera") -> tuple[Array, Array]:
    """A frame out of a larger blurred scene, so that no solver's boundary is the true one; and the truth under it."""
    scene = photograph(side + max(kernel.shape) - 1, name)
    blurred = signal.fftconvolve(scene, kernel, "valid")[:side, :side]
    top, left = ((size - 1) // 2 for size in kernel.shape)
    return blurred + noise(blurred.shape, level), scene[top : top + side, left : left + side]


def with_impulses(image: Array, share: float) -> Array:
    draw = np.random.default_rng(1).random(image.shape)
    return np.where(draw < share, draw < share / 2, image)


def psnr(image: Array, truth: Array) -> float:
    return float(-10 * np.log10(np.mean((image - truth) ** 2)))


def ssim(image: Array, truth: Array) -> float:
    colours = {"channel_axis": -1} if image.ndim == 3 else {}
    return float(metrics.structural_similarity(image, truth, data_range=1, gaussian_weights=True, **colours))
