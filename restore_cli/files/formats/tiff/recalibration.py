"""Put a voxel size that the user has given into a TIFF's resolution, and into its ImageJ or OME description."""

import re
from dataclasses import replace

import tifffile
from tifffile import RESUNIT

from restore_cli.files.formats.tiff import ome
from restore_cli.files.formats.tiff.native import TiffNative
from restore_cli.files.image_file import ImageFile

_IMAGEJ_CALIBRATION = re.compile(rb"^([yz]?unit|spacing)=.*\n?", re.MULTILINE)
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_IMAGEJ_VOLUME_AXES = re.compile("T?ZC?YX")
_MICROMETRES_PER_CENTIMETRE = 1e4


def recalibrated(native: TiffNative, image_file: ImageFile) -> TiffNative:
    """Return `native`, the record of a TIFF's tags and description, with the voxel size of the image's metadata.

    TIFF has no tag for the spacing of slices. So a volume without a description is given an ImageJ one, if possible.
    """
    voxel = image_file.metadata.voxel
    assert voxel
    slice_spacing, row_spacing, column_spacing = voxel  # in micrometres

    imagej = native.imagej
    if not imagej and _can_take_imagej_description(native, image_file):
        imagej = tifffile.imagej_description(image_file.pixels.shape, axes=image_file.axes).encode()
        native = replace(native, samples=1)  # the writer keeps a description only if `samples` matches the image
    if imagej:
        imagej = _IMAGEJ_CALIBRATION.sub(b"", imagej).rstrip() + b"\nunit=micron\nspacing=%.12g\n" % slice_spacing

    unit = RESUNIT.NONE if imagej else RESUNIT.CENTIMETER  # ImageJ takes the unit from its description
    micrometres_per_unit = 1.0 if imagej else _MICROMETRES_PER_CENTIMETRE
    resolution = (micrometres_per_unit / column_spacing, micrometres_per_unit / row_spacing)
    first, *later = (
        replace(page, resolution=resolution, resolution_unit=unit) for page in (native.first, *native.later)
    )
    xml = ome.with_voxel(native.ome_xml, voxel) if native.ome_xml else None
    return replace(native, imagej=imagej, ome_xml=xml, first=first, later=later)


def _can_take_imagej_description(native: TiffNative, image_file: ImageFile) -> bool:
    """Say whether the image is a volume that ImageJ can describe, and has no description or mask that would be lost."""
    has_own_json = len(native.shaped or ()) > 2  # more than the shape and the axes
    if native.ome_xml or image_file.metadata.comment or has_own_json or image_file.valid is not None:
        return False
    return bool(_IMAGEJ_VOLUME_AXES.fullmatch(image_file.axes)) and image_file.dtype.name in _IMAGEJ_TYPES
