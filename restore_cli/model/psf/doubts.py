"""Look for the usual faults of a PSF: a pedestal, a misplaced origin, edges that are cut off, and undersampling.

None of the tests is certain, so each fault gives a warning with a suggestion, and never an error. Constants with no
stated source are heuristics.

    kernel     the PSF's array, a plane or a volume
    origin     the pixel that stands for no shift, at the index size // 2 along each axis
    pedestal   a constant that is added to every pixel, such as a camera's offset
    rim        the outermost ring of pixels of each slice
    core       the part that lies above a tenth of the peak
    flux       the sum of the PSF's values
"""

import math
from collections.abc import Sequence

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf.figures import is_blob, moments, peak_of, rim, width_of

_LEAST_SIDE = 5  # pixels; in a smaller PSF the rim cannot be told from the core
_BRIGHT = 0.1  # of the peak; fainter pixels may be noise

# A PSF is taken to be split among its corners if `fftshift` shrinks its radius to less than this fraction.
_UNWRAPPED_RADIUS = 0.7

# A pedestal is reported if all five inequalities hold. `level` is the rim's median, and `noise` its standard deviation.
_PEDESTAL_SLOPE = 0.1  # |median of the next ring inwards - level| < 0.1 |level|
_PEDESTAL_NOISE = 0.5  # noise < 0.5 |level|
_CORE_SIGMAS = 6  # peak - level > 6 noise
_LEAST_CORE_HEIGHT = 1e-3  # peak - level > 0.001 |level|, which matters if there is no noise
_NOTABLE_PEDESTAL = 0.05  # |level| * number of pixels > 0.05 flux

# A misplaced origin. A shift is harmless if it is within either of the next two limits.
_HARMLESS_SHIFT = 2  # pixels
_HARMLESS_SHIFT_IN_RADII = 1.5  # root-mean-square radii of the bright pixels
_NOTABLE_SHIFT_OF_STAR = 0.2  # pixels; about what astrometry would notice
# A core is flat-topped if at least this fraction of its area is above half its height. The fraction is 0.26 for a
# Gaussian, and nearly 1 for a disk.
_FLAT_TOP = 0.5

# Edges that are cut off. A PSF with a plateau is a box, a disk or a streak, which can really end at the edge.
_PLATEAU_LEVEL = 0.9  # a plateau's pixels exceed this fraction of the peak
_PLATEAU_AREA = 0.3  # a plateau has more than this fraction of the non-zero pixels
_LIT_EDGE = 0.8  # an edge is "lit", so the PSF continues beyond it, if more than this fraction of it is positive
_NOTABLE_EDGE = 0.05  # a lit edge is reported if it rises above this fraction of the peak

_NYQUIST_FWHM = 2  # pixels; the usual criterion for a star that is sampled well


def doubts_about(kernel: Array, *, is_centred: bool) -> list[str]:
    """Return a warning for each fault of a kernel.

    The kernel must not yet be normalised, so that a pedestal is reported in the file's units. `is_centred` says
    that the user has chosen the origin, which is then not checked.
    """
    warnings = []
    pedestal = _pedestal(kernel)
    if pedestal:
        warnings.append(
            f"The PSF stands on a pedestal of about {pedestal:.4g}, which would count as a wide haze. "
            "Subtract it with --psf-background auto."
        )
    kernel = kernel - pedestal

    if is_wrapped(kernel):
        warnings.append("The PSF's flux lies in its corners, as it would for an FFT. Centre it with --psf-center peak.")
        return warnings
    if not is_centred:
        warnings += _origin_warnings(kernel)

    edge_level = _cut_off_level(kernel)
    if edge_level:
        warnings.append(
            f"The PSF is cut off: its edge is still at {edge_level:.0%} of its peak. Unless the blur really ends "
            "there, give --psf a wider crop or a larger size."
        )
    return warnings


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


def is_wrapped(kernel: Array) -> bool:
    """Tell whether a kernel is centred on its first pixel and continues at the opposite edges, as for an FFT."""
    if max(kernel.shape) < _LEAST_SIDE or kernel.flat[0] < kernel.max() / 2:
        return False
    bright = _bright_part(kernel - kernel.min())
    return bool(bright.any()) and _rms_radius(np.fft.fftshift(bright)) < _UNWRAPPED_RADIUS * _rms_radius(bright)


def core_of(kernel: Array) -> Array:
    """Return max(kernel - peak / 10, 0). The centroid of this core is taken as a star's position."""
    core: Array = np.maximum(kernel - _BRIGHT * kernel.max(), 0)
    return core


def _pedestal(kernel: Array) -> float:
    """Return the level of a notable pedestal, or 0. A pedestal is flat, whereas a PSF's wings fall towards the edge."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE:
        return 0.0
    level, noise = rim(kernel)
    inner_level, _ = rim(kernel, inset=1)
    is_flat = abs(inner_level - level) < _PEDESTAL_SLOPE * abs(level) and noise < _PEDESTAL_NOISE * abs(level)
    has_core = kernel.max() - level > max(_CORE_SIGMAS * noise, _LEAST_CORE_HEIGHT * abs(level))
    is_notable = abs(level) * kernel.size > _NOTABLE_PEDESTAL * kernel.sum()
    return level if is_flat and has_core and is_notable else 0.0


def _origin_warnings(kernel: Array) -> list[str]:
    """Warn if a kernel is far from its origin. If it is round and peaked like a star, warn of a slight shift too."""
    shift = _gross_shift(kernel)
    if shift:
        return [
            f"The PSF lies {shift:.0f} pixels from its origin (index size // 2), which shifts the image by that "
            "much. If that is not intended, add --psf-center peak or --psf-center centroid."
        ]
    shift = _shift_of_star(kernel)
    if shift:
        return [
            f"The PSF's centre lies {shift:.1f} pixels from its origin (index size // 2), which shifts the image "
            "by that much relative to its coordinates. If that is not intended, add --psf-center exact."
        ]
    return []


def _gross_shift(kernel: Array) -> float:
    """Return how far a kernel lies from its origin, or 0 if that is harmless.

    Under camera shake the peak may be anywhere on the path, so both the peak and the centroid must be far away.
    """
    bright = _bright_part(kernel)
    origin = [side // 2 for side in kernel.shape]
    centroid, _ = moments(bright)
    shift = min(math.dist(origin, centroid), math.dist(origin, peak_of(kernel)))
    harmless = max(_HARMLESS_SHIFT, _HARMLESS_SHIFT_IN_RADII * _rms_radius(bright))
    return shift if shift > harmless else 0.0


def _shift_of_star(kernel: Array) -> float:
    """Return how far a round, peaked PSF lies from its origin, in pixels, or 0 if the shift is negligible.

    A PSF whose sides have an even length is often half a pixel off along each axis.
    """
    if kernel.ndim != 2 or min(kernel.shape) < _LEAST_SIDE:
        return 0.0
    core = core_of(kernel)
    is_peaked = np.count_nonzero(core > core.max() / 2) < _FLAT_TOP * np.count_nonzero(core)
    if not (is_peaked and is_blob(core)):  # a blob is round and symmetric
        return 0.0
    centroid, _ = moments(core)
    shift = math.dist([side // 2 for side in kernel.shape], centroid)
    return shift if shift > _NOTABLE_SHIFT_OF_STAR else 0.0


def _cut_off_level(kernel: Array) -> float:
    """If the array's edges cut the PSF off, return their greatest value divided by the peak. Otherwise return 0.

    A box, a disk or a streak can really end at the edge. Such a PSF has a plateau, or touches only part of the edge.
    """
    peak = kernel.max()
    has_plateau = np.count_nonzero(kernel > _PLATEAU_LEVEL * peak) > _PLATEAU_AREA * np.count_nonzero(kernel)
    if has_plateau or min(kernel.shape[-2:]) < _LEAST_SIDE:
        return 0.0
    long_axes = [axis for axis, side in enumerate(kernel.shape) if side >= _LEAST_SIDE]
    edges = [kernel.take(end, axis) for axis in long_axes for end in (0, -1)]
    lit_edges = [edge for edge in edges if np.mean(edge > 0) > _LIT_EDGE]
    level = max((float(edge.max() / peak) for edge in lit_edges), default=0.0)
    return level if level > _NOTABLE_EDGE else 0.0


def _bright_part(kernel: Array) -> Array:
    """Set the pixels below a tenth of the peak to 0. Unlike `core_of`, this leaves the others unchanged."""
    return np.where(kernel >= _BRIGHT * kernel.max(), kernel, 0)


def _rms_radius(kernel: Array) -> float:
    """Return the root-mean-square distance of a kernel's flux from its centroid."""
    _, widths = moments(kernel)
    return math.hypot(*widths)
