"""Prepare arrays for display: sections through a volume, a mosaic of PSFs, and a curve from values to greys.

An image has the shape (channels, depth, rows, columns), and a view of it the shape (channels, rows, columns). NaN marks
the gaps within a view. The constants are heuristics, which affect only what is displayed.
"""

from collections.abc import Callable

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.pipeline.records import Residual
from restore_cli.stages.inspect.neighbours import finest_detail

_GAP = 2  # pixels between the XY and XZ sections
_END_DIVISOR = 6  # no section is taken from the first or the last sixth of an axis

_SKY_QUANTILES = (0.16, 0.5)  # these quantiles are one sigma apart if most pixels are background with Gaussian noise
_DEVIATION_PER_NOISE = 10  # if those quantiles are equal, the noise is taken as a tenth of the standard deviation
_BLACK_SIGMAS = 2  # on the asinh curve, black lies this many noise sigmas below the background
_KNEE_SIGMAS = 3  # the asinh curve is linear up to this many sigmas above black, and logarithmic beyond
_HIGH_RANGE_KNEES = 12  # asinh is used if peak - background > this * _KNEE_SIGMAS * sigma
_PEAK_QUANTILE = 0.9998  # this quantile of the result is white on the asinh curve
_LINEAR_QUANTILES = (0.005, 0.995)  # these quantiles of the result are black and white on the linear curve


def sections(image: Array, aspect: float, zoom: int = 1, through: tuple[int, int] | None = None) -> Array:
    """Return a view of a plane, or of a volume's XY section above its XZ section at true proportions.

    `aspect` is a voxel's depth over its width, and `zoom` enlarges the view. `through` gives the slice and the row of
    the sections, which are the middle ones by default.
    """
    channels, depth, rows, cols = image.shape
    z, y = through or (depth // 2, rows // 2)
    xy = image[:, z].repeat(zoom, 1).repeat(zoom, 2)
    if depth == 1:
        return xy
    height = max(1, round(depth * aspect * zoom))
    xz = image[:, np.arange(height) * depth // height, y].repeat(zoom, 2)
    gap = np.full((channels, _GAP, cols * zoom), np.nan)
    return np.concatenate([xy, gap, xz], axis=1)


def mosaic(nodes: Array, grid: tuple[int, ...], aspect: float, side: int = 0) -> Array:
    """Return a view of several PSFs, laid out as they lie in the frame and each scaled to a peak of 1.

    Each PSF is one node of a grid over the frame. `nodes` has the shape (nodes, channels, depth, rows, columns), and
    `grid` gives the numbers of nodes along z, y and x. The grid's z layers are put side by side. `aspect` is a voxel's
    depth over its width. If `side` is given, a single PSF is enlarged to about that many pixels, and a whole grid to
    about twice that.
    """
    depths, rows, cols = grid
    psf_side = max(nodes.shape[1:])
    psfs_per_side = max(rows // 2, cols * depths // 2, 1)  # how many must fit in `side`, which is half of the mosaic
    zoom = max(1, side // (psf_side * psfs_per_side))
    views = [sections(psf / psf.max(), aspect, zoom) for psf in nodes]
    framed = np.pad(views, [(0, 0), (0, 0), (1, 0), (1, 0)], constant_values=np.nan)  # a gap above and to the left
    _, channels, view_height, view_width = framed.shape
    cells = framed.reshape(depths, rows, cols, channels, view_height, view_width)
    cells = cells.transpose(3, 1, 4, 0, 2, 5)  # to (channel, grid row, view row, grid depth, grid column, view column)
    return cells.reshape(channels, rows * view_height, -1)[:, 1:, 1:]


def residual_in_sigmas(residual: Residual) -> Array:
    """Divide a residual, the blurred result minus the input, by the standard deviation of the noise.

    If the run has not measured the noise, it is estimated here from the residual's finest detail.
    """
    return residual.values / (residual.noise or robust_sigma(finest_detail(residual.values)) or 1.0)


def busiest_sections(image: Array) -> tuple[int, int]:
    """Return the z of the XY section and the y of the XZ section that show the most.

    Each has the greatest sum of max(value - median, 0)^2 in the first channel. Sections near the ends are not taken.
    """
    energy = np.nan_to_num(image[0] - np.nanmedian(image[0])).clip(0) ** 2

    def middle_peak(profile: Array) -> int:
        skipped = len(profile) // _END_DIVISOR
        return skipped + int(profile[skipped : len(profile) - skipped].argmax())

    return middle_peak(energy.sum(axis=(1, 2))), middle_peak(energy.sum(axis=(0, 2)))


def stretch_for(before: Array, after: Array) -> tuple[Callable[[Array], Array], str]:
    """Return a display curve, which maps values to greys from 0 (black) to 1 (white), and the curve's name.

    The same curve serves the input, `before`, and the result, `after`.

    If a few stars or spots stand far above the background, the curve is "asinh", which is linear through the noise and
    logarithmic above it. Otherwise it is "linear".
    """
    finite = before[np.isfinite(before)]
    if finite.size:
        one_sigma_below, background = np.quantile(finite, _SKY_QUANTILES)
        peak = float(np.nanquantile(after, _PEAK_QUANTILE))
        noise = (background - one_sigma_below) or float(finite.std()) / _DEVIATION_PER_NOISE
        if noise > 0 and peak - background > _HIGH_RANGE_KNEES * _KNEE_SIGMAS * noise:
            black = background - _BLACK_SIGMAS * noise
            knee = _KNEE_SIGMAS * noise
            return lambda values: np.arcsinh((values - black) / knee) / np.arcsinh((peak - black) / knee), "asinh"
    low, high = _value_range(after)
    return lambda values: (values - low) / (high - low), "linear"


def _value_range(image: Array) -> tuple[float, float]:
    """Return the range of an image's values without the extremes. The range is never empty, even for a flat image."""
    finite = image[np.isfinite(image)]
    if not finite.size:
        return 0.0, 1.0
    low, high = map(float, np.quantile(finite, _LINEAR_QUANTILES))
    if high > low:
        return low, high
    margin = abs(low) or 1
    return low - margin, high + margin
