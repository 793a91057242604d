"""The named PSFs, not yet scaled to sum 1. Angles are in degrees, anticlockwise with row 0 at the top."""

import math

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import FWHM_PER_SIGMA

LONGEST_SIDE, MOST_VOXELS = 4096, 2**27

_GAUSSIAN_REACH = 4  # sigmas
_MOFFAT_TAIL, _MOFFAT_REACH = 0.005, 8  # the share of the light that may be cut off; the most FWHMs to go for it
_AIRY_RINGS, _AIRY_FIRST_ZERO = 6, 3.8317059702
_DISK_SAMPLES = 64  # per pixel, down


def gaussian(
    sigma: float | None = None,
    sigma2: float | None = None,
    angle: float = 0,
    size: int | None = None,
    fwhm: float | None = None,
    fwhm2: float | None = None,
    sigmaz: float | None = None,
) -> Array:
    """`sigma` lies along `angle`, and `sigma2` across it. `sigmaz`, in slices, makes it a volume."""
    if (sigma and fwhm) or (sigma2 and fwhm2):
        raise UsageError("A gaussian PSF takes its width as sigma or as fwhm. Give one of them.")
    if not (along := sigma or (fwhm or 0) / FWHM_PER_SIGMA):
        raise UsageError("A gaussian PSF needs a width. Give sigma or fwhm, as in gaussian:2.")
    athwart = sigma2 or (fwhm2 or 0) / FWHM_PER_SIGMA or along
    cos, sin = _direction(angle)
    reach = math.hypot(along * sin, athwart * cos), math.hypot(along * cos, athwart * sin)
    up, right = _grid(*(size or _side(_GAUSSIAN_REACH * length) for length in reach))
    plane = np.exp(-0.5 * (((right * cos + up * sin) / along) ** 2 + ((up * cos - right * sin) / athwart) ** 2))
    if sigmaz is None:
        return plane
    require_size([depth := _side(_GAUSSIAN_REACH * sigmaz), *plane.shape])
    return np.multiply.outer(np.exp(-0.5 * ((np.arange(depth) - depth // 2) / sigmaz) ** 2), plane)


def disk(radius: float) -> Array:
    """Each pixel holds the share of its area that the disk covers."""
    if radius <= 0.5:
        return identity()
    up, right = _grid(*[_side(radius - 0.5)] * 2)
    covered = np.zeros((up.size, right.size))
    for offset in (np.arange(_DISK_SAMPLES) + 0.5) / _DISK_SAMPLES - 0.5:
        half_chord = np.sqrt(np.maximum(radius**2 - (up + offset) ** 2, 0))
        covered += np.maximum(np.minimum(right + 0.5, half_chord) - np.maximum(right - 0.5, -half_chord), 0)
    return covered + covered.T


def box(size: int) -> Array:
    up, right = _grid(size, size)
    return np.ones((up.size, right.size))


def motion(length: float, angle: float = 0) -> Array:
    """Each pixel holds the length of the straight path that lies within it."""
    cos, sin = _direction(angle)
    up, right = _grid(*(_side(abs(length * part) / 2) for part in (sin, cos)))
    enters, leaves = np.array(-length / 2), np.array(length / 2)
    for centres, speed in ((up, sin), (right, cos)):
        if speed:
            enters = np.maximum(enters, centres / speed - 0.5 / abs(speed))
            leaves = np.minimum(leaves, centres / speed + 0.5 / abs(speed))
    return np.where(leaves - enters > 1e-9 * length, leaves - enters, 0.0)


def moffat(fwhm: float, beta: float = 2.5, size: int | None = None) -> Array:
    if not 1 < beta <= 100:
        raise UsageError(f"A moffat PSF needs a beta above 1 and at most 100, not {beta:g}. Stars have 2 to 5.")
    core = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    reach = core * math.sqrt(_MOFFAT_TAIL ** max(1 / (1 - beta), -10) - 1)
    up, right = _grid(*[size or _side(min(reach, _MOFFAT_REACH * fwhm))] * 2)
    return (1 + (up**2 + right**2) / core**2) ** -beta


def airy(radius: float, size: int | None = None) -> Array:
    """`radius` is that of the first dark ring."""
    from scipy.special import j1

    up, right = _grid(*[size or _side(_AIRY_RINGS * radius)] * 2)
    phase = np.maximum(np.hypot(up, right) * _AIRY_FIRST_ZERO / radius, 1e-9)
    amplitude: Array = 2 * j1(phase) / phase
    return amplitude**2


def identity() -> Array:
    return np.ones((1, 1))


def require_size(shape: list[int]) -> None:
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
    """Exact along the axes, where the PSF is then exactly separable."""
    radians = math.radians(angle % 360)
    return round(math.cos(radians), 15), round(math.sin(radians), 15)


def _side(reach: float) -> int:
    return 2 * math.ceil(reach) + 1


def _grid(rows: int, cols: int) -> tuple[Array, Array]:
    """The pixel centres, from the origin: a column that counts upwards and a row that counts to the right."""
    require_size([rows, cols])
    return (rows // 2 - np.arange(rows, dtype=float))[:, None], (np.arange(cols, dtype=float) - cols // 2)[None]
