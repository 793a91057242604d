"""The blur K: convolution with a PSF whose origin is index size // 2, under any boundary on any side."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from restore_cli import kernels
from restore_cli.kernels import Array, Indices
from restore_cli.kernels.fsip import shifted
from restore_cli.model.correlation import Correlation, Path, Span
from restore_cli.settings import Boundary

Sides = tuple[Boundary, Boundary, Boundary, Boundary]  # top, bottom, left, right


@dataclass(frozen=True)
class _Axis:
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
        return self.reach[0] * (self.before == "free"), self.reach[1] * (self.after == "free")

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

    def forward(self) -> Span:
        return Span(self.unknowns(), np.arange(self.count, dtype=np.int32), self._lag(0))

    def adjoint(self) -> Span:
        padded = np.pad(np.arange(self.count, dtype=np.int32), self.taps - 1, constant_values=-1)
        return Span(padded, self.unknowns(), self._lag(1))

    def gram(self) -> Span:
        before, after = self.margins
        seen_by = np.arange(-before - self.reach[1], self.count + after + self.reach[0])
        return Span(self.outside(seen_by), np.arange(before + self.count + after, dtype=np.int32), self._lag(1))

    def _lag(self, side: int) -> int | None:
        return -self.reach[side] if self.before == "periodic" else None


class Blur:
    """K maps x, of shape `grid`, to data of shape `shape`. `x[frame]` is the part that lies under the data."""

    def __init__(
        self, psf: Array, shape: tuple[int, ...], boundary: Boundary | Sides = "free", path: Path | None = None
    ) -> None:
        self.psf, self.shape, self._path = psf, (shape[0], shape[1]), path
        self.sides: Sides = (boundary, boundary, boundary, boundary) if isinstance(boundary, str) else boundary
        self._axes = (_Axis(shape[0], psf.shape[0], *self.sides[:2]), _Axis(shape[1], psf.shape[1], *self.sides[2:]))
        self.margins = tuple(axis.margins for axis in self._axes)
        self.grid = tuple(axis.count + sum(axis.margins) for axis in self._axes)
        self.frame = tuple(slice(axis.margins[0], axis.margins[0] + axis.count) for axis in self._axes)
        self._correlations: dict[tuple[object, ...], Correlation] = {}

    @property
    def path(self) -> Path:
        return self._forward(np.dtype(np.float64)).path

    def apply(self, x: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """weights * Kx."""
        out = kernels.zeros(self.shape, x.dtype) if out is None else out
        self._forward(x.dtype)(out, np.ascontiguousarray(x), weights)
        return out

    def adjoint(self, y: Array, out: Array | None = None) -> Array:
        """K'y."""
        out = kernels.zeros(self.grid, y.dtype) if out is None else out
        if (key := ("adjoint", y.dtype)) not in self._correlations:
            self._keep(key, self.psf, [axis.adjoint() for axis in self._axes], y.dtype)
        self._correlations[key](out, np.ascontiguousarray(y))
        return out

    def median_transfer(self) -> float:
        """The share of a wave's height that the blur passes, at the median frequency."""
        return float(np.median(np.abs(np.fft.rfft2(self.psf, [max(32, side) for side in self.psf.shape]))))

    def gram_band(self, out: Array, weights: Array, down: int, across: int) -> None:
        """The entries of K' diag(weights) K between each pixel and the one at this offset from it.

        They are a correlation of the weights with the product of the PSF and its shifted self, so they cost no more
        than a blur. Exact for free and zero sides. Past the others the weights continue instead of the pixels folding
        back, which keeps the matrix positive semidefinite and differs only within the PSF's reach of the edge.
        """
        if (key := (down, across, out.dtype)) not in self._correlations:
            product = self.psf * shifted(self.psf, -down, -across)
            self._keep(key, product, [axis.gram() for axis in self._axes], out.dtype)
        correlation = self._correlations[key]
        if correlation.path == "fft":  # its spectrum is as large as the band, and there may be dozens
            del self._correlations[key]
        correlation(out, weights)

    def _forward(self, dtype: np.dtype[np.generic]) -> Correlation:
        if (key := ("forward", dtype)) not in self._correlations:
            self._keep(key, self.psf[::-1, ::-1], [axis.forward() for axis in self._axes], dtype)
        return self._correlations[key]

    def _keep(self, key: tuple[object, ...], taps: Array, spans: list[Span], dtype: DTypeLike) -> None:
        self._correlations[key] = Correlation(taps, spans[0], spans[1], dtype, self._path)
