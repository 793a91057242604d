"""Reads any image or mask, and turns whatever goes wrong into one message that names the file."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_cli.errors import DataError, UsageError
from restore_cli.files import formats, storage
from restore_cli.files.picture import Picture
from restore_cli.files.storage import Planes
from restore_cli.pixels.stack import strips

# Without a handler, a codec's remarks on a sound file would land in the middle of the progress display.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_picture(path: Path, memory: int, axes: str | None = None) -> Picture:
    """The format is told by the content. `axes` overrides what the file says or what is guessed."""
    format = format_of(path)
    if format is None:
        raise DataError(f"{path} is not an image in a format that can be read ({formats.NAMES}). Convert it to one.")
    try:
        picture = _usable(format.read(path, memory), memory)
    except DataError as error:
        raise type(error)(f"{path} {error}") from error
    except (UsageError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways of failing on a damaged file
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise DataError(f"{path} is a damaged or incomplete {format.name} file ({cause}). Copy it again.") from error
    if (named := formats.by_name(path)) and named is not format:
        note = f"{path} is named like a {named.name} file but holds {format.name}, and is read as that."
        picture = replace(picture, warnings=(*picture.warnings, note))
    return picture if axes is None else with_axes(picture, axes.strip().upper(), path)


def require_file(path: Path) -> None:
    if not path.is_file():
        cause = "is not an ordinary file" if path.exists() else "does not exist"
        raise DataError(f"{path} {cause}. Check the path.")


def format_of(path: Path) -> formats.Format | None:
    require_file(path)
    with path.open("rb") as file:
        head = file.read(formats.HEAD_BYTES)
    if not head:
        raise DataError(f"{path} is empty. Copy or save it again.")
    return formats.by_content(path, head)


def read_map(path: Path, picture: Picture, memory: int, name: str) -> Planes:
    """A value for each pixel, such as its variance: one plane for each of the picture's. No-data becomes NaN."""
    companion = _read_companion(path, picture, memory, name)
    planes, count = companion.planes, len(picture.planes)
    if len(planes) not in (1, picture.frames, count):
        raise DataError(f"The {name} {path} has {companion.summary}. Give one plane, or as many as the image has.")
    if (no_data := companion.no_data) is not None:
        pixels = storage.transformed(companion.pixels, lambda stored: np.where(stored == no_data, np.nan, stored))
        planes = replace(companion, pixels=pixels).planes
    return Planes([view for view in planes.views for _ in range(count // len(planes))])


def like(other: Picture, picture: Picture, path: Path) -> Picture:
    """An array of the picture's very shape has its axes."""
    is_alike = other.pixels.shape == picture.pixels.shape and other.axes != picture.axes
    return with_axes(other, picture.axes, path) if is_alike else other


def _read_companion(path: Path, picture: Picture, memory: int, name: str) -> Picture:
    other = like(read_picture(path, memory), picture, path)
    if other.planes.shape[1:] != picture.planes.shape[1:] or other.frames not in (
        1,
        picture.frames,
        len(picture.planes),
    ):
        raise DataError(
            f"The {name} {path} has {other.summary}, and the image has {picture.summary}. "
            f"Give a {name} of the same size, with one plane or as many."
        )
    return other


def read_mask(path: Path, picture: Picture, memory: int) -> Planes:
    """One plane for each of the picture's, non-zero where a pixel is to be left out."""
    mask = _read_companion(path, picture, memory, "mask")
    count, *size = mask.planes.shape
    marks = storage.new_planes((mask.frames, *size), bool, memory)
    for plane in range(count):
        frame = plane // mask.colours
        for window in strips(tuple(size)):
            marked = mask.planes[plane, *window] != 0
            marked ^= mask.white_is_zero  # it is the stored value that counts
            if mask.alpha_planes:
                marked &= mask.alpha_planes[frame, *window] != 0
            marks[frame, *window] |= marked
    return Planes([view for view in marks.views for _ in range(len(picture.planes) // mask.frames)])


def _usable(picture: Picture, memory: int) -> Picture:
    pixels = picture.pixels
    if pixels.dtype.kind not in "buif":
        raise DataError(f"holds {pixels.dtype} values. Save real numbers, such as the magnitude.")
    storage.require_size(pixels.shape, picture.frames * picture.size_of("S"))
    if pixels.dtype.kind == "b":
        pixels = storage.transformed(pixels, lambda bits: np.where(bits, np.uint8(255), np.uint8(0)))
    elif pixels.dtype.itemsize > 8:
        pixels = storage.transformed(pixels, lambda values: values.astype(np.float64))
    if not storage.is_mapped(pixels) and not storage.fits(pixels.shape, pixels.dtype, memory):
        pixels = storage.transformed(pixels, np.asarray, on_disk=True)
    no_data = picture.no_data
    if no_data is not None and pixels.dtype.kind == "f":
        with np.errstate(over="ignore"):  # tags give the least float32 with more or fewer digits than it has
            no_data = float(np.nan_to_num(pixels.dtype.type(no_data)))
    return replace(picture, pixels=pixels, no_data=no_data)


def as_volume(picture: Picture, path: Path) -> Picture:
    """With an axis Z. Where the file does not name its axes, the last three are Z, Y and X."""
    if "Z" in picture.axes or picture.names_axes or picture.pixels.ndim < 3:
        return picture
    if picture.colour != "grey" and picture.stack_axes:
        return with_axes(picture, picture.axes.replace(picture.stack_axes[-1], "Z"), path)
    return with_axes(picture, "QIJKLMNOPR"[: picture.pixels.ndim - 3] + "ZYX", path)


def with_axes(picture: Picture, axes: str, path: Path) -> Picture:
    if not (axes.isascii() and axes.isalpha() and len(set(axes)) == len(axes) and {"Y", "X"} <= set(axes)):
        raise UsageError(
            f"--axes {axes!r} must be distinct letters: Y for rows, X for columns, S for the samples of a colour "
            "pixel, and others such as Z, C or T for a stack."
        )
    if len(axes) != picture.pixels.ndim:
        raise DataError(
            f"--axes {axes} does not fit {path}, whose shape is {picture.pixels.shape}. Give a letter each."
        )
    picture = replace(
        picture, warnings=tuple(text for text in picture.warnings if "--axes" not in text), names_axes=True
    )
    if axes.find("S") == picture.axes.find("S"):
        return replace(picture, axes=axes)
    usual = Picture.of_samples(picture.pixels, axes)
    return replace(picture, axes=axes, colour=usual.colour, alpha=usual.alpha)
