"""Make a store's attributes and pyramid describe a crop of its image."""

import copy
import math
from dataclasses import replace

from restore_cli.files.crop_box import CropBox
from restore_cli.files.formats.ome_zarr import axes
from restore_cli.files.formats.ome_zarr.reader import ZarrNative
from restore_cli.files.formats.tiff import ome_cropping
from restore_cli.files.image_file import ImageFile
from restore_cli.files.store_contents import ome_part


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[ZarrNative, list[str]]:
    """Return the input store's record as it applies to the crop, and any warnings.

    Each level of the pyramid is shrunk by the same factor as in the input, and begins at the crop's corner.
    """
    native: ZarrNative = image_file.metadata.native_to("OME-Zarr")
    attributes = copy.deepcopy(native.attributes)
    image = ome_part(attributes)["multiscales"][0]
    shapes = [(*native.output_shapes[0][:-2], box.height, box.width)]
    for level, shape in enumerate(native.output_shapes[1:], start=1):
        factors = axes.shrink_factors(image, level, native.output_shapes[level - 1], shape)
        sides = (math.ceil(side / factor) for side, factor in zip(shapes[-1][-2:], factors[-2:], strict=True))
        shapes.append((*shape[:-2], *sides))

    xml = None
    warnings: list[str] = []
    if native.xml:
        xml, warnings = ome_cropping.cropped(native.xml, [native.image_number], box)
    stack_offsets = [0] * (len(native.letters) - 2)
    is_moved = axes.translate(image, [*stack_offsets, box.top, box.left])
    if not is_moved:
        warnings.append("The store has no coordinates that can be moved, so it does not record where the crop lay.")
    return replace(native, attributes=attributes, output_shapes=shapes, xml=xml), warnings
