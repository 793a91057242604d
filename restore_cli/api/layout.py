"""Convert between a caller's array, whatever the order of its axes, and the stack of planes that the pipeline takes.

Once the channel axis is moved to the front, an array has the axes (channel, ..., depth, row, column). The depth is
optional, and any axes at the dots count as frames. The pipeline's stack has the shape (planes, rows, columns).
"""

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

_COLOUR_COUNTS = (3, 4)  # the channels of RGB and RGBA
_REAL_KINDS = "buif"  # NumPy's codes for boolean, unsigned, signed and floating-point types


@dataclass(frozen=True)
class ArrayLayout:
    """A caller's array with its channel axis. The last two of its other axes are the rows and the columns."""

    pixels: Stored
    channel_axis: int | None

    @classmethod
    def of(cls, image: ArrayLike, channel_axis: int | None, *, psf: LoadedPsf | None = None) -> "ArrayLayout":
        """Check an array and its channel axis, and return their layout.

        An array of shape (..., rows, columns, 3 or 4) looks like a colour image, so it needs a `channel_axis`, unless
        `psf` is 3-D and has fewer columns than the array's last axis. The array is then taken as a narrow volume.
        """
        pixels = pixels_of(image)
        is_narrow_volume = psf is not None and psf.is_volume and psf.kernels[0].shape[-1] < pixels.shape[-1]
        looks_like_colour = pixels.ndim > 2 and pixels.shape[-1] in _COLOUR_COUNTS
        if channel_axis is None and looks_like_colour and not is_narrow_volume:
            raise UsageError(
                f"An image of shape {pixels.shape} looks like a colour image. "
                "If it is, pass channel_axis=-1. If it is a stack, pass channel_axis=0 "
                "to take its planes as channels."
            )
        if channel_axis is not None and not can_be_channel_axis(pixels, channel_axis):
            raise UsageError(
                f"An image of shape {pixels.shape} has no channel axis {channel_axis}. Leave it out for one plane."
            )
        return cls(pixels, channel_axis)

    def image(self) -> Image:
        """Return the array as an image. The axis before the rows is the depth, unless it is the channel axis."""
        moved = self._channels_first(self.pixels)
        stack = moved.reshape(-1, *moved.shape[-2:])
        depth = moved.shape[-3] if moved.ndim > 3 else 1
        # planes[frame, channel, z] is that plane's index in the stack. Any axes before the depth count as frames.
        planes = np.arange(len(stack)).reshape(len(moved), -1, depth).swapaxes(0, 1)
        dtype = self.pixels.dtype
        full_scale = float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0  # the value of white
        return Image(stack=stack, planes=planes, has_colours=self.channel_axis is not None, units=Units(full_scale))

    def stack_of(self, array: ArrayLike, name: str) -> Stored:
        """Return the planes of a mask, variance or background that has the shape of the image or of one plane."""
        values = array_of(array, name)
        plane_shape = self._channels_first(self.pixels).shape[-2:]
        if values.dtype.kind not in _REAL_KINDS:
            raise DataError(f"The {name} must be real numbers, not {values.dtype}.")
        if values.shape == plane_shape:
            return values[None]
        if values.shape != self.pixels.shape:
            raise DataError(
                f"The {name}'s shape is {values.shape}. It must be the image's, {self.pixels.shape}, or one plane's."
            )
        return self._channels_first(values).reshape(-1, *plane_shape)

    def unstacked(self, stack: Array) -> Array:
        """Put a stack of planes back into the caller's layout. The planes may have been cropped."""
        leading_shape = self._channels_first(self.pixels).shape[:-2]
        moved = stack.reshape(*leading_shape, *stack.shape[-2:])
        return moved[0] if self.channel_axis is None else np.moveaxis(moved, 0, self.channel_axis)

    def _channels_first(self, array: Stored) -> Stored:
        """Return a view with the channel axis first, adding one of length 1 if there is none."""
        return array[None] if self.channel_axis is None else np.moveaxis(array, self.channel_axis, 0)


def array_of(value: ArrayLike, name: str) -> Stored:
    """Convert an argument to an array, or raise a `DataError` that calls it by `name`."""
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
    if pixels.dtype.kind not in _REAL_KINDS or pixels.ndim < 2 or not pixels.size:
        raise DataError(
            f"The image must be real numbers in rows and columns, not {pixels.dtype} of shape {pixels.shape}."
        )
    return pixels


def can_be_channel_axis(pixels: Stored, axis: object) -> bool:
    """Tell whether `axis` can be the channel axis: the array must have it, and at least two other axes."""
    return pixels.ndim > 2 and isinstance(axis, Integral) and -pixels.ndim <= int(axis) < pixels.ndim
