"""Make the OME XML of an output store, which holds the optics and whatever else has no place in the attributes."""

from typing import Any
from xml.etree import ElementTree

import numpy as np

from restore_cli.files.formats.tiff import new_ome, ome
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata


def carried_over(xml: str, number: int, metadata: Metadata, dtype: np.dtype[Any]) -> bytes | None:
    """Return an input store's XML with only the image of this `number`, or None if OME lacks the output's type."""
    if metadata.is_recalibrated and metadata.voxel:
        xml = ome.with_voxel(xml, metadata.voxel)
    for_tiff = ome.rewritten(xml, images=[number], page_count=1, dtype=dtype)  # its TiffData is replaced below
    if for_tiff is None:
        return None
    root = ElementTree.fromstring(for_tiff)
    for pixels in root.findall("{*}Image/{*}Pixels"):
        # The planes lie in no TIFF. The schema wants <MetadataOnly> in the place where <TiffData> would be.
        pixels[:] = [child for child in pixels if not child.tag.endswith(("MetadataOnly", "BinData"))]
        for location in pixels.findall("{*}TiffData"):
            location.tag = location.tag.replace("TiffData", "MetadataOnly")
            location.attrib.clear()
    return ome.as_text(root).encode("ascii", "xmlcharrefreplace")


def made_anew(letters: str, shape: tuple[int, ...], metadata: Metadata, dtype: np.dtype[Any]) -> bytes | None:
    """Return new XML for an array with these axis `letters` and this `shape`, or None if OME cannot describe it.

    The first axis is R, the stage position. Each position becomes an image of its own in the XML.
    """
    # Only the shape and the type are needed, so the pixels are one zero, broadcast.
    placeholder = ImageFile(pixels=np.broadcast_to(np.zeros((), dtype), shape), axes=letters, metadata=metadata)
    return new_ome.description_of(placeholder, is_tiff=False) if new_ome.can_hold(placeholder) else None
