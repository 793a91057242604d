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

    Metadata that cannot be adjusted to the crop are left out, with a warning in the result's `losses`.
    """
    box = _box_in(image_file.planes, rows, columns)
    if (box.height, box.width) == (box.whole_height, box.whole_width):
        return image_file
    metadata = image_file.metadata
    exif, dropped_exif = cropped_exif(metadata.exif, box)
    xmp, dropped_xmp = cropped_xmp(metadata.xmp, box)
    warnings = dropped_by_crop(dropped_exif + dropped_xmp)
    native = metadata.native  # what only the file's own format can hold, such as a FITS header
    if native:
        content = native.content
        module = formats.named(native.format).load()
        if hasattr(module, "cropped_native"):
            content, native_warnings = module.cropped_native(image_file, box)
            warnings += native_warnings
        if isinstance(content, Original):
            # A lossy file's bytes are kept so that an unchanged image can be copied. They show the uncropped image.
            content = replace(content, data=None)
        native = replace(native, content=content)
    return replace(
        image_file,
        pixels=image_file.pixels[box.index(image_file.axes)],
        store=PlanesWindow(image_file.store, box.rows, box.columns) if image_file.store else None,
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
