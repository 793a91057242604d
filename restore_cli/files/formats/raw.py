"""A camera's raw file, developed by LibRaw in linear light and at a fixed brightness.

It is then put under sRGB's curve, in 16 bits, so that any viewer shows the output rightly.
"""

from pathlib import Path

import numpy as np
import rawpy

from restore_cli.data.units import Units
from restore_cli.files import storage
from restore_cli.files.metadata import Metadata
from restore_cli.files.picture import Picture

_BYTES_PER_PIXEL, _WHITE = 24, 65535


def read(path: Path, memory: int) -> Picture:
    with path.open("rb") as file, rawpy.imread(file) as raw:
        shape = raw.sizes.height, raw.sizes.width
        storage.require_size(shape, decoded_bytes=_BYTES_PER_PIXEL * shape[0] * shape[1], memory=memory)
        light = raw.postprocess(
            gamma=(1, 1), no_auto_bright=True, adjust_maximum_thr=0, use_camera_wb=True, output_bps=16
        )
    curve = np.rint(Units(_WHITE, "srgb").to_stored(np.linspace(0, 1, _WHITE + 1))).astype(np.uint16)
    pixels = storage.transformed(light if light.shape[2] > 1 else light[..., 0], curve.take)
    lost = "The raw file is developed with the camera's white balance. Its EXIF data are not kept."
    return Picture.of_samples(
        pixels, "YXS"[: pixels.ndim], is_srgb=True, metadata=Metadata(made_by="camera"), losses=(lost,)
    )
