"""Gathers an acquisition's planes, a band of rows at a time, under the axes that OME has."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from restore_cli.files import storage
from restore_cli.files.channels import believed
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels
from restore_cli.model.psf.channel import AXIAL_SECTION

Read = Callable[[dict[str, int], slice], Pixels]  # these rows of the plane at this place, with any samples last

_BAND_PIXELS = 2**22


def gathered(
    maker: str, sizes: dict[str, int], dtype: DTypeLike, read: Read, metadata: Metadata, memory: int, spectral: str = ""
) -> ImageFile:
    """Read every plane of an acquisition into one picture.

    The `spectral` axes join the channels, whose records are in that order. Any axes that OME lacks count positions.
    An XZ scan, which has one row at each depth, becomes a plane whose rows are the depths.
    """
    groups = {
        "R": [axis for axis in sizes if axis not in f"TCZYXS{spectral}"],
        **{axes[0]: [axis for axis in axes if axis in sizes] for axes in ("T", "C" + spectral, "Z")},
    }
    counts = {letter: math.prod(sizes[axis] for axis in axes) for letter, axes in groups.items()}
    stack = {letter: count for letter, count in counts.items() if count != 1}
    plane = {axis: sizes.get(axis, 1) for axis in ("YXS" if sizes.get("S", 1) > 1 else "YX")}
    axes, warnings = stack | plane, []
    if plane["Y"] == 1 and "Z" in stack:
        axes["Y"] = axes.pop("Z")
        metadata = _of_an_xz_scan(metadata)
        warnings.append(
            "This is an XZ scan. Its depths are taken as the image's rows, and their step as the size in Y."
        )
    shape, dtype = tuple(axes.values()), np.dtype(dtype).newbyteorder("=")
    storage.require_size(shape, math.prod(count for axis, count in axes.items() if axis not in plane))
    pixels = storage.zeros(shape, dtype, on_disk=not storage.fits(shape, dtype, memory))
    order, height = [axis for group in groups.values() for axis in group], max(1, _BAND_PIXELS // plane["X"])
    places = np.ndindex(*(sizes[axis] for axis in order))
    for place, target in zip(places, pixels.reshape(-1, *plane.values()), strict=True):
        for top in range(0, plane["Y"], height):
            rows = slice(top, min(top + height, plane["Y"]))
            band = read(dict(zip(order, place, strict=True)), rows)
            target[rows] = band.reshape(target[rows].shape)
            storage.release(pixels, band)
    channels = believed(metadata.channels)
    return ImageFile.of_samples(
        pixels,
        "".join(axes),
        metadata=replace(
            metadata,
            channels=tuple(channel for channel in channels for _ in range(counts["C"] // len(channels))),
            slice_spacing=metadata.slice_spacing if "Z" in axes else None,
            made_by="microscope",
        ),
        warnings=tuple(warnings),
        losses=(f"Of the {maker} metadata, only the axes, the calibration, the channels and the optics are kept.",),
    )


def _of_an_xz_scan(metadata: Metadata) -> Metadata:
    """Return the metadata of a scan whose depths have become its rows."""
    channels = [replace(channel, optics=channel.optics | {AXIAL_SECTION: 1}) for channel in metadata.channels]
    return replace(metadata, row_spacing=metadata.slice_spacing, channels=tuple(channels))


def reader_of(array: Pixels, axes: str) -> Read:
    """For pixels that are mapped from the file."""

    def read(place: dict[str, int], rows: slice) -> Pixels:
        index: dict[str, int | slice] = {**place, "Y": rows}
        band, left = array[*(index.get(axis, slice(None)) for axis in axes)], [a for a in axes if a not in place]
        return band.transpose([left.index(axis) for axis in "YXS" if axis in left])

    return read
