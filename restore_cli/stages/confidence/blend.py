"""`--amount auto`: measures a restored frame against its input, and keeps the input wherever the result is worse.

The "change" is the result less the input. For each block of pixels, the confidence map estimates the "real share": the
fraction of the change that is true detail. `measure_frame` makes the map, `amounts_of` turns it into the "amount" of
the change to keep, and `blended_strips` applies those amounts.

A `Volume` reads pixels with the axes (channel, depth, row, column); here the depth is always 1. A `Recording` is a
volume together with its PSF, the user's mask, and its flaws: the pixels that the solve left out.

After the solve, a review checks the fit of each tile for faults. The review is "clean" if it finds none.

The blend is made after a frame's tiles are joined, so it depends on neither the tiles nor the number of cores. The
frame is read a strip at a time, and only its luminance is held, shrunk by the whole factor `zoom` to suit the network.

A constant with no stated source is a heuristic.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import Stack, Window
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.observation import inpainted
from restore_cli.model.psf.figures import moments
from restore_cli.stages.confidence.estimate import Confidence, binned, estimate_confidence, zoom_for
from restore_cli.stages.confidence.features import BLOCK, sampled_at
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.neighbours import smoothed
from restore_cli.stages.inspect.recording import Recording

LEAST_SIDE = 2 * BLOCK  # pixels; a frame with a shorter side after shrinking gets no confidence map

_LONGEST_PSF = 20  # pixels, after shrinking. The network was trained on PSFs of up to 24.
_MOST_PIXELS = 4096 * 4096  # after shrinking; this bounds the memory
_STRIP_PIXELS = 2**18  # read at a time
_LUMA = (0.299, 0.587, 0.114)  # of red, green and blue, from ITU-R BT.601
_RANGE_QUANTILES = (0.001, 0.999)  # taken as black and white, unless the image has 8 bits
_ROWS_FOR_RANGE = 500  # at most about this many rows are sampled for those quantiles

# The amount rises from 0 to 1 between these two real shares. The ramp ends below 1 because the network may underrate a
# good result. Keeping all of a change that is 80% real loses only (0.2 / 0.8)^2 = 6% of the possible fall in the error.
_NONE_KEPT_BELOW = 0.2
_ALL_KEPT_ABOVE = 0.8

# If the whole frame's real share is above a threshold, every block's estimate is raised by the surplus. These constants
# and the next group were chosen by trial.
_RAISE_ABOVE = 0.6
# The threshold if the user gave the PSF and the review is clean. A given PSF is more often right than an estimate.
_RAISE_ABOVE_IF_GIVEN = 0.42
# The surplus counts this many times if the review is clean. That is evidence in the result's favour, which the network
# that makes the confidence map cannot see.
_SURPLUS_FACTOR_IF_CLEAN = 4

# If the frame's real share is below a threshold, every estimate is lowered by the shortfall. Where most of a change is
# false, the few places that look real mostly do so by chance.
_LOWER_BELOW = 0.45
# The threshold if the user gave the PSF and the review is not clean. It is stricter because such a PSF, unlike an
# estimate, was not chosen to suit this image, and the review has found evidence against it.
_LOWER_BELOW_IF_GIVEN = 0.65
# The limit on the lowering, so that a part that is plainly restored is still mostly kept.
_MOST_SHORTFALL = 0.4


@dataclass(frozen=True)
class Frame:
    """The channels of one 2-D frame that are judged together: all its colours, or else one channel."""

    recordings: Sequence[Recording]  # one for each solve, with the flaws that the solve left out
    # True under impulse noise. The fit then minimised absolute residuals, and so ignored outliers without masking them.
    has_impulses: bool

    @property
    def volume(self) -> Volume:
        """All the frame's channels, read as they are stored: not scaled, and with no gamma curve undone."""
        first = self.recordings[0].volume
        # A volume's `planes` are not pixels, but indices into the file's stack of 2-D planes.
        planes = np.concatenate([recording.volume.planes for recording in self.recordings])
        # A stored value marks a missing pixel if it equals `no_data`, or is a float of magnitude `fill_from` or more.
        return Volume(first.stack, planes, no_data=first.no_data, fill_from=first.fill_from)

    @property
    def kernel(self) -> Array:
        """The mean PSF of the first recording's channels."""
        mean: Array = self.recordings[0].psf[:, 0].mean(axis=0)
        return mean

    @property
    def zoom(self) -> int:
        """The factor by which the frame is shrunk for the network."""
        pixels = math.prod(self.volume.shape[2:])
        return max(zoom_for(self.kernel, _LONGEST_PSF), math.ceil(math.sqrt(pixels / _MOST_PIXELS)))

    def strips(self) -> Iterator[Window]:
        """Yield bands of rows that cover the frame. Every height except the last is a multiple of the zoom."""
        rows, columns = self.volume.shape[2:]
        height = self.zoom * max(_STRIP_PIXELS // (columns * self.zoom), BLOCK)
        for top in range(0, rows, height):
            yield slice(0, 1), slice(top, min(top + height, rows)), slice(0, columns)

    def aligned_input(self, restored: Array, window: Window) -> Array:
        """Read a window of the input to compare or blend with `restored`, which is that window of the result.

        Masked pixels and outliers are replaced by their restored values. A PSF that is off its centre has shifted the
        scene, and the restoration has shifted the scene back. The input is shifted back too, or the blend would show
        double edges.
        """
        rows, columns = self.volume.shape[2:]
        centroid = moments(self.kernel)[0]
        # The shift is the offset of the PSF's centroid from its middle, in whole pixels.
        down, across = (round(place - side // 2) for place, side in zip(centroid, self.kernel.shape, strict=True))
        depth_span, row_span, column_span = window
        source_rows = (np.arange(row_span.start, row_span.stop) + down).clip(0, rows - 1)
        source = depth_span, slice(int(source_rows[0]), int(source_rows[-1]) + 1), column_span

        values = self.volume[source]
        is_left_out = np.concatenate([self._left_out(recording, source) for recording in self.recordings])
        values[is_left_out] = np.nan
        if down or across:  # beyond the frame, the edge pixels are repeated
            values = values.take(source_rows - source_rows[0], axis=2)
            values = values.take(np.arange(columns) + across, axis=3, mode="clip")
        return np.where(np.isnan(values), restored, values)

    def _left_out(self, recording: Recording, window: Window) -> Mask:
        """Mark the pixels of a window that the user has masked, or that the fit has ignored as outliers."""
        marks = np.zeros((recording.shape[0], *(span.stop - span.start for span in window)), bool)
        if recording.mask is not None:
            marks |= recording.mask.stored(window) != 0
        if self.has_impulses or recording.flaws.has_outliers:
            # Mark only hot and dead pixels. `unflawed` hides clipped pixels, borders and bad lines from that search.
            marks |= recording.outliers(recording.unflawed(window))
        return marks


def measure_frame(frame: Frame, pixels: Stack) -> Confidence:
    """Estimate the confidence map of a frame whose restored values are in `pixels`."""
    result = frame.volume.over(pixels)  # the same planes, read from the restored values
    full_scale = frame.recordings[0].volume.units.full_scale  # the stored value of white
    is_integer = frame.volume.stack.dtype.kind != "f"
    # `safe_unit` is 1, except for floats so huge or tiny that they must be rescaled to suit single precision.
    unit = full_scale * frame.recordings[0].safe_unit
    before = []
    after = []
    for window in frame.strips():
        restored = result[window]
        original = frame.aligned_input(restored, window)
        if is_integer:  # an integer output will be clipped at white when it is saved
            restored = np.minimum(restored, full_scale)
        before.append(binned(_luminance(original / unit), frame.zoom))
        after.append(binned(_luminance(restored / unit), frame.zoom))
    image = np.concatenate(before)
    change = np.nan_to_num(np.concatenate(after) - image)
    image = inpainted(as_image(image))[0, 0]  # NaNs are replaced by local means

    # The network expects values from 0 to 1. Only an 8-bit image can be assumed to fill its type's range.
    if full_scale != np.iinfo(np.uint8).max:
        row_stride = 1 + len(image) // _ROWS_FOR_RANGE
        black, white = np.quantile(image[::row_stride], _RANGE_QUANTILES)
        value_range = float(white - black) or 1.0
        image = (image - black) / value_range
        change /= value_range
    return estimate_confidence(image.astype(np.float32, copy=False), change)


def amounts_of(confidence: Confidence, *, is_review_clean: bool, is_given: bool) -> Array:
    """Return how much of the change to keep in each block, from 0 to 1.

    `is_review_clean` says that the review of the solve found no fault, and `is_given` that the user gave the PSF.
    """
    pooled = _pooled_real_shares(confidence)

    # The whole frame's real share raises or lowers every block's estimate.
    raise_above = _RAISE_ABOVE_IF_GIVEN if is_given and is_review_clean else _RAISE_ABOVE
    surplus = max(confidence.frame_share - raise_above, 0)
    surplus_factor = _SURPLUS_FACTOR_IF_CLEAN if is_review_clean else 1
    pooled += surplus_factor * surplus

    lower_below = _LOWER_BELOW_IF_GIVEN if is_given and not is_review_clean else _LOWER_BELOW
    shortfall = max(lower_below - confidence.frame_share, 0)
    pooled -= min(shortfall, _MOST_SHORTFALL)

    amounts: Array = ((pooled - _NONE_KEPT_BELOW) / (_ALL_KEPT_ABOVE - _NONE_KEPT_BELOW)).clip(0, 1)
    return amounts


def _pooled_real_shares(confidence: Confidence) -> Array:
    """Average the blocks' real shares over their neighbours, with each block weighted by its squared change."""
    squared_change = confidence.squared_change
    terms = np.stack([confidence.block_shares * squared_change, squared_change])
    weighted_shares, weights = smoothed(smoothed(terms))  # a 3x3 filter, applied twice, spans 5x5 blocks
    pooled: Array = np.divide(weighted_shares, weights, out=np.ones_like(weights), where=weights > 0)
    return pooled


def blended_strips(frame: Frame, pixels: Stack, amounts: Array) -> Iterator[tuple[Window, Array]]:
    """Yield each strip of the frame with its stored values, blended by the `amounts` of its blocks."""
    result = frame.volume.over(pixels)  # the same planes, read from the restored values
    for window in frame.strips():
        restored = result[window]
        rows, columns = (np.arange(span.start, span.stop) for span in window[1:])
        amount = sampled_at(amounts, rows, columns, BLOCK * frame.zoom)
        if amount.min() < 1:
            original = frame.aligned_input(restored, window)
            restored = original + amount * (restored - original)
        yield window, restored


def _luminance(values: Array) -> Array:
    """Mix the channels of a strip into one float32 plane."""
    weights = _LUMA if len(values) == len(_LUMA) else [1 / len(values)] * len(values)
    return np.tensordot(weights, values[:, 0], 1).astype(np.float32)
