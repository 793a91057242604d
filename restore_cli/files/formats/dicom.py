"""DICOM, through pydicom. imageio's own reader scrambles colour, and gathers the files that lie beside this one."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.files.picture import Picture

_INCH = 0.0254


def read(path: Path, memory: int) -> Picture:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file = pydicom.dcmread(path, defer_size=2**20, force=True)
        if "Rows" not in file:
            raise DataError("holds no image: it is a report, a plan or an index, or is cut short. Name an image.")
        if not any(name in file for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
            raise EOFError("it ends before its last pixel")
        frames = int(file.get("NumberOfFrames") or 1)
        shape = frames, file.Rows, file.Columns, file.get("SamplesPerPixel", 1)
        storage.require_size(shape, frames, decoded_bytes=12 * math.prod(shape), memory=memory)
        _require_decoder(file)
        (pixels, no_data), metadata = _values(file), _calibration(file)
    stack = ("Z" if metadata.slice_spacing else "I") * (frames > 1)
    lost = "The DICOM header is not kept, but for the pixels' size."
    if file.PhotometricInterpretation == "MONOCHROME1":
        lost += " It shows low values as white, so the output has the same numbers but looks like a negative."
    axes = stack + "YXS"[: pixels.ndim - len(stack)]
    return Picture.of_samples(pixels, axes, names_axes=stack != "I", no_data=no_data, metadata=metadata, losses=(lost,))


def _require_decoder(file: Any) -> None:
    if "TransferSyntaxUID" not in file.file_meta:
        is_implicit, is_little = file.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else explicit
    syntax = file.file_meta.TransferSyntaxUID
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        decoder = None
    is_too_deep = syntax == uid.JPEGExtended12Bit and file.BitsStored > 8
    if not (decoder and decoder.is_available) or (is_too_deep and decoder.available_plugins == ("pillow",)):
        raise DataError(
            f"is DICOM compressed as {syntax.name}, which cannot be read. Unpack it with gdcmconv --raw INPUT out.dcm."
        )


def _values(file: Any) -> tuple[storage.Pixels, float | None]:
    """In the modality's units, such as Hounsfield's, and the padding's value. A window is only for display."""
    stored, padding = file.pixel_array, file.get("PixelPaddingValue")
    if file.PhotometricInterpretation == "PALETTE COLOR":
        return apply_color_lut(stored, file), None
    padding = padding if isinstance(padding, int) else None
    scale = file.get("RescaleSlope") or 1, file.get("RescaleIntercept") or 0
    if scale == (1, 0) and "ModalityLUTSequence" not in file:
        return stored, padding
    values = apply_modality_lut(stored, file).astype(np.result_type(stored, np.float32))
    values[stored == padding] = np.nan
    return values, None


def _calibration(file: Any) -> Metadata:
    measures = file
    for sequence in ("SharedFunctionalGroupsSequence", "PixelMeasuresSequence"):  # where multi-frame files have them
        measures = (measures.get(sequence) or [measures])[0]
    spacing = measures.get("PixelSpacing") or file.get("PixelSpacing") or file.get("ImagerPixelSpacing")
    sizes = [PixelSize.of(float(size or 0), "mm") for size in np.ravel(spacing)]
    if len(sizes) != 2 or not (sizes[0] and sizes[1]):
        return Metadata()
    return Metadata(
        pixel_size=sizes[1],
        row_spacing=sizes[0],
        slice_spacing=PixelSize.of(abs(float(measures.get("SpacingBetweenSlices") or 0)), "mm"),
        dpi=(_INCH / sizes[1].width, _INCH / sizes[0].width),
    )
