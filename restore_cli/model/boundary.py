"""What lies beyond the frame, as maps from the positions that the blur reaches to the pixels that stand for them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Indices
from restore_cli.model.correlation import AxisMap
from restore_cli.settings import Boundary

Sides = tuple[tuple[Boundary, Boundary], ...]  # before and after, for depth, rows and columns


@dataclass(frozen=True)
class Axis:
    count: int
    taps: int
    before: Boundary
    after: Boundary

    @property
    def reach(self) -> tuple[int, int]:
        """How far before and after a datum its pixels lie."""
        return self.taps - 1 - self.taps // 2, self.taps // 2

    @property
    def margins(self) -> tuple[int, int]:
        return self.reach[0] if self.before == "free" else 0, self.reach[1] if self.after == "free" else 0

    @property
    def is_plain(self) -> bool:
        """Whether the positions that the data see are the pixels of x."""
        return self.before == self.after == "free" or self.taps == 1

    def outside(self, positions: NDArray[np.intp]) -> Indices:
        """The index in the frame that each position stands for; -1 beyond a zero or free side."""
        mirrored = positions % (2 * self.count)
        choices = {"reflect": np.minimum(mirrored, 2 * self.count - 1 - mirrored), "periodic": positions % self.count}
        index = np.where(positions < 0, choices.get(self.before, -1), positions)
        return np.where(positions >= self.count, choices.get(self.after, -1), index).astype(np.int32)

    def unknowns(self) -> Indices:
        """The index in x of every position that the data see."""
        positions = np.arange(-self.reach[0], self.count + self.reach[1])
        before, after = self.margins
        index = self.outside(positions)
        index[index >= 0] += before
        index[:before] = np.arange(before)
        index[len(index) - after :] = before + self.count + np.arange(after)
        return index

    def forward(self) -> AxisMap:
        return AxisMap(self.unknowns(), np.arange(self.count, dtype=np.int32), self._lag(0))

    def adjoint(self) -> AxisMap:
        padded = np.pad(np.arange(self.count, dtype=np.int32), self.taps - 1, constant_values=-1)
        return AxisMap(padded, self.unknowns(), self._lag(1))

    def gram(self) -> AxisMap:
        before, after = self.margins
        seen_by = np.arange(-before - self.reach[1], self.count + after + self.reach[0])
        return AxisMap(self.outside(seen_by), np.arange(before + self.count + after, dtype=np.int32), self._lag(1))

    def _lag(self, side: int) -> int | None:
        return -self.reach[side] if self.before == "periodic" else None
