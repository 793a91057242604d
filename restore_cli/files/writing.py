"""Puts restored planes back into the shape of their picture, and saves it in any format."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from restore_cli.errors import DataError, ShortOfMemory, UsageError
from restore_cli.files import formats, storage
from restore_cli.files.atomic import atomic_path, require_writable
from restore_cli.files.formats import Format
from restore_cli.files.picture import COLOUR_COUNTS, Picture
from restore_cli.files.values import Encoder, encoder_for, output_type
from restore_cli.pixels.stack import Stack, strips

_BEST_COMPRESSION = 20  # a disk with less room than the pixels divided by this is taken to be too full


@dataclass(frozen=True)
class Written:
    """The file's values are factor * restored + offset."""

    dtype: str
    factor: float
    offset: float
    warnings: list[str]


def check_output(path: Path, picture: Picture, dtype: str | None, memory: int) -> Format:
    """Refuse now what could not be saved after the solve."""
    format = formats.by_name(path)
    if format is None:
        raise UsageError(f"The suffix of {path} names no format. End it with .png, .tif, .fits, .npy or the like.")
    if dtype and dtype not in format.dtypes:
        raise UsageError(f"{format.name} cannot hold --dtype {dtype}. Save {path} as .tif, .fits or .npy instead.")
    size = picture.pixels.size * output_type(picture, format, dtype).itemsize
    if not format.scientific:
        is_animation = picture.metadata.frame_times and "frame_times" in format.keeps and dtype in (None, "uint8")
        if (picture.frames > 1 and not is_animation) or picture.colours != COLOUR_COUNTS[picture.colour]:
            raise DataError(
                f"{path} cannot hold {picture.summary}. Save as .tif, or give --axes if the planes are colours."
            )
        if max(picture.planes.shape[1:]) > format.longest_side:
            raise DataError(f"{path} cannot be more than {format.longest_side} pixels a side. Save as .tif.")
    if format.name not in ("TIFF", "NumPy") and 2 * size > memory:
        raise ShortOfMemory(f"{path} would not fit in memory to be encoded. Raise --memory, or save as .tif.")
    format.load()
    require_writable(path, size if format.name in ("NumPy", "FITS", "PNM", "BMP") else size // _BEST_COMPRESSION)
    return format


def write_picture(path: Path, picture: Picture, restored: Stack, dtype: str | None, memory: int) -> Written:
    """`restored` has the picture's planes in its stored units, with NaN for no data."""
    format = check_output(path, picture, dtype, memory)
    encoder = encoder_for(picture, restored, format, dtype)
    output = _assembled(picture, restored, encoder, memory)
    warnings = _about_values(encoder, picture, format)
    output, lost = _within(format, output)
    if lost:
        source = picture.metadata.native.format if picture.metadata.native else "TIFF or PNG"
        warnings.append(f"{format.name} cannot keep the {', the '.join(lost)}. Save as {source} to keep more.")
    with atomic_path(path) as temporary:
        warnings += format.write(temporary, output, path)
    factor, offset = (1.0, 0.0) if encoder.packing else (encoder.factor, encoder.offset)
    return Written(encoder.dtype.name, factor, offset, warnings)


def _assembled(picture: Picture, restored: Stack, encoder: Encoder, memory: int) -> Picture:
    shape = picture.pixels.shape
    pixels = storage.zeros(shape, encoder.dtype, on_disk=not storage.fits(shape, encoder.dtype, memory))
    white_is_zero = picture.white_is_zero and encoder.dtype == picture.dtype
    output = replace(
        picture, pixels=pixels, no_data=encoder.no_data, white_is_zero=white_is_zero, packing=encoder.packing
    )
    # Alpha keeps its numbers with the colours, unless they were scaled: then opaque stays opaque.
    opacity = Encoder(encoder.dtype, output.full_scale / picture.full_scale if encoder.is_scaled else 1.0)
    for window in strips(restored.shape[1:]):
        for index in range(len(restored)):
            output.planes[index, *window] = encoder(restored[index, *window], picture.planes[index, *window])
        if picture.alpha_planes and output.alpha_planes:
            for frame in range(picture.frames):
                alpha = picture.alpha_planes[frame, *window]
                same = picture.dtype == encoder.dtype
                output.alpha_planes[frame, *window] = alpha if same else opacity(alpha.astype(np.float64), alpha)
    return output


def _about_values(encoder: Encoder, picture: Picture, format: Format) -> list[str]:
    warnings = []
    remedy = "--dtype float32" if format.scientific else "a .tif with --dtype float32"
    if encoder.dtype.kind == "f":
        remedy = "--dtype float64"
    if encoder.is_scaled and not encoder.packing:
        shift = f" and {encoder.offset:.6g} was added" if encoder.offset else ""
        warnings.append(
            f"The values were scaled by a factor of {encoder.factor:.6g}{shift}, to suit {encoder.dtype}. "
            f"Use {remedy} to keep the numbers."
        )
    # Black is where unsigned input ends too, so stopping there loses nothing that the input had.
    too_dark = encoder.too_dark * (picture.dtype.kind != "u")
    for count, which in ((encoder.too_bright, "bright"), (too_dark, "dark")):
        if count:
            warnings.append(
                f"{count:,} {which} {'pixel was' if count == 1 else 'pixels were'} clamped to the range of "
                f"{encoder.dtype}. Use {remedy} to keep such values."
            )
    if encoder.missing and encoder.dtype.kind != "f" and encoder.dtype.kind not in format.no_data_in:
        warnings.append(
            f"{format.name} cannot mark pixels as no-data, so {encoder.missing:,} of them are saved as "
            f"{encoder.no_data or np.iinfo(encoder.dtype).min:g}. Save as .tif to mark them."
        )
    return warnings


def _within(format: Format, picture: Picture) -> tuple[Picture, list[str]]:
    """Without what the format cannot hold, and the names of that."""
    lost = picture.metadata.lost_in(format.name, format.keeps)
    if picture.colour == "cmyk" and not format.cmyk:
        lost.append("CMYK colours (they become approximate RGB, with no profile)")
        inks, white = picture.arranged("YXS"), picture.full_scale
        light = (white - inks[..., :3].astype(np.float32)) * (1 - inks[..., 3:4] / white)
        light = np.rint(light) if picture.dtype.kind != "f" else light
        pixels = np.concatenate([light, inks[..., 4:]], -1).astype(picture.dtype)
        picture = replace(
            picture,
            pixels=pixels,
            axes=picture.stack_axes + "YXS",
            colour="rgb",
            alpha=picture.alpha and picture.alpha - 1,
            metadata=replace(picture.metadata, icc=None),
        )
    if picture.alpha is not None and not format.alpha:
        lost.append("alpha channel")
        picture = replace(picture, pixels=np.delete(picture.pixels, picture.alpha, picture.axes.index("S")), alpha=None)
    return picture, lost
