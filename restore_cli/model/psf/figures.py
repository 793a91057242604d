"""Measure a PSF's position, width and symmetry. A kernel is a plane or a volume, and lengths are in pixels."""

import math
from typing import Any

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))  # a Gaussian's full width at half maximum, in standard deviations

# A PSF is a "blob", as from optics or atmospheric seeing, if it exceeds both of these heuristic limits.
_LEAST_SYMMETRY = 0.9  # its correlation with itself, rotated by 180 degrees
_LEAST_ROUNDNESS = 0.6  # the ratio of its narrowest width to its widest

_PEAK_TOLERANCE = 1e-9  # pixels that are within this fraction of the maximum belong to a flat top
_TIE_BREAK = 1e-3  # pixels; if two pixels are equally near the middle of a flat top, this picks the higher index


def describe(kernel: Array) -> dict[str, Any]:
    """Return a kernel's measurements for the log. Each is a list with a number for each of the kernel's axes."""
    centroid, rms_width = moments(kernel)
    peak = peak_of(kernel)
    lines_through_peak = []
    for axis in range(kernel.ndim):
        peak_on_other_axes = peak[:axis] + peak[axis + 1 :]
        lines_through_peak.append(np.moveaxis(kernel, axis, -1)[peak_on_other_axes])
    return {
        "size": list(kernel.shape),
        "origin": [side // 2 for side in kernel.shape],
        "peak": list(peak),
        "centroid": centroid,
        "rms_width": rms_width,
        "fwhm": [fwhm_of(line) for line in lines_through_peak],
    }


def width_of(kernel: Array) -> float:
    """Return a kernel's lateral full width at half maximum: the geometric mean of the vertical and horizontal ones."""
    return math.sqrt(math.prod(describe(kernel)["fwhm"][-2:]))


def profiles(kernel: Array) -> list[Array]:
    """Return a kernel's projection on each axis: its sum over all the other axes."""
    axes = range(kernel.ndim)
    return [kernel.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]


def moments(kernel: Array) -> tuple[list[float], list[float]]:
    """Return the centroid of a kernel's positive values, and their standard deviation about it, along each axis."""
    centroid = []
    widths = []
    for profile in profiles(np.maximum(kernel, 0)):
        positions = np.arange(len(profile))
        mean = float(np.average(positions, weights=profile))
        centroid.append(mean)
        widths.append(math.sqrt(np.average((positions - mean) ** 2, weights=profile)))
    return centroid, widths


def covariance(kernel: Array) -> Array:
    """Return the covariance matrix of the pixels' positions, weighted by the kernel's positive values."""
    positions = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    flux = np.maximum(kernel, 0).ravel()
    centred = positions - np.average(positions, axis=1, weights=flux)[:, None]
    matrix: Array = (centred * flux) @ centred.T / flux.sum()
    return matrix


def length_of(kernel: Array) -> float:
    """Return sqrt(12 * the variance along the kernel's major axis), which is the length of a uniform streak."""
    greatest_variance = np.linalg.eigvalsh(covariance(kernel))[-1]
    return math.sqrt(12 * max(greatest_variance, 0))


def is_round(kernel: Array) -> bool:
    """Tell whether a kernel is about equally wide in every direction."""
    least_variance, *_, greatest_variance = np.linalg.eigvalsh(covariance(kernel))
    return bool(least_variance > _LEAST_ROUNDNESS**2 * greatest_variance)


def is_blob(kernel: Array) -> bool:
    """Tell whether the slice through the peak is round and symmetric, as from optics or seeing but not camera shake."""
    plane = kernel[peak_of(kernel)[:-2]]  # the index is empty for a 2-D kernel
    if not is_round(plane):
        return False
    # A rotation about the centroid c takes the pixel i to 2c - i, whereas a flip takes it to size - 1 - i.
    centroid, _ = moments(plane)
    twice_centroid = np.rint(2 * np.array(centroid)).astype(int)
    shift = twice_centroid + 1 - plane.shape  # the difference between those two positions
    rotated = np.roll(np.flip(plane), shift.tolist(), axis=(0, 1))
    return float(np.sum(plane * rotated)) > _LEAST_SYMMETRY * float(np.sum(plane * plane))


def peak_of(kernel: Array) -> tuple[int, ...]:
    """Return the index of a kernel's brightest pixel. On a flat top, it is the pixel nearest to the middle."""
    top = np.argwhere(kernel >= kernel.max() - _PEAK_TOLERANCE * abs(kernel.max()))
    squared_distances = ((top - top.mean(axis=0) - _TIE_BREAK) ** 2).sum(axis=1)
    return tuple(top[np.argmin(squared_distances)].tolist())


def rim(kernel: Array, inset: int = 0) -> tuple[float, float]:
    """Return the median and the robust standard deviation of the ring `inset` pixels in from each slice's edge.

    An axis of one or two pixels has no edges. If neither axis has any, all the pixels are used.
    """
    rows, cols = kernel.shape[-2:]
    inner = kernel[..., inset : rows - inset, inset : cols - inset]
    edges = [inner.take([0, -1], axis).ravel() for axis in (-2, -1) if inner.shape[axis] > 2]
    ring = np.concatenate(edges or [inner.ravel()])
    level = float(np.median(ring))
    return level, robust_sigma(ring - level)


def fwhm_of(profile: Array) -> float:
    """Return a profile's full width at half maximum, between its outermost crossings, by linear interpolation."""
    padded = np.pad(profile, 1)
    half = profile.max() / 2
    first, last = np.flatnonzero(padded >= half)[[0, -1]]
    # These are the fractions of a pixel by which the two crossings lie outside `first` and `last`.
    before_first = (padded[first] - half) / (padded[first] - padded[first - 1])
    after_last = (padded[last] - half) / (padded[last] - padded[last + 1])
    return float(last - first + (before_first + after_last))
