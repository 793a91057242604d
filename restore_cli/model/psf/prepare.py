"""From any array to a kernel that sums to 1, has its origin at index size // 2 and no needless zeros."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import moments, peak_of, rim
from restore_cli.model.psf.review import is_wrapped, review
from restore_cli.model.psf.shapes import LONGEST_SIDE

_LEAST_SUM = 1e-3  # of the magnitudes; below it the array is an edge filter and not a blur


@dataclass(frozen=True)
class PreparedPsf:
    kernel: Array
    warnings: list[str]


def prepare_psf(array: NDArray[Any], center: str | None = None, background: str | None = None) -> PreparedPsf:
    """`center` and `background` are the options' text."""
    kernel = _checked(array)
    if background is not None:
        kernel = _without_background(kernel, background.strip().lower())
    if not kernel.any():
        remedy = "Give a lower --psf-background" if background else "Check the file, or use identity for no blur"
        raise DataError(f"The PSF is zero everywhere. {remedy}.")
    unit = np.abs(kernel).max()
    if (kernel / unit).sum() <= _LEAST_SUM * np.abs(kernel / unit).sum():
        raise DataError(
            "The PSF's values sum to zero or less, so it is not a blur. "
            "If it stands on a negative pedestal, add --psf-background auto."
        )
    origin = len(kernel) // 2, kernel.shape[1] // 2
    if center is not None:
        kernel, origin = _centred(kernel, center.strip().lower())
    warnings = review(kernel, is_centred=center is not None)
    kernel = _about(kernel / unit, origin)
    return PreparedPsf(kernel / kernel.sum(), warnings)


def _checked(array: NDArray[Any]) -> Array:
    if array.dtype.kind not in "buif" or not array.size:
        raise DataError(f"The PSF must be a table of real numbers, not {array.dtype} of shape {array.shape}.")
    if array.ndim > 2:
        raise DataError(f"The PSF has shape {array.shape}, but planes are restored one by one. Give a 2-D PSF.")
    if max(array.shape, default=1) > LONGEST_SIDE:
        raise DataError(f"The PSF has shape {array.shape}, and the limit is {LONGEST_SIDE} a side. Crop it.")
    kernel = np.array(array, np.float64, ndmin=2)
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
    padded = np.pad(kernel - level, 1)
    nearby = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).mean(axis=(2, 3))
    # Clipping noise at zero would leave a new pedestal, so only what stands clear of the noise is kept.
    return np.where(nearby > noise + 1e-12 * abs(level), np.maximum(kernel - level, 0), 0.0)


def _centred(kernel: Array, center: str) -> tuple[Array, tuple[int, int]]:
    """The kernel in one piece, and its new origin."""
    rows, cols = kernel.shape
    roll = (rows // 2, cols // 2) if is_wrapped(kernel) else (0, 0)
    kernel = np.roll(kernel, roll, (0, 1))
    if center == "peak":
        return kernel, peak_of(kernel)
    if center == "centroid":
        row, col = (math.floor(at + 0.5 + 1e-9) for at in moments(kernel)[0])
        return kernel, (row, col)
    if not (match := re.fullmatch(r"(\d{1,9})\s*[,\s]\s*(\d{1,9})", center)):
        raise UsageError(f"--psf-center must be peak, centroid or ROW,COL in whole pixels from 0, not {center!r}.")
    if int(match[1]) >= rows or int(match[2]) >= cols:
        raise UsageError(f"--psf-center {center} lies outside the PSF, whose last pixel is {rows - 1},{cols - 1}.")
    return kernel, ((int(match[1]) + roll[0]) % rows, (int(match[2]) + roll[1]) % cols)


def _about(kernel: Array, origin: tuple[int, int]) -> Array:
    """The smallest array that holds all the light and has `origin` at index size // 2."""
    windows, pads = [], []
    for axis, at in enumerate(origin):
        first, last = np.flatnonzero(kernel.any(axis=1 - axis))[[0, -1]].tolist()
        size = max(2 * (at - first), 2 * (last - at) + 1)
        before = size // 2 - (at - first)
        windows.append(slice(first, last + 1))
        pads.append((before, size - before - (last + 1 - first)))
    return np.pad(kernel[tuple(windows)], pads)
