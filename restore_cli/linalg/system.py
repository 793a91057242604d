"""The one matrix on which the Newton and interior-point methods spend their time."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fsip import shifted
from restore_cli.kernels.stencil import Curvature, Stencil, add_curvature
from restore_cli.kernels.vectors import multiply
from restore_cli.model.blur import Blur


@dataclass
class NewtonSystem:
    """K' weights K + G' curvature G + diagonal, as an operator. Callers update the arrays in place.

    `weights` None stands for ones and `diagonal` None for zeros. An infinite diagonal freezes its pixel: the product is
    zero there, and so must the right-hand side be. With a `chain`, K is the blur of the chain times its argument.
    """

    blur: Blur
    weights: Array | None
    stencil: Stencil
    curvature: Curvature
    diagonal: Array | None = None
    chain: Array | None = None

    def __post_init__(self) -> None:
        self.dtype = self.stencil.factors.dtype
        self._blurred = kernels.zeros(self.blur.shape, self.dtype)

    def __call__(self, out: Array, x: Array) -> float:
        self.apply_data_term(out, x)
        return add_curvature(out, x, self.curvature, self.diagonal, self.stencil)

    def astype(self, dtype: DTypeLike) -> "NewtonSystem":
        """Itself, or a system in another precision that `copy_from` keeps equal to it."""
        if self.dtype == dtype:
            return self
        stencil = self.stencil._replace(factors=self.stencil.factors.astype(dtype))
        return NewtonSystem(self.blur, None, stencil, self.curvature)

    def copy_from(self, other: "NewtonSystem") -> None:
        def converted(array: Array | None) -> Any:
            return array if array is None or array.dtype == self.dtype else kernels.copy(array, self.dtype)

        self.weights, self.diagonal, self.chain = map(converted, (other.weights, other.diagonal, other.chain))
        self.curvature = Curvature(*map(converted, other.curvature))

    def zeros(self, *count: int) -> Array:
        return kernels.zeros((*count, *self.blur.grid), self.dtype)

    def apply_data_term(self, out: Array, x: Array) -> None:
        if self.chain is not None:
            multiply(out, x, self.chain)
            x = out
        self.blur.adjoint(self.blur.apply(x, self._blurred, self.weights), out, self.chain)

    def data_bands(self, out: Array, offsets: list[list[int]]) -> None:
        """The bands of the first term at these offsets."""
        weights = self.weights
        if weights is None:
            weights = self._blurred
            weights.fill(1)
        for band, (down, across) in zip(out, offsets, strict=True):
            self.blur.gram_band(band, weights, down, across)
            if self.chain is not None:
                band *= self.chain
                band *= shifted(self.chain, down, across)
