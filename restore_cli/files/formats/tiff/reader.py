"""Reads the image that one TIFF file holds, and never the pixels of the files beside it."""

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
from restore_cli.files.formats.tiff import meaning, micro_manager, ome, tags
from restore_cli.files.formats.tiff.decoding import decode
from restore_cli.files.formats.tiff.layout import Layout, layout_of, plain_layout
from restore_cli.files.formats.tiff.ome_share import Share, share_of
from restore_cli.files.image_file import ImageFile
from restore_cli.files.orientation import upright

_DAMAGE = re.compile(
    r"page offset|first page|corrupted tag list|ImageJ .* corrupted|is missing|failed to reshape"
    r"|incorrect (Strip|Tile)|expected \d+ segments|truncated (strip|tile)"
)
_ALONE: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}  # as those, tifffile gathers the whole acquisition


def read(path: Path, memory: int) -> ImageFile:
    with _refusing_damage() as complaints:
        with TiffFile(path, **_ALONE) as file:
            if not len(file.pages):  # counting them also shows a break in their chain
                raise ValueError("it has no page")
            if file.pages.first.is_dng:
                return RAW.read(path, memory)
            share = _ome_share(file, path)
        # Some programs describe a file both ways, and tifffile's own way would win.
        as_ome: dict[str, Any] = {"omexml": share.xml, "is_shaped": False} if share and share.xml else {}
        with TiffFile(path, is_ome=False, **as_ome, **_ALONE) as file:
            layout = plain_layout(file, "OME") if share and not share.xml else layout_of(file)
            image_file = _picture(path, file, layout, memory)
            if layout.first.compression == COMPRESSION.OJPEG:  # whose strips need not be listed
                complaints[:] = [text for text in complaints if "Strip" not in text]
    if share and not share.is_whole:
        note = (
            f"The file holds only part of its acquisition, which fills several files or stopped early: "
            f"{image_file.summary}. To restore the whole, join it with bfconvert INPUT whole.ome.tif."
        )
        return replace(image_file, warnings=(*image_file.warnings, note))
    return image_file


@contextmanager
def _refusing_damage() -> Iterator[list[str]]:
    """tifffile returns what it can of a damaged file, and tells only its logger."""
    complaints, thread = list[str](), threading.get_ident()

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread and _DAMAGE.search(record.getMessage()):
                complaints.append(re.sub("<[^>]*> ", "", record.getMessage()))

    logging.getLogger("tifffile").addHandler(listener := Listener())
    try:
        yield complaints
    finally:
        logging.getLogger("tifffile").removeHandler(listener)
    if complaints:
        raise ValueError(complaints[0])


def _ome_share(file: TiffFile, path: Path) -> Share | None:
    """None if the file has nothing to do with OME."""
    name = path.name
    if file.ome_metadata:
        with suppress(ParseError, ValueError, OSError):
            if (share := share_of(_whole_xml(file.ome_metadata, path), name, file.pages)).xml:
                return share
    if xml := micro_manager.description_of(file):
        return share_of(xml, name, file.pages)
    return Share(None) if file.ome_metadata else None


def _whole_xml(xml: str, path: Path) -> str:
    """A file that holds only pixels names the one beside it that describes them."""
    own = ElementTree.fromstring(xml)
    if (pointer := own.find("{*}BinaryOnly")) is None:
        return xml
    companion = path.with_name(PureWindowsPath(pointer.get("MetadataFile", "")).name)
    if not companion.is_file():
        return xml
    if companion.suffix.lower() in (".ome", ".xml"):
        whole = ElementTree.fromstring(companion.read_bytes())
    else:
        whole = ElementTree.fromstring(tiffcomment(companion) or "")
    whole.set("UUID", own.get("UUID", ""))
    return ome.as_text(whole)


def _picture(path: Path, file: TiffFile, layout: Layout, memory: int) -> ImageFile:
    first, axes = layout.first, _distinct(layout.axes)
    if "Y" not in axes or "X" not in axes:
        raise DataError(f"holds an array of shape {layout.shape}, which is no image. Give it rows and columns.")
    keys = [page.keyframe for page in layout.pages]
    for page in keys:
        meaning.require_readable(page)
    # A description of the whole stack makes the first page's orientation that of all.
    turns = [meaning.orientation_of(page if layout.kind == "plain" else first) for page in keys]
    metadata, lost = tags.metadata_of(file, layout)
    no_data, warnings = tags.no_data_of(first), layout.warnings
    if {tags.no_data_of(page) for page in keys} - {None, no_data}:
        warnings += ("The pages declare different no-data values, and the first page's holds for all. Split the file.",)
    if len(set(turns)) == len({meaning.coding_of(page) for page in keys}) == 1:
        stored = decode(path, layout.pages, layout.shape, layout.block, no_data, memory)
        stored = storage.transformed(stored, layout.transform) if layout.transform else stored
        image_file = meaning.as_light(stored, axes, first, no_data)
    else:
        image_file, turns = _page_by_page(path, layout, axes, turns, no_data, memory), [1]
    if mask := layout.mask:
        image_file = replace(image_file, valid=decode(path, [mask], mask.shape, None, None, memory))
    image_file = replace(
        image_file,
        names_axes=not set(layout.axes) & set("QI") and not any("--axes" in text for text in warnings),
        metadata=metadata,
        warnings=warnings,
        losses=layout.losses + (f"These TIFF tags cannot be carried over: {', '.join(lost)}.",) * bool(lost),
    )
    return upright(image_file, turns[0])


def _page_by_page(
    path: Path, layout: Layout, axes: str, turns: list[int], no_data: float | None, memory: int
) -> ImageFile:
    """For pages that look alike, but each by a palette, a depth or an orientation of its own."""

    def shown(page: TiffPage, turn: int) -> ImageFile:
        stored = decode(path, [page], page.shape, None, no_data, memory)
        return upright(meaning.as_light(stored, page.axes, page, no_data), turn)

    if len({meaning.look_of(page.keyframe)[1:] for page in layout.pages}) > 1:
        raise DataError("has pages of different types in one stack, which cannot be read. Split it with tiffsplit.")
    first = shown(layout.first, turns[0])
    order, depth = "YXS" if first.size_of("S") > 1 else "YX", len(axes) - len(layout.first.axes)
    page_shape = first.arranged(order).shape
    shape = layout.shape[:depth] + page_shape
    pixels = storage.zeros(shape, first.dtype, on_disk=not storage.fits(shape, first.dtype, memory))
    for page, turn, target in zip(layout.pages, turns, pixels.reshape(-1, *page_shape), strict=True):
        np.copyto(target, shown(page, turn).arranged(order))
        storage.release(pixels)
    axes = axes[:depth] + first.stack_axes + order
    return ImageFile(pixels=pixels, axes=axes, colour=first.colour, alpha=first.alpha, no_data=first.no_data)


def _distinct(axes: str) -> str:
    spare = (letter for letter in "QIJKLMNOPUVW" if letter not in axes)
    return "".join(next(spare) if axis in axes[:place] else axis for place, axis in enumerate(axes))
