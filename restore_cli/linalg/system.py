"""The one matrix on which the Newton and interior-point methods spend their time:

    K' D1 K + G' D2 G + D3.

K is the blur, which maps the unknown image to the data, and G takes finite differences. The image may extend beyond the
data's frame. D1 is the fit's curvature and D3 comes from the ridge and the bound; both are diagonal. D2 is the
penalty's curvature, with a small block for each pixel. Images have the axes (channel, depth, row, column). The matrix
is never formed.
"""

from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fsip import values_at_offset
from restore_cli.kernels.stencil import Curvature, Stencil, add_curvature
from restore_cli.kernels.vectors import multiply
from restore_cli.model.blur import Blur


@dataclass
class NewtonSystem:
    """K' D1 K + G' D2 G + D3, as an `Operator`. Callers update its arrays in place between solves.

    An infinite entry of D3 holds its pixel fixed. The product is zero there, and the right-hand side must be too.
    """

    blur: Blur  # K
    weights: Array | None  # D1, of the data's shape; None stands for ones
    stencil: Stencil  # G; the dtype of its coefficients sets the system's precision
    curvature: Curvature  # D2
    diagonal: Array | None = None  # D3, of the image's shape; None stands for zeros
    # If the unknown is not the intensity itself but, say, its square root, this is the chain rule's factor
    # d(intensity) / d(unknown) at each pixel. K then stands for blur @ diag(chain).
    chain: Array | None = None

    def __post_init__(self) -> None:
        self.dtype = self.stencil.factors.dtype
        self._blurred = kernels.zeros(self.blur.shape, self.dtype)

    def __call__(self, out: Array, x: Array) -> float:
        """Write the matrix times x into `out`, and return the inner product of x and `out`."""
        self.apply_data_term(out, x)
        # Add (G' D2 G + D3) x.
        return add_curvature(out, x, self.curvature, self.diagonal, self.stencil)

    def astype(self, dtype: DTypeLike) -> "NewtonSystem":
        """Return this system if it has this precision, and otherwise a new one that `copy_from` must fill in."""
        if self.dtype == dtype:
            return self
        stencil = self.stencil._replace(factors=self.stencil.factors.astype(dtype))
        return NewtonSystem(self.blur, None, stencil, self.curvature)

    def copy_from(self, other: "NewtonSystem") -> None:
        """Take another system's arrays. They are converted if their precision differs, and are otherwise shared."""

        def converted(array: Array | None) -> Any:
            return array if array is None or array.dtype == self.dtype else kernels.copy(array, self.dtype)

        self.weights = converted(other.weights)
        self.diagonal = converted(other.diagonal)
        self.chain = converted(other.chain)
        self.curvature = Curvature(*(converted(array) for array in other.curvature))

    def zeros(self, *count: int) -> Array:
        """Return an image of zeros in the system's shape and precision, or a stack of `count` of them."""
        return kernels.zeros((*count, *self.blur.grid), self.dtype)

    def apply_data_term(self, out: Array, x: Array) -> None:
        """Write K' D1 K x into `out`."""
        if self.chain is not None:
            multiply(out, x, self.chain)  # out = chain * x
            x = out
        weighted_blurred = self.blur.apply(x, out=self._blurred, weights=self.weights)
        self.blur.adjoint(weighted_blurred, out=out, weights=self.chain)

    def data_bands(self, out: Array, offsets: list[list[int]]) -> None:
        """Write a band of K' D1 K into `out` for each (down, across) offset.

        A band is an image that holds, at each pixel, the matrix entry between that pixel and the one at the offset.
        """
        weights = self.weights
        if weights is None:
            weights = self._blurred  # borrow the work array
            weights.fill(1)
        for band, (down, across) in zip(out, offsets, strict=True):
            self.blur.gram_band(band, weights, down, across)
            if self.chain is not None:
                band *= self.chain
                band *= values_at_offset(self.chain, down, across)
