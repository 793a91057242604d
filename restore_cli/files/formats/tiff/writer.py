"""Write a TIFF in the dialect, byte order and compression of the one that was read.

The dialect is the kind of description on the first page: ImageJ's text, OME's XML, or tifffile's JSON, which is called
"shaped". `native` is the record of the input TIFF's own tags and description. `native.first` has the first page's
tags, and `native.later` has the other pages' tags. It is empty if those pages have no tags worth keeping.

The pixels need not fit in memory. If they are memory-mapped and must be compressed, tifffile gets them a tile at a
time. If they are not compressed, tifffile only reserves space in the file, and this module then writes them there.
"""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from restore_cli.files import storage, xmp_history
from restore_cli.files.formats.tiff import codes, new_ome
from restore_cli.files.formats.tiff.camera_tags import CameraTags
from restore_cli.files.formats.tiff.native import TiffNative
from restore_cli.files.formats.tiff.page_options import Description, colour_options, description_of, tag_options
from restore_cli.files.formats.tiff.recalibration import recalibrated
from restore_cli.files.image_file import ImageFile
from restore_cli.files.storage import Pixels

_LARGEST_CLASSIC_BYTES = 4 * 10**9  # a margin below 2**32, the limit of a classic TIFF's offsets
_DIRECTORY_BYTES = 512  # an allowance for the usual tags of each page
_WORST_EXPANSION = 1.5  # LZW can make noisy pixels 1.5 times as large
_TILE_SIDE = 256  # pixels
_STRIP_BYTES = 2**18


class _Batch(NamedTuple):
    """The pages that one call of tifffile writes: a whole stack, or one page that has tags of its own."""

    pixels: Pixels
    options: dict[str, Any]


def write(path: Path, image_file: ImageFile, name: Path) -> list[str]:
    """Write a TIFF to `path`, and return any warnings.

    `path` may be a temporary file. `name` is the output's final name, and asks for an OME-TIFF if it ends in .ome.tif.
    """
    camera = CameraTags(image_file.metadata)  # the EXIF, GPS and IPTC data
    # TIFF has one tag for both the comment and EXIF's image description, so join the two.
    image_file = replace(image_file, metadata=camera.metadata_with_description())
    native: TiffNative = image_file.metadata.native_to("TIFF") or camera.as_native()
    is_new_ome = _needs_new_ome(image_file, native, name)
    if image_file.metadata.is_recalibrated and not is_new_ome:  # the user gave the voxel size
        native = recalibrated(native, image_file)

    # In a TIFF, the only axis that can follow X is S, the samples of a pixel. Relabel YXC as YXS to keep the shape.
    if "S" not in image_file.axes and image_file.axes[-3:-1] == "YX":
        image_file = replace(image_file, axes=image_file.axes[:-1] + "S")
    order = _page_axes(image_file)
    pixels = image_file.arranged(order)  # with the stack's axes first, and then the page's
    white = image_file.inverted_from  # set if the input stored white as zero. The output is then inverted back.
    if white is not None:
        pixels = storage.transformed(pixels, lambda values: white - values)
        if image_file.no_data is not None:
            image_file = replace(image_file, no_data=white - image_file.no_data)

    description = description_of(image_file, native, image_file.stack_axes + order, is_new_ome=is_new_ome)
    if description.has_history:  # OME's XML records the command, so XMP need not repeat it
        image_file = replace(image_file, metadata=replace(image_file.metadata, history=()))
    compression = None if native.imagej else native.compression  # ImageJ reads a stack as one block of bytes
    shared_options = colour_options(image_file, native, order, description) | {"compression": compression}
    batches, losses = _split_into_batches(image_file, native, pixels, description)
    is_big = native.is_big or _size_bound(image_file, native, pixels, compression) > _LARGEST_CLASSIC_BYTES

    # Write the pages with tifffile. Then reopen the file, to correct the EXIF pointers and add uncompressed pixels.
    byte_order: Any = native.byte_order
    with tifffile.TiffWriter(path, bigtiff=is_big, byteorder=byte_order, ome=False) as file:
        batches[0].options["extratags"] += camera.write_directories(file, is_big=is_big)
        offsets = [_write_pages(file, batch.pixels, order, native, shared_options | batch.options) for batch in batches]
        if image_file.valid is not None:  # the input had a mask of its valid pixels
            is_imagej_or_ome = description.origin is not None  # these descriptions have no place for a mask's page
            if not is_imagej_or_ome:
                _write_mask(file, image_file.valid, is_shaped=description.shaped is not None)
            else:
                losses.append(_lost_mask_warning(image_file, native))
    with path.open("rb+") as raw_file:
        camera.renumber_pointers(raw_file)
        for batch, offset in zip(batches, offsets, strict=True):
            if offset is not None:
                raw_file.seek(offset)
                storage.write_raw(raw_file, batch.pixels, batch.pixels.dtype.newbyteorder(byte_order))
    return [*description.warnings, *losses, *camera.warnings]


def _needs_new_ome(image_file: ImageFile, native: TiffNative, name: Path) -> bool:
    """Say whether to make new OME XML for the output."""
    is_psf_grid = bool(image_file.metadata.psf_grid)  # a grid of PSFs needs tifffile's JSON, which records its shape
    if native.ome_xml or is_psf_grid or not new_ome.can_hold(image_file):
        return False
    would_lose_optics = bool(image_file.metadata.channels) and not native.imagej  # an ImageJ file keeps its own record
    return name.stem.lower().endswith(".ome") or would_lose_optics


def _page_axes(image_file: ImageFile) -> str:
    """Return the axes of one page. Samples stay in separate planes if the input had them so."""
    if image_file.axes.endswith("SYX") and image_file.size_of("S") > 1:
        return "SYX"
    return "YXS" if "S" in image_file.axes else "YX"


def _split_into_batches(
    image_file: ImageFile, native: TiffNative, pixels: Pixels, description: Description
) -> tuple[list[_Batch], list[str]]:
    """Return one batch for the stack, or one for each page if their tags differ, and a warning if any tags are lost."""
    metadata = image_file.metadata
    first = replace(native.first, icc=metadata.icc, xmp=metadata.xmp)
    later = native.later
    # Whether every later page has the first page's tags, apart from the comment.
    repeats_first = bool(later) and all(page == replace(first, comment=None) for page in later)

    # The XMP is left out here, and added below with the history.
    options = tag_options(image_file, replace(first, xmp=None), first_page_only=not repeats_first)
    options.update(description=description.text, metadata=description.shaped)
    xmp = xmp_history.packet_of(metadata)  # the input's XMP, with this restoration added to its history
    if xmp:
        is_on_every_page = repeats_first and first.xmp
        # tifffile's tuple is the code, the type, the count, the value, and whether to write the tag only once.
        options["extratags"].append((codes.XMP, tifffile.DATATYPE.BYTE, len(xmp), xmp, not is_on_every_page))
    whole_stack = [_Batch(pixels, options)]
    if not later:
        return whole_stack, []
    # A single batch can repeat the first page's tags. It is not relied on to repeat an ICC profile or XMP.
    if repeats_first and not (first.icc or first.xmp):
        return whole_stack, []

    # Under tifffile's JSON, newly made OME XML or ImageJ's text, the stack is written in one call.
    must_stay_whole = description.shaped is not None or description.origin == "new" or native.imagej
    has_same_page_count = image_file.frames == 1 + len(later)  # in the output as in the input
    if must_stay_whole or not has_same_page_count:
        warning = "The later pages' own tags and descriptions are not kept, as the output is described as one stack."
        return whole_stack, [] if repeats_first else [warning]

    pages = [pixels[frame] for frame in np.ndindex(pixels.shape[: len(image_file.stack_axes)])]
    batches = [_Batch(pages[0], options)]
    for page_pixels, page in zip(pages[1:], later, strict=True):
        own_options = tag_options(image_file, page, first_page_only=True)
        own_options.update(description=page.comment, metadata=None)
        batches.append(_Batch(page_pixels, own_options))
    return batches, []


def _size_bound(image_file: ImageFile, native: TiffNative, pixels: Pixels, compression: int | None) -> float:
    """Return a generous estimate of the output's size in bytes."""
    size = pixels.nbytes * (_WORST_EXPANSION if compression else 1) + _DIRECTORY_BYTES * image_file.frames
    for page in native.later:
        values = [page.comment, page.icc, page.xmp, *(tag.value for tag in page.copied)]
        size += sum(len(value) for value in values if value)
    if image_file.valid is not None:
        size += image_file.valid.size / 8  # the mask has one bit for each pixel
    return size


def _write_pages(
    file: tifffile.TiffWriter, pixels: Pixels, order: str, native: TiffNative, options: dict[str, Any]
) -> int | None:
    """Write pages whose axes are `order`.

    Tiled or compressed pixels are written here, and the result is None. For other pixels, space is only reserved, and
    the result is the offset at which the caller must write them.
    """
    options |= {"shape": pixels.shape, "maxworkers": 1}
    dtype = pixels.dtype.newbyteorder("=")
    if native.is_tiled or (options["compression"] and storage.is_mapped(pixels)):
        file.write(_tiles(pixels, order), tile=(_TILE_SIDE, _TILE_SIDE), dtype=dtype, **options)
        return None
    if options["compression"]:
        file.write(pixels, **options)
        return None
    page_sizes = dict(zip(order, pixels.shape[-len(order) :], strict=True))
    row_bytes = page_sizes["X"] * page_sizes.get("S", 1) * pixels.itemsize
    rows_per_strip = None if native.imagej else max(1, _STRIP_BYTES // row_bytes)
    offset_and_size: Any = file.write(returnoffset=True, rowsperstrip=rows_per_strip, dtype=dtype, **options)
    return int(offset_and_size[0])


def _tiles(pixels: Pixels, order: str) -> Iterator[Pixels]:
    """Yield a copy of each tile in the file's order, and release the memory of mapped pixels after each."""
    stack_shape = pixels.shape[:-3] if order == "YXS" else pixels.shape[:-2]
    for index in np.ndindex(stack_shape):
        plane = pixels[index]
        for top in range(0, plane.shape[0], _TILE_SIDE):
            for left in range(0, plane.shape[1], _TILE_SIDE):
                yield np.array(plane[top : top + _TILE_SIDE, left : left + _TILE_SIDE])
                storage.release(pixels)


def _write_mask(file: tifffile.TiffWriter, valid: Pixels, *, is_shaped: bool) -> None:
    """Append the mask of valid pixels as GDAL writes one: a compressed page with one bit for each pixel."""
    rows_per_strip = max(1, _STRIP_BYTES // valid.shape[1])

    def strips() -> Iterator[bytes]:
        for top in range(0, len(valid), rows_per_strip):
            bits = np.packbits(valid[top : top + rows_per_strip] != 0, axis=1)
            yield zlib.compress(bits.data)

    file.write(
        strips(),
        shape=valid.shape,
        dtype=bool,
        rowsperstrip=rows_per_strip,
        compression="adobe_deflate",
        photometric="mask",
        subfiletype=tifffile.FILETYPE.MASK,
        software=False,
        metadata={} if is_shaped else None,
    )


def _lost_mask_warning(image_file: ImageFile, native: TiffNative) -> str:
    """Return the warning that the mask is lost, with a suggestion if only the output's name is the cause."""
    warning = "An ImageJ or OME file cannot keep the input's mask."
    if native.imagej or native.ome_xml or image_file.metadata.channels:
        return warning
    return f"{warning} Leave .ome out of the name to keep it."
