"""Read an image, a mask or a map such as a variance, and turn whatever goes wrong into one error that names the file.

Throughout, `memory` is the budget of --memory in bytes, and a `path` may name a part of its file, as in
frame.fits[SCI]. The axes are Y (rows), X (columns), S (a pixel's colours and alpha), and stack axes such as Z, C and T.
A frame is one 2-D image of a stack, and a plane is one colour of a frame. A store is an OME-Zarr image, which is a
folder of chunks. A companion is a mask or a map for another image.
"""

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
from restore_cli.files.xmp_history import with_history_extracted

Warn = Callable[[str], None]

_SPARE_LETTERS = "QIJKLMNOPR"  # for the axes of a stack that have no known meaning

# The words with which the libraries report an intact file of a kind that they cannot decode.
_UNSUPPORTED = re.compile(
    "unsupported|not (yet )?(supported|implemented)|requires the|all available plugins", re.IGNORECASE
)

# Without a handler, a codec's log messages would be printed in the middle of the progress display.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_image_file(path: Path, memory: int, axes: str | None = None) -> ImageFile:
    """Read an image file, whose content decides its format. `axes` overrides the file's own axes, as --axes does."""
    format = format_of(path)
    file, part = split_part(path)
    if format is None:
        raise DataError(f"{file} is not an image in a format that can be read ({formats.NAMES}). Convert it to one.")
    if part is not None and not format.has_parts:
        raise DataError(f"{path} names a part of a {format.name} file, which has none. Leave out the brackets.")
    try:
        image_file = _standardised(format.read(file, memory, part), memory)
    except DataError as error:  # a reader's message starts with its verb, as in "has no pixels"
        raise type(error)(f"{path} {error}") from error
    except (UsageError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways of failing
        raise _failure(path, format, error) from error
    # XMP data that hold nothing but this program's earlier restorations are moved to `metadata.history`.
    image_file = replace(image_file, metadata=with_history_extracted(image_file.metadata))
    image_file = _with_notes_on_name(image_file, file, format)
    return image_file if axes is None else with_axes(image_file, axes.strip().upper(), path)


def _with_notes_on_name(image_file: ImageFile, file: Path, format: formats.Format) -> ImageFile:
    """Add warnings about a suffix that suggests another format, and about sidecars such as photo.xmp."""
    suggested = formats.by_name(file)
    if suggested and suggested is not format:
        note = f"{file} is named like a {suggested.name} file but holds {format.name}, and is read as that."
        image_file = replace(image_file, warnings=(*image_file.warnings, note))
    sidecars = sidecars_of(file)
    if sidecars:
        note = (
            f"What lies beside the image is neither read nor copied: {', '.join(sidecars)}. "
            "Copy it under the output's name to keep it."
        )
        image_file = replace(image_file, losses=(*image_file.losses, note))
    return image_file


def _failure(path: Path, format: formats.Format, error: BaseException) -> DataError:
    """Turn a library's exception into an error that calls the file either unsupported or damaged."""
    error = error.__cause__ or error  # imageio wraps what its plugins raise
    if error.args and isinstance(error.args[0], bytes):  # rawpy, which reads camera raw files, reports in bytes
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
    """Raise `DataError` unless the path leads to an ordinary file or a Zarr store."""
    file = file_of(path)
    if not (file.is_file() or is_store(file)):
        cause = "is not an ordinary file" if file.exists() else "does not exist"
        raise DataError(f"{file} {cause}. Check the path.")


def require_developed(image_file: ImageFile, path: Path) -> None:
    """Raise `DataError` if the image is a raw Bayer mosaic, which must be debayered before it can be deblurred."""
    if image_file.mosaic:
        raise DataError(
            f"{path} is a raw colour mosaic (Bayer pattern {image_file.mosaic}): neighbouring pixels differ in colour, "
            "and treating it as grey would wipe that out. Debayer it first, as Siril does, or remove the header's "
            "card if the frame is in fact grey."
        )


def format_of(path: Path) -> formats.Format | None:
    """Return a file's format by its content, or None if that is unknown. Refuse a known format that cannot be read."""
    require_file(path)
    file = file_of(path)
    if is_store(file):
        return formats.ZARR
    with file.open("rb") as stream:
        head = stream.read(formats.HEAD_BYTES)
    if not head:
        raise DataError(f"{file} is empty. Copy or save it again.")
    format = formats.by_content(file, head)
    if format is None:
        # `foreign` lists the formats that are recognised but cannot be read.
        unreadable = foreign.by_name(file) or foreign.by_content(head)
        if unreadable:
            raise unreadable.refusal(file)
    return format


def why_passed_over(path: Path) -> str | None:
    """Say why a batch skips a file that it has found, or return None if the file's name is not that of an image."""
    format = formats.by_name(path)
    if format:
        # A batch skips a known format for only two reasons: a package is missing, or it is an archive such as .npz.
        return format.install_advice or "An archive of arrays is restored only if it is named."
    unreadable = foreign.by_name(path)
    if unreadable:
        return f"It is {unreadable.name}, which cannot be read. {unreadable.suggestion}"
    return None


def remarks_on(image_file: ImageFile, role: str, path: Path) -> list[str]:
    """Return the warnings of a file that has a `role` such as "mask", each prefixed with that role and the path.

    Warnings that suggest --axes are left out, because that option describes only the input.
    """
    return [f"The {role} {path}: {text}" for text in image_file.warnings if "--axes" not in text]


def read_map(path: Path, image_file: ImageFile, memory: int, role: str, warn: Warn) -> Planes:
    """Read a value for each pixel of an image, such as its variance. `role` is what the messages call the map.

    The result has as many planes as the image, and has NaN where the map has no data.
    """
    companion = unchunked(_read_companion(path, image_file, memory, role, warn), memory)
    planes = companion.planes
    count = len(image_file.planes)
    if len(planes) not in (1, image_file.frames, count):
        raise DataError(f"The {role} {path} has {companion.summary}. Give one plane, or as many as the image has.")
    no_data = companion.no_data
    if no_data is not None:
        pixels = storage.transformed(companion.pixels, lambda stored: np.where(stored == no_data, np.nan, stored))
        planes = replace(companion, pixels=pixels).planes
    return _repeated(planes, count)


def _repeated(planes: Planes, count: int) -> Planes:
    """Repeat the planes as in a, a, b, b, without copying them, so that there are `count` in all."""
    repeats = count // len(planes)
    return Planes([view for view in planes.views for _ in range(repeats)])


def unchunked(image_file: ImageFile, memory: int) -> ImageFile:
    """Return the image file with its pixels in one array, which means reading all the chunks if it is a store."""
    store = image_file.store
    if not store:
        return image_file
    pixels = storage.zeros(
        store.shape, store.dtype, on_disk=not storage.stays_in_memory(store.shape, store.dtype, memory)
    )
    for one_plane, rows, columns in slabs(store.shape):  # three slices, of which the first has a length of 1
        pixels[one_plane, rows, columns] = store[one_plane.start, rows, columns]
        storage.release(pixels)
    return replace(image_file, pixels=pixels.reshape(image_file.pixels.shape), store=None)


def with_axes_of(other: ImageFile, image_file: ImageFile, path: Path) -> ImageFile:
    """Return `other`, which was read from `path`, with the axes of `image_file` if the two have the same shape."""
    is_alike = other.pixels.shape == image_file.pixels.shape and other.axes != image_file.axes
    return with_axes(other, image_file.axes, path) if is_alike else other


def _read_companion(path: Path, image_file: ImageFile, memory: int, role: str, warn: Warn) -> ImageFile:
    """Read a mask or a map, and refuse it unless its size suits the image that it describes."""
    other = with_axes_of(read_image_file(path, memory), image_file, path)
    allowed_frames = 1, image_file.frames, len(image_file.planes)
    if other.planes.shape[1:] != image_file.planes.shape[1:] or other.frames not in allowed_frames:
        raise DataError(
            f"The {role} {path} has {other.summary}, and the image has {image_file.summary}. "
            f"Give a {role} of the same size, with one plane or as many."
        )
    for text in remarks_on(other, role, path):
        warn(text)
    return other


def read_mask(path: Path, image_file: ImageFile, memory: int, warn: Warn, role: str = "mask") -> Planes:
    """Read a mask as a boolean plane for each of the image's planes. `role` is what the messages call the mask.

    A pixel is marked if any of its colours is non-zero and it is not transparent.
    """
    mask = _read_companion(path, image_file, memory, role, warn)
    count, *size = mask.planes.shape
    marks = storage.new_planes((mask.frames, *size), bool, memory)
    # A pixel is unmarked if the file stores 0. In a TIFF that stores white as zero, 0 has been read as `inverted_from`.
    unmarked = mask.inverted_from or 0
    for plane in range(count):
        frame = plane // mask.colours
        for window in strips(tuple(size)):
            marked = mask.planes[plane, *window] != unmarked
            if mask.alpha_planes:
                marked &= mask.alpha_planes[frame, *window] != 0
            marks[frame, *window] |= marked
    return _repeated(marks, len(image_file.planes))


def _standardised(image_file: ImageFile, memory: int) -> ImageFile:
    """Check what a reader has returned, and bring it into the form that the rest of the program expects.

    Booleans become 0 and 255, and long doubles become doubles. Pixels that do not fit in memory move to a scratch file.
    """
    pixels = image_file.pixels
    if pixels.dtype.kind not in "buif":
        raise DataError(f"holds {pixels.dtype} values. Save real numbers, such as the magnitude.")
    storage.require_size(pixels.shape, planes=image_file.frames * image_file.size_of("S"))
    if image_file.store:
        return image_file
    if pixels.dtype.kind == "b":
        pixels = storage.transformed(pixels, lambda bits: np.where(bits, np.uint8(255), np.uint8(0)))
    elif pixels.dtype.itemsize > 8:
        pixels = storage.transformed(pixels, lambda values: values.astype(np.float64))
    if not storage.is_mapped(pixels) and not storage.stays_in_memory(pixels.shape, pixels.dtype, memory):
        pixels = storage.transformed(pixels, np.asarray, on_disk=True)  # an unchanged copy
    no_data = image_file.no_data
    if no_data is not None and pixels.dtype.kind == "f":
        # Round the value to the pixels' type, so that the two compare equal. Files often give the least float32
        # as rounded text, such as -3.403e38. That overflows to -inf, which `nan_to_num` turns into the least float32.
        with np.errstate(over="ignore"):
            no_data = float(np.nan_to_num(pixels.dtype.type(no_data)))
    return replace(image_file, pixels=pixels, no_data=no_data)


def as_volume(image_file: ImageFile, path: Path) -> ImageFile:
    """Label one axis as Z, if the array has three or more axes and the file does not name them.

    The last stack axis of a colour image becomes Z. In any other image, the last three axes become Z, Y and X.
    """
    if "Z" in image_file.axes or image_file.names_axes or image_file.pixels.ndim < 3:
        return image_file
    if image_file.colour != "grey" and image_file.stack_axes:
        return with_axes(image_file, image_file.axes.replace(image_file.stack_axes[-1], "Z"), path)
    return with_axes(image_file, _SPARE_LETTERS[: image_file.pixels.ndim - 3] + "ZYX", path)


def with_axes(image_file: ImageFile, axes: str, path: Path) -> ImageFile:
    """Return the image file with other letters for its axes, as --axes gives them. `path` is for the errors."""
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
    # A warning that suggests --axes is about axes that were guessed, and no longer applies.
    other_warnings = tuple(text for text in image_file.warnings if "--axes" not in text)
    image_file = replace(image_file, warnings=other_warnings, names_axes=True)
    moves_rows_or_columns = any(axes.index(axis) != image_file.axes.index(axis) for axis in "YX")
    if image_file.valid is not None and moves_rows_or_columns:  # `valid` is a mask inside the file
        raise DataError(f"--axes {axes} does not fit the mask inside {path}. Its axes are {image_file.axes}.")
    if axes.find("S") == image_file.axes.find("S"):
        return replace(image_file, axes=axes)
    # S is now another axis, so the file's colours no longer apply. Guess them from its length: 3 means RGB, and so on.
    by_sample_count = ImageFile.of_samples(image_file.pixels, axes)
    return replace(image_file, axes=axes, colour=by_sample_count.colour, alpha=by_sample_count.alpha)
