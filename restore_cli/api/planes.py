"""Stored pixels as the solvers take them: floats in the documented units, NaN where left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array

Gamma = Literal["linear", "srgb"]
Window = tuple[slice, slice]
Stored = NDArray[Any]

_BLOCK = 8
_STRIP_PIXELS = 2**18


class Stack(Protocol):
    """Planes of stored values: an array, or something larger than memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored: ...

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None: ...


@dataclass(frozen=True)
class Units:
    """`full_scale` is the stored value that counts as 1."""

    full_scale: float = 1.0
    gamma: Gamma = "linear"

    def from_stored(self, stored: Stored) -> Array:
        values: Array = np.divide(stored, self.full_scale, dtype=np.float64)
        return _srgb_to_light(values) if self.gamma == "srgb" else values

    def to_stored(self, values: Array) -> Array:
        encoded = _light_to_srgb(values) if self.gamma == "srgb" else values
        return encoded if self.full_scale == 1 else encoded * self.full_scale


@dataclass(frozen=True)
class DataPlane:
    """Plane `index` of `stack`. It is read a window at a time.

    `no_data` and `saturation` are stored values. `mask` is a stack too, of one plane or of as many.
    """

    stack: Stack
    index: int
    units: Units = Units()
    no_data: float | None = None
    mask: Stack | None = None
    saturation: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stack.shape[1:])

    def __getitem__(self, window: Window, /) -> Array:
        stored = self.stack[self.index, *window]
        values = self.units.from_stored(stored)
        if (missing := self._missing(stored)) is not None:
            values[missing] = np.nan
        if self.mask is not None:
            values[self.mask[self.index % len(self.mask), *window] != 0] = np.nan
        if self.saturation is not None:
            values[stored >= self.saturation] = np.nan
        return values

    def as_result(self, restored: Array, window: Window) -> Array:
        """Stored values again, with NaN put back where the plane has no data."""
        values = self.units.to_stored(restored)
        if (missing := self._missing(self.stack[self.index, *window])) is not None:
            values[missing] = np.nan
        return values

    def _missing(self, stored: Stored) -> NDArray[np.bool_] | None:
        declared: NDArray[np.bool_] | None = None if self.no_data is None else stored == self.no_data
        if stored.dtype.kind != "f":
            return declared
        return ~np.isfinite(stored) if declared is None else ~np.isfinite(stored) | declared


def windows(shape: tuple[int, ...], margin: int = 0, overlap: int = 0) -> Iterator[Window]:
    """Strips that cover a plane but for its `margin`. Each shares its last `overlap` rows with the next."""
    bottom, cols = shape[0] - margin, slice(margin, shape[1] - margin)
    height = max(_STRIP_PIXELS // shape[1], 4 * overlap, 1)
    for top in range(margin, bottom - overlap, height):
        yield slice(top, min(top + height + overlap, bottom)), cols


def negative_share(data: Array) -> float:
    """The share of the plane that lies below zero by more than noise explains. A noisy black sky does not count."""
    if not np.fmin.reduce(data, axis=None) < 0:
        return 0.0
    height, width = (min(_BLOCK, side) for side in data.shape)
    rows, cols = data.shape[0] // height, data.shape[1] // width
    blocks = data[: rows * height, : cols * width].reshape(rows, height, cols, width)
    blocks = blocks / np.fmax.reduce(np.abs(data), axis=None)
    # Correlated noise does not average out in a block, hence a whole standard deviation and not a standard error.
    return float(np.mean(blocks.mean(axis=(1, 3)) < -blocks.std(axis=(1, 3)) - 1e-3))


def _srgb_to_light(values: Array) -> Array:
    return np.where(values > 0.04045, ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4, values / 12.92)


def _light_to_srgb(light: Array) -> Array:
    return np.where(light > 0.0031308, 1.055 * np.maximum(light, 0) ** (1 / 2.4) - 0.055, 12.92 * light)
