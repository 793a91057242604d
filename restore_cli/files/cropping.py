"""Crop an image file for --crop, and move the coordinates in its metadata to match."""

from dataclasses import replace

from restore_cli.files import formats
from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.image_file import ImageFile
from restore_cli.files.original import Original
from restore_cli.files.photo_cropping import cropped_exif, cropped_xmp
from restore_cli.files.storage import Planes, PlanesWindow


def cropped(image_file: ImageFile, rows: slice, columns: slice) -> ImageFile:
    """Return the image file cropped to these rows and columns of its planes. No pixel is read or copied.

    Metadata that cannot be moved are left out, and the result's `losses` say so.
    """
    box = _box_in(image_file.planes, rows, columns)
    if (box.height, box.width) == (box.whole_height, box.whole_width):
        return image_file
    metadata = image_file.metadata
    exif, dropped_exif = cropped_exif(metadata.exif, box)
    xmp, dropped_xmp = cropped_xmp(metadata.xmp, box)
    warnings = dropped_by_crop(dropped_exif + dropped_xmp)
    native = metadata.native
    if native:
        content = native.content
        module = formats.named(native.format).load()
        if hasattr(module, "cropped_native"):
            content, native_warnings = module.cropped_native(image_file, box)
            warnings += native_warnings
        if isinstance(content, Original):
            content = replace(content, data=None)  # the file's bytes show the whole frame, and must not be copied
        native = replace(native, content=content)
    return replace(
        image_file,
        pixels=image_file.pixels[box.index(image_file.axes)],
        store=image_file.store and PlanesWindow(image_file.store, box.rows, box.columns),
        valid=None if image_file.valid is None else image_file.valid[box.rows, box.columns],
        metadata=replace(metadata, exif=exif, xmp=xmp, native=native),
        losses=(*image_file.losses, *warnings),
    )


def _box_in(planes: Planes, rows: slice, columns: slice) -> CropBox:
    """Return the box of these rows and columns. Raise ValueError if it is empty or reaches outside the planes."""
    _, height, width = planes.shape
    for span, side in ((rows, height), (columns, width)):
        if span.step not in (None, 1) or not 0 <= span.start < span.stop <= side:
            raise ValueError(f"{span} is not a part of {side} pixels")
    return CropBox(
        top=int(rows.start),
        left=int(columns.start),
        height=int(rows.stop - rows.start),
        width=int(columns.stop - columns.start),
        whole_height=height,
        whole_width=width,
    )
