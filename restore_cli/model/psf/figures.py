"""Measures of a PSF."""

import math

import numpy as np

from restore_cli.kernels import Array


def describe(kernel: Array) -> dict[str, object]:
    """Pairs are (row, column), or (down, across)."""
    centre, width = moments(kernel)
    peak = peak_of(kernel)
    return {
        "size": list(kernel.shape),
        "origin": [side // 2 for side in kernel.shape],
        "peak": list(peak),
        "centroid": centre,
        "rms_width": width,
        "fwhm": [_fwhm(kernel[:, peak[1]]), _fwhm(kernel[peak[0]])],
    }


def moments(kernel: Array) -> tuple[list[float], list[float]]:
    """The centroid of the positive values, and their standard deviation about it."""
    light, centre, width = np.maximum(kernel, 0), [], []
    for profile in (light.sum(axis=1), light.sum(axis=0)):
        positions = np.arange(len(profile))
        centre.append(float(np.average(positions, weights=profile)))
        width.append(math.sqrt(np.average((positions - centre[-1]) ** 2, weights=profile)))
    return centre, width


def peak_of(kernel: Array) -> tuple[int, int]:
    """Of a flat top, the pixel nearest its middle."""
    tops = np.argwhere(kernel >= kernel.max() - 1e-9 * abs(kernel.max()))
    row, col = tops[np.argmin(((tops - tops.mean(axis=0) - 1e-3) ** 2).sum(axis=1))].tolist()
    return row, col


def rim(kernel: Array, depth: int = 0) -> tuple[float, float]:
    """The level and the noise of the ring of pixels that lies `depth` in from the edge."""
    inner = kernel[depth : len(kernel) - depth, depth : kernel.shape[1] - depth]
    sides = [inner[[0, -1]].ravel()] * (len(inner) > 2) + [inner[:, [0, -1]].ravel()] * (inner.shape[1] > 2)
    ring = np.concatenate(sides or [inner.ravel()])
    level = float(np.median(ring))
    return level, 1.4826 * float(np.median(np.abs(ring - level)))


def _fwhm(profile: Array) -> float:
    padded, half = np.pad(profile, 1), profile.max() / 2
    first, last = np.flatnonzero(padded >= half)[[0, -1]]
    ends = [(padded[at] - half) / (padded[at] - padded[at + way]) for at, way in ((first, -1), (last, 1))]
    return float(last - first + sum(ends))
