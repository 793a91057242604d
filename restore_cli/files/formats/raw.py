"""Read a camera's raw file, which holds the counts of the sensor's photosites under their colour filters.

LibRaw, through rawpy, develops the counts into linear RGB with the camera's white balance. The brightness is fixed by
the sensor's white level, and does not depend on the scene. The result is encoded with the sRGB curve in 16 bits, so
that any viewer shows the output correctly. No metadata are kept.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import rawpy
import tifffile

from restore_cli.data.units import Units
from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata

_BYTES_PER_PIXEL = 24  # memory needed for LibRaw's working copies and the result; a heuristic
_WHITE = 65535  # in 16 bits

# A sensor's clipping level is assumed to be at least black + _LOWEST_CLIPPING * (white - black). The value is LibRaw's
# default for adjust_maximum_thr.
_LOWEST_CLIPPING = 0.75
# Clipped photosites form a spike (a "pile") at the top of the histogram, whereas unclipped highlights tail off. The
# next three constants were chosen by judgement, and tried on synthetic files only.
_FEWEST_CLIPPED = 16  # photosites; fewer may be hot pixels
_PILE_WIDTH = 0.005  # as a fraction of the white level; read noise spreads the pile over several counts
_PILE_EXCESS = 4  # a pile has at least this many times the photosites of an equally wide range just below it

_BASELINE_EXPOSURE = 50730  # the tag's number in Adobe's DNG specification
_LEAST_STOPS = 0.05  # a smaller change of exposure cannot be seen
_JPEG_XL = 52546  # DNG 1.7's number for that compression


def read(path: Path, memory: int) -> ImageFile:
    """Develop a raw file into 16-bit sRGB, or into grey if the sensor is monochrome."""
    stops, is_jpeg_xl = _read_dng_tags(path)
    try:
        linear, scale = _develop(path, memory)
    except rawpy.LibRawError:
        if not is_jpeg_xl:
            raise
        raise DataError(
            "is a DNG compressed with JPEG XL, which LibRaw cannot decode here. Save it uncompressed with Adobe's DNG "
            "Converter, or develop it to a 16-bit TIFF."
        ) from None
    if linear.shape[2] == 1:
        linear = linear[..., 0]
    # Build a lookup table from each linear 16-bit value to its intensity (1 is the nominal white), and on to sRGB.
    intensities = np.linspace(0, scale, _WHITE + 1)
    srgb_curve = np.rint(Units(_WHITE, "srgb").to_stored(intensities)).astype(np.uint16)
    pixels = storage.transformed(linear, srgb_curve.take)

    losses = ["The raw file is developed with the camera's white balance. Its EXIF data are not kept."]
    if abs(stops) >= _LEAST_STOPS:
        losses.append(
            f"The DNG's BaselineExposure of {stops:+.2f} stops is not applied, so that white stays the sensor's limit. "
            f"Change the result's exposure by that much to match other raw developers."
        )
    return ImageFile.of_samples(
        pixels, "YXS"[: pixels.ndim], is_srgb=True, metadata=Metadata(made_by="camera"), losses=tuple(losses)
    )


def _develop(path: Path, memory: int) -> tuple[storage.Pixels, float]:
    """Return the image in linear RGB, and its scale: the value 65535 stands for scale * the nominal white level.

    Some sensors clip below their nominal white level. The white balance then lifts red and blue above the clipped
    green, and highlights turn pink. To prevent that, all colours are clipped at the level where the sensor clips.
    """
    with path.open("rb") as file, rawpy.imread(file) as raw:
        shape = (raw.sizes.height, raw.sizes.width)
        storage.require_size(shape, decoded_bytes=_BYTES_PER_PIXEL * shape[0] * shape[1], memory=memory)
        black = min(raw.black_level_per_channel)
        clipping = _early_clipping(raw.raw_image_visible, black, raw.white_level)
        scale = (clipping - black) / (raw.white_level - black) if clipping else 1.0
        linear = raw.postprocess(
            gamma=(1, 1),
            no_auto_bright=True,
            adjust_maximum_thr=0,  # LibRaw's adjustment would make the brightness depend on the scene
            user_sat=clipping - black if clipping else None,  # the saturation level, measured from black
            use_camera_wb=True,
            output_bps=16,
        )
    return linear, scale


def _early_clipping(counts: storage.Pixels, black: int, white: int) -> int | None:
    """Return the count at which the photosites pile up, if they do so below the nominal `white` level."""
    histogram = np.zeros(_WHITE + 1, np.int64)
    for row in counts:
        row_histogram = np.bincount(row.ravel())
        histogram[: len(row_histogram)] += row_histogram
    at_least = np.cumsum(histogram[::-1])[::-1]  # at_least[c] is the number of photosites with a count of c or more
    # `top` is the highest count that at least _FEWEST_CLIPPED photosites reach.
    top = int(np.count_nonzero(at_least >= _FEWEST_CLIPPED)) - 1
    if not black + _LOWEST_CLIPPING * (white - black) <= top < white:
        return None
    width = max(round(_PILE_WIDTH * white), 1)
    pile = histogram[top - width + 1 : top + 1].sum()
    below = histogram[top - 2 * width + 1 : top - width + 1].sum()
    return top if pile >= max(_FEWEST_CLIPPED, _PILE_EXCESS * below) else None


def _read_dng_tags(path: Path) -> tuple[float, bool]:
    """Return a DNG's BaselineExposure in stops, and whether it uses JPEG XL. rawpy reports neither."""
    with suppress(Exception), tifffile.TiffFile(path) as file:  # many raw files are not TIFF, or not valid TIFF
        first = file.pages.first
        numerator, denominator = first.tags.valueof(_BASELINE_EXPOSURE, (0, 1))
        pages = [first, *(first.pages or ())]  # the first image and its SubIFDs, where the raw data usually are
        return numerator / denominator, any(page.compression == _JPEG_XL for page in pages)
    return 0.0, False
