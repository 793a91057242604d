"""Some planes of a stack, as one image with the axes channel, depth, row and column."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import Stack, Stored, Window, slabs
from restore_cli.data.units import AS_STORED, Units
from restore_cli.kernels import Array


@dataclass(frozen=True)
class Volume:
    """It may be far larger than memory. A window is a slice of depth, rows and columns; `no_data` is a stored value."""

    stack: Stack
    planes: NDArray[np.intp]  # by channel and depth
    units: Units = AS_STORED
    no_data: float | None = None

    @classmethod
    def of_all(cls, stack: Stack, units: Units = AS_STORED, no_data: float | None = None) -> Self:
        """Every plane, one behind the other."""
        return cls(stack, np.arange(len(stack))[None], units, no_data)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.planes.shape, *self.stack.shape[1:])

    def over(self, stack: Stack, units: Units = AS_STORED, no_data: float | None = None) -> Self:
        """The same planes of another stack, which has as many or only one."""
        return replace(self, stack=stack, planes=self.planes % len(stack), units=units, no_data=no_data)

    def stored(self, window: Window) -> Stored:
        deep, rows, cols = window
        planes = self.planes[:, deep]
        windows = [self.stack[plane, rows, cols] for plane in planes.ravel().tolist()]
        stacked = np.stack(windows) if len(windows) > 1 else windows[0]
        return stacked.reshape(*planes.shape, *windows[0].shape)

    def __getitem__(self, window: Window, /) -> Array:
        """Floats in the options' units, and NaN where there are no data."""
        return self.values_of(self.stored(window))

    def values_of(self, stored: Stored) -> Array:
        values = self.units.from_stored(stored)
        if (missing := self.missing(stored)) is not None:
            values[missing] = np.nan
        return values

    def missing(self, stored: Stored) -> NDArray[np.bool_] | None:
        declared: NDArray[np.bool_] | None = None if self.no_data is None else stored == self.no_data
        if stored.dtype.kind != "f":
            return declared
        return ~np.isfinite(stored) if declared is None else ~np.isfinite(stored) | declared

    def add(self, window: Window, stored: Array) -> None:
        deep, rows, cols = window
        for place, plane in np.ndenumerate(self.planes[:, deep]):
            self.stack[int(plane), rows, cols] += stored[place]


class Bounds(NamedTuple):
    """The least and greatest values, zero included, and whether any pixel has none."""

    low: float = 0.0
    high: float = 0.0
    has_holes: bool = False

    @classmethod
    def of(cls, values: Array) -> "Bounds":
        low, high = (float(pick.reduce(values, None, initial=0)) for pick in (np.fmin, np.fmax))
        return cls(low, high, bool(np.isnan(values).any()))

    def joined(self, other: "Bounds") -> "Bounds":
        return Bounds(min(self.low, other.low), max(self.high, other.high), self.has_holes or other.has_holes)


def bounds_of(stack: Stack, no_data: float | None = None) -> Bounds:
    volume = Volume.of_all(stack, no_data=no_data)
    return reduce(Bounds.joined, (Bounds.of(volume[window]) for window in slabs(volume.shape)))
