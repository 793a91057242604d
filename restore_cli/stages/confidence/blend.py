"""`--amount auto`: measures a restored frame against its input, and keeps the input wherever the result is worse.

It works on the whole frame once its tiles are joined, so neither tiles nor cores bear on it. The frame is read a strip
at a time, and only its shrunk luminance is held.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import Stack, Window
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.observation import filled
from restore_cli.model.psf.figures import moments
from restore_cli.stages.confidence.estimate import Confidence, binned, estimate_confidence, zoom_for
from restore_cli.stages.confidence.features import BLOCK, sampled_at
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.neighbours import smoothed
from restore_cli.stages.inspect.recording import Recording

LEAST_SIDE = 2 * BLOCK  # of the shrunk frame; a smaller one is not judged

_LONGEST_PSF = 20  # pixels, after shrinking. The network was trained on PSFs of up to 24.
_MOST_PIXELS = 4096 * 4096  # after shrinking; this bounds the memory
_STRIP_PIXELS = 2**18
_LUMA = (0.299, 0.587, 0.114)  # of red, green and blue, from ITU-R BT.601
_RANGE_QUANTILES = (0.001, 0.999)  # of an image that has no known white

# Where the change is slight, a block follows its wider surroundings: they count as this share of their mean change.
_SURROUNDINGS = 0.1

# The amount rises from 0 to 1 between these two estimates of a. A blend that is kept whole at a = 3/4 loses a ninth of
# the best gain, whereas a good result that is held back for a slight doubt loses much more.
_NONE_KEPT_BELOW = 0.2
_ALL_KEPT_ABOVE = 0.8

# A frame that is sound as a whole vouches for its parts: each estimate rises by the frame's lead over this share. If
# the solve has also explained the data well, which the network cannot see, the lead counts several times over. A PSF
# that the user has given is more often right than an estimate, and needs less of a lead. All chosen by trial.
_SOUND_FRAME = 0.6
_SOUND_FRAME_IF_GIVEN = 0.42
_LEAD_IF_EXPLAINED = 4

# Likewise each estimate falls by the frame's shortfall from this share, or from the second for a given PSF that the
# solve has not borne out. Where most of a change is false, the few places that look real are mostly so by chance.
_UNSOUND_FRAME = 0.45
_UNSOUND_FRAME_IF_GIVEN = 0.65
_MOST_SHORTFALL = 0.4  # so that a part that is plainly restored is still mostly kept


@dataclass(frozen=True)
class Frame:
    """The recordings of one frame that are judged together: all its colours, or else one channel."""

    recordings: Sequence[Recording]  # as they were fitted
    has_impulses: bool  # the fit was an absolute one, which ignores outliers without masking them

    @property
    def volume(self) -> Volume:
        """All the frame's channels."""
        first = self.recordings[0].volume
        planes = np.concatenate([recording.volume.planes for recording in self.recordings])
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
        """Yield bands of rows that cover the frame. Their heights are multiples of the zoom, but for the last."""
        rows, columns = self.volume.shape[2:]
        height = self.zoom * max(_STRIP_PIXELS // (columns * self.zoom), BLOCK)
        for top in range(0, rows, height):
            yield slice(0, 1), slice(top, min(top + height, rows)), slice(0, columns)

    def input_beside(self, restored: Array, window: Window) -> Array:
        """Read the input's stored values, with the restored ones in place of masked pixels and impulses.

        A PSF that is off its centre has moved the scene, and the restoration has moved it back. The input is moved
        likewise, or a blend would show the scene twice.
        """
        rows, columns = self.volume.shape[2:]
        centroid = moments(self.kernel)[0]
        down, across = (round(place - side // 2) for place, side in zip(centroid, self.kernel.shape, strict=True))
        source_rows = (np.arange(window[1].start, window[1].stop) + down).clip(0, rows - 1)
        source = window[0], slice(int(source_rows[0]), int(source_rows[-1]) + 1), window[2]

        values = self.volume[source]
        values[np.concatenate([self._left_out(recording, source) for recording in self.recordings])] = np.nan
        if down or across:
            values = values.take(source_rows - source_rows[0], 2).take(np.arange(columns) + across, 3, mode="clip")
        return np.where(np.isnan(values), restored, values)

    def _left_out(self, recording: Recording, window: Window) -> Mask:
        marks = np.zeros((recording.shape[0], *(span.stop - span.start for span in window)), bool)
        if recording.mask is not None:
            marks |= recording.mask.stored(window) != 0
        if self.has_impulses or recording.flaws.has_outliers:
            marks |= recording.outliers(recording.unflawed(window))
        return marks


def measure_frame(frame: Frame, pixels: Stack) -> Confidence:
    """Estimate the confidence map of a frame whose restored values are in `pixels`."""
    result = frame.volume.over(pixels)
    ceiling = frame.recordings[0].volume.units.full_scale
    is_integer = frame.volume.stack.dtype.kind != "f"
    unit = ceiling * frame.recordings[0].safe_unit
    before, after = [], []
    for window in frame.strips():
        restored = result[window]
        original = frame.input_beside(restored, window)
        if is_integer:  # the output cannot show more than white either
            restored = np.minimum(restored, ceiling)
        before.append(binned(_luminance(original / unit), frame.zoom))
        after.append(binned(_luminance(restored / unit), frame.zoom))
    image = np.concatenate(before)
    change = np.nan_to_num(np.concatenate(after) - image)
    image = filled(as_image(image))[0, 0]

    if ceiling != np.iinfo(np.uint8).max:  # only 8 bits are sure to use their range
        low, high = np.quantile(image[:: 1 + len(image) // 500], _RANGE_QUANTILES)
        image = (image - low) / (float(high - low) or 1.0)
        change /= float(high - low) or 1.0
    return estimate_confidence(image.astype(np.float32, copy=False), change)


def amounts_of(confidence: Confidence, *, is_explained: bool, is_given: bool) -> Array:
    """Return how much of the change to keep in each block, from 0 to 1.

    `is_explained` says that the tiles' own diagnostics have found no fault, and `is_given` that the PSF is no estimate.
    """
    sums = np.stack([confidence.real * confidence.change, confidence.change])
    for step in (1, 1):
        sums = smoothed(sums, step)
    wide_sums = sums
    for step in (2, 4, 8):
        if step < min(confidence.real.shape):
            wide_sums = smoothed(wide_sums, step)
    real, change = sums + _SURROUNDINGS * wide_sums
    pooled = np.divide(real, change, out=np.ones_like(real), where=change > 0)
    sound_share = _SOUND_FRAME_IF_GIVEN if is_given and is_explained else _SOUND_FRAME
    lead = max(confidence.real_share - sound_share, 0)
    pooled += _LEAD_IF_EXPLAINED * lead if is_explained else lead
    unsound_share = _UNSOUND_FRAME_IF_GIVEN if is_given and not is_explained else _UNSOUND_FRAME
    pooled -= min(max(unsound_share - confidence.real_share, 0), _MOST_SHORTFALL)
    amounts: Array = ((pooled - _NONE_KEPT_BELOW) / (_ALL_KEPT_ABOVE - _NONE_KEPT_BELOW)).clip(0, 1)
    return amounts


def blended_strips(frame: Frame, pixels: Stack, amounts: Array) -> Iterator[tuple[Window, Array]]:
    """Yield each strip of the frame with its blended stored values."""
    result = frame.volume.over(pixels)
    for window in frame.strips():
        restored = result[window]
        rows, columns = (np.arange(span.start, span.stop) for span in window[1:])
        amount = sampled_at(amounts, rows, columns, BLOCK * frame.zoom)
        if amount.min() < 1:
            original = frame.input_beside(restored, window)
            restored = original + amount * (restored - original)
        yield window, restored


def _luminance(values: Array) -> Array:
    """Mix the channels of a strip into one float32 plane."""
    weights = _LUMA if len(values) == len(_LUMA) else [1 / len(values)] * len(values)
    return np.tensordot(weights, values[:, 0], 1).astype(np.float32)
