"""What is suspect about a PSF. None of it is certain, so each finding is a warning with its remedy."""

import math
from collections.abc import Sequence

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf.figures import is_blob, moments, peak_of, rim, width_of

_LEAST_SIDE = 5  # of a PSF whose rim can be told from its core
_NOTABLE_PEDESTAL = 0.05  # of the light
_NOTABLE_EDGE = 0.05  # of the peak
_BRIGHT = 0.1  # of the peak; fainter pixels may be noise
_HARMLESS_SHIFT = 2  # pixels
_NOTABLE_SHIFT_OF_STAR = 0.2  # pixels; about what astrometry would notice
_NYQUIST_FWHM = 2  # pixels; the usual criterion for a star that is sampled well
_FLAT_TOP = 0.5  # of the core's area, above half its height; a Gaussian has 0.26, and a box or a disc nearly 1


def doubts_about(kernel: Array, *, is_centred: bool) -> list[str]:
    """`kernel` is in the file's units. `is_centred` says that the user has placed its origin."""
    level, warnings = _pedestal(kernel), []
    if level:
        warnings.append(
            f"The PSF stands on a pedestal of about {level:.4g}, which would count as a wide haze. "
            "Subtract it with --psf-background auto."
        )
    kernel = kernel - level
    if is_wrapped(kernel):
        return [*warnings, "The PSF's light lies in its corners, as for an FFT. Centre it with --psf-center peak."]
    if not is_centred and (shift := _shift(kernel)):
        warnings.append(
            f"The PSF lies {shift:.0f} pixels from its origin (index size // 2), which shifts the picture as far. "
            "If that is not meant, add --psf-center peak or --psf-center centroid."
        )
    elif not is_centred and (shift := _shift_of_star(kernel)):
        warnings.append(
            f"The PSF's centre lies {shift:.1f} pixels from its origin (index size // 2), which moves the image as "
            "far against its coordinates. If that is not meant, add --psf-center exact."
        )
    if share := _cut_off(kernel):
        warnings.append(
            f"The PSF is cut off: its edge is still at {share:.0%} of its peak. Unless the blur really ends there, "
            "give --psf a wider crop or a larger size."
        )
    return warnings


def is_wrapped(kernel: Array) -> bool:
    """Whether it is centred on its first pixel, and carries on at the opposite edges."""
    if max(kernel.shape) < _LEAST_SIDE or kernel.flat[0] < kernel.max() / 2:
        return False
    bright = _bright(kernel - kernel.min())
    return bool(bright.any()) and _radius(np.fft.fftshift(bright)) < 0.7 * _radius(bright)


def _pedestal(kernel: Array) -> float:
    """Wings fall towards the edge; a pedestal is level."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE:
        return 0.0
    (level, noise), (within, _) = rim(kernel), rim(kernel, 1)
    is_level = abs(within - level) < 0.1 * abs(level) and noise < 0.5 * abs(level)
    has_core = kernel.max() - level > max(6 * noise, 1e-3 * abs(level))
    return level if is_level and has_core and abs(level) * kernel.size > _NOTABLE_PEDESTAL * kernel.sum() else 0.0


def _shift(kernel: Array) -> float:
    """A shaken camera's peak may be anywhere on its path, so the centroid must be astray too."""
    bright, origin = _bright(kernel), [side // 2 for side in kernel.shape]
    shift = min(math.dist(origin, moments(bright)[0]), math.dist(origin, peak_of(kernel)))
    return shift if shift > max(_HARMLESS_SHIFT, 1.5 * _radius(bright)) else 0.0


def _shift_of_star(kernel: Array) -> float:
    """Return how far a round, peaked PSF is off centre, as one with even sides often is, or 0 if it hardly is."""
    if kernel.ndim != 2 or min(kernel.shape) < _LEAST_SIDE:
        return 0.0
    core = core_of(kernel)
    is_peaked = np.count_nonzero(core > core.max() / 2) < _FLAT_TOP * np.count_nonzero(core)
    if not (is_peaked and is_blob(core)):
        return 0.0
    shift = math.dist([side // 2 for side in kernel.shape], moments(core)[0])
    return shift if shift > _NOTABLE_SHIFT_OF_STAR else 0.0


def core_of(kernel: Array) -> Array:
    """Return what lies above a tenth of the PSF's peak. Its centroid is where a star is seen to be."""
    core: Array = np.maximum(kernel - _BRIGHT * kernel.max(), 0)
    return core


def _cut_off(kernel: Array) -> float:
    """A box, a disk or a streak may end at the edge: they have a flat top, or light only a part of it."""
    peak = kernel.max()
    if min(kernel.shape[-2:]) < _LEAST_SIDE or np.count_nonzero(kernel > 0.9 * peak) > 0.3 * np.count_nonzero(kernel):
        return 0.0
    faces = [kernel.take(at, axis) for axis, side in enumerate(kernel.shape) for at in (0, -1) if side >= _LEAST_SIDE]
    edges = [face for face in faces if np.mean(face > 0) > 0.8]
    share = max((float(edge.max() / peak) for edge in edges), default=0.0)
    return share if share > _NOTABLE_EDGE else 0.0


def _bright(kernel: Array) -> Array:
    return np.where(kernel >= _BRIGHT * kernel.max(), kernel, 0)


def _radius(kernel: Array) -> float:
    return math.hypot(*moments(kernel)[1])


def sampling_warnings(kernels: Sequence[Array]) -> list[str]:
    """Warn if the stars of a frame, whose channels have these PSFs, are too narrow for its pixels."""
    fwhm = min(width_of(kernel) for kernel in kernels)
    if fwhm >= _NYQUIST_FWHM:
        return []
    return [
        f"The frame is undersampled: its stars are {fwhm:.1f} pixels wide, and {_NYQUIST_FWHM} are needed. They can "
        "hardly be sharpened, and their fitted fluxes are less certain. If you have dithered exposures, drizzle them "
        "onto finer pixels first."
    ]
