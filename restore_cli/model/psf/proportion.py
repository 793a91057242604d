"""Refuse a PSF that is far too wide for the image.

A PSF's array may be larger than the image. But if the PSF spreads each point far beyond the image, its lengths were
almost surely given in the wrong unit.

A PSF's "spread" is its root-mean-square width, in pixels. A "miniature" is a named shape, such as a Gaussian, with all
its lengths scaled down. The constants are heuristics.
"""

import math

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import moments
from restore_cli.model.psf.spec import read_spec

HARMLESS_SPREAD = 32  # pixels; a PSF with no more spread than this is accepted for an image of any size
_MINIATURE_LENGTH = 16  # pixels; a miniature is scaled so that its longest parameter has this value
_MINIATURE_ERROR = 0.1  # a margin for the miniature's coarse sampling, as a fraction of its spread


def spread_of(kernel: Array) -> float:
    """Return a kernel's root-mean-square width in pixels, along its rows or its columns, whichever is less."""
    _, widths = moments(kernel)
    return min(widths[-2:])


def least_spread_of(spec: str) -> float:
    """Return a lower bound on the spread of a named shape, or 0 if the shape is no larger than its miniature.

    The spread is measured on a miniature of the shape, so that a huge kernel never has to be built.
    """
    make_kernel, values = read_spec(spec)
    values.pop("sigmaz", None)  # the depth does not affect the lateral spread
    non_length_keys = ("angle", "beta")  # every other parameter is a length in pixels
    lengths = {key: value for key, value in values.items() if key not in non_length_keys}
    zoom = max(lengths.values(), default=0) / _MINIATURE_LENGTH
    if zoom <= 1:
        return 0.0
    small_lengths = {key: value / zoom for key, value in lengths.items()}
    if "size" in small_lengths:
        small_lengths["size"] = math.ceil(small_lengths["size"])
    miniature = make_kernel(**(values | small_lengths))
    return (1 - _MINIATURE_ERROR) * zoom * spread_of(miniature)


def require_proportion(spread: float, shape: tuple[int, ...]) -> None:
    """Raise a `DataError` if a PSF's spread exceeds the image's height, its width and `HARMLESS_SPREAD`."""
    rows, cols = shape[-2:]
    if spread > max(rows, cols, HARMLESS_SPREAD):
        raise DataError(
            f"The PSF spreads a point over {spread:.0f} pixels or more (root mean square), beyond the whole "
            f"{cols}x{rows} image. Give its lengths in pixels."
        )
