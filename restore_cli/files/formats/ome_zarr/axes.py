"""Read and change what the `multiscales` attribute says of an image's axes: their meanings, steps and origins.

A level is the image at one resolution, and a step is the size of a pixel along one axis. Each level has a scale and
perhaps a translation, and the image may have a second such pair (OME-NGFF 0.4, "multiscales" metadata):

    position  =  image's scale * (level's scale * index + level's translation) + image's translation
"""

import math
from typing import Any

from restore_cli.errors import DataError
from restore_cli.files.metadata import PixelSize

Multiscale = dict[str, Any]  # one entry of the attribute `multiscales`, whose "datasets" are the levels

_TRANSFORMS = "coordinateTransformations"
_LETTER_OF_TYPE = {"time": "T", "channel": "C"}
_TYPE_OF_LETTER = {"T": "time", "C": "channel"}
_SPARE_LETTERS = "QIJKLM"  # for axes of a custom type, along which planes are restored one by one
_SECONDS_IN_UNIT = {
    "femtosecond": 1e-15,
    "picosecond": 1e-12,
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "centisecond": 1e-2,
    "decisecond": 1e-1,
    "second": 1.0,
    "minute": 60.0,
    "hectosecond": 100.0,
    "kilosecond": 1000.0,
    "hour": 3600.0,
    "day": 86400.0,
}
_WHOLE_RATIO_TOLERANCE = 1e-6  # relative, within which a ratio of two scales counts as a whole number
_DECIMALS = 12  # of a computed scale, to drop the noise of binary fractions


def axes_of(image: Multiscale) -> list[dict[str, Any]]:
    """Return the axes as records. OME-NGFF 0.3 gives only names, and earlier versions imply t, c, z, y and x."""
    return [axis if isinstance(axis, dict) else named_axis(axis) for axis in image.get("axes", "tczyx")]


def named_axis(name: str) -> dict[str, Any]:
    """Return the record of an axis that is called t, c, z, y or x."""
    return {"name": name, "type": _TYPE_OF_LETTER.get(name.upper(), "space")}


def letters_of(image: Multiscale, dimensions: int) -> str:
    """Return a letter for each axis, as in "TCZYX". Refuse axes that do not end with rows and columns.

    Starting with the last axis, each axis gets its letter from the earliest rule that applies:

    - The type "time" or "channel" gives T or C.
    - The name t, c, z, y or x gives that letter.
    - The type "space" gives X, or Y if X is taken, or Z if both are taken.
    - Any other axis gets a spare letter.
    """
    axes = axes_of(image)
    spatial = list("XYZ")  # the spatial letters that are still free
    spare = list(_SPARE_LETTERS)
    letters = ""
    for axis in reversed(axes):
        name = axis["name"].upper()
        if axis.get("type") in _LETTER_OF_TYPE:
            letter = _LETTER_OF_TYPE[axis["type"]]
        elif name in ("T", "C", "Z", "Y", "X"):
            letter = name
        elif axis.get("type") == "space" and spatial:
            letter = spatial[0]
        else:
            letter = "?"  # replaced by a spare letter below, as is a repeated letter
        if letter in spatial:
            spatial.remove(letter)
        if (letter == "?" or letter in letters) and spare:
            letter = spare.pop(0)
        letters = letter + letters
    if len(letters) != dimensions or len(set(letters)) < dimensions or not letters.endswith("YX") or "?" in letters:
        names = ", ".join(axis["name"] for axis in axes)
        raise DataError(
            f"has the axes {names[:60]} for {dimensions} dimensions, which cannot be read. "
            "Save it with an axis for each dimension, of which the last two are y and x."
        )
    return letters


def pixel_size(image: Multiscale, axis_index: int) -> PixelSize | None:
    """Return the finest level's step along an axis, if its unit is a length."""
    return PixelSize.of(_finest_step(image, axis_index), str(axes_of(image)[axis_index].get("unit", "")))


def frame_seconds(image: Multiscale, axis_index: int) -> float | None:
    """Return the finest level's step along an axis, if its unit is a time."""
    seconds = _finest_step(image, axis_index) * _SECONDS_IN_UNIT.get(str(axes_of(image)[axis_index].get("unit")), 0)
    return seconds if 0 < seconds < math.inf else None


def shrink_factors(
    image: Multiscale, level: int, finer_shape: tuple[int, ...], coarser_shape: tuple[int, ...]
) -> list[float]:
    """Return, for each axis, how many pixels of the previous level lie in one pixel of this `level`.

    The candidates are, in order: the ratio of the two levels' scales, the rounded ratio of their sides, and the exact
    ratio of their sides. The factor is the first candidate that predicts the coarser side to within a pixel. A factor
    below 1, or above twice the finer side, is rejected as implausible.
    """
    factors = []
    for axis_index, (side, shrunk_side) in enumerate(zip(finer_shape, coarser_shape, strict=True)):
        finer_scale = _value(image["datasets"][level - 1], "scale", axis_index)
        scale = _value(image["datasets"][level], "scale", axis_index)
        declared = scale / finer_scale if finer_scale else 1.0
        if math.isfinite(declared) and math.isclose(declared, round(declared), rel_tol=_WHOLE_RATIO_TOLERANCE):
            declared = round(declared)
        candidates = (declared, round(side / shrunk_side), side / shrunk_side)
        plausible = (factor for factor in candidates if 1 <= factor <= 2 * side)
        # The exact ratio always passes both tests, because the reader checks that shrunk_side <= side.
        factors.append(next(factor for factor in plausible if abs(side / factor - shrunk_side) < 1))
    return factors


def set_pixel_size(image: Multiscale, axis_index: int, micrometres: float) -> None:
    """Give the finest level this step along an axis, and leave the other axes as they are.

    Each coarser level keeps its scale relative to the finest level, and its offset from the finest level in pixels.

    If the axis had a unit, the position of the first pixel is converted to micrometres. If it had no unit, the first
    pixel stays the same number of pixels away from position 0.
    """
    levels = [level for level in image["datasets"] if _TRANSFORMS in level]
    if not levels:
        return
    axis = image["axes"][axis_index]
    image_scale = _value(image, "scale", axis_index)
    finest_scale = _value(levels[0], "scale", axis_index)
    finest_translation = _value(levels[0], "translation", axis_index)
    # The image's own scale becomes 1, so the levels' scales alone must give micrometres.
    scale_factor = micrometres / finest_scale  # the factor for every level's scale
    # Find the factor that converts an old position to micrometres.
    one_old_unit = PixelSize.of(1, str(axis.get("unit", "")))  # None unless the axis has a unit of length
    if one_old_unit:
        metres_per_unit = one_old_unit.width
        micrometres_per_unit = 1e6 * metres_per_unit
    else:
        micrometres_per_unit = micrometres / finest_scale / image_scale  # the new step divided by the old step
    new_finest_translation = finest_translation * image_scale * micrometres_per_unit
    for level in levels:
        _set_value(level, "scale", axis_index, _value(level, "scale", axis_index) * scale_factor)
        offset_from_finest = _value(level, "translation", axis_index) - finest_translation
        _set_value(level, "translation", axis_index, new_finest_translation + offset_from_finest * scale_factor)
    _set_value(image, "scale", axis_index, 1.0)
    _set_value(image, "translation", axis_index, _value(image, "translation", axis_index) * micrometres_per_unit)
    axis["unit"] = "micrometer"


def translate(image: Multiscale, pixels: list[int]) -> bool:
    """Move every level by this many of the finest level's pixels along each axis. Return whether that was possible."""
    levels = image["datasets"]
    if not all(_TRANSFORMS in level for level in levels):
        return False
    # A transform may give the path of a file in place of its "scale" or "translation". Such a file is not edited.
    transforms = [transform for level in levels for transform in level[_TRANSFORMS]]
    if not all("scale" in transform or "translation" in transform for transform in transforms):
        return False
    distances = [count * _value(levels[0], "scale", axis_index) for axis_index, count in enumerate(pixels)]
    for level in levels:
        if not any("translation" in transform for transform in level[_TRANSFORMS]):
            level[_TRANSFORMS].append({"type": "translation", "translation": [0.0] * len(pixels)})
        for axis_index, distance in enumerate(distances):
            if distance:
                _set_value(level, "translation", axis_index, _value(level, "translation", axis_index) + distance)
    return True


def _finest_step(image: Multiscale, axis_index: int) -> float:
    """Return the finest level's step along an axis, in that axis's unit."""
    return _value(image, "scale", axis_index) * _value(image["datasets"][0], "scale", axis_index)


def _value(holder: dict[str, Any], kind: str, axis_index: int) -> float:
    """Return the "scale" or the "translation" of an image or a level along one axis. The defaults are 1 and 0."""
    for transform in holder.get(_TRANSFORMS, ()):
        if kind in transform:
            return float(transform[kind][axis_index])
    return 1.0 if kind == "scale" else 0.0


def _set_value(holder: dict[str, Any], kind: str, axis_index: int, value: float) -> None:
    """Set the "scale" or the "translation" of an image or a level along one axis, if it has such a transform."""
    for transform in holder.get(_TRANSFORMS, ()):
        if kind in transform:
            transform[kind][axis_index] = round(value, _DECIMALS)
