"""Selects the part of an image from which its PSF is estimated, and by which `auto` judges the kind of scene.

A `MaskedVolume` reads pixels with NaN where one is left out. The "findings" hold the noise and the flaws that have been
measured, either for each channel or for all the colours together. A "border" is a black bar or a faded edge.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import slabs
from restore_cli.kernels import Array
from restore_cli.options.request import Request
from restore_cli.stages.inspect.clipping import blank_clipped
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.masked_volume import MaskedVolume, masked_volume
from restore_cli.stages.inspect.survey import crop_windows

# The most voxels that an estimate looks at, which bounds its time and memory. An estimate from stars needs fewer.
MOST_VOXELS = 4096 * 4096
MOST_PIXELS_FOR_STARS = 2048 * 2048

_PATCH_SIDE = 384  # pixels; chosen by trial, to hold several stars
_FEWEST_PATCHES = 9  # three by three, so that the corners and the centre are all seen


def middle_frame(
    image: Image, request: Request, findings: Sequence[Findings], *, is_volume: bool
) -> list[MaskedVolume]:
    """Return each channel of the middle frame, without its borders or the pixels that reach `--saturation`.

    Unless `is_volume`, a z-stack counts as a series of frames, and its middle slice is taken.
    """
    image = image.under_gamma(request.gamma)
    if not is_volume:
        image = image.flattened()
    ceiling = None if request.saturation is None else image.units.level(request.saturation)
    channels = []
    for index, channel in enumerate(image.single_channels):
        # A colour image has only one entry in `findings`, which every channel uses.
        flaws, noise = findings[index % len(findings)].in_units(image.units)
        volume = masked_volume(image, len(image.planes) // 2, channel)
        channels.append(replace(volume, flaws=replace(flaws, ceiling=ceiling), noise=noise))
    return channels


def unclipped_mean(channels: Sequence[MaskedVolume], most_voxels: int = MOST_VOXELS) -> Array:
    """Average the channels, with NaN where any of them is left out or clipped. The axes are depth, row and column.

    If the image has more than `most_voxels`, only its middle is taken. The values are divided by the channels'
    `safe_unit`, which is 1 unless they are too huge or tiny for single precision.
    """
    depth, rows, columns = channels[0].shape[1:]
    plane_pixels = most_voxels // depth
    # The crop is square, unless the frame is too narrow for that along one axis; it is then longer along the other.
    height = min(rows, max(math.isqrt(plane_pixels), plane_pixels // columns))
    width = min(columns, plane_pixels // height)
    top = (rows - height) // 2
    left = (columns - width) // 2

    mean = np.zeros((depth, height, width), np.float32)
    values = np.zeros_like(mean)
    for channel in channels:
        for depths, strip, _ in slabs(values.shape):
            window = depths, slice(top + strip.start, top + strip.stop), slice(left, left + width)
            values[depths, strip] = channel.unflawed(window)[0] / channel.safe_unit
        blank_clipped(values)  # writes NaN into `values`
        values /= len(channels)
        mean += values
    return _without_unknown_rim(mean)


def patches(channel: MaskedVolume, most_voxels: int) -> Iterator[tuple[Array, list[int]]]:
    """Yield the whole frame if it is small enough, or else patches from all over it.

    Each comes with the depth, row and column of its first pixel.
    """
    size = channel.shape[1:]
    if math.prod(channel.shape) > most_voxels:
        size = (channel.shape[1], _PATCH_SIDE, _PATCH_SIDE)
    count = max(most_voxels // math.prod(size), _FEWEST_PATCHES)
    for window in crop_windows(channel.shape, size, count):
        values = channel.unflawed(window)[0] / channel.safe_unit
        yield values.astype(np.float32), [span.start for span in window]


def _without_unknown_rim(values: Array) -> Array:
    """Drop the outer rows and columns in which no pixel is known."""
    known = np.asarray(np.isfinite(values).any(axis=0))
    if not known.any():
        return values
    rows = np.flatnonzero(known.any(axis=1))
    columns = np.flatnonzero(known.any(axis=0))
    return values[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
