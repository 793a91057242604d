"""Finds noise that is correlated because pixels were repeated, or because a scanning microscope's amplifier was slow.

Noise is measured in the finest detail, but a restoration amplifies the low frequencies that the PSF passes.
Correlated noise is much stronger at those frequencies, and ignoring that would put the estimates of the camera's gain
and of the penalty's weight far off.

Crops have the axes (channel, depth, row, column), and a pixel that is left out is NaN. Constants with no stated source
are heuristics.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.inspect.flaws import Mask

# Repeated pixels.
_LEAST_ENLARGEMENT = 1.2  # along one axis
_MOST_ENLARGEMENT = 9  # beyond this, equal lines are taken for a drawing's flat areas
# A row or a column is "noisy" if it has at least this many changes of value along its length. A noisy line does not
# equal its neighbour by chance.
_LEAST_CHANGES = 8
_FEWEST_LINES = 16  # the fewest distinct noisy lines from which an enlargement is judged

# A scanner's filter.
_BLOCK_SIDE = 16  # pixels
_BAND = 2  # a block's frequencies are low within this many bins of zero, and high within as many of Nyquist
_FEWEST_BLOCKS = 30  # with this many, the median ratio of two bands' powers is good to about 10%
_MOST_WHITE_RATIO = 1.35  # white noise keeps the ratio of two bands' powers below this
_MOST_BAND_RATIO = 5  # the cap on the ratio of the bands' powers; a first-order filter cannot exceed about 10


def without_repeats(crops: Sequence[Array]) -> tuple[Sequence[Array], float]:
    """Undo an enlargement by repeating pixels. Return the crops, and the factor by which their area was enlarged."""
    area = 1.0
    for axis in (-2, -1):
        by_crop = [_repeated_lines(crop, axis) for crop in crops]
        repeated = np.concatenate([is_repeat[is_noisy] for is_repeat, is_noisy in by_crop])
        originals = int(np.count_nonzero(~repeated))
        if originals < _FEWEST_LINES:
            continue
        enlargement = repeated.size / originals
        if not _LEAST_ENLARGEMENT <= enlargement <= _MOST_ENLARGEMENT:
            continue
        area *= enlargement
        crops = [np.compress(~is_repeat, crop, axis) for crop, (is_repeat, _) in zip(crops, by_crop, strict=True)]
    return crops, area


def _repeated_lines(crop: Array, axis: int) -> tuple[Mask, Mask]:
    """Return two masks over the rows or the columns: the lines that equal the previous line, and the noisy lines."""
    lines = np.nan_to_num(crop if axis == -2 else crop.swapaxes(-1, -2))
    is_repeat = np.concatenate([[False], (lines[:, :, 1:] == lines[:, :, :-1]).all(axis=(0, 1, 3))])
    is_noisy = np.count_nonzero(lines[..., 1:] != lines[..., :-1], axis=(0, 1, 3)) >= _LEAST_CHANGES
    return is_repeat, is_noisy


class ScanFilter(NamedTuple):
    """The smoothing by a scanner's amplifier. The default is none."""

    excess: float = 1.0  # the noise's power at frequency zero, divided by its power at the Nyquist frequency
    axis: int = -1  # along which the lines run

    def power(self, frequencies: Sequence[Array]) -> Array:
        """Return the filter's power response on a grid of frequencies along the depth, the rows and the columns.

        The frequencies are in radians a pixel. The filter is modelled as a first-order low-pass with a DC gain of 1.
        """
        along_lines = np.ix_(*frequencies)[self.axis]
        response: Array = 1 / (1 + (self.excess - 1) * np.sin(along_lines / 2) ** 2)
        return response


def find_scan_filter(crops: Sequence[Array]) -> ScanFilter:
    """Measure how a scanner has smoothed the noise along its lines, if it has.

    A scanner's amplifier smooths the signal along each line, but successive lines stay independent. At the highest
    frequencies across the lines, the optics pass nothing, so that strip of the 2-D spectrum holds only noise. The power
    along the strip therefore traces the amplifier's response.

    The same measurement with the axes exchanged must show white noise. If it does not, the scene itself reaches those
    frequencies, and no filter is reported.
    """
    power = _block_spectra(crops)
    if len(power) < _FEWEST_BLOCKS:
        return ScanFilter()
    nyquist = _BLOCK_SIDE // 2
    # The bins of the two bands. A negative index is a negative frequency.
    low = np.r_[1 : _BAND + 1, -_BAND:0]  # without frequency zero, where a camera's banding lies
    high = np.r_[nyquist - _BAND : nyquist + _BAND + 1]
    # `power` has the axes (block, frequency down, frequency across). Each ratio is (low band) / (high band) in one
    # direction, within the high band of the other direction.
    finest = power[:, high][:, :, high].mean(axis=(1, 2))
    ratio_along_rows = float(np.median(power[:, high][:, :, low].mean(axis=(1, 2)) / finest))
    ratio_along_columns = float(np.median(power[:, low][:, :, high].mean(axis=(1, 2)) / finest))
    weaker, stronger = sorted([ratio_along_rows, ratio_along_columns])
    is_one_sided = weaker < _MOST_WHITE_RATIO and stronger > _MOST_WHITE_RATIO * max(weaker, 1)
    if not is_one_sided:
        return ScanFilter()

    # The bands lie short of frequency zero and of the Nyquist frequency, so `excess` is greater than their ratio. It
    # solves ratio = (1 + (excess - 1) in_high) / (1 + (excess - 1) in_low), which follows from `ScanFilter.power`.
    # `in_low` and `in_high` are the means of sin(frequency / 2)^2 over each band.
    ratio = min(stronger / max(weaker, 1), _MOST_BAND_RATIO)
    in_low, in_high = (float(np.mean(np.sin(np.pi * band / _BLOCK_SIDE) ** 2)) for band in (low, high))
    excess = 1 + (ratio - 1) / (in_high - ratio * in_low)
    return ScanFilter(excess, axis=-1 if ratio_along_rows > ratio_along_columns else -2)


def _block_spectra(crops: Sequence[Array]) -> Array:
    """Return the periodograms of the blocks that are complete and not constant, as (blocks, rows, columns)."""
    side = _BLOCK_SIDE
    cut: list[Array] = [np.empty((0, side, side))]
    for crop in crops:
        down, across = (length // side for length in crop.shape[-2:])
        if down and across:
            grid = crop[..., : down * side, : across * side].reshape(-1, side, across, side)
            cut.append(grid.swapaxes(1, 2).reshape(-1, side, side))
    blocks = np.concatenate(cut)
    ranges = np.ptp(blocks, axis=(1, 2), keepdims=True)
    is_usable = ranges[:, 0, 0] > 0  # NaN compares as false
    blocks = (blocks[is_usable] - blocks[is_usable].mean(axis=(1, 2), keepdims=True)) / ranges[is_usable]
    window = np.sin(np.pi * (np.arange(side) + 0.5) / side)
    power: Array = np.abs(np.fft.fft2(blocks * np.outer(window, window))) ** 2
    return power + np.finfo(np.float32).tiny
