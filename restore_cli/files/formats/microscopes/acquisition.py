"""Copy the planes of a microscope's acquisition into one array with OME's axes, a band of rows at a time.

The result's axes are R (stage position), T (time), C (channel), Z (depth), Y (rows), X (columns) and S (the colours of
a pixel), in that order. All but Y and X are left out if their length is 1. R, T, C and Z are the "stack axes".
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from restore_cli.files import storage
from restore_cli.files.channels import without_implausible_lasers
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels
from restore_cli.model.psf.channel import AXIAL_SECTION

# read_band(place, rows) returns those rows of one plane, with any colours on the last axis. `place` gives the plane's
# index along each of the file's stack axes, as in {"T": 0, "C": 1, "Z": 5}.
ReadBand = Callable[[dict[str, int], slice], Pixels]

_BAND_PIXELS = 2**22  # the number of pixels read at once; a heuristic that bounds the memory for a large mosaic


def read_acquisition(
    format_name: str,
    sizes: dict[str, int],
    dtype: DTypeLike,
    read_band: ReadBand,
    metadata: Metadata,
    memory: int,
    *,
    channel_axes: str = "",
) -> ImageFile:
    """Read every plane of an acquisition into one array, in a scratch file if it is too large for `memory` bytes.

    `format_name` is used in a warning, and `sizes` has the length of each of the file's axes by its letter.

    `channel_axes` has the letters of further axes to merge into C, such as a wavelength sweep. For example, 2 channels
    at 3 wavelengths become 6 channels, with the wavelength varying fastest. `metadata.channels` must then list those 6
    in order, or just the 2. Any other axes that OME lacks are merged into R.

    An XZ scan, which has one row at each depth, becomes a plane whose rows are the depths.
    """
    # For each stack axis of the result, the file's axes that are merged into it.
    merged_axes = {
        "R": [axis for axis in sizes if axis not in f"TCZYXS{channel_axes}"],
        "T": [axis for axis in sizes if axis == "T"],
        "C": [axis for axis in "C" + channel_axes if axis in sizes],
        "Z": [axis for axis in sizes if axis == "Z"],
    }
    lengths = {letter: math.prod(sizes[axis] for axis in merged) for letter, merged in merged_axes.items()}
    stack_sizes = {letter: length for letter, length in lengths.items() if length != 1}
    plane_axes = "YXS" if sizes.get("S", 1) > 1 else "YX"
    plane_sizes = {axis: sizes.get(axis, 1) for axis in plane_axes}
    output_sizes = stack_sizes | plane_sizes
    warnings = []
    if plane_sizes["Y"] == 1 and "Z" in stack_sizes:
        output_sizes["Y"] = output_sizes.pop("Z")
        metadata = _xz_scan_metadata(metadata)
        warnings.append(
            "This is an XZ scan. Its depths are taken as the image's rows, and their step as the size in Y."
        )

    shape = tuple(output_sizes.values())
    dtype = np.dtype(dtype).newbyteorder("=")
    plane_count = math.prod(length for axis, length in output_sizes.items() if axis not in plane_sizes)
    storage.require_size(shape, plane_count)
    pixels = storage.zeros(shape, dtype, on_disk=not storage.stays_in_memory(shape, dtype, memory))
    file_stack_sizes = {axis: sizes[axis] for merged in merged_axes.values() for axis in merged}
    # An XZ scan needs no special case: its one-row planes, one after another, are the rows of the result.
    _copy_planes(read_band, file_stack_sizes, pixels.reshape(-1, *plane_sizes.values()))

    channels = without_implausible_lasers(metadata.channels)
    # If the `channel_axes` have no records of their own, each channel's record is repeated along them.
    metadata = replace(
        metadata,
        channels=tuple(channel for channel in channels for _ in range(lengths["C"] // len(channels))),
        slice_spacing=metadata.slice_spacing if "Z" in output_sizes else None,
        made_by="microscope",
    )
    loss = f"Of the {format_name} metadata, only the axes, the calibration, the channels and the optics are kept."
    axes = "".join(output_sizes)
    return ImageFile.of_samples(pixels, axes, metadata=metadata, warnings=tuple(warnings), losses=(loss,))


def _copy_planes(read_band: ReadBand, stack_sizes: dict[str, int], planes: Pixels) -> None:
    """Copy the file's planes into `planes`, in the order of the axes of `stack_sizes`, the last varying fastest."""
    height, width = planes.shape[1:3]
    band_height = max(1, _BAND_PIXELS // width)
    for indices, plane in zip(np.ndindex(*stack_sizes.values()), planes, strict=True):
        place = dict(zip(stack_sizes, indices, strict=True))
        for top in range(0, height, band_height):
            rows = slice(top, min(top + band_height, height))
            band = read_band(place, rows)
            plane[rows] = band.reshape(plane[rows].shape)
            storage.release(planes, band)  # if these are memory-mapped, free their pages


def _xz_scan_metadata(metadata: Metadata) -> Metadata:
    """Return the metadata of a scan whose depths have become its rows. AXIAL_SECTION flags each channel as such."""
    channels = [replace(channel, optics=channel.optics | {AXIAL_SECTION: 1}) for channel in metadata.channels]
    return replace(metadata, row_spacing=metadata.slice_spacing, channels=tuple(channels))


def band_reader(array: Pixels, axes: str) -> ReadBand:
    """Return the `ReadBand` of an array with these axes, such as one that a library has mapped from the file."""

    def read_band(place: dict[str, int], rows: slice) -> Pixels:
        index: dict[str, int | slice] = {**place, "Y": rows}
        band = array[*(index.get(axis, slice(None)) for axis in axes)]
        band_axes = [axis for axis in axes if axis not in place]
        return band.transpose([band_axes.index(axis) for axis in "YXS" if axis in band_axes])

    return read_band
