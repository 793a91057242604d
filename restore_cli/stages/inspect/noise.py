"""The one measure of the noise: its level, its growth with the light, its correlation, and how sure those are.

It is taken where the picture is plainest. What is left there may still be the scene, but noise gives itself away: it is
as strong in a typical block as in the plainest, and it goes down as often as up. Foliage is uneven, and stars only add.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.inspect.neighbours import finest_detail, smoothed

_BLOCK, _PLAINEST = 8, 0.1
# What white noise of level 1 gives in the plainest blocks of the finest detail; and of the next, and its median block.
_IN_FINEST, _IN_COARSER = 0.793, (0.256, 0.289)
_EVEN, _SKEWED = 1.2, 1.0  # noise alone stays below these
_WIDEST_GRAIN = 1.5
_GROUP, _MOST_GROUPS = 100, 3000  # pixels of like brightness whose variance is taken together
_OUTLYING = 25  # times the variance, beyond which a square is an edge or a hot pixel
_ROUNDS = 8
_SURE = 0.2  # the relative standard error of a slope that can be used
_ALIKE = 0.9  # the ratio from which two measures of the variance, or of its slope, agree
_BENDS = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(64))  # the eigenvalues of the second difference along a line


@dataclass(frozen=True)
class Noise:
    """Its power falls as exp(-grain * bend), where the bend is about the square of the frequency."""

    finest: float = 0.0  # its level, were it white
    grain: float = 0.0
    doubt: float = 1.0  # how much more a typical block holds than the plainest

    @property
    def level(self) -> float:
        """The standard deviation, or a bound on it if it is not sure."""
        return self.after(np.ones(1))

    @property
    def is_sure(self) -> bool:
        return self.doubt < _EVEN

    @property
    def least(self) -> float:
        return self.level if self.is_sure else self.finest / self.doubt**2

    @property
    def correlation(self) -> float:
        """Between neighbouring pixels."""
        return float(np.average(1 - _BENDS / 2, weights=np.exp(-self.grain * _BENDS)))

    def after(self, taps: Array) -> float:
        """The standard deviation that is left by a filter with these taps down and across."""
        gains = np.abs(np.exp(2j * np.pi * np.outer(np.fft.fftfreq(len(_BENDS)), range(len(taps)))) @ taps) ** 2
        return self.finest * _passed(gains, self.grain) / _passed(_BENDS**2 / 6, self.grain)

    def scaled(self, factor: float) -> "Noise":
        return replace(self, finest=self.finest * factor)


class NoiseLine(NamedTuple):
    """variance = `variance` + slope (value - `mean`), at the picture's typical value."""

    mean: float
    variance: float
    slope: float
    slope_error: float

    @property
    def is_sure(self) -> bool:
        return self.slope_error < _SURE * self.slope


def measure_noise(crops: Sequence[Array]) -> Noise:
    """Pixels that are left out are NaN. The level is zero if no noise is seen."""
    finest = _blocks([finest_detail(crop) for crop in crops], _BLOCK)
    smooth = [smoothed(crop) for crop in crops]
    coarser = _blocks([finest_detail(crop, 2) for crop in smooth], 2 * _BLOCK)
    if not finest.size:
        return Noise()
    white = float(np.quantile(_levels(finest), _PLAINEST) / _IN_FINEST)
    if not coarser.size:
        return Noise(white)
    plainest, typical = np.quantile(_levels(coarser), [_PLAINEST, 0.5]) / _IN_COARSER
    if _skewness(_blocks([crop - smoothed(crop, 2) for crop in smooth], 2 * _BLOCK)) > _SKEWED:
        return Noise(white, 0.0, max(float(typical / plainest), _EVEN))
    return Noise(white, _grain_for(plainest / white), float(typical / plainest))


def concentration(crops: Sequence[Array]) -> float:
    """The noise's level where it lies, over its mean level: about 1 if it is even, and 2 if it lies in a quarter."""
    variances = _levels(_blocks([finest_detail(crop) for crop in crops], _BLOCK)) ** 2
    return float(np.sqrt(np.mean((variances / variances.mean()) ** 2))) if variances.size else 1.0


def noise_line(crops: Sequence[Array], noise: Noise) -> NoiseLine:
    """Bright stars leak into the finest detail, and steepen the line. Still higher frequencies bound its slope.

    They hold less of correlated noise, and then show less of it in the dark too.
    """
    line = _line(*_pairs(crops, 1), noise)
    if not line.is_sure:
        return line
    finer = _line(*_pairs(crops, 2), noise)
    bound, is_white = finer.slope + finer.slope_error, finer.variance > _ALIKE * line.variance
    if finer.is_sure and is_white and bound < _ALIKE * line.slope:
        return finer._replace(slope=bound)
    return line


def _line(means: Array, squares: Array, noise: Noise) -> NoiseLine:
    """Regress the square of the detail on the local mean. A term in the mean's cube takes up any scene."""
    if noise.is_sure and noise.finest:  # the finest detail holds only a part of correlated noise
        squares *= (noise.level / noise.finest) ** 2
    if len(means) < 4 * _GROUP or not squares.any():
        return NoiseLine(float(means.mean()) if len(means) else 0.0, float(squares.mean()) if len(means) else 0, 0, 0)
    groups = min(len(means) // _GROUP, _MOST_GROUPS)
    means, squares = (values[len(values) % groups :].reshape(groups, -1) for values in (means, squares))
    mean = means.mean(axis=1)
    centre, variance = float(np.median(mean)), squares.mean(axis=1)
    unit, least = float(mean.std()) or 1.0, 1e-3 * float(np.quantile(variance[variance > 0], 0.1))
    rise = (mean - centre) / unit
    terms = np.stack([np.ones(groups), rise, np.maximum(rise, 0) ** 3], axis=1)
    expected = np.maximum(np.convolve(np.pad(variance, 2, "edge"), np.ones(5) / 5, "valid"), least)
    for _ in range(_ROUNDS):
        variance = np.minimum(squares, _OUTLYING * expected[:, None]).mean(axis=1)
        design = terms / expected[:, None]
        fitted = np.linalg.lstsq(design, variance / expected)[0]
        if fitted[-1] < 0:
            design = design[:, :2]
            fitted = np.linalg.lstsq(design, variance / expected)[0]
        expected = np.maximum(terms[:, : len(fitted)] @ fitted, expected / 4)
    scatter = float(np.mean((variance / expected - 1) ** 2))
    error = math.sqrt(scatter * np.linalg.pinv(design.T @ design)[1, 1])
    return NoiseLine(centre, max(float(fitted[0]), least), float(fitted[1]) / unit, error / unit)


def _pairs(crops: Sequence[Array], order: int) -> tuple[Array, Array]:
    """The local mean and the squared detail, from dark to bright.

    The mean weighs the pixels as their variances enter the detail. The order is that of the pixels around those, whose
    noise is independent of both.
    """
    parts = []
    for crop in crops:
        around, detail = 9 * smoothed(crop, order + 1, centre=1) - crop, finest_detail(crop)
        detail = detail if order == 1 else finest_detail(detail) * (36 / 70)
        inside = np.array([around, smoothed(crop, centre=4 / order), detail])[..., 2:-2, 2:-2]
        parts.append(inside[:, np.isfinite(inside).all(axis=0)])
    around, means, detail = np.concatenate(parts, axis=1)
    ranks = np.argsort(around)
    return means[ranks], detail[ranks] ** 2


def _blocks(details: Sequence[Array], side: int) -> Array:
    """A row for each block that is neither constant nor has a pixel missing."""
    blocks: list[Array] = [np.empty((0, side * side))]
    for detail in details:
        rows, cols = (length // side for length in detail.shape[-2:])
        if rows and cols:
            whole = detail[..., : rows * side, : cols * side].reshape(-1, side, cols, side)
            blocks.append(whole.swapaxes(1, 2).reshape(-1, side * side))
    levels = _levels(found := np.concatenate(blocks))
    varied: Array = found[levels > 1e-6 * np.nanmax(levels, initial=0)]
    return varied


def _levels(blocks: Array) -> Array:
    unit = float(np.nanmax(np.abs(blocks), initial=0)) or 1.0  # or the squares might overflow, or vanish
    levels: Array = unit * np.sqrt(np.mean((blocks / unit) ** 2, axis=1))
    return levels


def _skewness(blocks: Array) -> float:
    """Of the plainer half."""
    levels = _levels(blocks)
    plain = (blocks / levels[:, None])[levels <= np.median(levels)] if levels.size else np.zeros(1)
    return float(np.mean(plain * plain * plain))  # NumPy's powers of negative numbers are slow


def _passed(gains: Array, grain: float) -> float:
    """The power that these squared gains pass along one axis, which is the amplitude that they pass along two."""
    return float(np.mean(gains * np.exp(-grain * _BENDS)))


def _grain_for(excess: float) -> float:
    """The one under which the second finest detail is this much stronger than white noise would make it."""
    coarser, grains = (1 - _BENDS / 4) ** 2 * (_BENDS * (4 - _BENDS)) ** 2, np.linspace(0, _WIDEST_GRAIN, 31)
    ratios = np.array([_passed(coarser, grain) / _passed(_BENDS**2, grain) for grain in grains])
    return float(np.interp(excess, ratios / ratios[0], grains)) if excess > _EVEN else 0.0
