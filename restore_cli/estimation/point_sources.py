"""Finds the stars or the beads in a plane or a volume: the peaks that are alike, alone and not clipped."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from restore_cli.inspection.background import find_background
from restore_cli.inspection.noise import measure_noise
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import fwhm_of

_SEEN, _USABLE = 5, 15  # sigmas of the smoothed noise: to count as a neighbour, and as a source
_MOST_PEAKS, _REACH = 400, 24
_NARROWEST = 1.3  # pixels; less is a hot pixel or a cosmic ray
_ALIKE = 0.2  # the share by which a source's width may differ from the usual one
_CROWDING, _CLEARANCE = 0.1, 2.0  # a neighbour of this relative height must be this many widths away


class Field(NamedTuple):
    """`light` is the image above its background. `peaks` are all that were seen, and `chosen` indexes the sources."""

    light: Array
    noise: float
    peaks: NDArray[np.intp]
    chosen: list[int]
    fwhm: Array  # along each axis
    clear_peaks: int = 0  # how many were looked at


def find_sources(image: Array) -> Field:
    """`image` has depth, rows and columns, with NaN where a pixel is left out or clipped."""
    point, noise = np.ones((1, 1, 1, 1)), measure_noise([image[:: 1 + len(image) // 8]])
    surface = find_background(lambda window: image[None, *window], (1, *image.shape), point, noise, -math.inf)
    light = image - surface[(slice(None),) * 3][0].astype(image.dtype)
    smooth = ndimage.gaussian_filter(np.nan_to_num(light), (0.7, 1, 1))
    level = max(measure_noise([smooth[:: 1 + len(light) // 8, ::3, ::3]]).finest, 1e-4 * float(smooth.max()))

    peaks = np.argwhere((smooth > _SEEN * level) & (smooth == ndimage.maximum_filter(smooth, (3, 5, 5))))
    peaks = peaks[np.argsort(-smooth[*peaks.T], kind="stable")]
    heights = smooth[*peaks.T]
    clear = np.flatnonzero(heights > _USABLE * level)[:_MOST_PEAKS].tolist()
    widths = {
        index: width
        for index in clear
        if (width := _widths(light, peaks[index])) is not None and width[1:].min() > _NARROWEST
    }
    if not widths:
        return Field(light, noise.finest, peaks, [], np.ones(3))
    fwhm = _usual(np.array(list(widths.values())))

    def is_alone(index: int) -> bool:
        near = np.linalg.norm((peaks - peaks[index]) / fwhm, axis=1) < _CLEARANCE
        return int(np.count_nonzero(near & (heights > _CROWDING * heights[index]))) == 1

    chosen = [index for index, width in widths.items() if np.abs(width / fwhm - 1).max() < _ALIKE and is_alone(index)]
    return Field(light, noise.finest, peaks, chosen, fwhm, len(clear))


def _widths(light: Array, peak: NDArray[np.intp]) -> Array | None:
    """Through the peak along each axis; or None if it touches the frame's edge or a pixel that is left out."""
    widths = np.ones(3)
    for axis in range(len(light) == 1, 3):
        line, at = np.moveaxis(light, axis, -1)[*np.delete(peak, axis)], int(peak[axis])
        half = np.nanmax(line[max(at - 1, 0) : at + 2], initial=0) / 2
        before, after = (np.flatnonzero(~(side[:_REACH] >= half)) for side in (line[at::-1], line[at:]))
        if not (half > 0 and before.size and after.size):
            return None
        profile = line[at - before[0] : at + after[0] + 1]
        if len(profile) < 3 or np.isnan(profile).any():
            return None
        widths[axis] = fwhm_of(profile)
    return widths


def _usual(widths: Array) -> Array:
    """The median of the largest family of like widths. Bright sources, which come first, count most."""
    votes = 1 / (5 + np.arange(len(widths)))
    alike = np.abs(np.log(widths[:, None] / widths)).max(axis=2) < _ALIKE / 2
    usual: Array = np.median(widths[alike[np.argmax(alike @ votes)]], axis=0)
    return usual
