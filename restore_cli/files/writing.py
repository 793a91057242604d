"""Puts restored planes back into the shape of their picture, and saves it in any format."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from restore_cli.data.stack import Stack, strips
from restore_cli.data.tile_files import Perform, in_turn
from restore_cli.errors import DataError, ShortOfMemory, UsageError
from restore_cli.files import formats, storage
from restore_cli.files.atomic import atomic_path, require_writable
from restore_cli.files.formats import Format
from restore_cli.files.image_file import COLOUR_COUNTS, ImageFile
from restore_cli.files.light import percent
from restore_cli.files.original import original_if_unchanged
from restore_cli.files.storage import Pixels
from restore_cli.files.values import Encoder, encoder_for, output_type

_BEST_COMPRESSION = 20  # a disk with less room than the pixels divided by this is taken to be too full


@dataclass(frozen=True)
class Written:
    """The file's values are factor * restored + offset."""

    dtype: str
    factor: float
    offset: float
    warnings: list[str]


def check_output(path: Path, image_file: ImageFile, dtype: str | None, memory: int) -> Format:
    """Refuse now what could not be saved after the solve."""
    format = formats.by_name(path)
    if format and not formats.is_image_name(path):
        raise UsageError(
            f"{path} has a suffix that is read but not written. End it with {formats.default_suffix(path)}."
        )
    if format is None:
        raise UsageError(f"The suffix of {path} names no format. End it with .png, .tif, .fits, .npy or the like.")
    if dtype and dtype not in format.dtypes:
        raise UsageError(f"{format.name} cannot hold --dtype {dtype}. Save {path} as .tif, .fits or .npy instead.")
    size = image_file.pixels.size * output_type(image_file, format, dtype).itemsize
    if not format.scientific:
        if not _holds(format, image_file, dtype):
            raise DataError(
                f"{path} cannot hold {image_file.summary}. Save as .tif, or give --axes if the planes are colours."
            )
        if max(image_file.planes.shape[1:]) > format.longest_side:
            raise DataError(f"{path} cannot be more than {format.longest_side} pixels a side. Save as .tif.")
    if format.name not in ("TIFF", "NumPy", "OME-Zarr") and 2 * size > memory:
        raise ShortOfMemory(f"{path} would not fit in memory to be encoded. Raise --memory, or save as .tif.")
    format.load()
    if format is formats.ZARR and image_file.store:
        format.load().rehearse(image_file, output_type(image_file, format, dtype))
    require_writable(path, size if format.name in ("NumPy", "FITS", "PNM", "BMP") else size // _BEST_COMPRESSION)
    return format


def write_image_file(
    path: Path, image_file: ImageFile, restored: Stack, dtype: str | None, memory: int, perform: Perform = in_turn
) -> Written:
    """Save restored planes with their picture's shape and metadata. An unchanged file of a lossy format is copied.

    `restored` has the picture's planes in its stored units, with NaN for no data. `perform` runs a store's tasks.
    """
    format = check_output(path, image_file, dtype, memory)
    encoder = encoder_for(image_file, restored, format, dtype)
    if format is formats.ZARR:
        format.load().write_store(path, image_file, restored, encoder, perform)
        warnings = [*image_file.losses, *_about_values(encoder, image_file, format), *_about_losses(image_file, format)]
        return Written(encoder.dtype.name, encoder.factor, encoder.offset, warnings)
    output = _assembled(image_file, restored, encoder, memory)
    original = original_if_unchanged(image_file, output, format.name)
    if original and original.data:
        with atomic_path(path) as temporary:
            temporary.write_bytes(original.data)
        warnings = [loss for loss in image_file.losses if loss not in original.extras]
        if original.kept:  # in a batch, this file alone then has what the restored ones lack
            warnings.append(f"No pixel has changed, so the file is copied with its {' and its '.join(original.kept)}.")
        return Written(encoder.dtype.name, 1.0, 0.0, warnings)
    warnings = [*image_file.losses, *_about_values(encoder, image_file, format)]
    is_inverted_again = output.inverted_from is not None and format.name == "TIFF"
    if image_file.inverted_from is not None and format.scientific and not is_inverted_again:
        warnings.append(
            f"The input stores white as zero. The output holds light: {image_file.inverted_from} minus such numbers. "
            "Save as .tif without --dtype to keep them."
        )
    warnings += _about_losses(image_file, format)
    with atomic_path(path) as temporary:
        warnings += format.write(temporary, _within(format, output), path)
    factor, offset = (1.0, 0.0) if encoder.packing else (encoder.factor, encoder.offset)
    return Written(encoder.dtype.name, factor, offset, warnings)


def _about_losses(image_file: ImageFile, format: Format) -> list[str]:
    """Warn of what the format cannot keep. Another is advised only if it keeps some of that and loses nothing else."""
    lost = _lost_in(format, image_file)
    if not lost:
        return []
    warning = f"{format.name} cannot keep the {', the '.join(lost)}."
    source = image_file.metadata.native.format if image_file.metadata.native else None
    written = {other.name: other for other in formats.FORMATS if not other.saved_as}
    candidates = [written[name] for name in (source, "TIFF", "PNG") if name in written]
    better = [
        other for other in candidates if _holds(other, image_file) and set(_lost_in(other, image_file)) < set(lost)
    ]
    if better:
        best = min(better, key=lambda other: len(_lost_in(other, image_file)))
        warning += f" Save as {best.name} to keep more."
    return [warning]


def _lost_in(format: Format, image_file: ImageFile) -> list[str]:
    """Name what the picture has and the format cannot keep."""
    lost = image_file.metadata.lost_in(format.name, format.keeps)
    if format.name == "TIFF" and "IPTC data" in lost:  # they are JPEG's own, but TIFF has a tag for them
        lost.remove("IPTC data")
    if image_file.colour == "cmyk" and not format.cmyk and format is not formats.ZARR:
        lost.append("CMYK colours (they become approximate RGB, with no profile)")
    if image_file.valid is not None and format.name != "TIFF":
        lost.append("mask")
    if image_file.alpha is not None and not format.alpha:
        lost.append("alpha channel")
    return lost


def _holds(format: Format, image_file: ImageFile, dtype: str | None = None) -> bool:
    """Say whether the format has room for all the picture's frames and colours."""
    if format.scientific:
        return True
    is_animation = bool(image_file.metadata.frame_times) and "frame_times" in format.keeps and dtype in (None, "uint8")
    return (image_file.frames == 1 or is_animation) and image_file.colours == COLOUR_COUNTS[image_file.colour]


def _assembled(image_file: ImageFile, restored: Stack, encoder: Encoder, memory: int) -> ImageFile:
    shape = image_file.pixels.shape
    pixels = storage.zeros(shape, encoder.dtype, on_disk=not storage.fits(shape, encoder.dtype, memory))
    white = image_file.inverted_from if encoder.limits == (0, image_file.inverted_from) else None
    output = replace(
        image_file, pixels=pixels, store=None, no_data=encoder.no_data, inverted_from=white, packing=encoder.packing
    )
    # Alpha keeps its numbers with the colours, unless they were scaled: then opaque stays opaque.
    opacity = Encoder(encoder.dtype, output.full_scale / image_file.full_scale if encoder.is_scaled else 1.0)
    for window in strips(restored.shape[1:]):
        for index, values in enumerate(_strips_of(image_file, restored, encoder, *window)):
            output.planes[index, *window] = encoder(values, image_file.planes[index, *window])
        if image_file.alpha_planes and output.alpha_planes:
            for frame in range(image_file.frames):
                alpha = image_file.alpha_planes[frame, *window]
                same = image_file.dtype == encoder.dtype
                output.alpha_planes[frame, *window] = alpha if same else opacity(alpha.astype(np.float64), alpha)
    return output


def _strips_of(image_file: ImageFile, restored: Stack, encoder: Encoder, rows: slice, cols: slice) -> Iterator[Pixels]:
    """One of each plane. A picture's three colours are brought into range together."""
    if image_file.colour != "rgb" or image_file.colours != 3 or encoder.dtype.kind == "f":
        yield from (restored[index, rows, cols] for index in range(len(restored)))
        return
    white = image_file.full_scale if image_file.dtype.kind != "f" else np.inf
    white = (image_file.packing and image_file.packing.ceiling) or white
    for first in range(0, len(restored), 3):
        colours, original = (
            np.array([stack[first + colour, rows, cols] for colour in range(3)])
            for stack in (restored, image_file.planes)
        )
        yield from encoder.in_hue(colours, original, white)


def _about_values(encoder: Encoder, image_file: ImageFile, format: Format) -> list[str]:
    warnings = []
    suggestion = "--dtype float32" if format.scientific else "a .tif with --dtype float32"
    if encoder.dtype.kind == "f":
        suggestion = "--dtype float64"
    if encoder.is_scaled and not encoder.packing:
        shift = f" and {encoder.offset:.6g} was added" if encoder.offset else ""
        warnings.append(
            f"The values were scaled by a factor of {encoder.factor:.6g}{shift}, to suit {encoder.dtype}. "
            f"Use {suggestion} to keep the numbers."
        )
    warnings += [f"{loss}. Use {suggestion} to keep such values." for loss in _lost_light(encoder, image_file)]
    if encoder.missing and encoder.dtype.kind != "f" and encoder.dtype.kind not in format.no_data_in:
        warnings.append(
            f"{format.name} cannot mark pixels as no-data, so {encoder.missing:,} of them are saved as "
            f"{encoder.no_data or np.iinfo(encoder.dtype).min:g}. Save as .tif to mark them."
        )
    return warnings


def _lost_light(encoder: Encoder, image_file: ImageFile) -> Iterator[str]:
    light, is_8_bit = encoder.light, image_file.dtype == encoder.dtype == np.uint8

    def clamped(count: int, which: str) -> str:
        subject = f"{count:,} {which} {'pixel was' if count == 1 else 'pixels were'}"
        return f"{subject} clamped to the range of {encoder.dtype}"

    if encoder.too_bright and not (is_8_bit and light.is_plain_overshoot):
        loss = f", which loses {percent(light.clamped_share)} of the light" if light.clamped else ""
        yield clamped(encoder.too_bright, "bright") + loss
    # Black is where unsigned input ends too, so stopping there loses nothing that the input had.
    if encoder.too_dark and image_file.dtype.kind != "u":
        yield clamped(encoder.too_dark, "dark")
    if rounding := light.about_rounding(may_have_bias=not is_8_bit):
        yield rounding


def _within(format: Format, image_file: ImageFile) -> ImageFile:
    """Return the picture without the CMYK colours or the alpha channel that the format cannot hold."""
    if image_file.colour == "cmyk" and not format.cmyk:
        inks, white = image_file.arranged("YXS"), image_file.full_scale
        light = (white - inks[..., :3].astype(np.float32)) * (1 - inks[..., 3:4] / white)
        light = np.rint(light) if image_file.dtype.kind != "f" else light
        pixels = np.concatenate([light, inks[..., 4:]], -1).astype(image_file.dtype)
        image_file = replace(
            image_file,
            pixels=pixels,
            axes=image_file.stack_axes + "YXS",
            colour="rgb",
            alpha=image_file.alpha and image_file.alpha - 1,
            metadata=replace(image_file.metadata, icc=None),
        )
    if image_file.alpha is not None and not format.alpha:
        image_file = replace(
            image_file, pixels=np.delete(image_file.pixels, image_file.alpha, image_file.axes.index("S")), alpha=None
        )
    return image_file
