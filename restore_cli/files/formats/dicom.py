"""Read the frames of one DICOM file, through pydicom.

A file is a data set of named attributes, one of which holds the pixels. Its "transfer syntax" gives the byte order and
the compression. An "enhanced" file nests the attributes that describe its frames in "functional groups". Each group is
either shared by all frames or given for each frame. An older file has the same attributes at the top level.

The stored values are rescaled to the modality's units, such as Hounsfield's. The display window is not applied. The
pixel size is the only metadata kept. imagecodecs decodes the compressions that pydicom's plugins do not. imageio's
reader is not used, because it scrambles colour and also loads the other DICOM files in the same folder.
"""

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

_METRES_PER_INCH = 0.0254
_DEFERRED_BYTES = 2**20  # longer attributes are read on first use, so the pixels are not read before the size check
_BYTES_PER_SAMPLE = 12  # memory needed for the stored values and their rescaled copies; a heuristic
_PIXEL_ATTRIBUTES = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_PALETTE_ATTRIBUTES = [
    f"{kind}{hue}PaletteColorLookupTableData" for kind in ("", "Segmented") for hue in ("Red", "Green", "Blue")
]
_HIGH_THROUGHPUT_JPEG_2000 = (uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL)
# The function of imagecodecs that decodes each transfer syntax.
_DECODERS = {
    **dict.fromkeys([uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1], "jpeg_decode"),
    **dict.fromkeys([uid.JPEGLSLossless, uid.JPEGLSNearLossless], "jpegls_decode"),
    **dict.fromkeys(_HIGH_THROUGHPUT_JPEG_2000, "jpeg2k_decode"),
}


def read(path: Path, memory: int) -> ImageFile:
    """Read all the frames of a file. They form a volume if the spacing between slices is given."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = pydicom.dcmread(path, defer_size=_DEFERRED_BYTES, force=True)
        if "Rows" not in dataset:
            raise DataError("holds no image: it is a report, a plan or an index, or is cut short. Name an image.")
        if not any(name in dataset for name in _PIXEL_ATTRIBUTES):
            raise EOFError("it ends before its last pixel")
        frames = int(dataset.get("NumberOfFrames") or 1)
        shape = (frames, dataset.Rows, dataset.Columns, dataset.get("SamplesPerPixel", 1))
        storage.require_size(shape, frames, decoded_bytes=_BYTES_PER_SAMPLE * math.prod(shape), memory=memory)
        pixels = _decode(dataset, frames)
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            pixels = _apply_palette(dataset, pixels)
            no_data = None
        else:
            pixels, no_data = _rescale(dataset, pixels)
        metadata = _calibration(dataset)

    # The axes are Z (depth) or I (frames of unknown meaning), then Y (rows), X (columns) and S (a pixel's colours).
    stack_axis = ""
    if frames > 1:
        stack_axis = "Z" if metadata.slice_spacing else "I"
    axes = stack_axis + "YXS"[: pixels.ndim - len(stack_axis)]
    loss = "The DICOM header is not kept, but for the pixels' size."
    if dataset.PhotometricInterpretation == "MONOCHROME1":
        loss += " It shows low values as white, so the output has the same numbers but looks like a negative."
    return ImageFile.of_samples(
        pixels, axes, names_axes=stack_axis != "I", no_data=no_data, metadata=metadata, losses=(loss,)
    )


def _decode(dataset: Any, frames: int) -> storage.Pixels:
    """Return the stored values. There is an axis for the frames only if there are several."""
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = _inferred_syntax(dataset)
    syntax = dataset.file_meta.TransferSyntaxUID
    if _pydicom_can_decode(dataset, syntax):
        return np.asarray(dataset.pixel_array)
    if syntax not in _DECODERS:
        raise DataError(
            f"is DICOM compressed as {syntax.name}, which cannot be read. Unpack it with gdcmconv --raw INPUT out.dcm."
        )
    decode = getattr(imagecodecs, _DECODERS[syntax])
    stored = np.array([decode(frame) for frame in generate_frames(dataset.PixelData, number_of_frames=frames)])
    kind = ("u", "i")[dataset.PixelRepresentation]  # 0 is unsigned, and 1 is two's complement
    stored = stored.astype(f"{kind}{dataset.BitsAllocated // 8}")
    unused_bits = dataset.BitsAllocated - dataset.BitsStored
    stored = stored << unused_bits >> unused_bits  # fills the unused high bits with the sign bit, or with 0 if unsigned
    return np.asarray(stored if frames > 1 else stored[0])


def _inferred_syntax(dataset: Any) -> Any:
    """Return the transfer syntax of a file that declares none, from the encoding that pydicom found."""
    is_implicit, is_little_endian = dataset.original_encoding
    if is_implicit:
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRLittleEndian if is_little_endian else uid.ExplicitVRBigEndian


def _pydicom_can_decode(dataset: Any, syntax: Any) -> bool:
    """Say whether to decode with pydicom. 12-bit JPEG and high-throughput JPEG 2000 are always left to imagecodecs."""
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        return False
    is_12_bit_jpeg = syntax == uid.JPEGExtended12Bit and dataset.BitsStored > 8
    return bool(decoder.is_available) and not is_12_bit_jpeg and syntax not in _HIGH_THROUGHPUT_JPEG_2000


def _apply_palette(dataset: Any, indices: storage.Pixels) -> storage.Pixels:
    """Look up the stored values in the file's palette, and return RGB."""
    if not dataset.file_meta.TransferSyntaxUID.is_little_endian:  # pydicom does not swap the tables' bytes
        for name in _PALETTE_ATTRIBUTES:
            if name in dataset:
                dataset[name].value = np.frombuffer(dataset[name].value, ">u2").astype("<u2").tobytes()
    colours: storage.Pixels = apply_color_lut(indices, dataset)
    return colours


def _rescale(dataset: Any, stored: storage.Pixels) -> tuple[storage.Pixels, float | None]:
    """Return the values in the modality's units, and the value that marks padding (pixels outside the scan).

    If the values are rescaled, padding becomes NaN, and the second result is None.
    """
    padding = dataset.get("PixelPaddingValue")
    if not isinstance(padding, int):
        padding = None
    # A "rescale" has a slope and an intercept. An enhanced file has a rescale per frame, and an older file only one.
    rescales = [_group(dataset, groups, "PixelValueTransformationSequence") for groups in _frame_groups(dataset)]
    slopes_and_intercepts = {(each.get("RescaleSlope") or 1, each.get("RescaleIntercept") or 0) for each in rescales}
    if slopes_and_intercepts == {(1, 0)} and "ModalityLUTSequence" not in dataset:
        return stored, padding
    portions = stored.reshape(len(rescales), -1)  # the values to which each rescale applies
    values = np.array([apply_modality_lut(each, rescale) for each, rescale in zip(portions, rescales, strict=True)])
    values = values.reshape(stored.shape).astype(np.result_type(stored, np.float32))
    values[stored == padding] = np.nan
    return values, None


def _frame_groups(dataset: Any) -> Any:
    """Return the functional groups of each frame of an enhanced file. For any other file, return [dataset]."""
    return dataset.get("PerFrameFunctionalGroupsSequence") or [dataset]


def _group(dataset: Any, frame_groups: Any, name: str) -> Any:
    """Return the functional group of this name, from `frame_groups` or else from the groups that all frames share.

    If neither has it, return the data set itself, since an older file has the group's attributes at the top level.
    """
    shared_groups = (dataset.get("SharedFunctionalGroupsSequence") or [dataset])[0]
    sequence = frame_groups.get(name) or shared_groups.get(name)
    return sequence[0] if sequence else dataset


def _calibration(dataset: Any) -> Metadata:
    """Return the spacing of the first frame's pixels, and of the slices."""
    measures = _group(dataset, _frame_groups(dataset)[0], "PixelMeasuresSequence")
    spacing = measures.get("PixelSpacing") or dataset.get("PixelSpacing") or dataset.get("ImagerPixelSpacing")
    sizes = [PixelSize.of(float(size or 0), "mm") for size in np.ravel(spacing)]
    if len(sizes) != 2:
        return Metadata()
    down, across = sizes  # DICOM gives the spacing of the rows first
    if not (down and across):  # a size that is not positive has become None
        return Metadata()
    return Metadata(
        pixel_size=across,
        row_spacing=down,
        slice_spacing=PixelSize.of(abs(float(measures.get("SpacingBetweenSlices") or 0)), "mm"),
        dpi=(_METRES_PER_INCH / across.width, _METRES_PER_INCH / down.width),
    )
