"""Estimate the background of an image: the sky, or the floor under a specimen.

The background of each channel is a polynomial of degree 0, 1 or 2 in the row y and the column x,

    c0 + c1 y + c2 x + c3 y^2 + c4 x y + c5 x^2,

where y and x run from -1 to 1 over the frame. It is the same in every slice of a volume. It is fitted to the means of
small blocks of pixels. A "sky block" is a block that holds nothing but background.

Too low a background costs little, because the restored image supplies the missing flux. But a non-negative image cannot
compensate for too high a background. So the estimate errs low, in two steps:

1. The surface is fitted to the lower envelope of the blocks. It takes a higher degree only if many more blocks then lie
   on it.
2. The surface is lowered if the field is crowded, if a volume's out-of-focus haze covers even the darkest blocks, or if
   the scene is faint.

Images and PSFs have the axes (channel, depth, row, column). Constants with no stated source are heuristics.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import Window
from restore_cli.kernels import Array
from restore_cli.stages.inspect.noise import Noise

# Sampling the blocks.
_BLOCK_SIDE = 8  # pixels
_MAX_BLOCKS_PER_AXIS = 96
_MAX_SLICES = 6
_MIN_VALID_SHARE = 0.25  # of a block's pixels, for its mean to be used
# If less than this share of the blocks is constant, those blocks are ignored as blank borders. If more are constant,
# they are taken for a noiseless sky.
_NOISELESS_SHARE = 0.25

# The polynomial.
_POWERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]  # of y and x in each term
_TERM_COUNTS = (1, 3, 6)  # of a constant, a plane and a quadratic
_MIN_BLOCKS_PER_TERM = 12
_MIN_SKY_GROWTH = 1.15  # the factor by which a higher degree must raise the share of sky blocks
_MIN_SKY_SHARE = 0.15  # of the blocks; with fewer sky blocks the field counts as crowded with sources

# The lower envelope. A sigma is the standard deviation of a block's mean.
_ENVELOPE_QUANTILE = 0.05  # the share of the blocks that lie below the surface before sigma clipping
_QUANTILE_ITERATIONS = 30
_RESIDUAL_FLOOR = 0.3  # sigmas; it bounds the weights of the quantile regression
_CLIPPING_ITERATIONS = 3
_SKY_SIGMAS_BELOW = 4.0  # how far below the surface a sky block may lie
_SKY_SIGMAS_ABOVE = 2.0  # how far above the surface a sky block may lie
_MIN_RELATIVE_SIGMA = 1e-9  # of the greatest block mean, for an image without noise
_MIN_SIGMA = 1e-300  # for an image of zeros

# Lowering the surface. If the background is exactly at the level of the sky, a non-negative image fits the positive
# noise but not the negative, and so adds flux. That matters in a faint image, whose background is therefore lowered.
_FAINT_SIGMAS = 3  # an image is faint if  its mean - the dark level  <  3 * one pixel's noise
_HEADROOM_SIGMAS = 1.5  # of a block's mean: how far the background of a faint image is lowered
_EMPTY_SKY_SHARE = 0.75  # of the blocks; a frame with more sky blocks is mostly empty. Pure noise has 0.97.
_BRIGHT_QUANTILE = 0.9  # of the blocks, which stands for the scene's bright parts
_CLEAR_SIGMAS = 6  # of a block's mean, by which the bright parts must rise to stand clear of the darkest blocks
# At least this share of a 3-D PSF's flux is taken to stay within one block's width of the optical axis.
_MIN_FOCUSED_SHARE = 0.1


@dataclass(frozen=True)
class BackgroundSurface:
    """A fitted background, which is evaluated by indexing it with a window."""

    coefficients: Array  # c0 to c5 for each channel, with the shape (channels, 6)
    sides: tuple[int, ...]  # the frame's numbers of rows and columns
    sky_share: float  # the share of sky blocks, in the channel that has fewest

    def __getitem__(self, window: Window, /) -> Array:
        """Evaluate the background in a window. The result has the shape (channels, 1, rows, columns)."""
        _, rows, cols = window
        height, width = self.sides
        y = _normalised(np.arange(height, dtype=float)[rows], height)
        x = _normalised(np.arange(width, dtype=float)[cols], width)
        terms = [np.outer(y**y_power, x**x_power) for y_power, x_power in _POWERS]
        return np.tensordot(self.coefficients, terms, 1)[:, None]

    @classmethod
    def constant(cls, levels: Sequence[float], sides: tuple[int, ...]) -> "BackgroundSurface":
        """Make a background that is constant in each channel."""
        return cls(np.pad(np.array(levels)[:, None], [(0, 0), (0, len(_POWERS) - 1)]), sides, sky_share=0.0)

    @property
    def lowest(self) -> Array:
        """The least value of each channel, on a coarse grid over the frame."""
        rows, cols = (slice(None, None, max(1, side // _MAX_BLOCKS_PER_AXIS)) for side in self.sides)
        least: Array = self[slice(None), rows, cols].min(axis=(1, 2, 3))
        return least


def find_background(
    read: Callable[[Window], Array],
    shape: tuple[int, ...],
    psf: Array | None,
    noise: Noise,
    dark: float | None,
    *,
    is_uniform: bool = False,
) -> BackgroundSurface:
    """Fit the background of each channel of an image.

    `read` returns a window of the image, with NaN where a pixel is left out. `shape` is that of the whole image.

    `psf` tells how much out-of-focus haze to allow for. If it is None, no haze is assumed.

    `dark` is the value of a pixel that receives no light, or None for zero. The surface is never lowered past `dark`,
    although the fit itself may lie below that value.

    If `is_uniform`, the surface is a constant, with no slope or curvature.
    """
    y, x, means = _block_means(read, shape)
    terms = np.stack([y**y_power * x**x_power for y_power, x_power in _POWERS], axis=-1)
    terms = np.broadcast_to(terms, (*means.shape[1:], len(_POWERS)))
    sigma = noise.of_block_mean(_BLOCK_SIDE)
    haze = _haze_ratio(psf)
    if is_uniform:
        terms = terms[..., :1]

    fits = [_fit_channel(terms, channel_means, sigma, dark, haze) for channel_means in means]
    coefficients, sky_shares = zip(*fits, strict=True)
    return BackgroundSurface(np.array(coefficients), shape[2:], min(sky_shares))


def _haze_ratio(psf: Array | None) -> float:
    """Return (a 3-D PSF's flux beyond one block's width from the optical axis) / (its flux within that width)."""
    if psf is None or psf.shape[1] == 1:
        return 0.0
    rows, cols = (np.arange(side) - side // 2 for side in psf.shape[2:])
    is_near = np.hypot(rows[:, None], cols) <= _BLOCK_SIDE
    focused_share = float(psf[..., is_near].sum() / psf.sum())
    return 1 / max(focused_share, _MIN_FOCUSED_SHARE) - 1


def _normalised(positions: Array, length: int) -> Array:
    """Map pixel positions along an axis of this length to coordinates from -1 to 1."""
    return (2 * positions + 1) / length - 1


def _even_sample(length: int, max_count: int) -> NDArray[np.intp]:
    """Return at most `max_count` indices, evenly spread over `range(length)`."""
    return np.unique(np.linspace(0, length - 1, max_count).round().astype(int))


def _block_means(read: Callable[[Window], Array], shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Average an even sample of blocks, and return the y and x of their centres, and their means.

    y is a column vector and x is a row vector. The means have the axes (channel, slice, y, x), and are NaN for a block
    that is mostly left out or is part of a blank border.
    """
    channels, depth, rows, cols = shape
    height = min(_BLOCK_SIDE, rows)
    width = min(_BLOCK_SIDE, cols)
    slices = _even_sample(depth, _MAX_SLICES).tolist()
    tops = _even_sample(rows // height, _MAX_BLOCKS_PER_AXIS) * height
    block_cols = _even_sample(cols // width, _MAX_BLOCKS_PER_AXIS)
    whole_blocks = slice(0, cols // width * width)

    means, ranges = np.empty((2, channels, len(slices), len(tops), len(block_cols)))
    for k, z in enumerate(slices):
        for i, top in enumerate(tops.tolist()):
            band = read((slice(z, z + 1), slice(top, top + height), whole_blocks))
            blocks = band.reshape(channels, height, -1, width)[:, :, block_cols]
            counts = np.isfinite(blocks).sum(axis=(1, 3))
            has_enough = counts >= _MIN_VALID_SHARE * height * width
            means[:, k, i] = np.nansum(blocks, axis=(1, 3)) / np.where(has_enough, counts, np.nan)
            ranges[:, k, i] = np.ptp(blocks, axis=(1, 3))

    is_constant = ranges == 0
    if np.mean(is_constant) < _NOISELESS_SHARE:
        means[is_constant] = np.nan
    y = _normalised(tops + (height - 1) / 2, rows)
    x = _normalised(block_cols * width + (width - 1) / 2, cols)
    return y[:, None], x[None], means


def _fit_channel(terms: Array, means: Array, sigma: float, dark: float | None, haze: float) -> tuple[Array, float]:
    """Fit the background of one channel, and return its six coefficients and the share of sky blocks.

    `terms` holds the monomials that may be used, at each block, and `sigma` is the noise of a block's mean. `dark` is
    as for `find_background`, and `haze` is the result of `_haze_ratio`.
    """
    known = np.isfinite(means)
    terms = terms[known]
    means = means[known]
    coefficients = np.zeros(len(_POWERS))
    sky_share = 0.0
    if not means.size:
        return coefficients, sky_share

    for count in _TERM_COUNTS:
        if count > terms.shape[1]:
            break
        if count > 1 and means.size < _MIN_BLOCKS_PER_TERM * count:
            break
        fitted, share = _lower_envelope(terms[:, :count], means, sigma)
        if count == 1 or share > max(_MIN_SKY_GROWTH * sky_share, _MIN_SKY_SHARE):
            coefficients[:count] = fitted
            sky_share = share

    # The lowering stops at `floor`: the dark level, or else zero. A surface that is already below it stays as it is.
    floor = min(0.0, coefficients[0]) if dark is None else dark
    pixel_sigma = _BLOCK_SIDE * sigma  # a block averages _BLOCK_SIDE^2 pixels
    is_faint = means.mean() - (dark or 0.0) < _FAINT_SIGMAS * pixel_sigma
    if is_faint and _is_buried_in_noise(means - terms @ coefficients[: terms.shape[1]], sigma, sky_share):
        # The fit has taken part of the scene for sky, so a constant below the darkest blocks replaces the surface.
        coefficients[1:] = 0
        level = float(np.quantile(means, _ENVELOPE_QUANTILE))
        lowered = level - pixel_sigma
    else:
        level = coefficients[0]
        lowered = level - _scene_in_darkest_blocks(np.median(means) - level, haze, sky_share)
        if is_faint:
            lowered -= _HEADROOM_SIGMAS * sigma
    coefficients[0] = min(level, max(lowered, floor))
    return coefficients, sky_share


def _scene_in_darkest_blocks(median_height: float, haze: float, sky_share: float) -> float:
    """Estimate the intensity that the scene adds even to the darkest blocks, and that the fit took for background.

    `median_height` is the median block's height above the surface. There are two causes:

    - Out-of-focus haze is nearly uniform, so it is part of the surface, and only what is in focus rises above that.
      The PSF makes `haze` times as much haze as focused intensity, which gives the estimate haze * median_height.
    - In a crowded field the sources overlap everywhere. They are assumed to add at least `median_height`.
    """
    is_crowded = sky_share < _MIN_SKY_SHARE
    factor = max(haze, 1.0) if is_crowded else haze
    return factor * median_height


def _is_buried_in_noise(heights: Array, sigma: float, sky_share: float) -> bool:
    """Tell whether a scene fills the frame but hardly rises out of the noise.

    The dimmer half of such a scene passes for sky, so the surface lies near the image's median. `heights` are the
    blocks' means above that surface.
    """
    return sky_share < _EMPTY_SKY_SHARE and float(np.quantile(heights, _BRIGHT_QUANTILE)) < _CLEAR_SIGMAS * sigma


def _lower_envelope(terms: Array, means: Array, sigma: float) -> tuple[Array, float]:
    """Fit a surface to the lowest blocks, and return its coefficients and the share of the blocks that lie on it.

    A quantile regression (Koenker and Bassett, "Regression Quantiles", 1978, doi:10.2307/1913643), solved by
    iteratively reweighted least squares, finds a surface under most blocks. Least squares with sigma clipping then
    raises that surface to the middle of the sky blocks.
    """
    term_count = terms.shape[1]
    sigma = max(sigma, _MIN_RELATIVE_SIGMA * float(np.abs(means).max()), _MIN_SIGMA)
    coefficients: Array = np.zeros(term_count)
    coefficients[0] = np.quantile(means, _ENVELOPE_QUANTILE)
    if term_count > 1:
        for _ in range(_QUANTILE_ITERATIONS):
            residual = (means - terms @ coefficients) / sigma
            loss_slopes = np.where(residual > 0, _ENVELOPE_QUANTILE, 1 - _ENVELOPE_QUANTILE)
            weighted = terms.T * (loss_slopes / np.maximum(np.abs(residual), _RESIDUAL_FLOOR))
            coefficients = np.linalg.lstsq(weighted @ terms, weighted @ means)[0]

    for _ in range(_CLIPPING_ITERATIONS):
        residual = (means - terms @ coefficients) / sigma
        is_sky = (residual > -_SKY_SIGMAS_BELOW) & (residual < _SKY_SIGMAS_ABOVE)
        if is_sky.sum() < term_count:
            break
        coefficients = coefficients + sigma * np.linalg.lstsq(terms[is_sky], residual[is_sky])[0]
    return coefficients, float(is_sky.mean())
