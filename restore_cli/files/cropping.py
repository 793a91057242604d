"""Cuts a picture down to a box, and moves the coordinates in its metadata to match."""

from dataclasses import replace

from restore_cli.files import formats
from restore_cli.files.box import Box, dropped_by_crop
from restore_cli.files.original import Original
from restore_cli.files.photo_cropping import cropped_exif, cropped_xmp
from restore_cli.files.picture import Picture
from restore_cli.files.storage import Planes, PlanesWindow


def cropped(picture: Picture, rows: slice, columns: slice) -> Picture:
    """Return the picture within these rows and columns of its planes. No pixel of it is read or copied.

    Metadata that cannot be moved are left out, and the result's `losses` say so.
    """
    box = _box_in(picture.planes, rows, columns)
    if (box.height, box.width) == (box.whole_height, box.whole_width):
        return picture
    metadata = picture.metadata
    exif, dropped_exif = cropped_exif(metadata.exif, box)
    xmp, dropped_xmp = cropped_xmp(metadata.xmp, box)
    warnings = dropped_by_crop(dropped_exif + dropped_xmp)
    native = metadata.native
    if native:
        content = native.content
        module = formats.named(native.format).load()
        if hasattr(module, "cropped_native"):
            content, more = module.cropped_native(picture, box)
            warnings += more
        if isinstance(content, Original):
            content = replace(content, data=None)
        native = replace(native, content=content)
    return replace(
        picture,
        pixels=picture.pixels[box.index(picture.axes)],
        store=picture.store and PlanesWindow(picture.store, box.rows, box.columns),
        valid=None if picture.valid is None else picture.valid[box.rows, box.columns],
        metadata=replace(metadata, exif=exif, xmp=xmp, native=native),
        losses=(*picture.losses, *warnings),
    )


def _box_in(planes: Planes, rows: slice, columns: slice) -> Box:
    _, height, width = planes.shape
    for span, side in ((rows, height), (columns, width)):
        if span.step not in (None, 1) or not 0 <= span.start < span.stop <= side:
            raise ValueError(f"{span} is not a part of {side} pixels")
    return Box(
        top=int(rows.start),
        left=int(columns.start),
        height=int(rows.stop - rows.start),
        width=int(columns.stop - columns.start),
        whole_height=height,
        whole_width=width,
    )
