"""A PSF that varies over the frame: a kernel at each node of a grid, and their linear mix in between."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from restore_cli.kernels import Array

Grid = tuple[int, ...]  # nodes along the depth, down and across


@dataclass(frozen=True, eq=False)
class PsfField:
    """Until it is `placed` on a frame, its `nodes` are known only if its file records them."""

    kernels: Array  # by node in row order, and then as any PSF: channel, depth, row and column
    grid: Grid
    nodes: tuple[Array, ...] | None = None  # along each axis, in pixels from the first of the window
    periods: tuple[int, ...] = (0, 0, 0)  # of a window that wraps round the frame
    origin: tuple[int, ...] = (0, 0, 0)  # of the window within the frame

    def placed(self, sides: Sequence[int]) -> "PsfField":
        """By default at the centres of equal cells."""
        return replace(self, nodes=self.nodes or centres(self.grid, sides))

    def moved(self, corner: Sequence[int], periods: Sequence[int] | None = None) -> "PsfField":
        """For the window that starts at this pixel of the present one."""
        origin = tuple(own + more for own, more in zip(self.origin, corner, strict=True))
        return replace(self, origin=origin, periods=tuple(periods or self.periods))

    def of_channels(self, channels: slice) -> "PsfField":
        return self if self.kernels.shape[1] == 1 else replace(self, kernels=self.kernels[:, channels])

    def shares(self, axis: int, places: Array) -> Array:
        """By node and place. Beyond the outer nodes they are constant."""
        assert self.nodes is not None
        places, period = places + self.origin[axis], self.periods[axis]
        places = places % period if period else places
        return np.array([np.interp(places, self.nodes[axis], unit) for unit in np.eye(self.grid[axis])])

    def shares_at(self, places: Array) -> Array:
        """By node, for places that are rows of a depth, a row and a column."""
        lines = [self.shares(axis, along) for axis, along in enumerate(places.T)]
        return reduce(lambda one, other: (one[:, None] * other).reshape(-1, len(places)), lines)

    @property
    def sharpest(self) -> Array:
        """It stands for the field wherever one PSF must do."""
        kernel: Array = self.kernels[np.argmax(self.kernels.max(axis=(1, 2, 3, 4)))]
        return kernel

    @property
    def counts(self) -> Grid:
        """The grid as --psf-grid has it."""
        return self.grid if self.grid[0] > 1 else self.grid[1:]


def centres(grid: Grid, sides: Sequence[int]) -> tuple[Array, ...]:
    return tuple((np.arange(count) + 0.5) * side / count - 0.5 for count, side in zip(grid, sides, strict=True))


def node_places(grid: Grid, sides: Sequence[int]) -> Array:
    """A row for each node."""
    return np.stack(np.meshgrid(*centres(grid, sides), indexing="ij"), axis=-1).reshape(-1, len(grid))


def whole_grid(counts: Sequence[int]) -> Grid:
    return (1, *counts)[-3:]
