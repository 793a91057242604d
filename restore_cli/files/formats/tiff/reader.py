"""Read the image that one TIFF file holds, and never the pixels of the files beside it.

tifffile would gather all the files of an OME or Micro-Manager acquisition. So the file is opened twice: once to cut its
description down to its own planes, and again to read it under that description.

The description is the first page's text on how the pages form a stack. A `Subset` holds OME's XML for this file alone.
A `Layout` says which pages hold the image. A keyframe is a page whose tags stand for those of other pages. A "plain"
stack is a run of pages that no description covers.
"""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import ParseError

import numpy as np
from tifffile import COMPRESSION, TiffFile, TiffPage, tiffcomment

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import RAW
from restore_cli.files.formats.tiff import micro_manager, ome, photometric, tags
from restore_cli.files.formats.tiff.decoding import decode
from restore_cli.files.formats.tiff.layout import Layout, layout_of, plain_layout
from restore_cli.files.formats.tiff.ome_subset import Subset, subset_of
from restore_cli.files.image_file import ImageFile
from restore_cli.files.orientation import upright

# The messages in tifffile's log which mean that pages or pixels are missing.
_DAMAGE = re.compile(
    r"page offset|first page|corrupted tag list|ImageJ .* corrupted|is missing|failed to reshape"
    r"|incorrect (Strip|Tile)|expected \d+ segments|truncated (strip|tile)"
)
# These options stop tifffile from gathering the other files of a Micro-Manager acquisition.
_THIS_FILE_ONLY: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}
_UNKNOWN_AXES = "QI"  # tifffile's letters for an axis whose meaning the file does not give
_SPARE_LETTERS = "QIJKLMNOPUVW"  # for an axis whose own letter is already taken


def read(path: Path, memory: int) -> ImageFile:
    """Read a TIFF's image, upright. Pixels that do not fit in `memory` bytes stay on disk.

    A DNG, which is a camera's raw file in the form of a TIFF, is passed to the reader of raw files.
    """
    with _refusing_damage() as damage_reports:
        with TiffFile(path, **_THIS_FILE_ONLY) as file:
            if not len(file.pages):  # counting the pages also reveals a break in their chain
                raise ValueError("it has no page")
            if file.pages.first.is_dng:
                return RAW.read(path, memory)
            subset = _ome_subset(file, path)

        ome_options: dict[str, Any] = {}
        if subset and subset.xml:
            # `is_shaped=False` makes tifffile ignore any JSON description, which it would prefer to the XML.
            ome_options = {"omexml": subset.xml, "is_shaped": False}
        # `is_ome=False` makes tifffile ignore the file's own XML. It still follows any XML that is given as `omexml`.
        with TiffFile(path, is_ome=False, **ome_options, **_THIS_FILE_ONLY) as file:
            is_ome_unusable = subset is not None and not subset.xml
            layout = plain_layout(file, ignored_description="OME") if is_ome_unusable else layout_of(file)
            image_file = _read_image(path, file, layout, memory)
            if layout.first.compression == COMPRESSION.OJPEG:  # old-style JPEG need not list its strips
                damage_reports[:] = [text for text in damage_reports if "Strip" not in text]

    if subset and not subset.is_whole:
        warning = (
            f"The file holds only part of its acquisition, which fills several files or stopped early: "
            f"{image_file.summary}. To restore the whole, join it with bfconvert INPUT whole.ome.tif."
        )
        return replace(image_file, warnings=(*image_file.warnings, warning))
    return image_file


@contextmanager
def _refusing_damage() -> Iterator[list[str]]:
    """Raise ValueError at the end of the `with` block if tifffile has logged any damage in this thread.

    tifffile itself raises no error, and returns what it can of a damaged file. The list of its reports is yielded, so
    that the block can remove harmless ones.
    """
    damage_reports: list[str] = []
    thread = threading.get_ident()

    class Listener(logging.Handler):
        """A handler that adds to `damage_reports`."""

        def emit(self, record: logging.LogRecord) -> None:
            """Keep a report of damage, without the `repr` of the object that made it."""
            if record.thread == thread and _DAMAGE.search(record.getMessage()):
                damage_reports.append(re.sub("<[^>]*> ", "", record.getMessage()))

    logger = logging.getLogger("tifffile")
    listener = Listener()
    logger.addHandler(listener)
    try:
        yield damage_reports
    finally:
        logger.removeHandler(listener)
    if damage_reports:
        raise ValueError(damage_reports[0])


def _ome_subset(file: TiffFile, path: Path) -> Subset | None:
    """Return OME's XML for this file's own planes, or None if the file is neither OME's nor Micro-Manager's.

    If the file has a description that cannot be used, the result's `xml` is None.
    """
    if file.ome_metadata:
        with suppress(ParseError, ValueError, OSError):
            subset = subset_of(_acquisition_xml(file.ome_metadata, path), path.name, file.pages)
            if subset.xml:
                return subset
    xml = micro_manager.description_of(file)
    if xml:
        return subset_of(xml, path.name, file.pages)
    return Subset(xml=None) if file.ome_metadata else None


def _acquisition_xml(xml: str, path: Path) -> str:
    """Return the file's XML or, if that is only a `BinaryOnly` pointer, the XML of the companion file beside it."""
    own_root = ElementTree.fromstring(xml)
    pointer = own_root.find("{*}BinaryOnly")
    if pointer is None:
        return xml
    # Drop any folders from the path, so that only a file beside this one is opened. PureWindowsPath knows both slashes.
    companion = path.with_name(PureWindowsPath(pointer.get("MetadataFile", "")).name)
    if not companion.is_file():
        return xml
    if companion.suffix.lower() in (".ome", ".xml"):
        root = ElementTree.fromstring(companion.read_bytes())
    else:
        root = ElementTree.fromstring(tiffcomment(companion) or "")
    root.set("UUID", own_root.get("UUID", ""))  # `subset_of` finds this file's planes by the root's UUID
    return ome.as_text(root)


def _read_image(path: Path, file: TiffFile, layout: Layout, memory: int) -> ImageFile:
    """Decode the image that `layout` describes, and attach its mask, its metadata and its warnings."""
    first = layout.first
    axes = _with_distinct_letters(layout.axes)
    if "Y" not in axes or "X" not in axes:
        raise DataError(f"holds an array of shape {layout.shape}, which is no image. Give it rows and columns.")
    keyframes = [page.keyframe for page in layout.pages]
    for page in keyframes:
        photometric.require_readable(page)
    # Each page of a plain stack has its own orientation. In a described stack, the first page's applies to all.
    orientations = [photometric.orientation_of(page if layout.kind == "plain" else first) for page in keyframes]

    metadata, lost_tags = tags.metadata_of(file, layout)
    losses = layout.losses
    if lost_tags:
        losses += (f"These TIFF tags cannot be carried over: {', '.join(lost_tags)}.",)
    no_data = tags.no_data_of(first)
    warnings = layout.warnings
    if any(tags.no_data_of(page) not in (None, no_data) for page in keyframes):
        warnings += ("The pages declare different no-data values, and the first page's holds for all. Split the file.",)

    # The pages can be decoded as one array if they have the same orientation and coding (shape, type and palette).
    codings = {photometric.coding_of(page) for page in keyframes}
    if len(set(orientations)) == 1 and len(codings) == 1:
        stored = decode(path, layout.pages, layout.shape, memory, block_offset=layout.block_offset, fill=no_data)
        if layout.transform:
            stored = storage.transformed(stored, layout.transform)
        image_file = photometric.interpret(stored, axes, first, no_data)
        orientation = orientations[0]
    else:
        image_file = _read_page_by_page(path, layout, axes, orientations, no_data, memory)
        orientation = photometric.UPRIGHT
    if layout.mask:
        image_file = replace(image_file, valid=decode(path, [layout.mask], layout.mask.shape, memory))

    # `names_axes` means that the file names its axes, so that they are not a guess.
    has_unknown_axis = any(axis in _UNKNOWN_AXES for axis in layout.axes)
    are_axes_in_doubt = any("--axes" in text for text in warnings)  # a warning about guessed axes suggests --axes
    names_axes = not (has_unknown_axis or are_axes_in_doubt)
    image_file = replace(image_file, names_axes=names_axes, metadata=metadata, warnings=warnings, losses=losses)
    return upright(image_file, orientation)


def _read_page_by_page(
    path: Path, layout: Layout, axes: str, orientations: list[int], no_data: float | None, memory: int
) -> ImageFile:
    """Return an upright stack of pages that look alike, but differ in their palettes, bit depths or orientations."""

    def read_page(page: TiffPage, orientation: int) -> ImageFile:
        stored = decode(path, [page], page.shape, memory, fill=no_data)
        return upright(photometric.interpret(stored, page.axes, page, no_data), orientation)

    appearances = [photometric.appearance_of(page.keyframe) for page in layout.pages]
    if len({(each.colour, each.samples, each.alpha, each.dtype) for each in appearances}) > 1:
        raise DataError("has pages of different types in one stack, which cannot be read. Split it with tiffsplit.")
    first = read_page(layout.first, orientations[0])
    order = "YXS" if first.size_of("S") > 1 else "YX"
    page_shape = first.arranged(order).shape
    stack_ndim = len(axes) - len(layout.first.axes)
    shape = layout.shape[:stack_ndim] + page_shape
    pixels = storage.zeros(shape, first.dtype, on_disk=not storage.stays_in_memory(shape, first.dtype, memory))
    for page, orientation, target in zip(layout.pages, orientations, pixels.reshape(-1, *page_shape), strict=True):
        np.copyto(target, read_page(page, orientation).arranged(order))
        storage.release(pixels)
    axes = axes[:stack_ndim] + first.stack_axes + order
    return ImageFile(pixels=pixels, axes=axes, colour=first.colour, alpha=first.alpha, no_data=first.no_data)


def _with_distinct_letters(axes: str) -> str:
    """Replace each repeat of a letter, as in tifffile's "QQYX", by a letter that is not in use."""
    spare = (letter for letter in _SPARE_LETTERS if letter not in axes)
    return "".join(next(spare) if axis in axes[:position] else axis for position, axis in enumerate(axes))
