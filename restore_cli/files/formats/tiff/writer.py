"""Writes a TIFF in the dialect, byte order and compression of the one that was read."""

import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from restore_cli.files import storage, xmp_history
from restore_cli.files.formats.tiff import new_ome, ome, ome_history, tags
from restore_cli.files.formats.tiff.camera_tags import CameraTags
from restore_cli.files.formats.tiff.recalibration import recalibrated
from restore_cli.files.formats.tiff.tags import PageTags, TiffNative
from restore_cli.files.image_file import COLOUR_COUNTS, ImageFile
from restore_cli.files.storage import Pixels

_LARGEST_CLASSIC = 4 * 10**9  # bytes, which leaves room for the tags
_PAGE_BYTES = 512
_TILE = 256
_STRIP_BYTES = 2**18
_DISPLAY_RANGE = re.compile(rb"^(min|max)=.*\n?", re.MULTILINE)


def write(path: Path, image_file: ImageFile, name: Path) -> list[str]:
    camera = CameraTags(image_file.metadata)
    image_file = replace(image_file, metadata=camera.described())
    native: TiffNative = image_file.metadata.native_to("TIFF") or camera.as_native()
    is_ome = name.stem.lower().endswith(".ome") or (
        image_file.metadata.channels and not (native.ome_xml or native.imagej)
    )
    is_new_ome = is_ome and not (native.ome_xml or image_file.metadata.psf_grid) and new_ome.can_hold(image_file)
    if image_file.metadata.is_recalibrated and not is_new_ome:
        native = recalibrated(native, image_file)
    if "S" not in image_file.axes and image_file.axes[-3:-1] == "YX":  # as samples, a last axis keeps its place
        image_file = replace(image_file, axes=image_file.axes[:-1] + "S")
    is_planar = image_file.axes.endswith("SYX") and image_file.size_of("S") > 1
    order = "SYX" if is_planar else "YXS" if "S" in image_file.axes else "YX"
    pixels = image_file.arranged(order)
    if (white := image_file.inverted_from) is not None:
        pixels = storage.transformed(pixels, lambda light: white - light)
        image_file = replace(image_file, no_data=None if image_file.no_data is None else white - image_file.no_data)
    description, warnings = _description(image_file, native, image_file.stack_axes + order)
    if is_new_ome:
        description = {"description": new_ome.description_of(image_file), "metadata": None}
        warnings += ["As OME-TIFF it keeps its axes and its pixels' size, but not the input's description."] * bool(
            native.imagej or image_file.metadata.comment
        )
    is_described = description["metadata"] is None and bool(native.imagej or native.ome_xml) and not is_new_ome
    if is_new_ome or (is_described and native.ome_xml and _is_ome(description["description"])):
        description["description"] = ome_history.with_history(description["description"], image_file.metadata.history)
        image_file = replace(image_file, metadata=replace(image_file.metadata, history=()))
    # ImageJ reads a stack as one block of bytes. LZW can make noise half as long again.
    compression = None if native.imagej else native.compression
    shared = _colour(image_file, native, order, is_described=is_described) | {"compression": compression}
    parts, lost = _parts(image_file, native, pixels, description, is_one_stack=bool(is_new_ome or native.imagej))
    size = pixels.nbytes * (1.5 if compression else 1) + _tag_bytes(native) + _PAGE_BYTES * image_file.frames
    is_big = native.big or size + (0 if image_file.valid is None else image_file.valid.size / 8) > _LARGEST_CLASSIC
    byte_order: Any = native.byte_order
    with tifffile.TiffWriter(path, bigtiff=is_big, byteorder=byte_order, ome=False) as file:
        first_options = parts[0][1]
        first_options["extratags"] += camera.write_directories(file, is_big=is_big)
        places = [_put(file, part, order, native, shared | own) for part, own in parts]
        if image_file.valid is not None and not (is_new_ome or is_described):
            _put_mask(file, image_file.valid, is_shaped=description["metadata"] is not None)
        elif image_file.valid is not None:
            is_described_anyway = native.imagej or native.ome_xml or image_file.metadata.channels
            suggestion = "" if is_described_anyway else " Leave .ome out of the name to keep it."
            lost.append(f"An ImageJ or OME file cannot keep the input's mask.{suggestion}")
    with path.open("rb+") as raw:
        camera.renumber_pointers(raw)
        for (part, _), place in zip(parts, places, strict=True):
            if place is not None:
                raw.seek(place)
                storage.write_raw(raw, part, part.dtype.newbyteorder(byte_order))
    return warnings + lost + camera.warnings


def _parts(
    image_file: ImageFile, native: TiffNative, pixels: Pixels, description: dict[str, Any], *, is_one_stack: bool
) -> tuple[list[tuple[Pixels, dict[str, Any]]], list[str]]:
    """What is written at one go, with its tags: the whole stack, or each page that has its own. And any warning."""
    metadata, later = image_file.metadata, native.later
    first = replace(native.first, icc=metadata.icc, xmp=metadata.xmp)
    is_repeated = bool(later) and all(page == replace(first, comment=None) for page in later)
    options = _tags(image_file, replace(first, xmp=None), once=not is_repeated) | description
    if packet := xmp_history.packet_of(metadata):
        options["extratags"].append((tags.XMP, "B", len(packet), packet, not (is_repeated and first.xmp)))
    if not later or (is_repeated and not (first.icc or first.xmp)):
        return [(pixels, options)], []
    if description["metadata"] is not None or is_one_stack or len(later) + 1 != image_file.frames:
        note = "The later pages' own tags and descriptions are not kept, as the output is described as one stack."
        return [(pixels, options)], [note] * (not is_repeated)
    own = [_tags(image_file, page, once=True) | {"description": page.comment, "metadata": None} for page in later]
    pages = [pixels[frame] for frame in np.ndindex(pixels.shape[: len(image_file.stack_axes)])]
    return list(zip(pages, [options, *own], strict=True)), []


def _is_ome(description: bytes | None) -> bool:
    return description is not None and description.startswith(b"<?xml") and description.endswith(b"OME>")


def _tag_bytes(native: TiffNative) -> int:
    texts = [
        text for page in native.later for text in (page.comment, page.icc, page.xmp, *(tag[3] for tag in page.copied))
    ]
    return sum(len(text or ()) for text in texts)


def _put(
    file: tifffile.TiffWriter, pixels: Pixels, order: str, native: TiffNative, options: dict[str, Any]
) -> int | None:
    """Uncompressed pixels are only given room. Returns where, so that they can be written piece by piece."""
    options |= {"shape": pixels.shape, "maxworkers": 1}
    dtype = pixels.dtype.newbyteorder("=")
    if native.tiled or (options["compression"] and storage.is_mapped(pixels)):
        file.write(_tiles(pixels, order), tile=(_TILE, _TILE), dtype=dtype, **options)
        return None
    if options["compression"]:
        file.write(pixels, **options)
        return None
    planes = dict(zip(order, pixels.shape[-len(order) :], strict=True))
    rows = max(1, _STRIP_BYTES // (planes["X"] * planes.get("S", 1) * pixels.itemsize))
    place: Any = file.write(returnoffset=True, rowsperstrip=None if native.imagej else rows, dtype=dtype, **options)
    return int(place[0])


def _put_mask(file: tifffile.TiffWriter, valid: Pixels, *, is_shaped: bool) -> None:
    """As GDAL does, in one bit a pixel."""
    rows = max(1, _STRIP_BYTES // valid.shape[1])
    strips = (
        zlib.compress(np.packbits(valid[top : top + rows] != 0, axis=1).data) for top in range(0, len(valid), rows)
    )
    file.write(
        strips,
        shape=valid.shape,
        dtype=bool,
        rowsperstrip=rows,
        compression="adobe_deflate",
        photometric="mask",
        subfiletype=tifffile.FILETYPE.MASK,
        software=False,
        metadata={} if is_shaped else None,
    )


def _tiles(pixels: Pixels, order: str) -> Iterator[Pixels]:
    for page in np.ndindex(pixels.shape[: -3 if order == "YXS" else -2]):
        for top in range(0, pixels[page].shape[0], _TILE):
            for left in range(0, pixels[page].shape[1], _TILE):
                yield np.array(pixels[page][top : top + _TILE, left : left + _TILE])
                storage.release(pixels)


def _colour(image_file: ImageFile, native: TiffNative, order: str, *, is_described: bool) -> dict[str, Any]:
    """A table only tints the numbers while ImageJ's or OME's description says that they are a microscope's."""
    if image_file.colour == "grey" and image_file.size_of("S") == 1:
        table = native.colour_table
        if table is not None and is_described and image_file.dtype == np.uint8 and table.shape == (3, 256):
            return {"photometric": PHOTOMETRIC.PALETTE, "colormap": table}
        stays_counts = image_file.dtype.kind != "u" or (is_described and bool(native.imagej))
        is_inverted = image_file.inverted_from is not None or (native.is_shown_inverted and stays_counts)
        return {"photometric": "miniswhite" if is_inverted else "minisblack"}
    photometric = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}[image_file.colour]
    colours = COLOUR_COUNTS[image_file.colour]
    if image_file.colour == "grey" and native.is_shown_inverted:
        photometric = "miniswhite"
    alpha = EXTRASAMPLE.ASSOCALPHA if EXTRASAMPLE.ASSOCALPHA in native.extra_samples else EXTRASAMPLE.UNASSALPHA
    extras = [
        alpha if at == image_file.alpha else EXTRASAMPLE.UNSPECIFIED for at in range(colours, image_file.size_of("S"))
    ]
    return {
        "photometric": photometric,
        "planarconfig": "separate" if order == "SYX" else "contig",
        "extrasamples": extras or None,
    }


def _tags(image_file: ImageFile, page: PageTags, *, once: bool) -> dict[str, Any]:
    """`once` puts the copied tags on the first page only."""
    dpi = image_file.metadata.dpi
    copied: dict[int, Any] = {tag[0]: tag for tag in page.copied}
    if image_file.no_data is not None:
        declared = copied.get(tags.NO_DATA)
        if not declared or not _says(declared[3], image_file.no_data, image_file.dtype):
            copied[tags.NO_DATA] = (tags.NO_DATA, "s", 0, f"{image_file.no_data:.17g}")
    elif tags.NO_DATA in copied and b"nan" not in copied[tags.NO_DATA][3].lower():
        del copied[tags.NO_DATA]
    if page.xmp:
        copied[tags.XMP] = (tags.XMP, "B", len(page.xmp), page.xmp)
    software = copied.pop(tags.SOFTWARE, None)
    return {
        "resolution": page.resolution or dpi,
        "resolutionunit": page.resolution_unit if page.resolution else "inch" if dpi else None,
        "iccprofile": page.icc,
        "software": software[3].rstrip(b"\0") if software else False,
        "extratags": [(*tag, once) for tag in copied.values()],
    }


def _says(text: bytes, value: float, dtype: np.dtype[Any]) -> bool:
    try:
        said = float(text.rstrip(b"\0"))
    except ValueError:
        return False
    with np.errstate(over="ignore"):
        return bool(said == value or (dtype.kind == "f" and dtype.type(said) == value))


def _description(image_file: ImageFile, native: TiffNative, axes: str) -> tuple[dict[str, Any], list[str]]:
    """The options that write it, and a warning if the input's no longer applies."""
    own, warnings = None, []
    if native.samples == image_file.size_of("S"):
        if native.imagej:
            own = (
                native.imagej if image_file.dtype.kind == native.stored_kind else _DISPLAY_RANGE.sub(b"", native.imagej)
            )
        elif native.ome_xml and not native.swapped:
            own = ome.rewritten(native.ome_xml, native.ome_images, image_file.frames, image_file.dtype)
    if own:
        return {"description": own, "metadata": None}, []
    if native.imagej or native.ome_xml:
        warnings.append("The ImageJ or OME description does not fit the output's axes or type, and is left out.")
    shaped = {key: value for key, value in (native.shaped or {}).items() if key not in ("shape", "axes", "truncated")}
    is_plain_stack = image_file.stack_axes in ("", "I", "R") and not (
        axes.endswith("S") and image_file.size_of("S") == 1
    )
    needs_shape = native.shaped is not None or not is_plain_stack
    if image_file.stack_axes or "axes" in (native.shaped or {}):
        shaped["axes"] = axes
    if image_file.metadata.psf_grid:
        shaped["psf_grid"] = image_file.metadata.psf_grid
    return {"description": image_file.metadata.comment, "metadata": shaped if needs_shape else None}, warnings
