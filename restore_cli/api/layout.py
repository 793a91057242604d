"""Converts between a caller's array, whatever the order of its axes, and the planes that the pipeline takes."""

import os
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from restore_cli.data.image import Image
from restore_cli.data.stack import Stored
from restore_cli.data.units import Units
from restore_cli.errors import DataError, UsageError
from restore_cli.files import LoadedPsf
from restore_cli.kernels import Array


@dataclass(frozen=True)
class ArrayLayout:
    """A caller's array, and where its channels are. Without those, its last two axes are rows and columns."""

    pixels: Stored
    channel_axis: int | None

    @classmethod
    def of(cls, image: ArrayLike, channel_axis: int | None, *, psf: LoadedPsf | None = None) -> "ArrayLayout":
        """Check an array and its channel axis. One that looks like a colour image must say whether it is."""
        pixels = pixels_of(image)
        is_volume = psf is not None and psf.is_volume and psf.kernels[0].shape[-1] < pixels.shape[-1]
        if channel_axis is None and pixels.ndim > 2 and pixels.shape[-1] in (3, 4) and not is_volume:
            raise UsageError(
                f"An image of shape {pixels.shape} looks like a colour picture. "
                "If it is, pass channel_axis=-1; if it is a stack, channel_axis=0."
            )
        if channel_axis is not None and not has_axis(pixels, channel_axis):
            raise UsageError(
                f"An image of shape {pixels.shape} has no channel axis {channel_axis}. Leave it out for one plane."
            )
        return cls(pixels, channel_axis)

    def image(self) -> Image:
        """Return the array as an image. The axis before the rows is the depth, unless it is that of the channels."""
        moved = self._channels_first(self.pixels)
        dtype = self.pixels.dtype
        stack = moved.reshape(-1, *moved.shape[-2:])
        planes = np.arange(len(stack)).reshape(len(moved), -1, moved.shape[-3] if moved.ndim > 3 else 1)
        units = Units(float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0)
        return Image(stack=stack, planes=planes.swapaxes(0, 1), has_colours=self.channel_axis is not None, units=units)

    def stack_of(self, array: ArrayLike, name: str) -> Stored:
        """Return the planes of a mask, variance or background that has the shape of the image or of one plane."""
        values, plane = array_of(array, name), self._channels_first(self.pixels).shape[-2:]
        if values.dtype.kind not in "buif":
            raise DataError(f"The {name} must be real numbers, not {values.dtype}.")
        if values.shape == plane:
            return values[None]
        if values.shape != self.pixels.shape:
            raise DataError(
                f"The {name}'s shape is {values.shape}. It must be the image's, {self.pixels.shape}, or one plane's."
            )
        return self._channels_first(values).reshape(-1, *plane)

    def shaped(self, stack: Array) -> Array:
        """Put planes back into the caller's layout. They may have been cropped."""
        moved = stack.reshape(*self._channels_first(self.pixels).shape[:-2], *stack.shape[-2:])
        return moved[0] if self.channel_axis is None else np.moveaxis(moved, 0, self.channel_axis)

    def _channels_first(self, array: Stored) -> Stored:
        return array[None] if self.channel_axis is None else np.moveaxis(array, self.channel_axis, 0)


def array_of(value: ArrayLike, name: str) -> Stored:
    try:
        return np.asarray(value)
    except ValueError:
        raise DataError(f"The {name} must be an array, with rows of one length.") from None


def pixels_of(image: ArrayLike) -> Stored:
    """Return the `image` argument as an array of real numbers with rows and columns."""
    if isinstance(image, str | os.PathLike):
        raise DataError("The image must be an array, not a path. Read it first, as with imageio.v3.imread.")
    if np.ma.is_masked(image):
        raise UsageError("The mask of a masked array would be lost. Pass image.data, and mask=image.mask.")
    pixels = array_of(image, "image")
    if pixels.dtype.kind not in "buif" or pixels.ndim < 2 or not pixels.size:
        raise DataError(
            f"The image must be real numbers in rows and columns, not {pixels.dtype} of shape {pixels.shape}."
        )
    return pixels


def has_axis(pixels: Stored, axis: object) -> bool:
    """Tell whether the array has this axis, and enough others for it to hold the channels."""
    return pixels.ndim > 2 and isinstance(axis, Integral) and -pixels.ndim <= int(axis) < pixels.ndim
