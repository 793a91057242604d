"""Between the file layer and the arrays: a picture's planes as the pipeline takes them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli import files
from restore_cli.data.quality import Reference
from restore_cli.data.stack import Stack, slabs
from restore_cli.data.tile_files import TileFiles
from restore_cli.data.units import Units
from restore_cli.data.volume import Volume
from restore_cli.errors import DataError
from restore_cli.files import ImageFile, Planes
from restore_cli.kernels import Array
from restore_cli.pipeline.records import Result

# The side in pixels of the square over which a source's flux is summed. Chosen by trial.
_SOURCE_SIDE = 9
# The fraction of a source's or a channel's flux that integers may cost.
_NOTABLE_LOSS = 0.01
# The root mean square of the rounding error that integers may add, as a fraction of the result's standard deviation.
# Rounding errs by 0.29 levels, so this is reached where that deviation is under 6 levels.
_NOTABLE_ROUNDING = 0.05
# A store's result is dim if its whole range has fewer levels than this, which is about ten such deviations.
_FEW_LEVELS = 64
# Values that lie within this many levels of whole numbers are the input's own, but for single precision.
_EXACT = 0.01


def blank_result(image_file: ImageFile, dtype: str | None, memory: int) -> Planes:
    """Zeros, precise enough for both the input and the output."""
    return files.new_planes(image_file.planes.shape, _result_type(image_file, dtype), memory)


def blank_pieces(image_file: ImageFile, dtype: str | None, folder: Path, is_shared: bool) -> TileFiles:
    """Make a result that is kept in this folder, as a file for each tile."""
    return TileFiles(folder, image_file.planes, _result_type(image_file, dtype), image_file.no_data, is_shared)


def _result_type(image_file: ImageFile, dtype: str | None) -> np.dtype[Any]:
    return np.result_type(image_file.dtype, dtype or np.float32, np.float32)


def memory_left(memory: int, *held: object, is_share: bool) -> int:
    """In a share, planes on disk count too: with the whole memory they might be resident, and leave the tiles less."""
    stored = [planes for planes in held if isinstance(planes, Planes)]
    return memory - sum(planes.nbytes for planes in stored if is_share or planes.is_resident)


def reason_for_floats(image_file: ImageFile, to_save: Stack, result: Result, output: Path) -> str | None:
    """Say what the picture's integers would cost a result, or return None if they serve or the format has no floats."""
    if not (files.holds_floats(output) and (image_file.packing or image_file.dtype.kind in "iu")):
        return None
    if _would_clamp_a_source(image_file, to_save):
        return "the input's integers cannot hold the brightest sources"
    if not result.keeps_input and _would_round_a_channel_away(image_file, result):
        return "whole numbers are too coarse for so dim a result"
    return None


def _would_round_a_channel_away(image_file: ImageFile, result: Result) -> bool:
    """Tell whether rounding would notably change the flux of a restored channel, or turn its shades into steps."""
    step, zero = (image_file.packing.scale, image_file.packing.zero) if image_file.packing else (1.0, 0.0)
    if isinstance(result.pixels, TileFiles):  # looking would bring all the pixels to this machine
        return result.pixels.bounds.high - result.pixels.bounds.low < _FEW_LEVELS * abs(step)
    every_plane = Volume.of_all(result.pixels)
    planes = result.prepared.image.planes
    for channel in range(planes.shape[1]):
        volume = replace(every_plane, planes=planes[:, channel].reshape(1, -1))
        if _is_too_dim((volume[window] - zero) / step for window in slabs(volume.shape)):
            return True
    return False


def _is_too_dim(strips: Iterable[Array]) -> bool:
    """Tell whether rounding harms these values, which are in units of the integers' step."""
    sums = np.zeros(5)
    lowest = math.inf
    for strip in strips:
        values = strip[np.isfinite(strip)]
        errors = np.rint(values) - values
        sums += np.array([values.size, values.sum(), values @ values, errors.sum(), errors @ errors])
        lowest = min(lowest, values.min(initial=math.inf))
    if not sums[0]:
        return False
    mean, mean_square, bias, squared_error = (sums[1:] / sums[0]).tolist()
    changes_flux = abs(bias) > _NOTABLE_LOSS * (mean - lowest)
    makes_steps = squared_error > _NOTABLE_ROUNDING**2 * (mean_square - mean**2)
    return bool(squared_error > _EXACT**2 and (changes_flux or makes_steps))


def _would_clamp_a_source(image_file: ImageFile, restored: Stack) -> bool:
    """Tell whether the picture's integers would cost a source a notable share of its flux."""
    top, planes = files.ceiling_of(image_file), Volume.of_all(restored)
    if isinstance(restored, TileFiles):  # looking would bring all the pixels to this machine
        return restored.bounds.high > (1 + _NOTABLE_LOSS) * top
    for window in slabs(planes.shape, overlap=_SOURCE_SIDE * (planes.shape[2] > _SOURCE_SIDE)):
        if (values := np.nan_to_num(planes[window][0, 0])).max() > top:
            from scipy import ndimage

            light = ndimage.uniform_filter(values, _SOURCE_SIDE) - ndimage.minimum_filter(values, _SOURCE_SIDE)
            lost = ndimage.uniform_filter(np.maximum(values - top, 0), _SOURCE_SIDE)
            if (lost > _NOTABLE_LOSS * light)[values > top].any():
                return True
    return False


def planes_of(image_file: ImageFile) -> Volume:
    return Volume.of_all(image_file.planes, Units(image_file.full_scale), image_file.no_data)


def reference_for(image_file: ImageFile, path: Path, memory: int, warn: files.Warn) -> Reference:
    """The sharp picture at `path`, in the units of `image_file`."""
    sharp = files.like(files.read_image_file(path, memory), image_file, path)
    if sharp.planes.shape != image_file.planes.shape:
        raise DataError(
            f"The reference {path} has {sharp.summary}, but the image has {image_file.summary}. They must match."
        )
    for text in files.remarks_on(sharp, "reference", path):
        warn(text)
    full_scale, peak = sharp.full_scale, 1.0
    if image_file.full_scale == sharp.full_scale == 1:
        peak = white_of(sharp)
    elif sharp.full_scale == 1 and _holds_counts_of(sharp, image_file):
        full_scale = image_file.full_scale
    elif image_file.full_scale == 1 and _holds_counts_of(image_file, sharp):
        full_scale, peak = 1.0, sharp.full_scale
    return Reference(Volume.of_all(sharp.planes, Units(full_scale), sharp.no_data), peak)


def white_of(image_file: ImageFile) -> float:
    """In the picture's units: 1, unless floats go beyond it."""
    return max(1.0, _magnitudes(image_file)[1]) if image_file.full_scale == 1 else 1.0


def _holds_counts_of(floats: ImageFile, integers: ImageFile) -> bool:
    """Floats may run from 0 to 1, or be the integers' own numbers, as --dtype float32 leaves them."""
    return bool(_magnitudes(floats)[0] > _magnitudes(integers)[0] * integers.full_scale**0.5)


def _magnitudes(image_file: ImageFile) -> tuple[float, float]:
    """Their sum and their greatest, in the picture's units."""
    total = greatest = 0.0
    planes = planes_of(image_file)
    for window in slabs(planes.shape):
        sizes = np.nan_to_num(np.abs(planes[window]))
        total, greatest = total + float(sizes.sum()), max(greatest, float(sizes.max()))
    return total, greatest
