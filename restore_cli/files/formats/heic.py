"""HEIC, through pillow-heif itself: by way of imageio, 10 and 12 bits would be cut to 8."""

from pathlib import Path

import numpy as np
import pillow_heif

from restore_cli.files import storage
from restore_cli.files.formats import avif, everyday
from restore_cli.files.image_file import ImageFile


def read(path: Path, memory: int) -> ImageFile:
    data = path.read_bytes()
    file = pillow_heif.open_heif(data, convert_hdr_to_8bit=False)
    image = file[file.primary_index]
    width, height = image.size
    storage.require_size((height, width), decoded_bytes=16 * width * height, memory=memory)
    pixels, info = np.array(image), dict(image.info)
    if (bits := info.get("bit_depth", 8)) > 8:  # it shifts them to 16, which leaves white short of white
        pixels = avif.stretched(pixels >> (16 - bits), bits)
    pillow_heif.set_orientation(info)  # the decoder has turned the picture, and the tags must not do so again
    metadata = everyday.metadata_of(info)
    losses = avif.losses_of(data.partition(b"mdat")[0], has_profile=bool(metadata.icc))
    return ImageFile.of_samples(
        pixels,
        "YXS"[: pixels.ndim],
        metadata=metadata,
        warnings=(f"Only the main one of the file's {len(file)} pictures is read.",) * (len(file) > 1),
        losses=losses + ("The picture's depth map is not kept.",) * bool(info.get("depth_images")),
    )
