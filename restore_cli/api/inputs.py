"""Checks the arguments of the public calls, and puts their arrays in the engine's terms."""

import math
import os
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from restore_cli.data.image import Image
from restore_cli.data.stack import Stored
from restore_cli.data.units import Gamma, Units
from restore_cli.engine.request import Request
from restore_cli.engine.tile_sizes import TileChoice
from restore_cli.errors import DataError, UsageError
from restore_cli.files import LoadedPsf
from restore_cli.kernels import Array
from restore_cli.model.psf.optics import Voxel
from restore_cli.settings import Boundary


@dataclass(frozen=True)
class ArrayLayout:
    """How a caller's array is laid out: channels first, if there are any, and rows and columns last."""

    pixels: Stored
    channel_axis: int | None

    @classmethod
    def of(cls, image: ArrayLike, channel_axis: int | None, *, psf: LoadedPsf | None = None) -> "ArrayLayout":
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

    def series(self) -> Image:
        """The axis before the rows is the depth, unless it is the channels'."""
        moved, dtype = self._channels_first(self.pixels), self.pixels.dtype
        stack = moved.reshape(-1, *moved.shape[-2:])
        planes = np.arange(len(stack)).reshape(len(moved), -1, moved.shape[-3] if moved.ndim > 3 else 1)
        units = Units(float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0)
        return Image(stack=stack, planes=planes.swapaxes(0, 1), has_colours=self.channel_axis is not None, units=units)

    def stack_of(self, array: ArrayLike, name: str) -> Stored:
        """From an array of the image's shape, or of one plane's."""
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
        """Planes, put back in the caller's layout."""
        moved = stack.reshape(self._channels_first(self.pixels).shape)
        return moved[0] if self.channel_axis is None else np.moveaxis(moved, 0, self.channel_axis)

    def _channels_first(self, array: Stored) -> Stored:
        return array[None] if self.channel_axis is None else np.moveaxis(array, self.channel_axis, 0)


def array_of(value: ArrayLike, name: str) -> Stored:
    try:
        return np.asarray(value)
    except ValueError:
        raise DataError(f"The {name} must be an array, with rows of one length.") from None


def pixels_of(image: ArrayLike) -> Stored:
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
    """One that can be the channels'."""
    return pixels.ndim > 2 and isinstance(axis, Integral) and -pixels.ndim <= int(axis) < pixels.ndim


def series_and_request(
    layout: ArrayLayout,
    *,
    gamma: Gamma,
    mask: ArrayLike | Literal["auto"] | None,
    saturation: float | None,
    boundary: Boundary = "free",
    variance: ArrayLike | None = None,
    background: ArrayLike | Literal["auto"] | None = None,
    voxel_size: Voxel | None = None,
    tile: TileChoice = "auto",
    **plain: Any,
) -> tuple[Image, Request]:
    """Arrays go into the series, and the rest into the request, which checks the `plain` ones itself."""
    require_choice("boundary", boundary, Boundary)
    require_choice("gamma", gamma, Gamma)
    for name, value in (("mask", mask), ("background", background)):
        if isinstance(value, str) and value != "auto":
            raise UsageError(f'{name} must be an array or "auto", not {value!r}.')
    if not (tile in ("auto", "off") if isinstance(tile, str) else _is_count(tile)):
        raise UsageError(f'tile must be "auto", "off" or a side in pixels, not {tile!r}.')
    level: Any = background if isinstance(background, str | None) else array_of(background, "background")
    is_map = isinstance(level, np.ndarray) and level.ndim > 0
    series = replace(
        layout.series(),
        mask=None if isinstance(mask, str | None) else layout.stack_of(mask, "mask"),
        variance=None if variance is None else layout.stack_of(variance, "variance"),
        background=layout.stack_of(level, "background") if is_map else None,
        voxel=voxel_of(voxel_size),
    )
    if isinstance(level, np.ndarray):
        level = None if is_map else _finite("background", level.item())
    return series, Request(
        boundary=boundary,
        gamma=gamma,
        mask="auto" if isinstance(mask, str) else None,
        saturation=None if saturation is None else _finite("saturation", saturation),
        background=level,
        tile=tile if isinstance(tile, str) else int(tile),
        shared_weight=True,
        **plain,
    )


def voxel_of(sizes: Voxel | None) -> Voxel | None:
    if sizes is None:
        return None
    if np.shape(np.asarray(sizes, object)) != (3,) or not all(
        isinstance(size, Real) and 0 < float(size) < math.inf for size in sizes
    ):
        raise UsageError(f"voxel_size must be three positive numbers, Z, Y and X in micrometres, not {sizes!r}.")
    return float(sizes[0]), float(sizes[1]), float(sizes[2])


def jobs_of(jobs: int | None) -> int | None:
    if jobs is not None and not _is_count(jobs):
        raise UsageError(f"jobs must be 1 or more, or None, not {jobs!r}.")
    return None if jobs is None else int(jobs)


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and int(value) > 0


def require_choice(name: str, value: object, choices: object) -> None:
    if value not in get_args(choices):
        raise UsageError(f"{name} must be one of {', '.join(get_args(choices))}, not {value!r}.")


def _finite(name: str, value: object) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise UsageError(f"{name} must be a finite number, not {value!r}.")
    return float(value)
