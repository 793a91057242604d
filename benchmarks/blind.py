"""Part `blind`: measure how much is lost by estimating the PSF, and how long the estimate takes.

Four of scikit-image's photographs are blurred in four ways, and restored by `nncgm` once with the estimated PSF and
once with the true one. The first table gives the gain in PSNR over the input, and the loss against the true PSF. The
second gives the time and the accuracy of one estimate at 12 megapixels.
"""

import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize, signal

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import estimate_psf, restore
from restore_cli.kernels import Array

_SCENES = ("camera", "astronaut", "coins", "coffee")
_NOISE = 0.005  # the standard deviation, for values from 0 to 1


class _Trial(NamedTuple):
    """The outcome of one blind restoration."""

    gain: float  # dB over the input
    loss: float  # dB below the restoration with the true PSF
    seconds: float  # to estimate the PSF


def main() -> None:
    """Print the tables of small and of large images."""
    warnings.simplefilter("ignore", UserWarning)
    header = ["blur", "mean gain, dB", "mean loss, dB", "worst loss, dB", "seconds to estimate"]
    table("Blind, at 256x256 with noise of 0.005", header, _rows())
    table(
        "Blind, at 12 megapixels", ["blur", "seconds to estimate", "similarity to the true PSF"], [_large_image_row()]
    )


def _rows() -> Iterator[list[object]]:
    """Yield a row for each kind of blur, with statistics over the four photographs."""
    blurs = {"shake, 15 to 25 pixels": [scenes.shake(seed, reach=7 + 2 * seed) for seed in range(len(_SCENES))]}
    blurs |= {spec: [scenes.psf(spec)] * len(_SCENES) for spec in ("disk:5", "motion:17,angle=25", "gaussian:2")}
    for name, psfs in blurs.items():
        trials = [_trial(scene, psf) for scene, psf in zip(_SCENES, psfs, strict=True)]
        gains, losses, seconds = np.transpose(trials)
        figures = (gains.mean(), losses.mean(), losses.max(), np.median(seconds))
        yield [name, *(f"{figure:.1f}" for figure in figures)]


def _trial(scene: str, psf: Array) -> _Trial:
    """Blur one photograph, estimate its PSF, and compare the restorations."""
    data, truth = scenes.shot(256, psf, _NOISE, scene)
    began = time.perf_counter()
    estimated_psf = estimate_psf(data)
    seconds = time.perf_counter() - began
    blind_psnr = _aligned_psnr(restore(data, estimated_psf).image, truth)
    known_psnr = _aligned_psnr(restore(data, psf).image, truth)
    return _Trial(gain=blind_psnr - _aligned_psnr(data, truth), loss=known_psnr - blind_psnr, seconds=seconds)


def _aligned_psnr(image: Array, truth: Array) -> float:
    """Return the PSNR at the best subpixel shift, since a blind result is known only up to a shift."""
    inside = np.s_[20:-20, 20:-20]

    def negative_psnr(shift: Array) -> float:
        """Return the negative PSNR at this shift, for a minimiser."""
        return -scenes.psnr(image[inside], ndimage.shift(truth, shift)[inside])

    best = optimize.minimize(negative_psnr, x0=[0.3, 0.3], method="Powell", options={"xtol": 0.02, "ftol": 1e-3})
    return -best.fun


def _large_image_row() -> list[object]:
    """Estimate a long shake at 12 megapixels, and compare it with the true PSF at the best shift."""
    psf = scenes.shake(seed=1, reach=50)
    square, _ = scenes.shot(4000, psf, _NOISE, "astronaut")
    data = square[:3000]
    began = time.perf_counter()
    estimated_psf = estimate_psf(data)
    seconds = time.perf_counter() - began
    # The similarity is the cosine between the two PSFs, each smoothed by a Gaussian with a sigma of one pixel.
    estimate, truth = (ndimage.gaussian_filter(np.pad(kernel, 4), 1) for kernel in (estimated_psf, psf))
    similarity = signal.correlate(estimate, truth).max() / np.linalg.norm(estimate) / np.linalg.norm(truth)
    extent = max(np.ptp(indices) for indices in np.nonzero(psf))
    return [f"shake, {extent} pixels", seconds, similarity]
