"""The penalty: a potential, summed over groups of differences of x or of its root."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.smooth_norm import add_norm_gradient
from restore_cli.kernels.stencil import Stencil, add_differences_adjoint
from restore_cli.model.differences import Differences
from restore_cli.model.potentials import POTENTIALS, Potential
from restore_cli.settings import PotentialName


@dataclass(frozen=True)
class Root:
    """The change of variable v = sqrt(x + offset) - sqrt(offset), which keeps the floor at zero."""

    offset: float

    def of(self, x: Array) -> Array:
        root: Array = x / (np.sqrt(x + self.offset) + math.sqrt(self.offset))
        return root

    def intensity(self, v: Array) -> Array:
        """x again."""
        return v * (v + 2 * math.sqrt(self.offset))

    def slope(self, v: Array) -> Array:
        """The derivative of x by v."""
        return 2 * (v + math.sqrt(self.offset))


@dataclass(frozen=True, kw_only=True)
class Penalty:
    """weight sum potential(Gx). If `isotropic`, the potential takes the length of all of a pixel's differences."""

    weight: float
    differences: Differences = field(default_factory=Differences)
    isotropic: bool = False
    potential: PotentialName = "sqrt"
    smoothing: float = 0.0
    root: Root | None = None

    @property
    def phi(self) -> Potential:
        return POTENTIALS[self.potential](self.smoothing)

    @property
    def has_corner(self) -> bool:
        """Whether it keeps edges, by growing no faster than the differences do."""
        return self.potential != "quadratic"

    @property
    def degree(self) -> float:
        """The power of the data's scale with which it grows."""
        if self.root:
            return 0.5
        return 1.0 if self.has_corner else 2.0

    def smoothing_unit(self, scale: float) -> float:
        return math.sqrt(scale) if self.root else scale

    def scaled(self, scale: float, weight_unit: float) -> Self:
        root = self.root and Root(float(self.root.offset / scale))
        smoothing = float(self.smoothing / self.smoothing_unit(scale))
        return replace(self, weight=float(np.float64(self.weight) / weight_unit), smoothing=smoothing, root=root)

    def group(self, stencil: Stencil) -> int:
        return stencil.components if self.isotropic else 1

    def add_gradient(self, out: Array, x: Array, stencil: Stencil) -> float:
        """Returns the value."""
        if self.potential == "sqrt":
            return self.weight * add_norm_gradient(out, x, stencil, self.group(stencil), self.smoothing, self.weight)
        t = stencil.apply(x)
        add_differences_adjoint(out, self.phi.slope(t), stencil, self.weight)
        return self.weight * total(self.phi.value(t))


def total(values: Array) -> float:
    """Nearly as exact as a sum in double precision, and far quicker."""
    return float(values.sum(axis=-1).sum(dtype=np.float64))
