"""Measures of a PSF, which is a plane or a volume."""

import math
from typing import Any

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_SYMMETRIC = 0.9  # the least correlation with itself, turned by half
_ROUND = 0.6  # the least ratio of the narrowest width to the widest


def describe(kernel: Array) -> dict[str, Any]:
    """Each list has a figure for each axis: any depth, then down and across."""
    centre, width = moments(kernel)
    peak = peak_of(kernel)
    return {
        "size": list(kernel.shape),
        "origin": [side // 2 for side in kernel.shape],
        "peak": list(peak),
        "centroid": centre,
        "rms_width": width,
        "fwhm": [fwhm_of(np.moveaxis(kernel, axis, -1)[peak[:axis] + peak[axis + 1 :]]) for axis in range(kernel.ndim)],
    }


def width_of(kernel: Array) -> float:
    """At half its height, within a slice: the geometric mean of those down and across."""
    return math.sqrt(math.prod(describe(kernel)["fwhm"][-2:]))


def profiles(kernel: Array) -> list[Array]:
    """Its sums along each axis over the others."""
    axes = range(kernel.ndim)
    return [kernel.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]


def moments(kernel: Array) -> tuple[list[float], list[float]]:
    """The centroid of the positive values, and their standard deviation about it."""
    centre, width = [], []
    for profile in profiles(np.maximum(kernel, 0)):
        positions = np.arange(len(profile))
        centre.append(float(np.average(positions, weights=profile)))
        width.append(math.sqrt(np.average((positions - centre[-1]) ** 2, weights=profile)))
    return centre, width


def covariance(kernel: Array) -> Array:
    """Of the positions of its light."""
    places, light = np.indices(kernel.shape).reshape(kernel.ndim, -1), np.maximum(kernel, 0).ravel()
    centred = places - np.average(places, axis=1, weights=light)[:, None]
    matrix: Array = (centred * light) @ centred.T / light.sum()
    return matrix


def length_of(kernel: Array) -> float:
    """That of an even streak with the same variance along its longer axis."""
    return math.sqrt(12 * max(np.linalg.eigvalsh(covariance(kernel))[-1], 0))


def is_round(kernel: Array) -> bool:
    narrowest, *_, widest = np.linalg.eigvalsh(covariance(kernel))
    return bool(narrowest > _ROUND**2 * widest)


def is_blob(kernel: Array) -> bool:
    """Whether its brightest slice is round and symmetric about its centroid, as from optics or seeing but not shake."""
    plane = kernel[peak_of(kernel)[:-2]]
    centre = np.rint(2 * np.array(moments(plane)[0])).astype(int)
    turned = np.roll(np.flip(plane), (centre + 1 - plane.shape).tolist(), (0, 1))
    return is_round(plane) and float(np.sum(plane * turned)) > _SYMMETRIC * float(np.sum(plane * plane))


def peak_of(kernel: Array) -> tuple[int, ...]:
    """Of a flat top, the pixel nearest its middle."""
    tops = np.argwhere(kernel >= kernel.max() - 1e-9 * abs(kernel.max()))
    return tuple(tops[np.argmin(((tops - tops.mean(axis=0) - 1e-3) ** 2).sum(axis=1))].tolist())


def rim(kernel: Array, depth: int = 0) -> tuple[float, float]:
    """The level and the noise of the ring of pixels that lies `depth` in from the edge of each slice."""
    rows, cols = kernel.shape[-2:]
    inner = kernel[..., depth : rows - depth, depth : cols - depth]
    sides = [inner.take([0, -1], axis).ravel() for axis in (-2, -1) if inner.shape[axis] > 2]
    ring = np.concatenate(sides or [inner.ravel()])
    level = float(np.median(ring))
    return level, robust_sigma(ring - level)


def fwhm_of(profile: Array) -> float:
    padded, half = np.pad(profile, 1), profile.max() / 2
    first, last = np.flatnonzero(padded >= half)[[0, -1]]
    ends = [(padded[at] - half) / (padded[at] - padded[at + way]) for at, way in ((first, -1), (last, 1))]
    return float(last - first + sum(ends))
