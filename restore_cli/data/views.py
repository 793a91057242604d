"""Rectangles of pixels, and two views that copy nothing: a crop of a stack, and a stack with a patch pasted in.

A "stack" is the list of all of a file's 2-D planes, indexed as `stack[plane, rows, columns]`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from restore_cli.data.stack import Stack, Stored


class Box(NamedTuple):
    """A rectangle in a plane. Each slice has an explicit start and stop, and no step."""

    rows: slice
    columns: slice

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Box":
        """Return the whole of a plane, given any shape that ends with its rows and columns."""
        return cls(slice(0, shape[-2]), slice(0, shape[-1]))

    @property
    def shape(self) -> tuple[int, int]:
        """The height and the width, in pixels."""
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def corner(self) -> tuple[int, int]:
        """The first row and the first column."""
        return self.rows.start, self.columns.start

    def moved(self, down: int, across: int) -> "Box":
        """Return this box shifted by `down` rows and `across` columns."""
        rows = slice(self.rows.start + down, self.rows.stop + down)
        return Box(rows, slice(self.columns.start + across, self.columns.stop + across))

    def seen_from(self, corner: tuple[int, int]) -> "Box":
        """Return this box in coordinates that start at `corner`."""
        return self.moved(-corner[0], -corner[1])

    def widened(self, down: int, across: int) -> "Box":
        """Return this box with `down` more rows and `across` more columns on each side."""
        rows = slice(self.rows.start - down, self.rows.stop + down)
        return Box(rows, slice(self.columns.start - across, self.columns.stop + across))

    def within(self, other: "Box") -> "Box":
        """Return the intersection of this box with another, which may be empty."""
        spans = []
        for own, bound in zip(self, other, strict=True):
            start = min(max(own.start, bound.start), bound.stop)
            spans.append(slice(start, max(start, min(own.stop, bound.stop))))
        return Box(*spans)

    def part(self, rows: slice, columns: slice) -> "Box":
        """Index this box as if it were an array, and return the part in the plane's coordinates. Steps are ignored.

        For example, the rows 2:5 of a box that starts at row 100 are the rows 102:105.
        """
        height, width = self.shape
        picked = Box(slice(*rows.indices(height)[:2]), slice(*columns.indices(width)[:2]))
        return picked.moved(*self.corner)


@dataclass(frozen=True)
class Cropped:
    """The same box of every plane of a stack. Reads and writes go through to that stack."""

    stack: Stack
    box: Box

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of planes, and the box's height and width."""
        return len(self.stack), *self.box.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the underlying stack's values."""
        return self.stack.dtype

    def __len__(self) -> int:
        return len(self.stack)

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored:
        plane, rows, columns = key
        part = self.box.part(rows, columns)
        return self.stack[plane, part.rows, part.columns][:: rows.step, :: columns.step]

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None:
        plane, rows, columns = key
        part = self.box.part(rows, columns)
        self.stack[plane, part.rows, part.columns] = values


@dataclass(frozen=True)
class Pasted:
    """A read-only view of an input as floats with NaN for no data, in which a `patch` may replace one box."""

    original: Stack
    no_data: float | None  # the stored value that means no data in the original
    dtype: np.dtype[Any]
    patch: Stack | None = None
    corner: tuple[int, int] = (0, 0)  # where the patch's first pixel lies

    @property
    def shape(self) -> tuple[int, ...]:
        """The planes, rows and columns of the original."""
        return self.original.shape

    def __len__(self) -> int:
        return len(self.original)

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored:
        plane, rows, columns = key
        wanted = Box.of(self.shape).part(rows, columns)
        stored = self.original[plane, wanted.rows, wanted.columns]
        values = stored.astype(self.dtype)
        if self.no_data is not None:
            values[stored == self.no_data] = np.nan
        if self.patch is not None:
            shared = wanted.within(Box.of(self.patch.shape).moved(*self.corner))
            if all(shared.shape):  # the window overlaps the patch
                source = shared.seen_from(self.corner)
                values[shared.seen_from(wanted.corner)] = self.patch[plane, source.rows, source.columns]
        return values[:: rows.step, :: columns.step]

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None:
        raise TypeError("The input's pixels are only read.")
