"""From any array to a kernel that sums to 1, has its origin at index size // 2 and no needless zeros."""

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

_LEAST_SUM = 1e-3  # of the magnitudes; below it the array is an edge filter and not a blur
_LINEAR_BELOW = 3e-3  # of the peak; a heuristic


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
    """`center` and `background` are the options' text. `scale` has one factor, or one for each axis."""
    kernel = _checked(array)
    if background is not None:
        kernel = _without_background(kernel, background.strip().lower())
    if not kernel.any():
        suggestion = "Give a lower --psf-background" if background else "Check the file, or use identity for no blur"
        raise DataError(f"The PSF is zero everywhere. {suggestion}.")
    unit = np.abs(kernel).max()
    if (kernel / unit).sum() <= _LEAST_SUM * np.abs(kernel / unit).sum():
        raise DataError(
            "The PSF's values sum to zero or less, so it is not a blur. "
            "If it stands on a negative pedestal, add --psf-background auto."
        )
    origin = tuple(side // 2 for side in kernel.shape)
    if center is not None:
        kernel, origin = _centred(kernel, center.strip().lower())
    warnings = doubts_about(kernel, is_centred=center is not None)
    kernel = _about(kernel / unit, origin)
    if scale:
        kernel = resampled(kernel, scale)
        kernel = _about(kernel, tuple(side // 2 for side in kernel.shape))
    return Psf([kernel / kernel.sum()], warnings)


def _checked(array: NDArray[Any]) -> Array:
    if array.dtype.kind not in "buif" or not array.size:
        raise DataError(f"The PSF must be a table of real numbers, not {array.dtype} of shape {array.shape}.")
    if array.ndim > 3:
        raise DataError(f"The PSF has shape {array.shape}. Give a plane, or a volume with the axes Z, Y and X.")
    if max(array.shape, default=1) > LONGEST_SIDE:
        raise DataError(f"The PSF has shape {array.shape}, and the limit is {LONGEST_SIDE} a side. Crop it.")
    kernel = np.array(array[0] if array.ndim == 3 and len(array) == 1 else array, np.float64, ndmin=2)
    if not np.isfinite(kernel).all():
        raise DataError("The PSF holds NaN or infinite values. Replace them, with zero where there is no light.")
    return kernel


def _without_background(kernel: Array, background: str) -> Array:
    if background != "auto":
        try:
            level = float(background)
        except ValueError:
            level = math.nan
        if not math.isfinite(level):
            raise UsageError(f"--psf-background must be auto or a number, not {background!r}.")
        return kernel - level
    level, noise = rim(kernel)
    nearby = np.pad(kernel - level, 1)
    for axis in range(kernel.ndim):
        nearby = np.lib.stride_tricks.sliding_window_view(nearby, 3, axis).mean(axis=-1)
    # Clipping noise at zero would leave a new pedestal, so only what stands clear of the noise is kept.
    return np.where(nearby > noise + 1e-12 * abs(level), np.maximum(kernel - level, 0), 0.0)


def _centred(kernel: Array, center: str) -> tuple[Array, tuple[int, ...]]:
    """The kernel in one piece, and its new origin."""
    roll = [side // 2 for side in kernel.shape] if is_wrapped(kernel) else [0] * kernel.ndim
    kernel = np.roll(kernel, roll, range(kernel.ndim))
    if center == "peak":
        return kernel, peak_of(kernel)
    if center == "exact":
        return _exactly_centred(kernel)
    if center == "centroid":
        return kernel, tuple(math.floor(at + 0.5 + 1e-9) for at in moments(kernel)[0])
    words, form = re.split(r"\s*[,\s]\s*", center), ",".join(("Z", "ROW", "COL")[-kernel.ndim :])
    if len(words) != kernel.ndim or not all(re.fullmatch(r"\d{1,9}", word) for word in words):
        raise UsageError(
            f"--psf-center must be peak, centroid, exact or {form} in whole pixels from 0, not {center!r}."
        )
    if any(int(word) >= side for word, side in zip(words, kernel.shape, strict=True)):
        last = ",".join(str(side - 1) for side in kernel.shape)
        raise UsageError(f"--psf-center {center} lies outside the PSF, whose last pixel is {last}.")
    return kernel, tuple((int(word) + by) % side for word, by, side in zip(words, roll, kernel.shape, strict=True))


def _exactly_centred(kernel: Array) -> tuple[Array, tuple[int, ...]]:
    """Move the centroid of the PSF's core onto the nearest pixel by a cubic spline, and return that pixel too."""
    from scipy import ndimage

    centre = np.array(moments(core_of(kernel))[0])
    origin = np.rint(centre).astype(int)
    # The spline runs through the arcsinh, which is like the logarithm in the core. So even a narrow PSF does not ring.
    knee = _LINEAR_BELOW * kernel.max()
    moved = knee * np.sinh(ndimage.shift(np.arcsinh(kernel / knee), origin - centre, mode="nearest"))
    return np.maximum(moved, min(kernel.min(), 0)), tuple(origin.tolist())


def _about(kernel: Array, origin: tuple[int, ...]) -> Array:
    """The smallest array that holds all the light and has `origin` at index size // 2."""
    windows, pads = [], []
    for profile, at in zip(profiles(np.abs(kernel)), origin, strict=True):
        first, last = np.flatnonzero(profile)[[0, -1]].tolist()
        size = max(2 * (at - first), 2 * (last - at) + 1)
        before = size // 2 - (at - first)
        windows.append(slice(first, last + 1))
        pads.append((before, size - before - (last + 1 - first)))
    return np.pad(kernel[tuple(windows)], pads)
