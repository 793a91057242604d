"""`ImageFile`: the pixels and the metadata of a file, whatever its format.

The pixels keep the file's own axes, and each axis has a letter:

    Y, X      rows and columns
    S         the samples of one pixel: its colours or bands, and perhaps alpha
    Z, C, T   depth, channel and time
    R         stage position
    others    an axis of no known meaning

All axes but Y, X and S are stack axes. A frame is the 2-D image at one index along every stack axis, and a plane is one
sample of one frame.

`ImageFile.to_image` makes the `Image` that the restoration works on. Note that a frame of an `Image` is larger: it
includes all the channels and depths.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.units import Units
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels, Planes

Colour = Literal["grey", "rgb", "cmyk"]
COLOUR_COUNTS: dict[Colour, int] = {"grey": 1, "rgb": 3, "cmyk": 4}


@dataclass(frozen=True, kw_only=True)
class Packing:
    """How a file packs its values into integers, where value = zero + scale * stored.

    FITS declares the scale and the zero as BSCALE and BZERO. PNM and TIFF may declare a `ceiling`, such as 1023 for
    10-bit data. An output in the same format is packed in the same way.
    """

    format: str  # the name of the format that can declare this packing
    dtype: np.dtype[Any]  # of the stored integers
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None  # the stored integer that means no data
    ceiling: int | None = None  # the greatest stored integer, if that is not simply the type's greatest


@dataclass(frozen=True, kw_only=True)
class ImageFile:
    """An image as its file holds it: the pixels in the file's own axes and type, and their metadata."""

    pixels: Pixels
    # Set for an OME-Zarr image, whose planes stay in chunks on disk. `pixels` then gives only the shape and the type.
    store: Planes | None = None
    axes: str = "YX"  # a letter for each axis of `pixels`
    names_axes: bool = True  # whether the file or --axes named the axes; false if they are guessed from the shape
    colour: Colour = "grey"  # "grey" with several samples means spectral bands, as in a satellite's image
    alpha: int | None = None  # the index of the alpha sample along S
    no_data: float | None = None  # the stored value that means no data
    valid: Pixels | None = None  # a mask inside the file, of (rows, columns); false where the image has no data
    inverted_from: int | None = None  # if the file has white as zero, pixels = inverted_from - stored
    is_srgb: bool = False  # the values are known to be encoded with the sRGB curve
    mosaic: str | None = None  # the pattern of the colour filters over a raw frame, such as RGGB
    packing: Packing | None = None
    metadata: Metadata = field(default_factory=Metadata)
    warnings: tuple[str, ...] = ()  # about how the file was read
    losses: tuple[str, ...] = ()  # warnings about what the file holds and the output cannot keep

    @classmethod
    def of_samples(cls, pixels: Pixels, axes: str, **more: Any) -> "ImageFile":
        """Make an image file whose 1, 2, 3 or 4 samples mean grey, grey and alpha, RGB, or RGB and alpha.

        `more` gives any of the other fields.
        """
        count = pixels.shape[axes.index("S")] if "S" in axes else 1
        colour: Colour = "rgb" if count in (3, 4) else "grey"
        alpha = count - 1 if count in (2, 4) else None
        return cls(pixels=pixels, axes=axes, colour=colour, alpha=alpha, **more)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the pixels, in this machine's byte order."""
        return self.pixels.dtype.newbyteorder("=")

    @property
    def full_scale(self) -> float:
        """The stored value that counts as 1: an integer type's greatest, or 1 for floats."""
        return float(np.iinfo(self.dtype).max) if self.dtype.kind in "iu" else 1.0

    @property
    def stack_axes(self) -> str:
        """The letters of the axes other than rows, columns and samples, in the file's order."""
        return "".join(axis for axis in self.axes if axis not in "YXS")

    @property
    def frames(self) -> int:
        """The product of the stack axes' lengths, including those of Z and C."""
        return math.prod(map(self.size_of, self.stack_axes))

    @property
    def colours(self) -> int:
        """The number of samples that are restored, which is all but alpha."""
        samples = self.size_of("S")
        return samples if self.alpha is None else samples - 1

    @property
    def summary(self) -> str:
        """The size in words for a message, such as "640x480 pixels in 3 planes"."""
        count, rows, columns = self.planes.shape
        size = f"{columns}x{rows} pixels"
        return f"{size} in {count} planes" if count > 1 else size

    @cached_property
    def planes(self) -> Planes:
        """The planes that are restored: frame by frame, and colour by colour within a frame. They are views."""
        return self.store or self._planes([sample for sample in range(self.size_of("S")) if sample != self.alpha])

    @cached_property
    def alpha_planes(self) -> Planes | None:
        """The alpha plane of each frame, or None if there is no alpha."""
        return None if self.alpha is None else self._planes([self.alpha])

    @property
    def channels(self) -> int:
        """The number of colours if there are several, or else the length of the axis C."""
        return self.colours if self.colours > 1 else self.size_of("C")

    def to_image(self) -> Image:
        """Return the planes as the restoration takes them, by frame, channel and depth. No pixel is copied."""
        recorded = self.metadata.channels  # what the microscope recorded of each channel
        if len(recorded) != self.channels:
            recorded = recorded[:1] * self.channels  # use the first record for every channel
        is_voxel_known = self.metadata.slice_spacing or self.size_of("Z") == 1
        return Image(
            stack=self.planes,
            planes=self._plane_numbers(),
            has_colours=self.colour != "grey",
            units=Units(self.full_scale),
            no_data=self.no_data,
            opacity=self._opacity(),
            voxel=self.metadata.voxel if is_voxel_known else None,
            recorded=recorded,
            instrument=self.metadata.instrument,
            header=self.metadata.camera,  # what the file says of the camera, such as its gain
        )

    def size_of(self, axis: str) -> int:
        """Return the length of the axis with this letter, or 1 if there is no such axis."""
        return int(self.pixels.shape[self.axes.index(axis)]) if axis in self.axes else 1

    def arranged(self, order: str) -> Pixels:
        """Return a view of the pixels with the stack axes first, and then the axes in `order`, such as "YXS".

        If the file has no axis S, one of length 1 is added. If `order` has no S, only the first sample is kept.
        """
        pixels = self.pixels
        axes = self.axes
        if "S" not in axes:
            pixels = pixels[..., None]
            axes += "S"
        wanted = self.stack_axes + (order if "S" in order else order + "S")
        moved = pixels.transpose([axes.index(axis) for axis in wanted])
        return moved if "S" in order else moved[..., 0]

    def raster(self) -> Pixels:
        """Return a contiguous array of (frames, rows, columns), with a last axis of samples if there are several."""
        pixels = self.arranged("YXS" if self.size_of("S") > 1 else "YX")
        frame_shape = pixels.shape[len(self.stack_axes) :]
        return np.ascontiguousarray(pixels, self.dtype).reshape(self.frames, *frame_shape)

    def _plane_numbers(self) -> Pixels:
        """Return indices into `planes`, with the shape (frames, channels, depth) that `Image.planes` has."""
        letters = self.stack_axes + "S"  # the axes of `numbers`
        numbers = np.arange(len(self.planes)).reshape(*map(self.size_of, self.stack_axes), self.colours)
        channel_axis = "C" if self.colours == 1 and "C" in self.axes else "S"
        # Move the channel axis and Z to the end. All the other axes then merge into the `Image`'s frames.
        inner_axes = [letters.index(axis) for axis in (channel_axis, "Z") if axis in letters]
        numbers = np.moveaxis(numbers, inner_axes, range(-len(inner_axes), 0))
        return numbers.reshape(-1, self.channels, self.size_of("Z"))

    def _opacity(self) -> Planes | None:
        """Return `valid`, or else the alpha, repeated for each of `planes`. Zero marks a pixel that has no data."""
        if self.valid is not None:
            return Planes([self.valid] * len(self.planes))
        if self.alpha_planes is None:
            return None
        return Planes([view for view in self.alpha_planes.views for _ in range(self.colours)])

    def _planes(self, samples: list[int]) -> Planes:
        """Return views of these samples of every frame."""
        stack = self.arranged("SYX")
        return Planes([stack[*frame, sample] for frame in np.ndindex(stack.shape[:-3]) for sample in samples])
