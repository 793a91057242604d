"""Measure the noise of an image: its level, its correlation, its growth with the signal, and how sure those are.

The noise is measured in high-pass detail, in the blocks where the image is plainest. What is left there may still be
the scene, but noise differs from a scene in two respects: noise is as strong in a typical block as in the plainest,
and its distribution is symmetric. Foliage fails the first test, and a field of stars fails the second.

Demosaicing, resampling and compression correlate the noise of neighbouring pixels. Its power spectrum is modelled as

    P(u, v)  =  const * exp(-grain * (L(u) + L(v))),      L(w) = 2 - 2 cos w,

where u and v are the frequencies down and across, in radians a pixel. L is the spectrum of the negative second
difference, and is about w^2. So the model is close to white noise that has been blurred by a Gaussian of variance
`grain`. The grain is found by comparing the detail at two scales: the finest, and a coarser one at twice that spacing.

The "finest detail" is the image filtered by (1, -2, 1) along both axes, and scaled to keep white noise's
variance. The "plainest" blocks are the tenth with the least RMS of that detail.

Crops have the axes (channel, depth, row, column), and a pixel that is left out is NaN. Constants with no stated source
are heuristics.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.inspect.neighbours import finest_detail, smoothed

# The level of the noise.
_FINE_BLOCK = 8  # pixels along a block's side, in the finest detail
_COARSE_BLOCK = 2 * _FINE_BLOCK  # pixels along a block's side, in the coarser detail
_PLAINEST_QUANTILE = 0.1  # of the blocks' RMS, which stands for the plainest blocks
_CONSTANT_BLOCK_RMS = 1e-6  # of the greatest RMS; a block below this is constant, apart from rounding
# Quantiles of the blocks' RMS, for white Gaussian noise with a standard deviation of 1. They come from a simulation.
_WHITE_FINE_PLAINEST = 0.793  # the 10% quantile, in the finest detail
_WHITE_COARSE_PLAINEST = 0.256  # the 10% quantile, in the coarser detail
_WHITE_COARSE_MEDIAN = 0.289  # the median, in the coarser detail
# A measured quantile, divided by its constant above, estimates the noise's level. For white noise, the three estimates
# agree to this factor.
_MAX_NOISE_RATIO = 1.2
_MAX_NOISE_SKEWNESS = 1.0  # white noise alone keeps its skewness below this

# The spectrum of the noise.
_FREQUENCY_COUNT = 64  # a spectrum is sampled at this many frequencies along one axis
_LAPLACIAN = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(_FREQUENCY_COUNT))  # L at those frequencies
_SECOND_DIFFERENCE_ENERGY = 6  # the sum of the squares of the taps (1, -2, 1)
_FOURTH_DIFFERENCE_ENERGY = 70  # the sum of the squares of the taps (1, -4, 6, -4, 1)
_MAX_GRAIN = 1.5  # pixels squared
_GRAIN_SAMPLES = 31  # the length of the table from which the grain is interpolated

# Fitting the variance as a linear function of the pixel's value.
_MIN_GROUP_SIZE = 100  # pixels of similar brightness, whose variance is taken together
_MIN_GROUPS = 4
_MAX_GROUPS = 3000
_EDGE_PIXELS = 2  # are dropped at each edge of a crop; this is the reach of the fourth difference
_START_WINDOW = 5  # groups, whose moving average is the first guess of the variance
# A fitted variance is at least  1e-3 * the 10% quantile of the groups' variances.
_FLOOR_QUANTILE = 0.1
_FLOOR_SHARE = 1e-3
_MAX_SQUARE = 25  # squared detail is capped at this many variances (five sigmas), to limit edges and hot pixels
_REWEIGHTINGS = 8
_MAX_VARIANCE_DROP = 4  # the factor by which one reweighting may lower a group's expected variance
_MAX_SLOPE_ERROR = 0.2  # the relative standard error of a slope that can be used
_AGREEMENT = 0.9  # two measures of the variance, or of its slope, agree if their ratio is above this


@dataclass(frozen=True)
class Noise:
    """The level and the spectrum of an image's noise, and how far the scene may have been mistaken for noise."""

    finest: float = 0.0  # the standard deviation of the finest detail, which is that of the noise if it is white
    grain: float = 0.0  # the variance, in pixels squared, of the Gaussian that correlates it; 0 for white noise
    # (a typical block's RMS) / (the plainest blocks') in the coarser detail. It is 1 for noise alone, and the greater
    # it is, the more of the measured detail may be the scene's.
    doubt: float = 1.0
    # How many pixels share one sample of the noise, if the image was enlarged by repeating its pixels. The power
    # at low frequencies is greater by this factor. correlation.py measures the factor; the model P(u, v) omits it.
    sharing: float = 1.0

    @property
    def level(self) -> float:
        """The standard deviation of a pixel's noise, or an upper bound on it if the measurement is not sure."""
        return self.sigma_after(np.ones(1))  # a single tap of 1 is no filter

    @property
    def is_sure(self) -> bool:
        """Whether the detail is so even over the image that it can be noise alone, with none of the scene."""
        return self.doubt < _MAX_NOISE_RATIO

    @property
    def least(self) -> float:
        """A low estimate of the standard deviation, which equals `level` if the measurement is sure."""
        # The more uneven the detail, the more of `finest` may be the scene. The exponent 2 is a heuristic.
        return self.level if self.is_sure else self.finest / self.doubt**2

    @property
    def correlation(self) -> float:
        """The correlation coefficient between the noise of two adjacent pixels."""
        if self.sharing > 1:  # each sample fills a square of sqrt(sharing) pixels a side
            return 1 - 1 / math.sqrt(self.sharing)
        cosines = 1 - _LAPLACIAN / 2  # cos w; its mean under the power spectrum is the autocorrelation at lag 1
        return float(np.average(cosines, weights=np.exp(-self.grain * _LAPLACIAN)))

    def sigma_after(self, taps: Array) -> float:
        """Return the standard deviation of the noise after a filter with these taps is applied down and across."""
        cycles = np.outer(np.fft.fftfreq(_FREQUENCY_COUNT), range(len(taps)))
        response = np.abs(np.exp(2j * np.pi * cycles) @ taps) ** 2
        finest_response = _LAPLACIAN**2 / _SECOND_DIFFERENCE_ENERGY
        return self.finest * _filtered_sigma(response, self.grain) / _filtered_sigma(finest_response, self.grain)

    def of_block_mean(self, side: int) -> float:
        """Return the standard deviation of the mean of a square of pixels, which is `side` pixels wide."""
        # If the measurement is not sure, the grain may be the scene's texture, and would greatly inflate the result.
        # The noise is then taken as white. (`level` does use such a grain, since it is meant as an upper bound.)
        unshared = self.sigma_after(np.full(side, 1 / side)) if self.is_sure else self.finest / side
        return unshared * min(math.sqrt(self.sharing), side)

    def scaled(self, factor: float) -> "Noise":
        """Return the noise of the image multiplied by `factor`."""
        return replace(self, finest=self.finest * factor)


class NoiseLine(NamedTuple):
    """The photon transfer curve: a pixel's noise has the variance `variance` + `slope` * (value - `mean`)."""

    mean: float  # a typical value of the image
    variance: float  # of the noise at that value
    slope: float  # 1 / gain, for photon noise
    slope_error: float  # its standard error

    @property
    def is_sure(self) -> bool:
        """Whether the slope is positive, and precise enough to give the camera's gain."""
        return self.slope_error < _MAX_SLOPE_ERROR * self.slope


def measure_noise(crops: Sequence[Array]) -> Noise:
    """Measure the level and the correlation of the noise in crops of an image. The level is 0 if no noise is seen."""
    fine_blocks = _blocks([finest_detail(crop) for crop in crops], _FINE_BLOCK)
    smooth_crops = [smoothed(crop) for crop in crops]
    coarse_blocks = _blocks([finest_detail(crop, step=2) for crop in smooth_crops], _COARSE_BLOCK)
    if not fine_blocks.size:
        return Noise()
    finest = float(np.quantile(_rms(fine_blocks), _PLAINEST_QUANTILE) / _WHITE_FINE_PLAINEST)
    if not coarse_blocks.size:
        return Noise(finest)

    # For white noise alone, both of these equal `finest`.
    quantiles = np.quantile(_rms(coarse_blocks), [_PLAINEST_QUANTILE, 0.5])
    plainest, typical = quantiles / (_WHITE_COARSE_PLAINEST, _WHITE_COARSE_MEDIAN)
    doubt = float(typical / plainest)

    band_pass_blocks = _blocks([crop - smoothed(crop, step=2) for crop in smooth_crops], _COARSE_BLOCK)
    if _skewness(band_pass_blocks) > _MAX_NOISE_SKEWNESS:  # a field of faint stars is as even as noise, but is skewed
        return Noise(finest, grain=0.0, doubt=max(doubt, _MAX_NOISE_RATIO))
    return Noise(finest, grain=_grain_for(plainest / finest), doubt=doubt)


def concentration(crops: Sequence[Array]) -> float:
    """Measure how unevenly the noise is spread: about 1 if it is uniform, and 2 if it lies in a quarter of the image.

    With v the variance of each block, the result is sqrt(mean(v^2)) / mean(v).
    """
    variances = _rms(_blocks([finest_detail(crop) for crop in crops], _FINE_BLOCK)) ** 2
    if not variances.size:
        return 1.0
    return float(np.sqrt(np.mean((variances / variances.mean()) ** 2)))


def noise_line(crops: Sequence[Array], noise: Noise) -> NoiseLine:
    """Fit the variance of the noise as a linear function of the pixel's value.

    Bright stars leak into the finest detail, and make the slope too steep. They leak less into fourth differences,
    which pass only still higher frequencies. So a second fit, to the fourth differences, caps the slope.

    Correlated noise is also weaker in fourth differences, which would make the cap too low. So the cap is not used if
    the second fit has a clearly lower variance at the typical value.
    """
    line = _fit_line(*means_and_squares(crops, passes=1), noise)
    if not line.is_sure:
        return line
    finer = _fit_line(*means_and_squares(crops, passes=2), noise)
    max_slope = finer.slope + finer.slope_error
    is_white = finer.variance > _AGREEMENT * line.variance
    if finer.is_sure and is_white and max_slope < _AGREEMENT * line.slope:
        return finer._replace(slope=max_slope)
    return line


def _fit_line(means: Array, squares: Array, noise: Noise) -> NoiseLine:
    """Regress the squared detail on the local mean. Both are sorted by brightness. `squares` is overwritten.

    The pixels are averaged in groups, and the groups' variances are fitted by a + b t + c max(t, 0)^3, where t is the
    standardised mean. The cubic term takes up the scene's own detail in bright parts, and is dropped if c < 0. The
    error of a variance is proportional to that variance, so the least squares are iteratively reweighted.
    """
    if noise.is_sure and noise.finest:  # the finest detail holds only a part of correlated noise
        squares *= (noise.level / noise.finest) ** 2
    if not len(means):
        return NoiseLine(mean=0.0, variance=0, slope=0, slope_error=0)
    if len(means) < _MIN_GROUPS * _MIN_GROUP_SIZE or not squares.any():
        return NoiseLine(float(means.mean()), float(squares.mean()), slope=0, slope_error=0)

    groups = min(len(means) // _MIN_GROUP_SIZE, _MAX_GROUPS)
    left_over = len(means) % groups  # this many of the darkest pixels are dropped
    group_means = means[left_over:].reshape(groups, -1).mean(axis=1)
    squares = squares[left_over:].reshape(groups, -1)
    variances = squares.mean(axis=1)
    floor = _FLOOR_SHARE * float(np.quantile(variances[variances > 0], _FLOOR_QUANTILE))

    centre = float(np.median(group_means))
    scale = float(group_means.std()) or 1.0
    t = (group_means - centre) / scale
    terms = np.stack([np.ones(groups), t, np.maximum(t, 0) ** 3], axis=1)

    padded = np.pad(variances, _START_WINDOW // 2, "edge")
    expected = np.maximum(np.convolve(padded, np.ones(_START_WINDOW) / _START_WINDOW, "valid"), floor)
    for _ in range(_REWEIGHTINGS):
        variances = np.minimum(squares, _MAX_SQUARE * expected[:, None]).mean(axis=1)
        design = terms / expected[:, None]
        fitted = np.linalg.lstsq(design, variances / expected)[0]
        if fitted[-1] < 0:  # drops the cubic term
            design = design[:, :2]
            fitted = np.linalg.lstsq(design, variances / expected)[0]
        expected = np.maximum(terms[:, : len(fitted)] @ fitted, expected / _MAX_VARIANCE_DROP)

    mean_square_error = float(np.mean((variances / expected - 1) ** 2))
    slope_variance = mean_square_error * np.linalg.pinv(design.T @ design)[1, 1]
    # Rounding can make that negative when the design is nearly singular, and the slope is then unknown.
    slope_error = math.sqrt(slope_variance) if slope_variance >= 0 else math.inf
    return NoiseLine(centre, max(float(fitted[0]), floor), float(fitted[1]) / scale, slope_error / scale)


def means_and_squares(crops: Sequence[Array], passes: int) -> tuple[Array, Array]:
    """Return the local mean and the squared detail at every usable pixel, sorted from dark to bright.

    The detail comes from 1 or 2 `passes` of the high-pass filter: second or fourth differences.

    The detail's variance is sum(tap^2 * pixel's variance). The local mean also weights each pixel by about tap^2.
    So if a pixel's variance is linear in its value, the detail's variance is linear in the local mean.

    The sort key is the sum of a ring of eight pixels, just beyond the filter's reach. The noise of that sum is
    independent of the mean and of the detail, so the sorting biases neither.
    """
    samples = []
    for crop in crops:
        # `smoothed(crop, step, centre)` applies the normalised taps (1, centre, 1), `step` apart, down and across.
        ring = 9 * smoothed(crop, passes + 1, centre=1) - crop  # sums a 3x3 grid of spacing passes + 1, less its middle
        detail = finest_detail(crop)
        if passes == 2:  # the factor restores white noise's variance
            detail = finest_detail(detail) * (_SECOND_DIFFERENCE_ENERGY**2 / _FOURTH_DIFFERENCE_ENERGY)
        # The squares of the middle taps are as 1 : 4 : 1 after one pass, and about 1 : 2 : 1 after two.
        layers = np.array([ring, smoothed(crop, centre=4 / passes), detail])
        layers = layers[..., _EDGE_PIXELS:-_EDGE_PIXELS, _EDGE_PIXELS:-_EDGE_PIXELS]
        samples.append(layers[:, np.isfinite(layers).all(axis=0)])
    ring, means, detail = np.concatenate(samples, axis=1)
    dark_to_bright = np.argsort(ring)
    return means[dark_to_bright], detail[dark_to_bright] ** 2


def _blocks(details: Sequence[Array], side: int) -> Array:
    """Cut images into square blocks, and return each as a row. Blocks that are constant or hold a NaN are dropped."""
    cut: list[Array] = [np.empty((0, side * side))]
    for detail in details:
        down, across = (length // side for length in detail.shape[-2:])
        if down and across:
            grid = detail[..., : down * side, : across * side].reshape(-1, side, across, side)
            cut.append(grid.swapaxes(1, 2).reshape(-1, side * side))
    blocks = np.concatenate(cut)
    rms = _rms(blocks)
    usable: Array = blocks[rms > _CONSTANT_BLOCK_RMS * np.nanmax(rms, initial=0)]  # NaN compares as false
    return usable


def _rms(blocks: Array) -> Array:
    """Return the root mean square of each block, even of values whose squares would overflow or underflow."""
    scale = float(np.nanmax(np.abs(blocks), initial=0)) or 1.0
    rms: Array = scale * np.sqrt(np.mean((blocks / scale) ** 2, axis=1))
    return rms


def _skewness(blocks: Array) -> float:
    """Return the skewness about zero of the plainer half of the blocks, each in units of its own RMS."""
    rms = _rms(blocks)
    if not rms.size:
        return 0.0
    plain = (blocks / rms[:, None])[rms <= np.median(rms)]
    return float(np.mean(plain * plain * plain))  # NumPy's powers of negative numbers are slow


def _filtered_sigma(response: Array, grain: float) -> float:
    """Return the standard deviation, up to a common factor, of noise with this grain after a separable filter.

    `response` is the filter's squared frequency response along one axis. If one axis passes the power p, then both
    axes together pass the variance p^2. The standard deviation is therefore p itself.
    """
    return float(np.mean(response * np.exp(-grain * _LAPLACIAN)))


def _grain_for(coarse_over_fine: float) -> float:
    """Return the grain that gives this ratio of the coarser detail to the finest. The ratio is 1 for white noise."""
    if not coarse_over_fine > _MAX_NOISE_RATIO:
        return 0.0
    smoothing = (1 - _LAPLACIAN / 4) ** 2  # the squared response of the taps (1, 2, 1) / 4
    wide_difference = (_LAPLACIAN * (4 - _LAPLACIAN)) ** 2  # and that of (1, 0, -2, 0, 1)
    coarse_response = smoothing * wide_difference
    fine_response = _LAPLACIAN**2
    grains = np.linspace(0, _MAX_GRAIN, _GRAIN_SAMPLES)
    ratios = np.array(
        [_filtered_sigma(coarse_response, grain) / _filtered_sigma(fine_response, grain) for grain in grains]
    )
    return float(np.interp(coarse_over_fine, ratios / ratios[0], grains))
