"""Reads a camera's shake from the streaks that small lamps and glints draw in a dark photograph.

Each such streak is an image of the kernel. A streak has sharp edges, so a search that relies on edges finds no blur.
Here every thin, bright and isolated spot (a mark) is cut out. If several marks have the same shape, their mean is the
kernel. A row of identical lamps would pass that test too, so the caller must check that the rest of the image is
blurred by the same shape.

The idea is that of Hu, Cho, Wang and Yang, "Deblurring Low-Light Images with Light Streaks" (2014).

The constants were chosen by trial, on simulated night scenes and on one real photograph.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from restore_cli.data.units import Units
from restore_cli.kernels import Array

Spectrum = NDArray[np.complexfloating[Any, Any]]

_SEARCHED_SIDE = 2048  # pixels; only a square of this side in the middle of the image is searched, to save time
_WIDEST_STROKE = 9  # pixels; anything wider is background
_LEAST_CONTRAST = 0.2  # of white; a mark's peak must stand this far above its background
_EDGE_LEVEL = 0.08  # of white; a mark consists of the connected pixels that stand this far above the background
_SHORTEST = 8  # pixels; a shorter mark may be a lamp's own shape
_MOST_MARKS = 40  # this limits the time, since each mark is compared with every other
_RIM = 3  # pixels around a mark, which must hold little else
_LEAST_OWN_SHARE = 0.8  # a mark must hold this share of all the flux in its bounding box and rim

# Clipping flattens a bright streak and widens it. To rebuild its profile, a clipped pixel at the distance d from the
# nearest unclipped one is multiplied by _RISE_PER_PIXEL^(d - 1).
_RISE_PER_PIXEL = 3.0
_MOST_DISTANCE = 4  # pixels; d is capped at this, since pixels further inside are a lamp's own body

_LEAST_COSINE = 0.8  # two marks have the same shape if their cosine similarity reaches this, at any shift
_FEWEST_STREAKS = 4  # at least this many marks must have the same shape
# They must also be this share of all the marks. Shake smears every lamp alike, whereas a shop sign repeats only a few
# of its letters.
_LEAST_SHARE_ALIKE = 0.3
_FAINT = 0.06  # of the kernel's peak; fainter pixels are noise and glow


def kernel_of_streaks(grey: Array, bound: int) -> Array | None:
    """Return the shape of an image's streaks, or None if it has no such repeated marks of up to `bound` pixels.

    `grey` is sRGB-encoded, with white at about 1. It is NaN at clipped pixels, and at any others that are left out.
    """
    marks = _isolated_marks(_middle(grey), bound)
    if len(marks) < _FEWEST_STREAKS:
        return None
    side = 2 * max(max(mark.shape) for mark in marks)
    spectra = np.array([np.fft.rfft2(mark / np.linalg.norm(mark), (side, side)) for mark in marks])
    alike = max((_marks_like(spectrum, spectra, side) for spectrum in spectra), key=len)
    if len(alike) < max(_FEWEST_STREAKS, _LEAST_SHARE_ALIKE * len(marks)):
        return None

    kernel = np.mean(alike, axis=0)
    peak = np.array(np.unravel_index(kernel.argmax(), kernel.shape))
    kernel = np.roll(kernel, side // 2 - peak, axis=(0, 1))  # the shifts were periodic, so the shape may have wrapped
    kernel = np.maximum(kernel - _FAINT * kernel.max(), 0)
    [support] = ndimage.find_objects((kernel > 0).astype(int))
    kernel = kernel[support]
    return np.pad(kernel / kernel.sum(), 1)


def _middle(grey: Array) -> Array:
    """Return the middle of an image, with white for the pixels that are left out."""
    spans = [slice(max(length - _SEARCHED_SIDE, 0) // 2, (length + _SEARCHED_SIDE) // 2) for length in grey.shape]
    return np.nan_to_num(grey[*spans], nan=1.0).clip(0, 1)


def _isolated_marks(grey: Array, bound: int) -> list[Array]:
    """Cut out the brightest thin marks that stand alone, each in linear light and without its background."""
    background = ndimage.grey_opening(grey, _WIDEST_STROKE)
    excess = grey - background
    labels, _ = ndimage.label(excess > _EDGE_LEVEL, np.ones((3, 3)))
    to_linear = Units(gamma="srgb").from_stored
    marks = []
    for number, box in enumerate(ndimage.find_objects(labels), start=1):
        if not _SHORTEST <= max(span.stop - span.start for span in box) <= bound:
            continue
        is_at_edge = any(span.start < _RIM or span.stop + _RIM > n for span, n in zip(box, grey.shape, strict=True))
        if is_at_edge or excess[box].max() < _LEAST_CONTRAST:
            continue
        with_rim = tuple(slice(span.start - _RIM, span.stop + _RIM) for span in box)
        linear_excess = to_linear(grey[with_rim]) - to_linear(background[with_rim])
        mark = linear_excess * ndimage.binary_dilation(labels[with_rim] == number)
        if mark.sum() > _LEAST_OWN_SHARE * linear_excess.sum():
            distance = ndimage.distance_transform_edt(grey[with_rim] >= 1)  # to the nearest unclipped pixel
            marks.append(mark * _RISE_PER_PIXEL ** (distance.clip(1, _MOST_DISTANCE) - 1))
    return sorted(marks, key=np.max, reverse=True)[:_MOST_MARKS]


def _marks_like(template: Spectrum, spectra: Spectrum, side: int) -> list[Array]:
    """Return the marks that have the template's shape, each shifted to line up with the template.

    `template` and `spectra` are the `rfft2` of marks of norm 1, padded to `side` pixels a side.
    """
    alike: list[Array] = []
    for spectrum in spectra:
        cosines = np.fft.irfft2(template * spectrum.conj(), (side, side))
        if cosines.max() >= _LEAST_COSINE:
            shift = np.unravel_index(cosines.argmax(), cosines.shape)
            alike.append(np.roll(np.fft.irfft2(spectrum, (side, side)), shift, axis=(0, 1)))
    return alike
