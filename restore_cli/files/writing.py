"""Save restored planes in any format, with the axes and the metadata of their input, and warn of whatever is lost.

Throughout, `image_file` is the input, and `memory` is the budget of --memory in bytes. The terms are:

    plane       the rows and columns of one colour of one frame
    store       an OME-Zarr image, which is a folder of chunks
    encoder     the conversion of restored floats to the output's type (`values.py`)
    packing     a scaling or a greatest value that the file itself declares, such as BSCALE in FITS
    inversion   the reading of a TIFF that stores white as zero, as pixel = `inverted_from` - stored number
    scientific  said of a format that holds floats and any number of planes, such as TIFF or FITS
    losses      warnings, noted on reading, about what the input holds and no newly encoded output can keep
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from restore_cli.data.stack import Stack, strips
from restore_cli.data.tile_files import Perform, in_turn
from restore_cli.errors import DataError, ShortOfMemory, UsageError
from restore_cli.files import formats, storage
from restore_cli.files.atomic import atomic_path, require_writable
from restore_cli.files.flux import percent
from restore_cli.files.formats import Format
from restore_cli.files.image_file import COLOUR_COUNTS, ImageFile
from restore_cli.files.original import Original, original_if_unchanged
from restore_cli.files.storage import Pixels
from restore_cli.files.values import Encoder, encoder_for, output_type

_WRITTEN_IN_PIECES = ("TIFF", "NumPy", "OME-Zarr")  # the other formats are encoded whole, in memory
_UNCOMPRESSED = ("NumPy", "FITS", "PNM", "BMP")
_BEST_COMPRESSION = 20  # the greatest compression ratio that the check of free disk space assumes; a heuristic


@dataclass(frozen=True)
class Written:
    """How an output was saved. Its values are `factor` * restored + `offset`, in the type `dtype`."""

    dtype: str
    factor: float
    offset: float
    warnings: list[str]


def check_output(path: Path, image_file: ImageFile, dtype: str | None, memory: int) -> Format:
    """Return the output's format, or raise if the image file could not be saved at `path`.

    Call this before the solve, so as to fail early. `dtype` is the value of --dtype.
    """
    format = formats.by_name(path)
    if format and not formats.is_image_name(path):  # `is_image_name` accepts only the suffixes that can be written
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
    if format.name not in _WRITTEN_IN_PIECES and 2 * size > memory:  # the pixels, and their encoded copy
        raise ShortOfMemory(f"{path} would not fit in memory to be encoded. Raise --memory, or save as .tif.")
    format.load()  # raises an error if a package that the format needs is not installed
    if format is formats.ZARR and image_file.store:
        # Write a trial store, to see whether the input store's attributes and codecs can be carried over.
        format.load().rehearse(image_file, output_type(image_file, format, dtype))
    require_writable(path, size if format.name in _UNCOMPRESSED else size // _BEST_COMPRESSION)
    return format


def write_image_file(
    path: Path, image_file: ImageFile, restored: Stack, dtype: str | None, memory: int, perform: Perform = in_turn
) -> Written:
    """Save restored planes with the shape and the metadata of their input, `image_file`.

    `restored` has the same planes as the input, in the input's stored units, with NaN for no data. `perform` runs the
    tasks that write a store, by default one after another.

    If the input and the output are in the same lossy format, and no pixel has changed, the input's bytes are copied.
    """
    format = check_output(path, image_file, dtype, memory)
    encoder = encoder_for(image_file, restored, format, dtype)
    if format is formats.ZARR:
        format.load().write_store(path, image_file, restored, encoder, perform)
        warnings = [*image_file.losses, *_about_values(encoder, image_file, format), *_about_losses(image_file, format)]
        return Written(encoder.dtype.name, encoder.factor, encoder.offset, warnings)

    output = _assembled(image_file, restored, encoder, memory)
    # The readers of lossy formats keep the file's bytes. Copying those avoids the loss of a second encoding.
    original = original_if_unchanged(image_file, output, format.name)
    if original is not None:
        assert original.data is not None
        with atomic_path(path) as temporary:
            temporary.write_bytes(original.data)
        return Written(encoder.dtype.name, factor=1.0, offset=0.0, warnings=_about_copy(image_file, original))

    warnings = [
        *image_file.losses,
        *_about_values(encoder, image_file, format),
        *_about_inversion(image_file, output, format),
        *_about_losses(image_file, format),
    ]
    with atomic_path(path) as temporary:
        warnings += format.write(temporary, _reduced_for(format, output), path)
    if encoder.packing:  # the file declares its packing, so a reader gets the restored values themselves
        return Written(encoder.dtype.name, factor=1.0, offset=0.0, warnings=warnings)
    return Written(encoder.dtype.name, encoder.factor, encoder.offset, warnings)


def _about_copy(image_file: ImageFile, original: Original) -> list[str]:
    """Return the warnings for an output that is a copy of the input's bytes.

    Encoding drops a file's attachments, such as a JPEG's video, but a copy keeps them. So the warnings of their loss
    are omitted.
    """
    warnings = [loss for loss in image_file.losses if loss not in original.attachment_warnings]
    if original.attachments:  # say that they are kept, because the user may expect them to be dropped as usual
        attachments = " and its ".join(original.attachments)
        warnings.append(f"No pixel has changed, so the file is copied with its {attachments}.")
    return warnings


def _about_inversion(image_file: ImageFile, output: ImageFile, format: Format) -> list[str]:
    """Return a warning if the input stores white as zero but the output does not. Only scientific formats warn."""
    is_inverted_again = output.inverted_from is not None and format.name == "TIFF"
    if image_file.inverted_from is None or is_inverted_again or not format.scientific:
        return []
    return [
        "The input stores white as zero. The output holds intensities, in which a stored value v becomes "
        f"{image_file.inverted_from} minus v. Save as .tif without --dtype to keep white as zero."
    ]


def _about_losses(image_file: ImageFile, format: Format) -> list[str]:
    """Return a warning about the metadata that the format cannot keep.

    The warning suggests another format if one would keep some of these metadata and lose no others.
    """
    lost = _lost_in(format, image_file)
    if not lost:
        return []
    warning = f"{format.name} cannot keep the {', the '.join(lost)}."
    # The candidates are TIFF, PNG and the format of any "native" metadata, which only the input's format can hold.
    native_format = image_file.metadata.native.format if image_file.metadata.native else None
    writable = {other.name: other for other in formats.FORMATS if not other.saved_as}  # read-only ones have `saved_as`
    candidates = [writable[name] for name in (native_format, "TIFF", "PNG") if name in writable]
    better = [
        other for other in candidates if _holds(other, image_file) and set(_lost_in(other, image_file)) < set(lost)
    ]
    if better:
        best = min(better, key=lambda other: len(_lost_in(other, image_file)))
        warning += f" Save as {best.name} to keep more."
    return [warning]


def _lost_in(format: Format, image_file: ImageFile) -> list[str]:
    """Name what the image file has and the format cannot keep."""
    lost = image_file.metadata.lost_in(format.name, format.keeps)
    # IPTC data are listed among a JPEG's native metadata, which other formats lose. But TIFF has a tag for them.
    if format.name == "TIFF" and "IPTC data" in lost:
        lost.remove("IPTC data")
    keeps_inks = format.cmyk or format is formats.ZARR  # a store saves the four inks as channels, unconverted
    if image_file.colour == "cmyk" and not keeps_inks:
        lost.append("CMYK colours (they become approximate RGB, with no profile)")
    if image_file.valid is not None and format.name != "TIFF":
        lost.append("mask")  # `valid` is the file's own mask of the pixels that have data
    if image_file.alpha is not None and not format.alpha:
        lost.append("alpha channel")
    return lost


def _holds(format: Format, image_file: ImageFile, dtype: str | None = None) -> bool:
    """Tell whether the format has room for all the image file's frames and colours."""
    if format.scientific:
        return True
    is_animation = bool(image_file.metadata.frame_times) and "frame_times" in format.keeps and dtype in (None, "uint8")
    return (image_file.frames == 1 or is_animation) and image_file.colours == COLOUR_COUNTS[image_file.colour]


def _assembled(image_file: ImageFile, restored: Stack, encoder: Encoder, memory: int) -> ImageFile:
    """Return the image file with the encoded restored planes in place of its own. Its alpha is carried over."""
    shape = image_file.pixels.shape
    pixels = storage.zeros(shape, encoder.dtype, on_disk=not storage.stays_in_memory(shape, encoder.dtype, memory))
    # The output can store white as zero too, but only if its range is the input's: 0 to `inverted_from`.
    can_invert_again = encoder.limits == (0, image_file.inverted_from)
    output = replace(
        image_file,
        pixels=pixels,
        store=None,
        no_data=encoder.no_data,
        inverted_from=image_file.inverted_from if can_invert_again else None,
        packing=encoder.packing,
    )
    # If the colours are scaled, alpha is scaled to the new type's range, so that opaque stays opaque.
    alpha_factor = output.full_scale / image_file.full_scale if encoder.is_scaled else 1.0
    alpha_encoder = Encoder(encoder.dtype, alpha_factor)
    for window in strips(restored.shape[1:]):
        for index, values in enumerate(_strips_of(image_file, restored, encoder, *window)):
            output.planes[index, *window] = encoder(values, image_file.planes[index, *window])
        if image_file.alpha_planes and output.alpha_planes:
            for frame in range(image_file.frames):
                alpha = image_file.alpha_planes[frame, *window]
                if image_file.dtype != encoder.dtype:
                    alpha = alpha_encoder(alpha.astype(np.float64), alpha)
                output.alpha_planes[frame, *window] = alpha
    return output


def _strips_of(image_file: ImageFile, restored: Stack, encoder: Encoder, rows: slice, cols: slice) -> Iterator[Pixels]:
    """Yield these rows and columns of each restored plane. RGB pixels that would overflow are dimmed to fit."""
    if image_file.colour != "rgb" or image_file.colours != 3 or encoder.dtype.kind == "f":
        for index in range(len(restored)):
            yield restored[index, rows, cols]
        return
    # `white` is the level at which the input is clipped. Floats have none.
    white = image_file.full_scale if image_file.dtype.kind != "f" else np.inf
    if image_file.packing and image_file.packing.ceiling:
        white = image_file.packing.ceiling
    for red_plane in range(0, len(restored), 3):
        planes = range(red_plane, red_plane + 3)
        colours = np.array([restored[plane, rows, cols] for plane in planes])
        original = np.array([image_file.planes[plane, rows, cols] for plane in planes])
        yield from encoder.dimmed_to_fit(colours, original, white)


def _about_values(encoder: Encoder, image_file: ImageFile, format: Format) -> list[str]:
    """Return the warnings about values that the encoder has scaled, clamped, rounded or filled in."""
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
    warnings += [f"{loss}. Use {suggestion} to keep such values." for loss in _flux_losses(encoder, image_file)]
    # Floats can hold NaN. Integers need a declared no-data value, which the format allows for the kinds `no_data_in`.
    can_mark_missing = encoder.dtype.kind == "f" or encoder.dtype.kind in format.no_data_in
    if encoder.missing and not can_mark_missing:
        fill = np.iinfo(encoder.dtype).min if encoder.no_data is None else encoder.no_data
        warnings.append(
            f"{format.name} cannot mark pixels as no-data, so {encoder.missing:,} of them are saved as "
            f"{fill:g}. Save as .tif to mark them."
        )
    return warnings


def _flux_losses(encoder: Encoder, image_file: ImageFile) -> Iterator[str]:
    """Yield a sentence, without its full stop, for each notable loss to clamping or rounding."""
    flux = encoder.flux  # a tally of the flux that clamping and rounding have changed
    is_8_bit = image_file.dtype == encoder.dtype == np.uint8

    def clamped(count: int, adjective: str) -> str:
        pixels_were = "pixel was" if count == 1 else "pixels were"
        return f"{count:,} {adjective} {pixels_were} clamped to the range of {encoder.dtype}"

    # Any sharpened 8-bit photograph overshoots white a little, which deserves no warning.
    if encoder.too_bright and not (is_8_bit and flux.is_ordinary_overshoot):
        loss = f", which loses {percent(flux.clamped_share)} of the flux" if flux.clamped else ""
        yield clamped(encoder.too_bright, "bright") + loss
    # An unsigned input has no values below zero, so clamping at zero loses nothing that the input had.
    if encoder.too_dark and image_file.dtype.kind != "u":
        yield clamped(encoder.too_dark, "dark")
    rounding = flux.rounding_warning(may_have_bias=not is_8_bit)  # a bias is a camera's constant offset
    if rounding:
        yield rounding


def _reduced_for(format: Format, image_file: ImageFile) -> ImageFile:
    """Return the image file without the CMYK colours or the alpha channel that the format cannot hold."""
    if image_file.colour == "cmyk" and not format.cmyk:
        image_file = _cmyk_as_rgb(image_file)
    if image_file.alpha is not None and not format.alpha:
        pixels = np.delete(image_file.pixels, image_file.alpha, image_file.axes.index("S"))
        image_file = replace(image_file, pixels=pixels, alpha=None)
    return image_file


def _cmyk_as_rgb(image_file: ImageFile) -> ImageFile:
    """Convert inks to approximate RGB, by red = (1 - cyan) (1 - black) and so on. The ICC profile is dropped."""
    inks = image_file.arranged("YXS")
    white = image_file.full_scale
    rgb = (white - inks[..., :3].astype(np.float32)) * (1 - inks[..., 3:4] / white)
    if image_file.dtype.kind != "f":
        rgb = np.rint(rgb)
    return replace(
        image_file,
        pixels=np.concatenate([rgb, inks[..., 4:]], -1).astype(image_file.dtype),
        axes=image_file.stack_axes + "YXS",
        colour="rgb",
        alpha=None if image_file.alpha is None else image_file.alpha - 1,  # alpha's index follows 3 colours, not 4
        metadata=replace(image_file.metadata, icc=None),
    )
