"""Turn any array into a usable kernel: one that sums to 1 and has its origin at size // 2.

A kernel is the array of a PSF, and its origin is the pixel that stands for no shift. A border of zeros is trimmed,
except where the zeros are needed to keep the origin in the middle.

The options --psf-background, --psf-center and --psf-scale are applied too, in that order. Constants with no
stated source are heuristics.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf.doubts import core_of, doubts_about, is_wrapped
from restore_cli.model.psf.figures import moments, peak_of, profiles, rim
from restore_cli.model.psf.record import Psf
from restore_cli.model.psf.resample import resampled
from restore_cli.model.psf.shapes import LONGEST_SIDE

_LEAST_SUM = 1e-3  # an array with sum(values) <= this * sum(|values|) is not a blur; it may be an edge filter
_ARCSINH_KNEE = 3e-3  # --psf-center exact interpolates logarithmically above this fraction of the peak
_NEIGHBOURHOOD = 3  # pixels; the side of the local mean with which --psf-background auto tells signal from noise
_LEVEL_ROUNDING = 1e-12  # an excess over the background of less than this * background is rounding error
_POSITION_ROUNDING = 1e-9  # pixels; added so that a centroid halfway between two pixels is always rounded up


class Adjustments(NamedTuple):
    """The options that alter a PSF: the last three arguments of `prepare_psf`."""

    center: str | None = None
    background: str | None = None
    scale: tuple[float, ...] | None = None


def prepare_psf(
    array: NDArray[Any],
    center: str | None = None,
    background: str | None = None,
    scale: tuple[float, ...] | None = None,
) -> Psf:
    """Make a `Psf` of a plane or a volume, with warnings about any faults. Raise a `DataError` if it is not a blur.

    `center` is "peak", "centroid", "exact" or the origin's indices, such as "10,20". `background` is "auto" or a number
    to subtract. `scale` multiplies the number of pixels, and has one factor for all the axes or one for each.
    """
    kernel = _checked(array)
    if background is not None:
        kernel = _without_background(kernel, background.strip().lower())
    if not kernel.any():
        suggestion = "Give a lower --psf-background" if background else "Check the file, or use identity for no blur"
        raise DataError(f"The PSF is zero everywhere. {suggestion}.")
    magnitude = np.abs(kernel).max()  # dividing by this keeps the sums below from overflowing
    if (kernel / magnitude).sum() <= _LEAST_SUM * np.abs(kernel / magnitude).sum():
        raise DataError(
            "The PSF's values sum to zero or less, so it is not a blur. "
            "If it stands on a negative pedestal, add --psf-background auto."
        )

    origin = _middle(kernel)
    if center is not None:
        kernel, origin = _centred(kernel, center.strip().lower())
    warnings = doubts_about(kernel, is_centred=center is not None)
    kernel = _trimmed_about(kernel / magnitude, origin)
    if scale:
        kernel = resampled(kernel, scale)
        kernel = _trimmed_about(kernel, _middle(kernel))
    return Psf([kernel / kernel.sum()], warnings)


def _middle(kernel: Array) -> tuple[int, ...]:
    return tuple(side // 2 for side in kernel.shape)


def _checked(array: NDArray[Any]) -> Array:
    """Return a copy of an array as a plane or a volume of finite doubles, or raise a `DataError`."""
    if array.dtype.kind not in "buif" or not array.size:
        raise DataError(f"The PSF must be a table of real numbers, not {array.dtype} of shape {array.shape}.")
    if array.ndim > 3:
        raise DataError(f"The PSF has shape {array.shape}. Give a plane, or a volume with the axes Z, Y and X.")
    if max(array.shape, default=1) > LONGEST_SIDE:
        raise DataError(f"The PSF has shape {array.shape}, and the limit is {LONGEST_SIDE} a side. Crop it.")
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    kernel = np.array(array, np.float64, ndmin=2)
    if not np.isfinite(kernel).all():
        raise DataError("The PSF holds NaN or infinite values. Replace them, with zero where it has no flux.")
    return kernel


def _without_background(kernel: Array, background: str) -> Array:
    """Apply --psf-background, which is "auto" or a number."""
    if background == "auto":
        return _without_rim_level(kernel)
    try:
        level = float(background)
    except ValueError:
        level = math.nan
    if not math.isfinite(level):
        raise UsageError(f"--psf-background must be auto or a number, not {background!r}.")
    return kernel - level


def _without_rim_level(kernel: Array) -> Array:
    """Subtract the level of a kernel's rim, and keep only the pixels whose local mean is above the noise.

    The rim is the outermost ring of pixels. Merely clipping the noise at zero would leave a new constant offset.
    """
    level, noise = rim(kernel)
    # Apply a box filter, one axis at a time.
    local_mean = np.pad(kernel - level, _NEIGHBOURHOOD // 2)
    for axis in range(kernel.ndim):
        local_mean = np.lib.stride_tricks.sliding_window_view(local_mean, _NEIGHBOURHOOD, axis).mean(axis=-1)
    is_signal = local_mean > noise + _LEVEL_ROUNDING * abs(level)
    return np.where(is_signal, np.maximum(kernel - level, 0), 0.0)


def _centred(kernel: Array, center: str) -> tuple[Array, tuple[int, ...]]:
    """Apply --psf-center, and return the kernel and the index of its new origin.

    A kernel that is split among its corners, as for an FFT, is first rolled into the middle of its array.
    """
    roll = _middle(kernel) if is_wrapped(kernel) else (0,) * kernel.ndim
    kernel = np.roll(kernel, roll, axis=range(kernel.ndim))
    if center == "peak":
        return kernel, peak_of(kernel)
    if center == "exact":
        return _exactly_centred(kernel)
    if center == "centroid":
        centroid, _ = moments(kernel)
        return kernel, tuple(math.floor(position + 0.5 + _POSITION_ROUNDING) for position in centroid)
    # The user's indices refer to the kernel before it was rolled, so they must be rolled too.
    typed = _typed_index(center, kernel.shape)
    return kernel, tuple((index + shift) % side for index, shift, side in zip(typed, roll, kernel.shape, strict=True))


def _typed_index(center: str, shape: tuple[int, ...]) -> list[int]:
    """Read a --psf-center such as "10,20", and check that it is a pixel of a kernel of this shape."""
    words = re.split(r"\s*[,\s]\s*", center)
    if len(words) != len(shape) or not all(re.fullmatch(r"\d{1,9}", word) for word in words):
        form = "Z,ROW,COL" if len(shape) == 3 else "ROW,COL"
        raise UsageError(
            f"--psf-center must be peak, centroid, exact or {form} in whole pixels from 0, not {center!r}."
        )
    indices = [int(word) for word in words]
    if any(index >= side for index, side in zip(indices, shape, strict=True)):
        last = ",".join(str(side - 1) for side in shape)
        raise UsageError(f"--psf-center {center} lies outside the PSF, whose last pixel is {last}.")
    return indices


def _exactly_centred(kernel: Array) -> tuple[Array, tuple[int, ...]]:
    """Shift a kernel by a cubic spline so that its centre falls on a pixel. Return the kernel and that pixel.

    The centre is the centroid of what lies above a tenth of the peak.
    """
    from scipy import ndimage

    centroid, _ = moments(core_of(kernel))
    centre = np.array(centroid)
    origin = np.rint(centre).astype(int)
    # Interpolate arcsinh(kernel / knee), which is like the logarithm near the peak. A Gaussian's logarithm is a
    # parabola, which a cubic spline follows well, so even a narrow PSF does not ring.
    knee = _ARCSINH_KNEE * kernel.max()
    moved = knee * np.sinh(ndimage.shift(np.arcsinh(kernel / knee), origin - centre, mode="nearest"))
    floor = min(kernel.min(), 0)  # the spline's undershoot must not add negative values
    return np.maximum(moved, floor), tuple(origin.tolist())


def _trimmed_about(kernel: Array, origin: tuple[int, ...]) -> Array:
    """Return the smallest array that holds all of a kernel's non-zero pixels and has `origin` at size // 2."""
    window = []
    padding = []
    # A profile is the projection on one axis.
    for profile, centre in zip(profiles(np.abs(kernel)), origin, strict=True):
        first, last = np.flatnonzero(profile)[[0, -1]].tolist()
        # An array has size // 2 pixels before its origin, and (size - 1) // 2 after it.
        size = max(2 * (centre - first), 2 * (last - centre) + 1)
        before = size // 2 - (centre - first)
        after = size - before - (last + 1 - first)
        window.append(slice(first, last + 1))
        padding.append((before, after))
    return np.pad(kernel[tuple(window)], padding)
