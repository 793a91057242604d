"""DICOM, through pydicom. imageio's own reader scrambles colour, and gathers the files that lie beside this one."""

import math
import warnings
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, PixelSize

_INCH = 0.0254
_PALETTES = [
    f"{kind}{hue}PaletteColorLookupTableData" for kind in ("", "Segmented") for hue in ("Red", "Green", "Blue")
]
_HIGH_THROUGHPUT = (uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL)
_CODECS = (
    dict.fromkeys([uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1], "jpeg_decode")
    | dict.fromkeys([uid.JPEGLSLossless, uid.JPEGLSNearLossless], "jpegls_decode")
    | dict.fromkeys(_HIGH_THROUGHPUT, "jpeg2k_decode")
)


def read(path: Path, memory: int) -> ImageFile:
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
        (pixels, no_data), metadata = _values(file, _stored(file, frames)), _calibration(file)
    stack = ("Z" if metadata.slice_spacing else "I") * (frames > 1)
    lost = "The DICOM header is not kept, but for the pixels' size."
    if file.PhotometricInterpretation == "MONOCHROME1":
        lost += " It shows low values as white, so the output has the same numbers but looks like a negative."
    axes = stack + "YXS"[: pixels.ndim - len(stack)]
    return ImageFile.of_samples(
        pixels, axes, names_axes=stack != "I", no_data=no_data, metadata=metadata, losses=(lost,)
    )


def _stored(file: Any, frames: int) -> storage.Pixels:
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
    if decoder and decoder.is_available and not (is_too_deep or syntax in _HIGH_THROUGHPUT):
        return np.asarray(file.pixel_array)
    if syntax not in _CODECS:
        raise DataError(
            f"is DICOM compressed as {syntax.name}, which cannot be read. Unpack it with gdcmconv --raw INPUT out.dcm."
        )
    decode, spare = getattr(imagecodecs, _CODECS[syntax]), file.BitsAllocated - file.BitsStored
    stored = np.array([decode(frame) for frame in generate_frames(file.PixelData, number_of_frames=frames)])
    stored = stored.astype(f"{'ui'[file.PixelRepresentation]}{file.BitsAllocated // 8}") << spare >> spare  # its sign
    return np.asarray(stored if frames > 1 else stored[0])


def _values(file: Any, stored: storage.Pixels) -> tuple[storage.Pixels, float | None]:
    """In the modality's units, such as Hounsfield's, and the padding's value. A window is only for display."""
    padding = file.get("PixelPaddingValue")
    if file.PhotometricInterpretation == "PALETTE COLOR":
        for name in () if file.file_meta.TransferSyntaxUID.is_little_endian else _PALETTES:
            if name in file:  # pydicom leaves their bytes as they are
                file[name].value = np.frombuffer(file[name].value, ">u2").astype("<u2").tobytes()
        return apply_color_lut(stored, file), None
    padding = padding if isinstance(padding, int) else None
    rescales = [_within(file, groups, "PixelValueTransformationSequence") for groups in _groups(file)]
    scales = {(each.get("RescaleSlope") or 1, each.get("RescaleIntercept") or 0) for each in rescales}
    if scales == {(1, 0)} and "ModalityLUTSequence" not in file:
        return stored, padding
    frames = stored.reshape(len(rescales), -1)
    values = np.array([apply_modality_lut(*pair) for pair in zip(frames, rescales, strict=True)])
    values = values.reshape(stored.shape).astype(np.result_type(stored, np.float32))
    values[stored == padding] = np.nan
    return values, None


def _groups(file: Any) -> Any:
    """What an enhanced file says of each frame. Any other file says it once."""
    return file.get("PerFrameFunctionalGroupsSequence") or [file]


def _within(file: Any, groups: Any, sequence: str) -> Any:
    shared = (file.get("SharedFunctionalGroupsSequence") or [file])[0]
    return (groups.get(sequence) or shared.get(sequence) or [file])[0]


def _calibration(file: Any) -> Metadata:
    measures = _within(file, _groups(file)[0], "PixelMeasuresSequence")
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
