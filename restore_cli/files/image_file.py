"""The one record of an image, whatever its format."""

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
    """Integers that stand for the values zero + scale * stored, up to `ceiling`. `format` can store them so again."""

    format: str
    dtype: np.dtype[Any]
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None
    ceiling: int | None = None


@dataclass(frozen=True, kw_only=True)
class ImageFile:
    """`axes` has a letter for each axis of `pixels`: Y rows, X columns, S a pixel's samples, any other a stack.

    `alpha` is the index of that sample. Several grey samples are bands, as of a satellite.
    `warnings` are about how it was read. `losses` name what the file had and no output can have.
    """

    pixels: Pixels
    store: Planes | None = None  # if the pixels stay in chunks on disk. `pixels` then has only their shape and type.
    axes: str = "YX"
    names_axes: bool = True  # and they are not just a guess from its shape
    colour: Colour = "grey"
    alpha: int | None = None
    no_data: float | None = None
    valid: Pixels | None = None  # rows and columns, false where no plane has data
    inverted_from: int | None = None  # the file has white as zero, and `pixels` are this minus its numbers
    is_srgb: bool = False  # known to be light under that curve
    mosaic: str | None = None  # the pattern of the colour filters over a raw frame
    packing: Packing | None = None
    metadata: Metadata = field(default_factory=Metadata)
    warnings: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()

    @classmethod
    def of_samples(cls, pixels: Pixels, axes: str, **more: Any) -> "ImageFile":
        """With the usual meaning of 1 to 4 samples: grey, grey and alpha, RGB, RGB and alpha."""
        count = pixels.shape[axes.index("S")] if "S" in axes else 1
        colour: Colour = "rgb" if count in (3, 4) else "grey"
        return cls(pixels=pixels, axes=axes, colour=colour, alpha=count - 1 if count in (2, 4) else None, **more)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.pixels.dtype.newbyteorder("=")

    @property
    def full_scale(self) -> float:
        """The stored value that counts as 1."""
        return float(np.iinfo(self.dtype).max) if self.dtype.kind in "iu" else 1.0

    @property
    def stack_axes(self) -> str:
        return "".join(axis for axis in self.axes if axis not in "YXS")

    @property
    def frames(self) -> int:
        return math.prod(map(self.size_of, self.stack_axes))

    @property
    def colours(self) -> int:
        """The samples that are restored: all but alpha."""
        return self.size_of("S") - (self.alpha is not None)

    @property
    def summary(self) -> str:
        count, rows, cols = self.planes.shape
        return f"{cols}x{rows} pixels" + (f" in {count} planes" if count > 1 else "")

    @cached_property
    def planes(self) -> Planes:
        """Frame by frame, and colour by colour within a frame."""
        return self.store or self._planes([sample for sample in range(self.size_of("S")) if sample != self.alpha])

    @cached_property
    def alpha_planes(self) -> Planes | None:
        return None if self.alpha is None else self._planes([self.alpha])

    @property
    def channels(self) -> int:
        """Its colours, or else the length of the axis C."""
        return self.colours if self.colours > 1 else self.size_of("C")

    def to_image(self) -> Image:
        planes = np.arange(len(self.planes)).reshape(*map(self.size_of, self.stack_axes), self.colours)
        letters, channel = self.stack_axes + "S", "C" if self.colours == 1 and "C" in self.axes else "S"
        last = [letters.index(axis) for axis in (channel, "Z") if axis in letters]
        planes = np.moveaxis(planes, last, range(-len(last), 0)).reshape(-1, self.channels, self.size_of("Z"))
        recorded = self.metadata.channels
        return Image(
            stack=self.planes,
            planes=planes,
            has_colours=self.colour != "grey",
            units=Units(self.full_scale),
            no_data=self.no_data,
            opacity=self._opacity(),
            voxel=self.metadata.voxel if self.metadata.slice_spacing or self.size_of("Z") == 1 else None,
            recorded=recorded if len(recorded) == self.channels else recorded[:1] * self.channels,
            instrument=self.metadata.instrument,
            header=self.metadata.camera,
        )

    def size_of(self, axis: str) -> int:
        return int(self.pixels.shape[self.axes.index(axis)]) if axis in self.axes else 1

    def arranged(self, order: str) -> Pixels:
        """A view with the stack's axes first, and then those of `order`. S is dropped or added if it has length 1."""
        pixels, axes = (self.pixels, self.axes) if "S" in self.axes else (self.pixels[..., None], self.axes + "S")
        moved = pixels.transpose([axes.index(axis) for axis in self.stack_axes + order + "S" * ("S" not in order)])
        return moved if "S" in order else moved[..., 0]

    def raster(self) -> Pixels:
        """Frames, rows, columns and any samples, as everyday formats hold them."""
        pixels = self.arranged("YXS" if self.size_of("S") > 1 else "YX")
        return np.ascontiguousarray(pixels, self.dtype).reshape(self.frames, *pixels.shape[len(self.stack_axes) :])

    def _opacity(self) -> Planes | None:
        if self.valid is not None:
            return Planes([self.valid] * len(self.planes))
        alpha = self.alpha_planes
        return None if alpha is None else Planes([view for view in alpha.views for _ in range(self.colours)])

    def _planes(self, samples: list[int]) -> Planes:
        stack = self.arranged("SYX")
        return Planes([stack[*frame, sample] for frame in np.ndindex(stack.shape[:-3]) for sample in samples])
