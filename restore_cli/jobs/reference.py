"""Read the sharp original that `--reference` names, in units that can be compared with those of the image.

Integers are divided by their type's largest value, the full scale, so that white is 1. For floats `full_scale` is 1.
Whether floats run from 0 to 1, or on the other file's integer scale such as 0 to 255, is inferred from their values.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from restore_cli import files
from restore_cli.data.quality import Reference
from restore_cli.data.stack import slabs
from restore_cli.data.units import Units
from restore_cli.data.volume import Volume
from restore_cli.errors import DataError
from restore_cli.files import ImageFile


class _Magnitudes(NamedTuple):
    """The sum and the maximum of an image's absolute values, as fractions of its full scale."""

    total: float
    greatest: float


def planes_of(image_file: ImageFile) -> Volume:
    """Return all of a file's planes as one volume, whose values are fractions of the full scale."""
    return Volume.of_all(image_file.planes, Units(image_file.full_scale), image_file.no_data)


def reference_for(image_file: ImageFile, path: Path, memory: int, warn: files.Warn) -> Reference:
    """Read the sharp original at `path`, in the units of `planes_of(image_file)`.

    The result also holds the peak, which is the value of white in PSNR = 20 log10(peak / RMS error).
    """
    # `like` gives the original the image's names for its axes, if the two have the same shape.
    sharp = files.with_axes_of(files.read_image_file(path, memory), image_file, path)
    if sharp.planes.shape != image_file.planes.shape:
        raise DataError(
            f"The reference {path} has {sharp.summary}, but the image has {image_file.summary}. They must match."
        )
    for text in files.remarks_on(sharp, "reference", path):
        warn(text)
    image_has_floats = image_file.full_scale == 1
    sharp_has_floats = sharp.full_scale == 1
    divisor = sharp.full_scale  # of the reference's stored values
    peak = 1.0
    if image_has_floats and sharp_has_floats:
        peak = white_of(sharp)
    elif sharp_has_floats and _is_on_integer_scale(floats=sharp, integers=image_file):
        divisor = image_file.full_scale
    elif image_has_floats and _is_on_integer_scale(floats=image_file, integers=sharp):
        # The image's floats are not divided, so the reference's integers must not be either.
        divisor = 1.0
        peak = sharp.full_scale
    return Reference(Volume.of_all(sharp.planes, Units(divisor), sharp.no_data), peak)


def white_of(image_file: ImageFile) -> float:
    """Return the value of white in `planes_of(image_file)`. It is 1, unless the file has floats that exceed 1."""
    return max(1.0, _magnitudes(image_file).greatest) if image_file.full_scale == 1 else 1.0


def _is_on_integer_scale(floats: ImageFile, integers: ImageFile) -> bool:
    """Tell whether floats are on the integers' own scale, as `--dtype float32` leaves them, and not from 0 to 1.

    Let r = sum |floats| / sum |integers / full_scale|. It is near 1 if the floats run from 0 to 1, and near full_scale
    if they are on the integers' scale. The test is r > sqrt(full_scale).
    """
    return bool(_magnitudes(floats).total > _magnitudes(integers).total * integers.full_scale**0.5)


def _magnitudes(image_file: ImageFile) -> _Magnitudes:
    """Measure an image's absolute values, a strip at a time. Missing pixels count as zero."""
    total = greatest = 0.0
    planes = planes_of(image_file)
    for window in slabs(planes.shape):
        magnitudes = np.nan_to_num(np.abs(planes[window]))
        total += float(magnitudes.sum())
        greatest = max(greatest, float(magnitudes.max()))
    return _Magnitudes(total, greatest)
