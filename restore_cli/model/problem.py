"""What is to be minimised: as the settings describe it, and then with the data and the blur put in."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fit import intensity_of_root
from restore_cli.kernels.stencil import Stencil
from restore_cli.kernels.vectors import combine, dot
from restore_cli.model.blur import Blur
from restore_cli.model.fit import Fit
from restore_cli.model.observation import Observation, contrast_of
from restore_cli.model.penalty import Penalty


@dataclass(frozen=True, kw_only=True)
class Objective:
    """fit(Kx + background - b) + penalty(x) + ridge/2 sum x^2, perhaps with x >= 0, in the units of the data."""

    fit: type[Fit]
    penalty: Penalty
    nonneg: bool = False
    ridge: float = 0.0

    def weight_unit(self, scale: float) -> float:
        """By what the weight shrinks when the data are divided by `scale`."""
        return float(np.float64(scale) ** (self.fit.degree - self.penalty.degree))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The objective for the data divided by `scale`, so that float32 serves at any magnitude.

    Under a penalty on the root, the unknown that the methods call x is that root, and `light` gives the picture.
    """

    blur: Blur
    fit: Fit
    penalty: Penalty
    nonneg: bool = False
    ridge: float = 0.0
    scale: float = 1.0
    psf_error: float = 0.0
    known_contrast: float | None = None  # in place of the data's own

    @classmethod
    def of(cls, observed: Observation, blur: Blur, objective: Objective, scale: float = 0.0) -> Self:
        """By default the scale is the data's greatest magnitude."""
        scale = scale or magnitude_of(observed.excess) or 1.0
        penalty = replace(objective.penalty, differences=replace(objective.penalty.differences, scales=observed.scales))
        return cls(
            blur=blur,
            fit=objective.fit.of(observed, scale),
            penalty=penalty.scaled(scale, objective.weight_unit(scale)),
            nonneg=objective.nonneg,
            ridge=float(objective.ridge * scale ** (2 - objective.fit.degree)),
            scale=scale,
            psf_error=observed.psf_error,
        )

    def astype(self, dtype: DTypeLike) -> Self:
        return self if self.dtype == dtype else replace(self, fit=self.fit.astype(dtype))

    def with_weight(self, weight: float) -> Self:
        return replace(self, penalty=replace(self.penalty, weight=float(weight)), known_contrast=self.contrast)

    @property
    def dtype(self) -> np.dtype[np.floating]:
        return self.fit.data.dtype

    @property
    def unit(self) -> float:
        """By what the value has shrunk."""
        return math.prod([self.scale] * self.fit.degree)

    @property
    def is_volume(self) -> bool:
        return self.blur.grid[1] > 1

    @property
    def floor(self) -> float:
        return 0.0 if self.nonneg else -math.inf

    @property
    def has_constant_curvature(self) -> bool:
        """Whether the fit is quadratic in the unknown."""
        return self.fit.degree == 2 and not self.penalty.root

    @cached_property
    def stencil(self) -> Stencil:
        return self.penalty.differences.stencil(self.blur.grid, self.dtype)

    @property
    def group(self) -> int:
        return self.penalty.group(self.stencil)

    @cached_property
    def contrast(self) -> float:
        return self.known_contrast or contrast_of(self._unknown_at_data() if self.penalty.root else self.fit.data)

    @cached_property
    def stiffness(self) -> float:
        """The fit's curvature by the unknown, at a typical pixel."""
        if not self.penalty.root:
            return self.fit.stiffness
        return self.fit.stiffness_by_root(float(np.maximum(self.fit.data, 0).mean()) + self.penalty.root.offset)

    def zeros(self, *count: int) -> Array:
        """An image of zeros on the grid of x, or several."""
        return kernels.zeros((*count, *self.blur.grid), self.dtype)

    def field(self, planes: int | None = None) -> Array:
        """Zeros with a plane for each component of Gx, or with as many as given."""
        return kernels.zeros((planes or self.stencil.components, *self.blur.grid[1:]), self.dtype)

    def start(self) -> Array:
        """The data, continued into the margins: the papers' first guess."""
        return kernels.continued(self._unknown_at_data(), self.blur.margins)

    def intensity(self, x: Array) -> Array:
        return self.penalty.root.intensity(x) if self.penalty.root else x

    def residual(self, x: Array) -> Array:
        """Whitened, and zero where a pixel is left out."""
        return self.fit.whiten(self.blur.apply(self.intensity(x)))

    def _unknown_at_data(self) -> Array:
        feasible = np.maximum(self.fit.data, self.floor)
        return self.penalty.root.of(feasible) if self.penalty.root else feasible


class DataTerm:
    """The fit and the ridge as a function of the unknown. After `measure`, the attributes are those at that x."""

    def __init__(self, problem: Problem, *, with_curvature: bool = True) -> None:
        self._problem, self._slope = problem, kernels.zeros(problem.blur.shape, problem.dtype)
        self.curvature = problem.fit.new_curvature() if with_curvature else None
        self.chain = problem.zeros() if problem.penalty.root else None  # the derivative of the light by the unknown

    def measure(self, x: Array, gradient: Array) -> float:
        problem, root = self._problem, self._problem.penalty.root
        light, pull = x, x
        if root and self.chain is not None:
            intensity_of_root(light := gradient, self.chain, x, math.sqrt(root.offset))
        value = problem.fit.measure(problem.blur.apply(light, self._slope), self.curvature)
        if problem.ridge:
            value += problem.ridge / 2 * dot(light, light)
            pull = x if self.chain is None else light * self.chain
        problem.blur.adjoint(self._slope, gradient, self.chain)
        if problem.ridge:
            combine(gradient, pull, 1, problem.ridge)
        return value


def magnitude_of(values: Array) -> float:
    """The greatest that is finite."""
    greatest = float(np.maximum(values.max(), -values.min()))
    return greatest if math.isfinite(greatest) else float(np.max(np.abs(values), where=np.isfinite(values), initial=0))
