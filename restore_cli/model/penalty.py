"""The penalty, or regulariser: the term of the objective that keeps the result from fitting the noise.

    penalty(x) = weight * sum of phi(|t|)  over the groups t of the differences Gx.

G takes finite differences of the image x (differences.py). The "potential" phi is the cost of a difference: a smoothed
absolute value, or a square (potentials.py). In an isotropic penalty such as total variation, a group is all the
differences at one pixel, and |t| is their Euclidean length. Otherwise each difference is a group by itself.

The penalty can act on the square root of the image instead. That suits photon noise, whose variance in the root is the
same at every intensity. The solver's "unknown" is whichever the penalty acts on: the image or its root.
"""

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
    """The change of variable v = sqrt(x + offset) - sqrt(offset). The constraint x >= 0 becomes v >= 0."""

    offset: float  # in the units of x; it keeps dv/dx finite at x = 0

    def of(self, x: Array) -> Array:
        """Return the root v of an image x, by a formula that avoids subtracting nearly equal numbers."""
        root: Array = x / (np.sqrt(x + self.offset) + math.sqrt(self.offset))
        return root

    def intensity(self, v: Array) -> Array:
        """Return the image x whose root is v."""
        return v * (v + 2 * math.sqrt(self.offset))

    def slope(self, v: Array) -> Array:
        """Return the derivative dx/dv."""
        return 2 * (v + math.sqrt(self.offset))


@dataclass(frozen=True, kw_only=True)
class Penalty:
    """The penalty weight * sum of potential(Gx), on the image or on its root."""

    weight: float
    differences: Differences = field(default_factory=Differences)  # G
    isotropic: bool = False  # whether a pixel's differences form one group; only the "sqrt" potential supports that
    potential: PotentialName = "sqrt"
    smoothing: float = 0.0  # the |t| below which the potential is nearly quadratic, in the units of the unknown
    root: Root | None = None  # the change of variable, if the penalty acts on the image's root

    @property
    def phi(self) -> Potential:
        """The potential function, with this penalty's smoothing."""
        return POTENTIALS[self.potential](self.smoothing)

    @property
    def preserves_edges(self) -> bool:
        """Whether the potential is a smoothed |t| rather than t^2."""
        return self.potential != "quadratic"

    @property
    def degree(self) -> float:
        """The power p such that scaling the image by s scales the penalty by s^p, if the smoothing is scaled too."""
        if self.root:
            return 0.5
        return 1.0 if self.preserves_edges else 2.0

    def smoothing_unit(self, scale: float) -> float:
        """Return what the unknown and the smoothing are divided by when the data are divided by `scale`."""
        return math.sqrt(scale) if self.root else scale

    def scaled(self, scale: float, weight_unit: float) -> Self:
        """Return the equivalent penalty for data that are divided by `scale`.

        The weight is divided by `weight_unit`, which also depends on the data term; see `Objective.weight_unit`.
        """
        root = Root(float(self.root.offset / scale)) if self.root else None
        smoothing = float(self.smoothing / self.smoothing_unit(scale))
        weight = float(np.float64(self.weight) / weight_unit)  # unlike a Python float, this cannot raise on a zero
        return replace(self, weight=weight, smoothing=smoothing, root=root)

    def group(self, stencil: Stencil) -> int:
        """Return the number of differences in each group. `stencil` is G on the image's grid."""
        return stencil.components if self.isotropic else 1

    def add_gradient(self, out: Array, x: Array, stencil: Stencil) -> float:
        """Add the penalty's gradient at x to `out`, and return the penalty's value."""
        if self.potential == "sqrt":  # a compiled kernel does this common case in one pass
            potential_sum = add_norm_gradient(out, x, stencil, self.group(stencil), self.smoothing, self.weight)
            return self.weight * potential_sum
        t = stencil.apply(x)
        add_differences_adjoint(out, self.phi.slope(t), stencil, self.weight)  # out += weight * G' phi'(t)
        return self.weight * total(self.phi.value(t))


def total(values: Array) -> float:
    """Sum an array: each row in the array's dtype, and then the rows' sums in double precision.

    That is nearly as exact as summing everything in double precision, and far quicker.
    """
    return float(values.sum(axis=-1).sum(dtype=np.float64))
