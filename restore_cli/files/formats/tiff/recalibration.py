"""Puts a voxel size that the user has typed into a TIFF's own description."""

import re
from dataclasses import replace

import tifffile

from restore_cli.files.formats.tiff import ome
from restore_cli.files.formats.tiff.tags import TiffNative
from restore_cli.files.image_file import ImageFile

_CALIBRATION = re.compile(rb"^([yz]?unit|spacing)=.*\n?", re.MULTILINE)
_IMAGEJ_TYPES = ("uint8", "uint16", "float32")


def recalibrated(native: TiffNative, image_file: ImageFile) -> TiffNative:
    """A file with no description gets ImageJ's, if that can hold it. Otherwise only its resolution changes."""
    assert image_file.metadata.voxel
    deep, down, across = voxel = image_file.metadata.voxel
    imagej, has_own = native.imagej, native.ome_xml or image_file.metadata.comment or len(native.shaped or ()) > 2
    is_stack = (
        re.fullmatch("T?ZC?YX", image_file.axes) and image_file.dtype.name in _IMAGEJ_TYPES and image_file.valid is None
    )
    if is_stack and not (imagej or has_own):
        imagej = tifffile.imagej_description(image_file.pixels.shape, axes=image_file.axes).encode()
        native = replace(native, samples=1)
    if imagej:
        imagej = _CALIBRATION.sub(b"", imagej).rstrip() + b"\nunit=micron\nspacing=%.12g\n" % deep
    unit, micrometres = (tifffile.RESUNIT.NONE, 1.0) if imagej else (tifffile.RESUNIT.CENTIMETER, 1e4)
    first, *later = (
        replace(page, resolution=(micrometres / across, micrometres / down), resolution_unit=unit)
        for page in (native.first, *native.later)
    )
    xml = native.ome_xml and ome.with_voxel(native.ome_xml, voxel)
    return replace(native, imagej=imagej, ome_xml=xml, first=first, later=later)
