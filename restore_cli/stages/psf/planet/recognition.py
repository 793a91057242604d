"""Tells whether an image shows a planet, the Moon or the Sun. The constants were chosen by trial."""

import math

import numpy as np

from restore_cli.data.stack import slabs
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.observation import inpainted
from restore_cli.stages.inspect.masked_volume import MaskedVolume
from restore_cli.stages.inspect.neighbours import finest_detail, median, smoothed

# The most pixels in which a limb, the outer edge of a body's disc, is sought. A larger frame is subsampled.
OVERVIEW_PIXELS = 700 * 700

# The sky's level is this quantile of the frame.
_SKY_QUANTILE = 0.02
# On a scale where the sky is 0 and the body's brightest part is 1, the body's outline is at this level.
OUTLINE_LEVEL = 0.25
# On the same scale, empty sky lies below this level.
EMPTY_LEVEL = 0.07
# Of the pixels outside the outline, at least this share must be empty sky.
_LEAST_EMPTY_SHARE = 0.6
# The least share of the frame that is outside the outline.
_LEAST_SKY_SHARE = 0.04
# The fewest pixels inside the outline: those of a disc with a radius of 10.
_LEAST_AREA = 314

# The least ratio of a full disc's axes. Jupiter's is 0.94, and that of Mars at its greatest phase about 0.85.
_LEAST_ROUNDNESS = 0.8

# Detail is the difference between a light and a heavy smoothing of the image.
# A surface's detail is at least this many times as strong as white noise would make it.
_SURFACE_DETAIL = 2.5
# The standard deviation that white noise of level 1 has in that detail.
_NOISE_IN_DETAIL = 0.3
# On a surface, (brightest detail) / (depth of the darkest detail) is below this. Real star fields have 2.7 and more.
_MOST_LOPSIDED = 2.4
# That ratio is tested between the quantiles 1 - q and q, for each of these q. q = 0 detects a single bright star, and
# q = 0.001 detects many faint stars.
_TAILS = (0.0, 0.001)


def subsampled(channel: MaskedVolume, most_pixels: int) -> Array:
    """Subsample a channel's first slice to roughly `most_pixels` or fewer, with NaN where a pixel is left out.

    The values are divided by the channel's `safe_unit`, which brings them into the range of single precision.
    """
    rows, columns = channel.shape[2:]
    step = math.ceil(math.sqrt(rows * columns / most_pixels))
    plane = np.empty((math.ceil(rows / step), math.ceil(columns / step)), np.float32)
    for window in slabs((1, 1, rows, columns)):
        top, left = (span.start or 0 for span in window[1:])
        # `-top % step` is the slab's first row whose number in the frame is a multiple of `step`.
        part = channel.unmasked(window)[0, 0, -top % step :: step, -left % step :: step] / channel.safe_unit
        row = math.ceil(top / step)
        column = math.ceil(left / step)
        plane[row : row + part.shape[0], column : column + part.shape[1]] = part
    return plane


def relative_to_body(plane: Array) -> Array | None:
    """Return the plane smoothed, and scaled so that its sky is 0 and its brightest part is 1.

    Return None if it shows no bright body on an empty sky. That rules out most images, without the cost of importing
    SciPy.
    """
    if plane.size < _LEAST_AREA or min(plane.shape) < 3 or not np.isfinite(plane).any():
        return None
    # Fill the NaNs with local means, remove specks by a median filter, and smooth.
    smooth = smoothed(median(inpainted(plane[None, None])[0, 0]))
    sky = float(np.quantile(smooth[::2, ::2], _SKY_QUANTILE))
    contrast = float(smooth.max()) - sky
    if not contrast > 0:
        return None
    relative: Array = (smooth - sky) / contrast
    outside_count = np.count_nonzero(relative < OUTLINE_LEVEL)
    is_sky_empty = np.count_nonzero(relative < EMPTY_LEVEL) > _LEAST_EMPTY_SHARE * outside_count
    has_sky_and_body = _LEAST_SKY_SHARE * plane.size <= outside_count <= plane.size - _LEAST_AREA
    return relative if is_sky_empty and has_sky_and_body else None


def shows_a_limb(plane: Array, *, only_full_disc: bool = False) -> bool:
    """Tell whether a plane shows one bright body with a round edge, against an empty sky.

    With `only_full_disc`, a crescent or an oval does not count.
    """
    if relative_to_body(plane) is None:
        return False
    from restore_cli.stages.psf.planet.limb import find_limb  # imported late, because it loads SciPy

    limb = find_limb(plane)
    if limb is None or not only_full_disc:
        return limb is not None
    least_spread, most_spread = np.sqrt(np.linalg.eigvalsh(np.cov(limb.points.T)).clip(0))
    return bool(least_spread >= _LEAST_ROUNDNESS * most_spread)


def shows_a_surface(plane: Array) -> bool:
    """Tell whether a plane is full of detail, with as much dark as bright. In a star field all detail is bright."""
    if min(plane.shape) < 3 or not np.isfinite(plane).any():
        return False
    values = inpainted(plane[None, None])[0, 0]
    fine = smoothed(median(values))
    detail = fine - smoothed(smoothed(fine, step=2), step=4)
    darkest = np.quantile(detail, _TAILS)
    brightest = np.quantile(detail, 1 - np.array(_TAILS))
    noise = robust_sigma(finest_detail(values))
    is_detailed = robust_sigma(detail) > _SURFACE_DETAIL * _NOISE_IN_DETAIL * noise
    return bool(is_detailed and (brightest < -_MOST_LOPSIDED * darkest).all())
