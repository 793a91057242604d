"""The one matrix on which the Newton and interior-point methods spend their time."""

from dataclasses import dataclass, field

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_curvature
from restore_cli.model.blur import Blur


@dataclass
class NewtonSystem:
    """K' weights K + G' curvature G + diagonal, as an operator. Callers update the arrays in place.

    `weights` None stands for ones and `diagonal` None for zeros. An infinite diagonal freezes its pixel: the product is
    zero there, and so must the right-hand side be.
    """

    blur: Blur
    weights: Array | None
    curvature: Array
    diagonal: Array | None = None
    order: int = 1
    _blurred: Array = field(init=False)

    def __post_init__(self) -> None:
        self._blurred = kernels.zeros(self.blur.shape, self.curvature.dtype)

    def __call__(self, out: Array, x: Array) -> float:
        self.apply_data_term(out, x)
        return add_curvature(out, x, self.curvature, self.diagonal, self.order)

    def apply_data_term(self, out: Array, x: Array) -> None:
        self.blur.adjoint(self.blur.apply(x, self._blurred, self.weights), out)

    def data_bands(self, out: Array, offsets: list[list[int]]) -> None:
        """The bands of K' weights K at these offsets."""
        weights = self.weights
        if weights is None:
            weights = self._blurred
            weights.fill(1)
        for band, (down, across) in zip(out, offsets, strict=True):
            self.blur.gram_band(band, weights, down, across)
