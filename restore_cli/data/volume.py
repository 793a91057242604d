"""A volume: some planes of a stack, seen as one array with the axes channel, depth, row and column.

A "stack" is the list of all of a file's 2-D planes. "Stored" values are in the file's own type and units. A "fill
value" is a huge float, such as 1e38, that a file uses for a missing pixel without declaring it.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import Stack, Stored, Window, slabs
from restore_cli.data.units import AS_STORED, Units
from restore_cli.data.views import Box, Cropped
from restore_cli.kernels import Array


@dataclass(frozen=True)
class Volume:
    """A view of a stack that is read a window at a time. A window is three slices: depths, rows and columns."""

    stack: Stack
    planes: NDArray[np.intp]  # indices into the stack, by channel and depth
    units: Units = AS_STORED
    no_data: float | None = None  # the stored value that means no data
    fill_from: float = math.inf  # a threshold: a stored float with |value| >= fill_from is a fill value

    @classmethod
    def of_all(cls, stack: Stack, units: Units = AS_STORED, no_data: float | None = None) -> Self:
        """Make a one-channel volume whose depth runs through every plane of the stack."""
        return cls(stack, np.arange(len(stack))[None], units, no_data)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of channels, slices, rows and columns."""
        return (*self.planes.shape, *self.stack.shape[1:])

    def over(self, stack: Stack, units: Units = AS_STORED, no_data: float | None = None) -> Self:
        """Return a volume with the same plane indices into another stack, such as a mask or a result.

        If that stack has only one plane, that plane is used for every channel and depth.
        """
        planes = self.planes % len(stack)  # all 0 for a single plane, and otherwise unchanged
        return replace(self, stack=stack, planes=planes, units=units, no_data=no_data, fill_from=math.inf)

    def within(self, box: Box) -> Self:
        """Crop the rows and the columns to this box."""
        return replace(self, stack=Cropped(self.stack, box))

    def stored(self, window: Window) -> Stored:
        """Read a window's values as they are stored. The result may be a view of the stack."""
        depths, rows, columns = window
        planes = self.planes[:, depths]
        windows = [self.stack[plane, rows, columns] for plane in planes.ravel().tolist()]
        stacked = np.stack(windows) if len(windows) > 1 else windows[0]
        return stacked.reshape(*planes.shape, *windows[0].shape)

    def stored_for_maximum(self, window: Window) -> Stored:
        """Read a window as `stored` does, but make sure that its greatest value is not a fill value.

        If the window's maximum is a fill value or infinite, all fill values and infinities of either sign become NaN.
        Otherwise the window is returned unchanged. It may then still hold negative fill values, so use this method
        only to look for the brightest values.
        """
        stored = self.stored(window)
        if stored.dtype.kind == "f" and float(np.fmax.reduce(stored, axis=None)) >= self.fill_from:
            return np.where(self._is_nonfinite_or_fill(stored), np.nan, stored)
        return stored

    def __getitem__(self, window: Window, /) -> Array:
        """Read a window as floats in the volume's units, with NaN where there are no data."""
        return self.values_of(self.stored(window))

    def values_of(self, stored: Stored) -> Array:
        """Convert stored values to the volume's units, with NaN where there are no data."""
        missing = self.missing(stored)
        with np.errstate(over="ignore"):  # a fill value may overflow under a gamma curve
            values = self.units.from_stored(stored)
        if missing is not None:
            values[missing] = np.nan
        return values

    def missing(self, stored: Stored) -> NDArray[np.bool_] | None:
        """Mark the stored values that mean no data. Return None for integers without a `no_data` value."""
        declared: NDArray[np.bool_] | None = None if self.no_data is None else stored == self.no_data
        if stored.dtype.kind != "f":
            return declared
        undeclared = self._is_nonfinite_or_fill(stored)
        return undeclared if declared is None else undeclared | declared

    def add(self, window: Window, values: Array) -> None:
        """Add floats to a window's stored values. Unlike reading, this does not convert the units."""
        depths, rows, columns = window
        for place, plane in np.ndenumerate(self.planes[:, depths]):
            self.stack[int(plane), rows, columns] += values[place]

    def _is_nonfinite_or_fill(self, stored: Stored) -> NDArray[np.bool_]:
        """Mark the floats that are NaN, infinite or fill values."""
        if self.fill_from > float(np.finfo(stored.dtype).max):  # no finite value of this type is a fill value
            return ~np.isfinite(stored)
        return ~(np.abs(stored) < self.fill_from)  # unlike >=, this marks NaN too


class Bounds(NamedTuple):
    """The range of some values, widened to contain 0, and whether any of the values is NaN."""

    low: float = 0.0
    high: float = 0.0
    has_holes: bool = False

    @classmethod
    def of(cls, values: Array) -> "Bounds":
        """Return the bounds of an array's values."""
        low = float(np.fmin.reduce(values, axis=None, initial=0))
        high = float(np.fmax.reduce(values, axis=None, initial=0))
        return cls(low, high, bool(np.isnan(values).any()))

    def joined(self, other: "Bounds") -> "Bounds":
        """Return the bounds of these values and another set together."""
        return Bounds(min(self.low, other.low), max(self.high, other.high), self.has_holes or other.has_holes)


def bounds_of(stack: Stack, no_data: float | None = None) -> Bounds:
    """Return the bounds of a whole stack, which is read a strip at a time."""
    volume = Volume.of_all(stack, no_data=no_data)
    return reduce(Bounds.joined, (Bounds.of(volume[window]) for window in slabs(volume.shape)))
