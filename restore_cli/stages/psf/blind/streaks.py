"""Reads a camera's shake from the streaks that small lamps and glints draw in a dark photograph.

Each such streak is an image of the kernel. Its edges are sharp, so to a search by edges the photograph looks unblurred.
Here every thin, bright and isolated spot (a mark) is cut out. If several have one shape, their mean is the kernel.
Identical lamps also have one shape, so the caller must see whether that shape also blurs the rest of the image.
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

_MOST_PIXELS = 2048 * 2048  # in the middle of the image; this bounds the cost
_WIDEST_STROKE = 9  # pixels; anything wider is background
_LEAST_CONTRAST = 0.2  # of white, by which a streak's peak stands above its background
_EDGE_LEVEL = 0.08  # of white, at which a streak ends
_SHORTEST = 8  # pixels; a shorter mark may be a lamp's own shape
_MOST_MARKS = 40  # each is compared with every other
_RIM = 3  # pixels around a mark, which must hold little else
_LEAST_OWN_SHARE = 0.8  # of the flux in a mark's box and rim, which the mark itself must hold
_FALL_PER_PIXEL = 3.0  # the factor by which a clipped streak's intensity is taken to fall with each pixel outwards
_DEEPEST = 4  # pixels; clipped pixels further inside a mark are raised no more, since they are a lamp's own body

_LEAST_COSINE = 0.8  # two marks have one shape if their cosine similarity reaches this, at any shift
_FEWEST_STREAKS = 4  # of one shape
_LEAST_SHARE_ALIKE = 0.3  # of the marks. Shake smears every lamp alike, whereas a shop sign repeats only a few letters.
_FAINT = 0.06  # of the kernel's peak; fainter pixels are noise and glow


def kernel_of_streaks(grey: Array, bound: int) -> Array | None:
    """Return the shape of an image's streaks, or None if it has no such repeated marks of up to `bound` pixels.

    `grey` is under the sRGB curve with white at about 1, and is NaN where a pixel is left out, as a clipped one is.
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
    kernel = np.roll(kernel, side // 2 - peak, (0, 1))
    kernel = np.maximum(kernel - _FAINT * kernel.max(), 0)
    [support] = ndimage.find_objects((kernel > 0).astype(int))
    kernel = kernel[support]
    return np.pad(kernel / kernel.sum(), 1)


def _middle(grey: Array) -> Array:
    """Return the middle of an image, with white for the pixels that are left out."""
    side = int(_MOST_PIXELS**0.5)
    spans = [slice(max(length - side, 0) // 2, (length + side) // 2) for length in grey.shape]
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
        around = tuple(slice(span.start - _RIM, span.stop + _RIM) for span in box)
        above = to_linear(grey[around]) - to_linear(background[around])
        mark = above * ndimage.binary_dilation(labels[around] == number)
        if mark.sum() > _LEAST_OWN_SHARE * above.sum():
            # Clipping flattens a bright streak and widens it. Its profile is rebuilt by raising each clipped pixel
            # according to its distance from the nearest unclipped one.
            depth = ndimage.distance_transform_edt(grey[around] >= 1)
            marks.append(mark * _FALL_PER_PIXEL ** (depth.clip(1, _DEEPEST) - 1))
    return sorted(marks, key=np.max, reverse=True)[:_MOST_MARKS]


def _marks_like(model: Spectrum, spectra: Spectrum, side: int) -> list[Array]:
    """Return the marks that have the model's shape, each moved onto it. All are given by their spectra."""
    alike: list[Array] = []
    for spectrum in spectra:
        cosines = np.fft.irfft2(model * spectrum.conj(), (side, side))
        if cosines.max() >= _LEAST_COSINE:
            shift = np.unravel_index(cosines.argmax(), cosines.shape)
            alike.append(np.roll(np.fft.irfft2(spectrum, (side, side)), shift, (0, 1)))
    return alike
