"""The boundary conditions of the blur: what it assumes about the pixels beyond the frame.

    free        they are further unknowns, so x has a margin there
    reflect     they mirror the frame, with the edge pixel repeated
    periodic    they wrap round to the frame's other side
    zero        they are black

Here x is the sharp image, K is the blur and K' is its transpose. The "frame" is the region that the data cover, and a
"tap" is one pixel of the PSF.

Each axis is treated separately, by index maps. A map lists, for each position that the PSF reaches, the index of the
pixel that stands for it, or -1 for a zero. For a frame of 4 pixels and a PSF of 3 taps, the maps into x are:

    position    -1 |  0  1  2  3 |  4
    free         0 |  1  2  3  4 |  5
    reflect      0 |  0  1  2  3 |  3
    periodic     3 |  0  1  2  3 |  0
    zero        -1 |  0  1  2  3 | -1
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Indices
from restore_cli.model.correlation import AxisMap
from restore_cli.settings import Boundary

Sides = tuple[tuple[Boundary, Boundary], ...]  # the conditions before and after, for the depth, rows and columns


@dataclass(frozen=True)
class Axis:
    """One axis of a blur, with the boundary condition at each of its ends."""

    count: int  # the data's length, in pixels
    taps: int  # the PSF's length, in pixels
    before: Boundary
    after: Boundary

    @property
    def reach(self) -> tuple[int, int]:
        """How many pixels of x, before and after a pixel of the data, contribute to that pixel."""
        return self.taps - 1 - self.taps // 2, self.taps // 2

    @property
    def margins(self) -> tuple[int, int]:
        """The number of pixels that x has before and after the frame."""
        before = self.reach[0] if self.before == "free" else 0
        after = self.reach[1] if self.after == "free" else 0
        return before, after

    @property
    def needs_extension(self) -> bool:
        """Whether the PSF reaches beyond the ends of x, so that x must be extended by the boundary conditions."""
        both_ends_are_free = self.before == self.after == "free"
        return not both_ends_are_free and self.taps != 1

    def indices_in_frame(self, positions: NDArray[np.intp]) -> Indices:
        """Return the index in the frame that stands for each position, or -1 beyond a zero or a free side."""
        in_double_period = positions % (2 * self.count)  # the frame and its mirror image repeat with this period
        by_boundary = {
            "reflect": np.minimum(in_double_period, 2 * self.count - 1 - in_double_period),
            "periodic": positions % self.count,
        }
        index = np.where(positions < 0, by_boundary.get(self.before, -1), positions)
        return np.where(positions >= self.count, by_boundary.get(self.after, -1), index).astype(np.int32)

    def indices_in_x(self) -> Indices:
        """Return the index in x that stands for each position that the PSF reaches, or -1 beyond a zero side."""
        positions = np.arange(-self.reach[0], self.count + self.reach[1])
        before, after = self.margins
        index = self.indices_in_frame(positions)
        index[index >= 0] += before  # in x, the frame starts after the first margin
        # The positions beyond a free side are the margin's own pixels.
        index[:before] = np.arange(before)
        index[len(index) - after :] = before + self.count + np.arange(after)
        return index

    def forward(self) -> AxisMap:
        """Return the maps for Kx: the input is x, extended by the boundary conditions, and the output is the frame."""
        frame = np.arange(self.count, dtype=np.int32)
        return AxisMap(self.indices_in_x(), frame, self._periodic_lag(self.reach[0]))

    def adjoint(self) -> AxisMap:
        """Return the maps for K'y: the input is y, extended by zeros, and each output is added to its pixel of x."""
        padded_frame = np.pad(np.arange(self.count, dtype=np.int32), self.taps - 1, constant_values=-1)
        return AxisMap(padded_frame, self.indices_in_x(), self._periodic_lag(self.reach[1]))

    def gram(self) -> AxisMap:
        """Return the maps for a diagonal of K' diag(weights) K: the input is the weights, and the output spans x."""
        before, after = self.margins
        data_positions = np.arange(-before - self.reach[1], self.count + after + self.reach[0])
        whole_grid = np.arange(before + self.count + after, dtype=np.int32)
        return AxisMap(self.indices_in_frame(data_positions), whole_grid, self._periodic_lag(self.reach[1]))

    def _periodic_lag(self, reach_before: int) -> int | None:
        """Return `AxisMap.lag`: the first tap's offset from the output pixel, or None if the axis is not periodic."""
        return -reach_before if self.before == "periodic" else None
