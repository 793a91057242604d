"""Decide whether `auto` should save floats, because the input's integer type would harm the result.

A "level" is the step between two stored integers. Deconvolution gathers a source's flux into a peak that may exceed
the largest integer. It also removes noise, after which a dim image may have shades that are less than one level apart.
A file's packing is the scale and zero that turn its integers into values, as BSCALE and BZERO do in FITS. The
thresholds are heuristics.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.data.stack import Stack, slabs
from restore_cli.data.tile_files import TileFiles
from restore_cli.data.volume import Volume
from restore_cli.files import ImageFile
from restore_cli.kernels import Array
from restore_cli.pipeline.records import Result

# The side in pixels of the square over which a source's flux is summed. Chosen by trial.
_SOURCE_SIDE = 9
# The fraction of a source's or a channel's flux that clamping or rounding may remove.
_NOTABLE_LOSS = 0.01
# The greatest harmless RMS rounding error, as a fraction of the result's standard deviation. The RMS error of rounding
# is 1 / sqrt(12) = 0.29 levels, so it exceeds this limit if the standard deviation is under about 6 levels.
_NOTABLE_ROUNDING = 0.05
# For an OME-Zarr result, only the range of its values is known, widened to include 0. The result is too dim if that
# range is under this many levels. The limit is about ten times the standard deviation of 6 levels above.
_FEW_LEVELS = 64
# Below this RMS rounding error in levels, the values count as the input's own integers, apart from float32 round-off.
_WHOLE_NUMBER_TOLERANCE = 0.01


def reason_for_floats(image_file: ImageFile, to_save: Stack, result: Result, output: Path) -> str | None:
    """Return the reason to save `to_save` as floats, or None if integers serve or `output` cannot hold floats."""
    stores_integers = image_file.packing or image_file.dtype.kind in "iu"
    if not (files.holds_floats(output) and stores_integers):
        return None
    if _would_clamp_a_source(image_file, to_save):
        return "the input's integers cannot hold the brightest sources"
    if not result.keeps_input and _would_round_a_channel_away(image_file, result):
        return "whole numbers are too coarse for so dim a result"
    return None


def _would_round_a_channel_away(image_file: ImageFile, result: Result) -> bool:
    """Tell whether rounding would notably change the flux of a restored channel, or turn its shades into bands."""
    step, zero = (image_file.packing.scale, image_file.packing.zero) if image_file.packing else (1.0, 0.0)
    if isinstance(result.pixels, TileFiles):  # an OME-Zarr result, which may be too large to read through
        return result.pixels.bounds.high - result.pixels.bounds.low < _FEW_LEVELS * abs(step)
    every_plane = Volume.of_all(result.pixels)
    planes = result.prepared.image.planes  # each plane's index in the stack, by frame, channel and depth
    for channel in range(planes.shape[1]):
        volume = replace(every_plane, planes=planes[:, channel].reshape(1, -1))
        strips_in_levels = ((volume[window] - zero) / step for window in slabs(volume.shape))
        if _is_too_dim(strips_in_levels):
            return True
    return False


def _is_too_dim(strips: Iterable[Array]) -> bool:
    """Tell whether rounding harms these values, which are measured in levels."""
    sums = np.zeros(5)  # count, sum(values), sum(values^2), sum(errors), sum(errors^2)
    lowest = math.inf
    for strip in strips:
        values = strip[np.isfinite(strip)]
        errors = np.rint(values) - values
        sums += np.array([values.size, values.sum(), values @ values, errors.sum(), errors @ errors])
        lowest = min(lowest, values.min(initial=math.inf))
    if not sums[0]:
        return False
    mean, mean_square, bias, mean_square_error = (sums[1:] / sums[0]).tolist()
    changes_flux = abs(bias) > _NOTABLE_LOSS * (mean - lowest)  # the lowest value stands for the background
    makes_bands = mean_square_error > _NOTABLE_ROUNDING**2 * (mean_square - mean**2)
    return bool(mean_square_error > _WHOLE_NUMBER_TOLERANCE**2 and (changes_flux or makes_bands))


def _would_clamp_a_source(image_file: ImageFile, restored: Stack) -> bool:
    """Tell whether clamping to the input's largest integer would remove a notable share of any source's flux."""
    ceiling = files.ceiling_of(image_file)
    planes = Volume.of_all(restored)
    if isinstance(restored, TileFiles):  # an OME-Zarr result, which may be too large to read through
        return restored.bounds.high > (1 + _NOTABLE_LOSS) * ceiling
    row_count = planes.shape[2]
    overlap = _SOURCE_SIDE if row_count > _SOURCE_SIDE else 0  # so that each source lies whole within some strip
    for window in slabs(planes.shape, overlap=overlap):
        values = np.nan_to_num(planes[window][0, 0])
        if values.max() > ceiling:
            from scipy import ndimage

            # `flux` and `lost` are means over a square about each pixel. The square's minimum is the background.
            flux = ndimage.uniform_filter(values, _SOURCE_SIDE) - ndimage.minimum_filter(values, _SOURCE_SIDE)
            lost = ndimage.uniform_filter(np.maximum(values - ceiling, 0), _SOURCE_SIDE)
            if (lost > _NOTABLE_LOSS * flux)[values > ceiling].any():
                return True
    return False
