"""What it costs not to know the PSF: the loss against the true one, and the time to estimate it."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import ndimage, optimize, signal

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import estimate_psf, restore
from restore_cli.kernels import Array

_SCENES = ("camera", "astronaut", "coins", "coffee")


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    header = ["blur", "mean gain, dB", "mean loss, dB", "worst loss, dB", "seconds to estimate"]
    table("Blind, at 256x256 with noise of 0.005", header, _rows())
    table("Blind, at 12 megapixels", ["blur", "seconds to estimate", "likeness"], [_large()])


def _rows() -> Iterator[list[object]]:
    blurs = {"shake, 15 to 25 pixels": [scenes.shake(seed, 7 + 2 * seed) for seed in range(len(_SCENES))]}
    blurs |= {spec: [scenes.psf(spec)] * len(_SCENES) for spec in ("disk:5", "motion:17,angle=25", "gaussian:2")}
    for name, psfs in blurs.items():
        gains, losses, seconds = np.transpose([_trial(*pair) for pair in zip(_SCENES, psfs, strict=True)])
        yield [name, *(f"{v:.1f}" for v in (gains.mean(), losses.mean(), losses.max(), np.median(seconds)))]


def _trial(scene: str, psf: Array) -> tuple[float, float, float]:
    data, truth = scenes.shot(256, psf, 0.005, scene)
    began = time.perf_counter()
    found = estimate_psf(data)
    seconds, blind = time.perf_counter() - began, _aligned_psnr(restore(data, found).image, truth)
    return blind - _aligned_psnr(data, truth), _aligned_psnr(restore(data, psf).image, truth) - blind, seconds


def _aligned_psnr(image: Array, truth: Array) -> float:
    """A blind result is known only up to a shift."""
    inside = np.s_[20:-20, 20:-20]

    def error(shift: Array) -> float:
        return -scenes.psnr(image[inside], ndimage.shift(truth, shift)[inside])

    return -optimize.minimize(error, [0.3, 0.3], method="Powell", options={"xtol": 0.02, "ftol": 1e-3}).fun


def _large() -> list[object]:
    """The likeness is the cosine between the two PSFs, both a little smoothed."""
    psf = scenes.shake(1, 50)
    data = scenes.shot(4000, psf, 0.005, "astronaut")[0][:3000]
    began = time.perf_counter()
    found = estimate_psf(data)
    seconds, (a, b) = time.perf_counter() - began, (ndimage.gaussian_filter(np.pad(k, 4), 1) for k in (found, psf))
    return [
        f"shake, {max(map(np.ptp, np.nonzero(psf)))} pixels",
        seconds,
        signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b),
    ]
