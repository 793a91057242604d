"""Reads any image or mask, and turns whatever goes wrong into one message that names the file."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_cli.data.stack import slabs, strips
from restore_cli.errors import DataError, UsageError, cause_of
from restore_cli.files import foreign, formats, storage
from restore_cli.files.image_file import ImageFile
from restore_cli.files.names import file_of, is_store, split_part
from restore_cli.files.sidecars import sidecars_of
from restore_cli.files.storage import Planes
from restore_cli.files.xmp_history import with_history_apart

Warn = Callable[[str], None]

_UNSUPPORTED = re.compile(
    "unsupported|not (yet )?(supported|implemented)|requires the|all available plugins", re.IGNORECASE
)

# Without a handler, a codec's remarks on a sound file would land in the middle of the progress display.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_image_file(path: Path, memory: int, axes: str | None = None) -> ImageFile:
    """The format is told by the content. `axes` overrides what the file says or what is guessed."""
    format, (file, part) = format_of(path), split_part(path)
    if format is None:
        raise DataError(f"{file} is not an image in a format that can be read ({formats.NAMES}). Convert it to one.")
    if part is not None and not format.has_parts:
        raise DataError(f"{path} names a part of a {format.name} file, which has none. Leave out the brackets.")
    try:
        image_file = _usable(format.read(file, memory, part), memory)
    except DataError as error:
        raise type(error)(f"{path} {error}") from error
    except (UsageError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways of failing
        raise _failure(path, format, error) from error
    image_file = replace(image_file, metadata=with_history_apart(image_file.metadata))
    if (named := formats.by_name(file)) and named is not format:
        note = f"{file} is named like a {named.name} file but holds {format.name}, and is read as that."
        image_file = replace(image_file, warnings=(*image_file.warnings, note))
    if sidecars := sidecars_of(file):
        note = (
            f"What lies beside the image is neither read nor copied: {', '.join(sidecars)}. "
            "Copy it under the output's name to keep it."
        )
        image_file = replace(image_file, losses=(*image_file.losses, note))
    return image_file if axes is None else with_axes(image_file, axes.strip().upper(), path)


def _failure(path: Path, format: formats.Format, error: BaseException) -> DataError:
    error = error.__cause__ or error  # imageio wraps what its plugins raise
    if error.args and isinstance(error.args[0], bytes):  # as LibRaw's wrapper gives its messages
        cause = cause_of(ValueError(error.args[0].decode(errors="replace")))
    else:
        cause = cause_of(error)
    if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(cause):
        return DataError(
            f"{path} is a kind of {format.name} file that cannot be read ({cause}). "
            "Save it as a plain TIFF from the program that made it, or with ImageMagick."
        )
    return DataError(f"{path} is a damaged or incomplete {format.name} file ({cause}). Copy it again.")


def require_file(path: Path) -> None:
    file = file_of(path)
    if not (file.is_file() or is_store(file)):
        cause = "is not an ordinary file" if file.exists() else "does not exist"
        raise DataError(f"{file} {cause}. Check the path.")


def require_developed(image_file: ImageFile, path: Path) -> None:
    if image_file.mosaic:
        raise DataError(
            f"{path} is a raw colour mosaic (Bayer pattern {image_file.mosaic}): neighbouring pixels differ in colour, "
            "and treating it as grey would wipe that out. Debayer it first, as Siril does, or remove the header's "
            "card if the frame is in fact grey."
        )


def format_of(path: Path) -> formats.Format | None:
    """None if it is unknown. One that is known but not read is refused."""
    require_file(path)
    if is_store(file := file_of(path)):
        return formats.ZARR
    with file.open("rb") as stream:
        head = stream.read(formats.HEAD_BYTES)
    if not head:
        raise DataError(f"{file} is empty. Copy or save it again.")
    format = formats.by_content(file, head)
    if format is None and (other := foreign.by_name(file) or foreign.by_content(head)):
        raise other.refusal(file)
    return format


def why_passed_over(path: Path) -> str | None:
    """Of a file that a batch does not take. None if it is no picture."""
    if format := formats.by_name(path):
        return format.lack or "An archive of arrays is restored only if it is named."
    other = foreign.by_name(path)
    return f"It is {other.name}, which cannot be read. {other.suggestion}" if other else None


def remarks_on(image_file: ImageFile, role: str, path: Path) -> list[str]:
    """The warnings of a file other than the input, which --axes does not describe."""
    return [f"The {role} {path}: {text}" for text in image_file.warnings if "--axes" not in text]


def read_map(path: Path, image_file: ImageFile, memory: int, name: str, warn: Warn) -> Planes:
    """A value for each pixel, such as its variance: one plane for each of the picture's. No-data becomes NaN."""
    companion = unchunked(_read_companion(path, image_file, memory, name, warn), memory)
    planes, count = companion.planes, len(image_file.planes)
    if len(planes) not in (1, image_file.frames, count):
        raise DataError(f"The {name} {path} has {companion.summary}. Give one plane, or as many as the image has.")
    if (no_data := companion.no_data) is not None:
        pixels = storage.transformed(companion.pixels, lambda stored: np.where(stored == no_data, np.nan, stored))
        planes = replace(companion, pixels=pixels).planes
    return Planes([view for view in planes.views for _ in range(count // len(planes))])


def unchunked(image_file: ImageFile, memory: int) -> ImageFile:
    """With a store's pixels in one array."""
    if not (store := image_file.store):
        return image_file
    pixels = storage.zeros(store.shape, store.dtype, on_disk=not storage.fits(store.shape, store.dtype, memory))
    for deep, rows, cols in slabs(store.shape):
        pixels[deep, rows, cols] = store[deep.start, rows, cols]
        storage.release(pixels)
    return replace(image_file, pixels=pixels.reshape(image_file.pixels.shape), store=None)


def like(other: ImageFile, image_file: ImageFile, path: Path) -> ImageFile:
    """An array of the picture's very shape has its axes."""
    is_alike = other.pixels.shape == image_file.pixels.shape and other.axes != image_file.axes
    return with_axes(other, image_file.axes, path) if is_alike else other


def _read_companion(path: Path, image_file: ImageFile, memory: int, name: str, warn: Warn) -> ImageFile:
    other = like(read_image_file(path, memory), image_file, path)
    counts = 1, image_file.frames, len(image_file.planes)
    if other.planes.shape[1:] != image_file.planes.shape[1:] or other.frames not in counts:
        raise DataError(
            f"The {name} {path} has {other.summary}, and the image has {image_file.summary}. "
            f"Give a {name} of the same size, with one plane or as many."
        )
    for text in remarks_on(other, name, path):
        warn(text)
    return other


def read_mask(path: Path, image_file: ImageFile, memory: int, warn: Warn, role: str = "mask") -> Planes:
    """One plane for each of the picture's, non-zero where a pixel is to be left out."""
    mask = _read_companion(path, image_file, memory, role, warn)
    count, *size = mask.planes.shape
    marks = storage.new_planes((mask.frames, *size), bool, memory)
    for plane in range(count):
        frame = plane // mask.colours
        for window in strips(tuple(size)):
            marked = mask.planes[plane, *window] != (mask.inverted_from or 0)  # it is the stored value that counts
            if mask.alpha_planes:
                marked &= mask.alpha_planes[frame, *window] != 0
            marks[frame, *window] |= marked
    return Planes([view for view in marks.views for _ in range(len(image_file.planes) // mask.frames)])


def _usable(image_file: ImageFile, memory: int) -> ImageFile:
    pixels = image_file.pixels
    if pixels.dtype.kind not in "buif":
        raise DataError(f"holds {pixels.dtype} values. Save real numbers, such as the magnitude.")
    storage.require_size(pixels.shape, image_file.frames * image_file.size_of("S"))
    if image_file.store:
        return image_file
    if pixels.dtype.kind == "b":
        pixels = storage.transformed(pixels, lambda bits: np.where(bits, np.uint8(255), np.uint8(0)))
    elif pixels.dtype.itemsize > 8:
        pixels = storage.transformed(pixels, lambda values: values.astype(np.float64))
    if not storage.is_mapped(pixels) and not storage.fits(pixels.shape, pixels.dtype, memory):
        pixels = storage.transformed(pixels, np.asarray, on_disk=True)
    no_data = image_file.no_data
    if no_data is not None and pixels.dtype.kind == "f":
        with np.errstate(over="ignore"):  # tags give the least float32 with more or fewer digits than it has
            no_data = float(np.nan_to_num(pixels.dtype.type(no_data)))
    return replace(image_file, pixels=pixels, no_data=no_data)


def as_volume(image_file: ImageFile, path: Path) -> ImageFile:
    """With an axis Z. Where the file does not name its axes, the last three are Z, Y and X."""
    if "Z" in image_file.axes or image_file.names_axes or image_file.pixels.ndim < 3:
        return image_file
    if image_file.colour != "grey" and image_file.stack_axes:
        return with_axes(image_file, image_file.axes.replace(image_file.stack_axes[-1], "Z"), path)
    return with_axes(image_file, "QIJKLMNOPR"[: image_file.pixels.ndim - 3] + "ZYX", path)


def with_axes(image_file: ImageFile, axes: str, path: Path) -> ImageFile:
    if not (axes.isascii() and axes.isalpha() and len(set(axes)) == len(axes) and {"Y", "X"} <= set(axes)):
        raise UsageError(
            f"--axes {axes!r} must be distinct letters: Y for rows, X for columns, S for the samples of a colour "
            "pixel, and others such as Z, C or T for a stack."
        )
    if len(axes) != image_file.pixels.ndim:
        raise DataError(
            f"--axes {axes} does not fit {path}, whose shape is {image_file.pixels.shape}. Give a letter each."
        )
    if image_file.store and ("S" in axes or not axes.endswith("YX")):
        raise DataError(f"--axes {axes} does not fit {path}: a store's last axes are YX, and its colours are C.")
    image_file = replace(
        image_file, warnings=tuple(text for text in image_file.warnings if "--axes" not in text), names_axes=True
    )
    if image_file.valid is not None and any(axes.index(axis) != image_file.axes.index(axis) for axis in "YX"):
        raise DataError(f"--axes {axes} does not fit the mask inside {path}. Its axes are {image_file.axes}.")
    if axes.find("S") == image_file.axes.find("S"):
        return replace(image_file, axes=axes)
    usual = ImageFile.of_samples(image_file.pixels, axes)
    return replace(image_file, axes=axes, colour=usual.colour, alpha=usual.alpha)
