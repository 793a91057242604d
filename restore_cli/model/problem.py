"""One plane's data and blur, and the objective to be minimised over it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import misfit
from restore_cli.model.blur import Blur, Sides
from restore_cli.settings import Boundary, PotentialName


@dataclass(frozen=True)
class Problem:
    """Data divided by `scale`, so that float32 serves at any magnitude.

    `fitted` is 0 where a pixel is left out and 1 elsewhere, or None if none is. The data there are a smooth guess.
    """

    blur: Blur
    data: Array
    fitted: Array | None = None
    scale: float = 1.0

    @classmethod
    def of(cls, data: Array, psf: Array, boundary: Boundary | Sides) -> Self:
        """From data of any magnitude, in which the pixels to leave out are not finite."""
        scale, fitted = float(np.maximum(data.max(), -data.min())), None
        if not math.isfinite(scale):
            known = np.isfinite(data)
            data = np.where(known, data, 0)
            scale, fitted = float(np.abs(data).max()), known.astype(np.float64)
        scale = scale or 1.0
        scaled = np.divide(data, scale, dtype=np.float64, order="C")
        return cls(Blur(psf, data.shape, boundary), scaled if fitted is None else _fill(scaled, fitted), fitted, scale)

    def astype(self, dtype: DTypeLike) -> Self:
        if self.data.dtype == dtype:
            return self
        fitted = None if self.fitted is None else kernels.copy(self.fitted, dtype)
        return replace(self, data=kernels.copy(self.data, dtype), fitted=fitted)

    @cached_property
    def count(self) -> int:
        """How many pixels are fitted."""
        return self.data.size if self.fitted is None else int(np.count_nonzero(self.fitted))

    @cached_property
    def contrast(self) -> float:
        return contrast_of(self.data)

    def zeros(self, *planes: int) -> Array:
        """Zeros on the grid of x."""
        return kernels.zeros((*planes, *self.blur.grid), self.data.dtype)

    def start(self, floor: float = -math.inf) -> Array:
        """The data, continued into the margins: the papers' first guess."""
        x = self.zeros()
        padded = self.data if x.shape == self.data.shape else np.pad(self.data, self.blur.margins, "edge")
        np.maximum(padded, floor, out=x)
        return x

    def residual(self, x: Array, out: Array) -> float:
        """out = Kx - b on the fitted pixels. Returns its sum of squares."""
        return misfit(self.blur.apply(x, out), self.data, self.fitted)


@dataclass(frozen=True, kw_only=True)
class Objective:
    """fit(Kx - b) + weight sum potential(Gx) + ridge/2 sum x^2, with the fit 1/2 sum r^2 or sum |r|.

    The potential is applied to the length of a pixel's two differences if `isotropic`, and to each of them if not.
    """

    fit: Literal["squares", "absolute"] = "squares"
    weight: float
    potential: PotentialName = "sqrt"
    smoothing: float = 0.0
    isotropic: bool = False
    order: int = 1
    nonneg: bool = False
    ridge: float = 0.0

    @property
    def floor(self) -> float:
        return 0.0 if self.nonneg else -math.inf

    def unit(self, scale: float) -> float:
        """By what the value shrinks when the data are divided by `scale`."""
        return scale if self.fit == "absolute" else scale * scale

    def weight_unit(self, scale: float) -> float:
        return 1.0 if self.fit == "absolute" or self.potential == "quadratic" else scale

    def scaled(self, scale: float) -> Self:
        """The objective that has the same minimiser, divided by `scale`, for the data divided by it."""
        return replace(self, weight=self.weight / self.weight_unit(scale), smoothing=self.smoothing / scale)


def contrast_of(plane: Array) -> float:
    """The mean difference between neighbours, on a sample of lines: the natural scale of a step in x."""
    sample = plane[:: max(1, plane.shape[0] // 64)], plane[:, :: max(1, plane.shape[1] // 64)].T
    means = [float(np.abs(np.diff(lines)).mean()) for lines in sample if lines.shape[1] > 1]
    return max([*means, 1e-12])


def _fill(data: Array, known: Array) -> Array:
    """Replace each unknown pixel by the mean of the known ones in the smallest block around it that has any."""
    if known.all() or data.size == 1:
        return data

    def halved(plane: Array) -> Array:
        even = np.pad(plane, [(0, side % 2) for side in plane.shape])
        return even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]

    counts = halved(known)
    coarse = _fill(halved(data * known) / np.maximum(counts, 1), np.minimum(counts, 1))
    return np.where(known > 0, data, coarse.repeat(2, 0).repeat(2, 1)[: data.shape[0], : data.shape[1]])
