"""Read HEIC: HEVC-coded images in a HEIF container, as phones save them.

Only the primary image is read, with its ICC profile, EXIF and XMP. pillow-heif is called directly, because through
imageio 10 and 12 bits would be truncated to 8. AVIF has the same container, so `avif.py` has the code that they share.
"""

from pathlib import Path

import numpy as np
import pillow_heif

from restore_cli.files import storage
from restore_cli.files.formats import avif, everyday
from restore_cli.files.image_file import ImageFile

_BYTES_PER_PIXEL = 16  # memory needed to decode; a heuristic that allows for two copies of 16-bit RGBA


def read(path: Path, memory: int) -> ImageFile:
    """Read the primary image, upright. Samples of 10 or 12 bits are stretched to 16."""
    data = path.read_bytes()
    file = pillow_heif.open_heif(data, convert_hdr_to_8bit=False)
    image = file[file.primary_index]
    width, height = image.size
    storage.require_size((height, width), decoded_bytes=_BYTES_PER_PIXEL * width * height, memory=memory)

    pixels = np.array(image)
    info = dict(image.info)
    bits = info.get("bit_depth", 8)
    if bits > 8:  # the decoder shifts such samples up to 16 bits, which leaves white short of 65535
        pixels = avif.stretch_to_16_bits(pixels >> (16 - bits), bits)
    # The decoder has already rotated the image. Reset the orientation tags, or a viewer would rotate it again.
    pillow_heif.set_orientation(info)
    metadata = everyday.metadata_of(info)

    warnings = []
    if len(file) > 1:
        warnings.append(f"Only the main one of the file's {len(file)} images is read.")
    losses = avif.loss_warnings(avif.descriptive_boxes(data), has_profile=bool(metadata.icc))
    if info.get("depth_images"):
        losses += ("The image's depth map is not kept.",)
    axes = "YXS"[: pixels.ndim]  # rows, columns and, unless the image is grey, a pixel's samples
    return ImageFile.of_samples(pixels, axes, metadata=metadata, warnings=tuple(warnings), losses=losses)
