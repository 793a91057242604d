"""Find the image among a TIFF's pages: which pages hold it, in what order, and what its axes are.

The first page's description may say how the pages form a stack. It is ImageJ's text, OME's XML, or tifffile's JSON,
which is called "shaped". tifffile calls such a stack a "series". A series' "keyframe" is the page whose tags stand for
those of all its pages.

If a description gives the axes and fits the pages, tifffile's series are followed. Otherwise the largest page and all
that look like it form a plain stack. Thumbnails, pyramid levels and images of other sizes are left out, with a warning.

The letters of the axes are tifffile's:

    Y, X, S   rows, columns, and the samples of a pixel, such as red, green and blue
    Z, C, T   depth, channel and time
    I         the pages of a plain stack
    Q         an axis that the description does not name
    R         several series of one shape, such as a microscope's stage positions
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tifffile import PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from restore_cli.files.formats.tiff.photometric import appearance_of
from restore_cli.files.storage import Pixels

# tifffile skips most tags of a series' later pages. In these kinds of series it is safe to parse those pages in full.
# Manufacturers' formats, such as LSM, are not listed: tifffile corrects their tags, and a new parse would undo that.
_KINDS_SAFE_TO_PARSE = ("shaped", "ome", "imagej")
# The kinds of series that tifffile guesses from the pages alone, when it finds no description.
_UNDESCRIBED_KINDS = ("generic", "uniform")
_MOST_CHANNELS = 4  # a last axis no longer than this may hold channels, although tifffile calls it the columns


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where an image lies in a TIFF, and the shape and axes of its stored array."""

    pages: Sequence[Any]  # in the array's order. With a `block_offset`, the later pages may be omitted.
    shape: tuple[int, ...]
    axes: str
    kind: str = "plain"  # tifffile's name for the description that gives the axes, or "plain" if none does
    series: Sequence[int] = (0,)  # the numbers of the series that are read
    block_offset: int | None = None  # where the pixels start, if they lie in one uncompressed block
    mask: TiffPage | None = None  # the page that marks the valid pixels
    transform: Callable[[Pixels], Pixels] | None = None  # from stored numbers to values, in a gel scanner's file
    warnings: tuple[str, ...] = ()  # about how the file is read
    losses: tuple[str, ...] = ()  # warnings about what an output will lack, shown only when one is saved

    @property
    def first(self) -> TiffPage:
        """The page whose tags describe the image."""
        page: TiffPage = self.pages[0].keyframe
        return page


def layout_of(file: TiffFile) -> Layout:
    """Return the layout that the file's description gives, or a plain one if there is no description that fits."""
    if file.is_imagej and not file.is_ome:
        layout = _bio_formats_colour_layout(file)
        if layout:
            return layout
        if _imagej_claims_absent_pages(file):
            return plain_layout(file, ignored_description="ImageJ")
    try:
        all_series = list(file.series)
    except RuntimeError:  # tifffile requires all the pages of a series to be stored like its first
        if file.is_ome:
            return plain_layout(file, ignored_description="OME")
        return plain_layout(file, ignored_description="ImageJ" if file.is_imagej else None)
    if not all_series or all_series[0].kind in _UNDESCRIBED_KINDS:
        return plain_layout(file, ignored_description="OME" if file.is_ome else None)
    return _described_layout(file, all_series)


def plain_layout(file: TiffFile, ignored_description: str | None = None) -> Layout:
    """Return the stack of the largest page and all that look like it, in the file's order.

    `ignored_description`, such as "OME", names a description that does not fit the pages. It goes into a warning.
    """
    all_pages = _all_pages(file)
    images = [page for page in all_pages if page.shape and not page.is_mask] or all_pages
    if not images:
        raise ValueError("it has no page")
    # `is_reduced` flags a thumbnail or a pyramid level.
    main = max(images, key=lambda page: (not page.is_reduced, page.imagelength * page.imagewidth, page.size))
    appearance = appearance_of(main)
    pages = []
    others = []
    for page in images:
        if page.is_reduced == main.is_reduced and appearance_of(page) == appearance:
            pages.append(page)
        else:
            others.append(page)

    warnings, losses = _report_left_out(others)
    if ignored_description:
        warnings += (
            f"The file's {ignored_description} description does not fit its {len(pages)} pages, which are taken as a "
            "plain stack without it. Export the image from Fiji to keep its axes and calibration.",
        )
    shape = pages[0].shape
    axes = pages[0].axes
    if len(pages) > 1:
        shape = (len(pages), *shape)
        axes = "I" + axes
    layout = Layout(
        pages=pages, shape=shape, axes=axes, block_offset=_block_offset(pages), warnings=warnings, losses=losses
    )
    return _with_mask(layout, all_pages)


def _all_pages(file: TiffFile) -> list[TiffPage]:
    """Return every page with its own tags, each followed by any pages that its SubIFDs tag points to."""
    file.pages.useframes = False  # tifffile's "frames" are pages that borrow their keyframe's tags
    main_pages = [page.aspage() for page in file.pages]
    pages = []
    for page in main_pages:
        pages.append(page)
        if page.subifds and page.pages:
            pages += [child.aspage() for child in page.pages]
    return pages


def _described_layout(file: TiffFile, all_series: Sequence[TiffPageSeries]) -> Layout:
    """Return the series with the largest page. Series of the same shape and type are stacked on a first axis R."""
    main = max(all_series, key=lambda series: (not series.keyframe.is_reduced, series.keyframe.size))
    chosen = []
    others = []
    for number, series in enumerate(all_series):
        if (series.shape, series.dtype) == (main.shape, main.dtype):
            chosen.append(number)
        elif not series.keyframe.is_mask:
            others.append(series.keyframe)
    warnings, losses = _report_left_out(others, has_pyramid=len(main.levels) > 1)

    is_several = len(chosen) > 1
    pages = [page for number in chosen for page in _pages_of(all_series[number])]
    # `_pages_of` may give only the first page of a series. Check whether the pages hold all the values.
    lists_every_page = len(pages) * main.keyframe.size == len(chosen) * math.prod(main.shape)
    # A series has a `dataoffset` if its pixels lie in one uncompressed block, which can be read without the pages.
    is_one_block = not is_several and bool(main.dataoffset)
    if not (lists_every_page or is_one_block):
        return plain_layout(file, ignored_description=main.kind)
    layout = Layout(
        pages=pages,
        shape=(len(chosen), *main.shape) if is_several else main.shape,
        axes="R" + main.axes if is_several else main.axes,
        kind=main.kind,
        series=chosen,
        block_offset=_block_offset(pages) if lists_every_page else main.dataoffset,
        transform=main.transform if main.kind == "mdgel" else None,  # a Molecular Dynamics gel scanner
        warnings=(*warnings, *_warnings_about_axes(file, main)),
        losses=losses,
    )
    return _with_mask(layout, [series.keyframe for series in all_series])


def _with_mask(layout: Layout, all_pages: Sequence[TiffPage]) -> Layout:
    """Add the file's mask to a layout, or a warning if the mask cannot be used.

    The mask is a page that marks the pixels with data. GDAL can write such a page in place of a no-data value, which
    JPEG compression would alter.
    """
    masks = [page for page in all_pages if page.is_mask and not page.is_reduced]
    first = layout.first
    if not masks or first.is_mask:
        return layout
    matches_image = len(masks) == len(layout.pages) == 1 and masks[0].shape == (first.imagelength, first.imagewidth)
    if matches_image and appearance_of(first).alpha is None:
        return replace(layout, mask=masks[0])
    warning = "The masks inside the file are neither used nor kept. Leave such pixels out with --mask."
    return replace(layout, warnings=(*layout.warnings, warning))


def _pages_of(series: TiffPageSeries) -> list[Any]:
    """Return the pages of a series, or only the first if the series is read as one block of pixels."""
    # A "truncated" series is not damaged. It was written with only the first page's tags, followed by all the pixels.
    if series.is_truncated or (series.kind == "imagej" and series.dataoffset):
        return [series.keyframe]
    pages: list[Any] = list(series)
    if any(page is None for page in pages):
        raise EOFError("some of its pages are missing")
    return [page.aspage() for page in pages] if series.kind in _KINDS_SAFE_TO_PARSE else pages


def _block_offset(pages: Sequence[Any]) -> int | None:
    """Return where the pages' pixels start, if they lie one after another and need no decoding."""
    # `is_final` is tifffile's word for pixels that are contiguous and need no decoding.
    if not all(page.keyframe.is_final and page.dataoffsets for page in pages):
        return None
    start = pages[0].dataoffsets[0]
    page_bytes = pages[0].nbytes
    is_block = all(page.dataoffsets[0] == start + number * page_bytes for number, page in enumerate(pages))
    return start if start and is_block else None


def _imagej_sizes(file: TiffFile) -> list[int]:
    """Return the numbers of frames, slices and channels in ImageJ's description. A missing or malformed one is 1."""
    description = file.imagej_metadata or {}
    sizes = [description.get(key, 1) for key in ("frames", "slices", "channels")]
    return [size if isinstance(size, int) else 1 for size in sizes]


def _bio_formats_colour_layout(file: TiffFile) -> Layout | None:
    """Return the layout of a colour stack that Bio-Formats has described for ImageJ, or None for any other file.

    Bio-Formats counts the samples of a colour page as ImageJ's channels, as if each had a page of its own.
    """
    frames, slices, channels = _imagej_sizes(file)
    first = file.pages.first
    if channels <= 1 or channels != first.samplesperpixel or len(file.pages) != frames * slices:
        return None
    layout = plain_layout(file)
    if len(layout.pages) != frames * slices:
        return None
    stack = {axis: size for axis, size in (("T", frames), ("Z", slices)) if size > 1}
    return replace(layout, kind="imagej", shape=(*stack.values(), *first.shape), axes="".join(stack) + first.axes)


def _imagej_claims_absent_pages(file: TiffFile) -> bool:
    """Say whether ImageJ's description counts pages that the file lacks, as when a page was taken out of a stack.

    For a very large stack, ImageJ writes only one page's tags, followed by all the pixels. Such a file lacks nothing.
    """
    first = file.pages.first
    is_uncompressed = first.is_final
    # Room for a second plane behind the only page is taken as the sign of such a stack.
    has_room_for_two_planes = is_uncompressed and first.dataoffsets[0] + 2 * first.nbytes <= file.filehandle.size
    if len(file.pages) == 1 and has_room_for_two_planes:
        return False
    return len(file.pages) < math.prod(_imagej_sizes(file))


def _report_left_out(
    pages: Sequence[TiffPage], *, has_pyramid: bool = False
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return a `Layout`'s `warnings` and `losses` about these pages, which are not part of the image."""
    full_size_count = sum(not page.is_reduced for page in pages)
    warnings = []
    if full_size_count:
        warnings.append(
            f"{full_size_count} of the file's images differ in size or type and are left out. Split the file."
        )
    losses = []
    if has_pyramid or any(page.is_reduced for page in pages):
        losses.append("The file's thumbnails or reduced copies are not kept, as they would show the blurred image.")
    return tuple(warnings), tuple(losses)


def _warnings_about_axes(file: TiffFile, series: TiffPageSeries) -> list[str]:
    """Return a warning if tifffile may have misjudged the axes when it saved an array without being told them.

    tifffile saves 3 or 4 grey planes as one colour image. It saves an array of shape (rows, columns, 2) as a stack with
    a page for each row.
    """
    if series.kind != "shaped" or "axes" in (file.shaped_metadata or [{}])[0]:
        return []
    if series.axes.endswith("SYX") and series.keyframe.photometric == PHOTOMETRIC.RGB:
        meaning = "colour, any fourth plane being alpha"
        other_axes = series.axes.replace("S", "Z")
    elif series.axes == "QYX" and series.shape[2] <= _MOST_CHANNELS < series.shape[0]:
        meaning = "a stack of very narrow planes"
        other_axes = "YXC"
    else:
        return []
    return [f"The array of shape {series.shape} is taken as {meaning}. If it is not, give --axes {other_axes}."]
