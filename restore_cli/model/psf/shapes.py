"""The named PSF shapes. A function's name and parameters are those of its specification, such as motion:length=9.

Each returns a kernel with its origin at the index size // 2, which is not yet scaled to a sum of 1. Lengths are in
pixels. Angles are in degrees, anticlockwise from the rightward direction as the image is displayed, with row 0 at the
top. `size` is the side of the kernel; by default it is large enough to hold nearly all the flux.

Constants with no stated source are heuristics.
"""

import math

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import FWHM_PER_SIGMA

# The limits on the size of any PSF.
LONGEST_SIDE = 4096  # pixels
MOST_VOXELS = 2**27  # which is 1 GiB in double precision

_GAUSSIAN_REACH = 4  # sigmas, as in scipy.ndimage.gaussian_filter
_DISK_STRIPS = 64  # the horizontal strips into which each row of pixels is divided to find a disk's area
_LEAST_PATH = 1e-9  # of a motion's length; a shorter path through a pixel is rounding error
_MOFFAT_TAIL = 0.005  # the fraction of the flux that may be cut off
_MOFFAT_REACH = 8  # FWHMs; the greatest default radius, even if more flux is then cut off
_MOFFAT_LEAST_EXPONENT = -10  # the floor on 1 / (1 - beta), which avoids an overflow as beta nears 1
_MOFFAT_GREATEST_BETA = 100
_AIRY_REACH = 6  # radii of the first dark ring
_AIRY_FIRST_ZERO = 3.8317059702  # the first positive zero of the Bessel function J1
_AIRY_LEAST_ARGUMENT = 1e-9  # this avoids 0 / 0 at the centre
_DIRECTION_DECIMALS = 15  # rounding to this many decimals makes the cosine of 90 degrees exactly 0


def gaussian(
    sigma: float | None = None,
    sigma2: float | None = None,
    angle: float = 0,
    size: int | None = None,
    fwhm: float | None = None,
    fwhm2: float | None = None,
    sigmaz: float | None = None,
) -> Array:
    """Return a Gaussian, which may be elliptical.

    Its width along `angle` is `sigma` or `fwhm`. The perpendicular width is `sigma2` or `fwhm2`, and by default equals
    the first. With `sigmaz`, in slices, the result is a volume.
    """
    if (sigma and fwhm) or (sigma2 and fwhm2):
        raise UsageError("A gaussian PSF takes its width as sigma or as fwhm. Give one of them.")
    sigma_along = sigma or (fwhm or 0) / FWHM_PER_SIGMA
    if not sigma_along:
        raise UsageError("A gaussian PSF needs a width. Give sigma or fwhm, as in gaussian:2.")
    sigma_across = sigma2 or (fwhm2 or 0) / FWHM_PER_SIGMA or sigma_along

    cos, sin = _direction(angle)
    vertical_sigma = math.hypot(sigma_along * sin, sigma_across * cos)
    horizontal_sigma = math.hypot(sigma_along * cos, sigma_across * sin)
    rows = size or _side(_GAUSSIAN_REACH * vertical_sigma)
    cols = size or _side(_GAUSSIAN_REACH * horizontal_sigma)
    up, right = _grid(rows, cols)
    along = (right * cos + up * sin) / sigma_along
    across = (up * cos - right * sin) / sigma_across
    plane = np.exp(-0.5 * (along**2 + across**2))
    if sigmaz is None:
        return plane

    depth = _side(_GAUSSIAN_REACH * sigmaz)
    require_size([depth, *plane.shape])
    axial_profile = np.exp(-0.5 * ((np.arange(depth) - depth // 2) / sigmaz) ** 2)
    return np.multiply.outer(axial_profile, plane)


def disk(radius: float) -> Array:
    """Return a uniform disk, as from defocus. Each pixel's value is in proportion to the area that the disk covers."""
    if radius <= 0.5:
        return identity()
    side = _side(radius - 0.5)  # the outermost pixel extends 0.5 beyond its centre
    up, right = _grid(side, side)
    covered = np.zeros((side, side))
    for offset in (np.arange(_DISK_STRIPS) + 0.5) / _DISK_STRIPS - 0.5:
        half_chord = np.sqrt(np.maximum(radius**2 - (up + offset) ** 2, 0))
        # Add the length of this strip's chord that lies within each pixel.
        covered += np.maximum(np.minimum(right + 0.5, half_chord) - np.maximum(right - 0.5, -half_chord), 0)
    return covered + covered.T  # the transpose adds vertical strips, which makes the disk exactly symmetric


def box(size: int) -> Array:
    """Return a uniform square."""
    require_size([size, size])
    return np.ones((size, size))


def motion(length: float, angle: float = 0) -> Array:
    """Return the streak of a steady, straight motion. Each pixel holds the length of the path that lies within it."""
    cos, sin = _direction(angle)
    up, right = _grid(rows=_side(abs(length * sin) / 2), cols=_side(abs(length * cos) / 2))
    # Find the distances from the path's middle at which it enters and leaves each pixel. Start with the whole path, and
    # clip it to the pixel's row and then to its column. `speed` is the change in that coordinate per unit of distance.
    enters = np.array(-length / 2)
    leaves = np.array(length / 2)
    for centres, speed in ((up, sin), (right, cos)):
        if speed:
            enters = np.maximum(enters, centres / speed - 0.5 / abs(speed))
            leaves = np.minimum(leaves, centres / speed + 0.5 / abs(speed))
    within = leaves - enters
    return np.where(within > _LEAST_PATH * length, within, 0.0)


def moffat(fwhm: float, beta: float = 2.5, size: int | None = None) -> Array:
    """Return Moffat's profile of a star under atmospheric seeing, (1 + r^2 / alpha^2)^-beta.

    `fwhm`, the full width at half maximum, sets alpha. A smaller `beta` gives stronger wings.
    The fraction of the flux beyond the radius r is (1 + r^2 / alpha^2)^(1 - beta).
    """
    if not 1 < beta <= _MOFFAT_GREATEST_BETA:
        raise UsageError(
            f"A moffat PSF needs a beta above 1 and at most {_MOFFAT_GREATEST_BETA}, not {beta:g}. "
            "Stars usually have a beta from 2 to 5."
        )
    alpha = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    # Solve (1 + r^2 / alpha^2)^(1 - beta) = _MOFFAT_TAIL for r.
    exponent = max(1 / (1 - beta), _MOFFAT_LEAST_EXPONENT)
    tail_radius = alpha * math.sqrt(_MOFFAT_TAIL**exponent - 1)
    side = size or _side(min(tail_radius, _MOFFAT_REACH * fwhm))
    up, right = _grid(side, side)
    return (1 + (up**2 + right**2) / alpha**2) ** -beta


def airy(radius: float, size: int | None = None) -> Array:
    """Return the diffraction pattern of a circular aperture, (2 J1(v) / v)^2, with its first dark ring at `radius`."""
    from scipy.special import j1

    side = size or _side(_AIRY_REACH * radius)
    up, right = _grid(side, side)
    v = np.maximum(np.hypot(up, right) * _AIRY_FIRST_ZERO / radius, _AIRY_LEAST_ARGUMENT)
    amplitude: Array = 2 * j1(v) / v
    return amplitude**2


def identity() -> Array:
    """Return a single pixel, which does not blur."""
    return np.ones((1, 1))


def require_size(shape: list[int]) -> None:
    """Raise a `UsageError` if a PSF of this shape would be too large. Call it before the array is made."""
    if max(shape) > LONGEST_SIDE:
        raise UsageError(
            f"That PSF would be {max(shape):,} pixels wide, and the limit is {LONGEST_SIDE}. "
            "Give its lengths in pixels."
        )
    if math.prod(shape) > MOST_VOXELS:
        raise UsageError(
            f"That PSF would have {math.prod(shape):,} voxels, and the limit is {MOST_VOXELS:,}. Shrink it."
        )


def _direction(angle: float) -> tuple[float, float]:
    """Return the cosine and the sine of an angle. They are exact along the axes, so that the PSF is separable there."""
    radians = math.radians(angle % 360)
    return round(math.cos(radians), _DIRECTION_DECIMALS), round(math.sin(radians), _DIRECTION_DECIMALS)


def _side(reach: float) -> int:
    """Return the odd side of a kernel that reaches at least this far from its middle pixel."""
    return 2 * math.ceil(reach) + 1


def _grid(rows: int, cols: int) -> tuple[Array, Array]:
    """Return each pixel's distance above the origin, as a column vector, and to the right of it, as a row vector."""
    require_size([rows, cols])
    up = rows // 2 - np.arange(rows, dtype=float)
    right = np.arange(cols, dtype=float) - cols // 2
    return up[:, None], right[None]
