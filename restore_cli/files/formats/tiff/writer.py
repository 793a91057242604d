"""Writes a TIFF in the dialect, byte order and compression of the one that was read."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from restore_cli.files import storage
from restore_cli.files.formats.tiff import ome, tags
from restore_cli.files.formats.tiff.tags import TiffNative
from restore_cli.files.picture import COLOUR_COUNTS, Picture
from restore_cli.files.storage import Pixels

_LARGEST_CLASSIC = 4 * 10**9  # bytes, which leaves room for the tags
_PAGE_BYTES = 512
_TILE = 256
_STRIP_BYTES = 2**18
_DISPLAY_RANGE = re.compile(rb"^(min|max)=.*\n?", re.MULTILINE)


def write(path: Path, picture: Picture, name: Path) -> list[str]:
    native: TiffNative = picture.metadata.native_to("TIFF") or TiffNative()
    if "S" not in picture.axes and picture.axes[-3:-1] == "YX":  # as samples, a last axis keeps its place
        picture = replace(picture, axes=picture.axes[:-1] + "S")
    samples = picture.size_of("S")
    order = "SYX" if picture.axes.endswith("SYX") and samples > 1 else "YXS" if "S" in picture.axes else "YX"
    pixels = picture.arranged(order)
    if picture.white_is_zero:
        pixels = storage.transformed(pixels, np.invert)
        picture = replace(picture, no_data=None if picture.no_data is None else picture.full_scale - picture.no_data)
    description, warnings = _description(picture, native, picture.stack_axes + order)
    is_new_ome = name.stem.lower().endswith(".ome") and not native.ome_xml and ome.can_hold(picture)
    if is_new_ome:
        description = {"metadata": ome.new_metadata(picture, order)}
        warnings += ["As OME-TIFF it keeps its axes and its pixels' width, but not the input's description."] * bool(
            native.imagej or picture.metadata.comment
        )
    options = _colour(picture, native, order) | _tags(picture, native) | description
    # ImageJ reads a stack as one block of bytes. LZW can make noise half as long again.
    compression = None if native.imagej else native.compression
    size = pixels.nbytes * (1.5 if compression else 1) + _PAGE_BYTES * picture.frames
    is_big = native.big or size > _LARGEST_CLASSIC
    byte_order: Any = native.byte_order
    with tifffile.TiffWriter(path, bigtiff=is_big, byteorder=byte_order, ome=is_new_ome) as file:
        options |= {"shape": pixels.shape, "dtype": picture.dtype, "compression": compression, "maxworkers": 1}
        if native.tiled or (compression and storage.is_mapped(pixels)):
            file.write(_tiles(pixels, order), tile=(_TILE, _TILE), **options)
        elif compression:
            del options["dtype"]
            file.write(pixels, **options)
        else:
            rows = max(1, _STRIP_BYTES // (picture.size_of("X") * samples * pixels.itemsize))
            place: Any = file.write(returnoffset=True, rowsperstrip=None if native.imagej else rows, **options)
    if not (native.tiled or compression):
        with path.open("rb+") as raw:
            raw.seek(place[0])
            storage.write_raw(raw, pixels, pixels.dtype.newbyteorder(byte_order))
    return warnings


def _tiles(pixels: Pixels, order: str) -> Iterator[Pixels]:
    for page in np.ndindex(pixels.shape[: -3 if order == "YXS" else -2]):
        for top in range(0, pixels[page].shape[0], _TILE):
            for left in range(0, pixels[page].shape[1], _TILE):
                yield np.array(pixels[page][top : top + _TILE, left : left + _TILE])
                storage.release(pixels)


def _colour(picture: Picture, native: TiffNative, order: str) -> dict[str, Any]:
    if picture.colour == "grey" and picture.size_of("S") == 1:
        if native.colour_table is not None and picture.dtype == np.uint8:
            return {"photometric": PHOTOMETRIC.PALETTE, "colormap": native.colour_table}
        never_inverted = native.photometric == PHOTOMETRIC.MINISWHITE and native.stored_kind != "u"
        return {"photometric": PHOTOMETRIC.MINISWHITE if picture.white_is_zero or never_inverted else "minisblack"}
    photometric = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}[picture.colour]
    colours = COLOUR_COUNTS[picture.colour]
    if picture.colour == "grey" and native.photometric == PHOTOMETRIC.MINISWHITE:
        photometric = "miniswhite"
    alpha = EXTRASAMPLE.ASSOCALPHA if EXTRASAMPLE.ASSOCALPHA in native.extra_samples else EXTRASAMPLE.UNASSALPHA
    extras = [alpha if at == picture.alpha else EXTRASAMPLE.UNSPECIFIED for at in range(colours, picture.size_of("S"))]
    return {
        "photometric": photometric,
        "planarconfig": "separate" if order == "SYX" else "contig",
        "extrasamples": extras or None,
    }


def _tags(picture: Picture, native: TiffNative) -> dict[str, Any]:
    metadata = picture.metadata
    copied: dict[int, Any] = {tag[0]: tag for tag in native.copied}
    if picture.no_data is not None:
        declared = copied.get(tags.NO_DATA)
        if not declared or not _says(declared[3], picture.no_data, picture.dtype):
            copied[tags.NO_DATA] = (tags.NO_DATA, "s", 0, f"{picture.no_data:.17g}", True)
    elif tags.NO_DATA in copied and b"nan" not in copied[tags.NO_DATA][3].lower():
        del copied[tags.NO_DATA]
    if metadata.xmp:
        copied[tags.XMP] = (tags.XMP, "B", len(metadata.xmp), metadata.xmp, True)
    software = copied.pop(tags.SOFTWARE, None)
    return {
        "resolution": native.resolution or metadata.dpi,
        "resolutionunit": native.resolution_unit if native.resolution else "inch" if metadata.dpi else None,
        "iccprofile": metadata.icc,
        "software": software[3].rstrip(b"\0") if software else False,
        "extratags": list(copied.values()),
    }


def _says(text: bytes, value: float, dtype: np.dtype[Any]) -> bool:
    try:
        said = float(text.rstrip(b"\0"))
    except ValueError:
        return False
    with np.errstate(over="ignore"):
        return bool(said == value or (dtype.kind == "f" and dtype.type(said) == value))


def _description(picture: Picture, native: TiffNative, axes: str) -> tuple[dict[str, Any], list[str]]:
    """The options that write it, and a warning if the input's no longer applies."""
    own, warnings = None, []
    if native.samples == picture.size_of("S"):
        if native.imagej:
            own = native.imagej if picture.dtype.kind == native.stored_kind else _DISPLAY_RANGE.sub(b"", native.imagej)
        elif native.ome_xml and not native.swapped:
            own = ome.rewritten(native.ome_xml, native.ome_images, picture.frames, picture.dtype)
    if own:
        return {"description": own, "metadata": None}, []
    if native.imagej or native.ome_xml:
        warnings.append("The ImageJ or OME description does not fit the output's axes or type, and is left out.")
    shaped = {key: value for key, value in (native.shaped or {}).items() if key not in ("shape", "axes", "truncated")}
    is_plain_stack = picture.stack_axes in ("", "I", "R") and not (axes.endswith("S") and picture.size_of("S") == 1)
    needs_shape = native.shaped is not None or not is_plain_stack
    if picture.stack_axes or "axes" in (native.shaped or {}):
        shaped["axes"] = axes
    return {"description": picture.metadata.comment, "metadata": shaped if needs_shape else None}, warnings
