"""Finds the image among a TIFF's pages."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import tifffile
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from restore_cli.files.formats.tiff import meaning
from restore_cli.files.storage import Pixels

_GENERAL_KINDS = ("shaped", "ome", "imagej")  # the rest are makers' own, whose pages' tags tifffile has to correct


@dataclass(frozen=True, kw_only=True)
class Layout:
    """`pages` hold the array in order, unless it lies in one `block`: then they may be only the first.

    `kind` is that of the description which gives the axes, and `series` are the numbers of its images.
    """

    pages: Sequence[Any]
    shape: tuple[int, ...]
    axes: str
    kind: str = "plain"
    series: Sequence[int] = (0,)
    block: int | None = None
    mask: TiffPage | None = None
    transform: Callable[[Pixels], Pixels] | None = None
    warnings: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()

    @property
    def first(self) -> TiffPage:
        page: TiffPage = self.pages[0].keyframe
        return page


def layout_of(file: TiffFile) -> Layout:
    if file.is_imagej and not file.is_ome:
        if layout := _colours_as_channels(file):
            return layout
        if _claims_absent_pages(file):
            return plain_layout(file, "ImageJ")
    try:
        every = list(file.series)
    except RuntimeError:  # tifffile takes all of a series to be stored like its first page
        return plain_layout(file, "OME" if file.is_ome else "ImageJ" if file.is_imagej else None)
    if not every or every[0].kind in ("generic", "uniform"):
        return plain_layout(file, "OME" if file.is_ome else None)
    return _described(file, every)


def plain_layout(file: TiffFile, unfit: str | None = None) -> Layout:
    """The largest page and all that look like it, in the file's order. `unfit` names a description that is ignored."""
    file.pages.useframes = False
    every = [page.aspage() for page in file.pages]
    every = [each.aspage() for page in every for each in (page, *((page.subifds and page.pages) or ()))]
    if not (images := [page for page in every if page.shape and not page.is_mask] or every):
        raise ValueError("it has no page")
    main = max(images, key=lambda page: (not page.is_reduced, page.imagelength * page.imagewidth, page.size))
    look = meaning.look_of(main)
    is_alike = [page.is_reduced == main.is_reduced and meaning.look_of(page) == look for page in images]
    pages = [page for page, alike in zip(images, is_alike, strict=True) if alike]
    others = [page for page, alike in zip(images, is_alike, strict=True) if not alike]
    warnings, losses = _left_out(others)
    if unfit:
        warnings += (
            f"The file's {unfit} description does not fit its {len(pages)} pages, which are taken as a plain stack "
            "without it. Export the image from Fiji to keep its axes and calibration.",
        )
    is_stack = len(pages) > 1
    layout = Layout(
        pages=pages,
        shape=(len(pages),) * is_stack + pages[0].shape,
        axes="I" * is_stack + pages[0].axes,
        block=_block_of(pages),
        warnings=warnings,
        losses=losses,
    )
    return _with_mask(layout, every)


def _described(file: TiffFile, every: Sequence[tifffile.TiffPageSeries]) -> Layout:
    """The series with the largest plane, and any others just like it."""
    main = max(every, key=lambda series: (not series.keyframe.is_reduced, series.keyframe.size))
    chosen = [at for at, series in enumerate(every) if (series.shape, series.dtype) == (main.shape, main.dtype)]
    others = [series.keyframe for at, series in enumerate(every) if at not in chosen and not series.keyframe.is_mask]
    warnings, losses = _left_out(others, has_levels=len(main.levels) > 1)
    is_several = len(chosen) > 1
    pages = [page for at in chosen for page in _pages_of(every[at])]
    is_listed = len(pages) * main.keyframe.size == len(chosen) * math.prod(main.shape)
    if not is_listed and (is_several or not main.dataoffset):
        return plain_layout(file, main.kind)
    layout = Layout(
        pages=pages,
        shape=(len(chosen),) * is_several + main.shape,
        axes="R" * is_several + main.axes,
        kind=main.kind,
        series=chosen,
        block=_block_of(pages) if is_listed else main.dataoffset,
        transform=main.transform if main.kind == "mdgel" else None,
        warnings=(*warnings, *_doubts(file, main)),
        losses=losses,
    )
    return _with_mask(layout, [series.keyframe for series in every])


def _with_mask(layout: Layout, every: Sequence[TiffPage]) -> Layout:
    """GDAL marks no-data with such a page where no value can, as under JPEG compression."""
    masks, first = [page for page in every if page.is_mask and not page.is_reduced], layout.first
    if not masks or first.is_mask:
        return layout
    fits = len(masks) == len(layout.pages) == 1 and masks[0].shape == first.shaped[2:4]
    if fits and meaning.look_of(first).alpha is None:
        return replace(layout, mask=masks[0])
    note = "The masks inside the file are neither used nor kept. Leave such pixels out with --mask."
    return replace(layout, warnings=(*layout.warnings, note))


def _pages_of(series: tifffile.TiffPageSeries) -> list[Any]:
    if series.is_truncated or (series.kind == "imagej" and series.dataoffset):
        return [series.keyframe]
    pages: list[Any] = list(series)
    if any(page is None for page in pages):
        raise EOFError("some of its pages are missing")
    return [page.aspage() for page in pages] if series.kind in _GENERAL_KINDS else pages


def _block_of(pages: Sequence[Any]) -> int | None:
    """Where the pages' pixels start, if they lie one after another and need no decoding."""
    if not all(page.keyframe.is_final and page.dataoffsets for page in pages):
        return None
    start, size = pages[0].dataoffsets[0], pages[0].nbytes
    is_block = all(page.dataoffsets[0] == start + at * size for at, page in enumerate(pages))
    return start if start and is_block else None


def _imagej_counts(file: TiffFile) -> tuple[int, ...]:
    described = file.imagej_metadata or {}
    counts = (described.get(key, 1) for key in ("images", "frames", "slices", "channels"))
    return tuple(count if isinstance(count, int) else 1 for count in counts)


def _colours_as_channels(file: TiffFile) -> Layout | None:
    """Bio-Formats counts a colour page's samples as ImageJ's channels, each as if it had a page."""
    (_, frames, slices, channels), first = _imagej_counts(file), file.pages.first
    if not 1 < channels == first.samplesperpixel or len(file.pages) != frames * slices:
        return None
    layout = plain_layout(file)
    if len(layout.pages) != frames * slices:
        return None
    stack = {axis: size for axis, size in zip("TZ", (frames, slices), strict=True) if size > 1}
    return replace(layout, kind="imagej", shape=(*stack.values(), *first.shape), axes="".join(stack) + first.axes)


def _claims_absent_pages(file: TiffFile) -> bool:
    """As the pages do that another program has taken out of a stack. ImageJ's own largest files list only one."""
    (_, *sizes), first = _imagej_counts(file), file.pages.first
    has_room = first.is_final and first.dataoffsets[0] + 2 * first.nbytes <= file.filehandle.size
    return len(file.pages) < math.prod(sizes) and not (len(file.pages) == 1 and has_room)


def _left_out(others: Sequence[TiffPage], *, has_levels: bool = False) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The warnings, and the losses."""
    count = sum(not page.is_reduced for page in others)
    differing = f"{count} of the file's images differ in size or type and are left out. Split the file."
    reduced = "The file's thumbnails or reduced copies are not kept, as they would show the blurred image."
    return (differing,) * bool(count), (reduced,) * (has_levels or len(others) > count)


def _doubts(file: TiffFile, series: tifffile.TiffPageSeries) -> list[str]:
    """tifffile saves an array of 3 or 4 grey planes as one colour picture, and two channels as many thin pages."""
    if series.kind != "shaped" or "axes" in (file.shaped_metadata or [{}])[0]:
        return []
    if series.axes.endswith("SYX") and series.keyframe.photometric == PHOTOMETRIC.RGB:
        taken, other = "colour, any fourth plane being alpha", series.axes.replace("S", "Z")
    elif series.axes == "QYX" and series.shape[2] <= 4 < series.shape[0]:
        taken, other = "a stack of very narrow planes", "YXC"
    else:
        return []
    return [f"The array of shape {series.shape} is taken as {taken}. If it is not, give --axes {other}."]
