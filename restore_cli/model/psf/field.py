"""A PSF that varies over the frame: a kernel at each node of a grid, interpolated linearly between the nodes.

A node's "share" of a pixel is its weight in that interpolation. The share is a product of one tent function per axis,
and the shares of all the nodes sum to 1. The "frame" is the whole image. Positions are in pixels, along the depth, the
rows and the columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from restore_cli.kernels import Array

Grid = tuple[int, ...]  # the number of nodes along the depth, the rows and the columns


@dataclass(frozen=True, eq=False)
class PsfField:
    """The kernels at a grid of nodes, for use in one window of the frame, such as a tile.

    Unless the PSF's file records the nodes' positions, `nodes` is None until `placed` is called.
    """

    kernels: Array  # with the axes (node, channel, depth, row, column), and the nodes in row-major order
    grid: Grid
    nodes: tuple[Array, ...] | None = None  # the nodes' coordinates in the frame, as an array for each axis
    periods: tuple[int, ...] = (0, 0, 0)  # per axis, the frame's length if the window wraps round its edge, else 0
    origin: tuple[int, ...] = (0, 0, 0)  # the position of the window's first pixel in the frame

    def placed(self, sides: Sequence[int]) -> "PsfField":
        """Return the field on a frame of this shape. Nodes without positions go to the centres of equal cells."""
        return replace(self, nodes=self.nodes or centres(self.grid, sides))

    def moved(self, corner: Sequence[int], periods: Sequence[int] | None = None) -> "PsfField":
        """Return the field for a new window, whose first pixel is the pixel `corner` of this window."""
        origin = tuple(start + shift for start, shift in zip(self.origin, corner, strict=True))
        return replace(self, origin=origin, periods=tuple(periods or self.periods))

    def of_channels(self, channels: slice) -> "PsfField":
        """Return the field for some of the image's channels. A field with one channel serves them all."""
        return self if self.kernels.shape[1] == 1 else replace(self, kernels=self.kernels[:, channels])

    def shares(self, axis: int, places: Array) -> Array:
        """Return the tent functions along one axis at these positions in the window, with the shape (nodes, places).

        Beyond the outermost nodes the shares are constant.
        """
        assert self.nodes is not None
        in_frame = places + self.origin[axis]
        if self.periods[axis]:
            in_frame = in_frame % self.periods[axis]
        # A node's tent function is the linear interpolant of 1 at that node and 0 at the others.
        return np.array([np.interp(in_frame, self.nodes[axis], one_hot) for one_hot in np.eye(self.grid[axis])])

    def shares_at(self, places: Array) -> Array:
        """Return the shares, with the shape (nodes, points), at `places`, which has the shape (points, 3)."""
        by_axis = [self.shares(axis, coordinates) for axis, coordinates in enumerate(places.T)]
        product = by_axis[0]
        for shares in by_axis[1:]:
            product = (product[:, None] * shares).reshape(-1, len(places))
        return product

    @property
    def sharpest(self) -> Array:
        """The kernel with the highest peak. It represents the field wherever a single PSF is needed."""
        peaks = self.kernels.max(axis=(1, 2, 3, 4))
        kernel: Array = self.kernels[np.argmax(peaks)]
        return kernel

    @property
    def counts(self) -> Grid:
        """The numbers of nodes as --psf-grid takes them: (rows, columns), with the depth in front if it exceeds 1."""
        return self.grid if self.grid[0] > 1 else self.grid[1:]


def centres(grid: Grid, sides: Sequence[int]) -> tuple[Array, ...]:
    """Divide a frame into a grid of equal cells, and return the positions of their centres along each axis."""
    return tuple((np.arange(count) + 0.5) * side / count - 0.5 for count, side in zip(grid, sides, strict=True))


def node_places(grid: Grid, sides: Sequence[int]) -> Array:
    """Return the centres of a frame's equal cells in row-major order, with the shape (nodes, axes)."""
    return np.stack(np.meshgrid(*centres(grid, sides), indexing="ij"), axis=-1).reshape(-1, len(grid))


def whole_grid(counts: Sequence[int]) -> Grid:
    """Turn the two or three numbers of --psf-grid into a `Grid`, whose depth is 1 by default."""
    return (1, *counts)[-3:]  # (2, 3) becomes (1, 2, 3), and (4, 2, 3) is unchanged
