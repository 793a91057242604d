"""What a solve needs of the blur K. Nothing else in it reads the PSF."""

from collections.abc import Sequence
from typing import Protocol

from numpy.typing import DTypeLike

from restore_cli.kernels import Array
from restore_cli.model.boundary import Sides
from restore_cli.model.circulant import Circulant
from restore_cli.settings import Boundary


class Blur(Protocol):
    """K maps x to the data. Its products are exact; its spectrum serves preconditioners, and may be approximate."""

    shape: tuple[int, ...]  # of the data
    grid: tuple[int, ...]  # of x
    margins: tuple[tuple[int, int], ...]  # by which x is larger
    frame: tuple[slice, ...]  # the part of x that lies under the data
    sides: Sides
    reach: tuple[int, ...]  # the extent of the light that one pixel spreads
    energy: float  # a diagonal entry of K'K inside the frame
    is_circulant: bool  # whether K is `circulant`, with rows left out and columns of zeros added
    is_under_circulant: bool  # whether K'K is at most that matrix's power

    def apply(self, x: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """weights * Kx."""

    def adjoint(self, y: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """weights * K'y."""

    def gram_band(self, out: Array, weights: Array, down: int, across: int) -> None:
        """The entries of K' diag(weights) K between each pixel and the one at this offset from it."""

    def folding(self) -> float:
        """How far K'K may exceed its spectrum."""

    def power(self, frequencies: Sequence[Array]) -> Array:
        """The squared gain of a wave at every triple of these frequencies, in radians a pixel."""

    def coarse_spectrum(self) -> tuple[list[Array], Array]:
        """Enough frequencies to show the blur's shape, and `power` at them."""

    def circulant(self, dtype: DTypeLike) -> Circulant:
        """The blur, or a stand-in for it, on a grid that wraps round and is at least as large as that of x."""

    def binned(self, axes: Sequence[int]) -> "Blur":
        """Between the means of pairs of pixels along these axes."""

    def squared(self) -> "Blur":
        """The matrix of the squares of K's entries."""

    def toeplitz_gram(self) -> "Blur":
        """The Toeplitz matrix that equals K'K away from the edges."""


def has_only(blur: Blur, boundary: Boundary) -> bool:
    return all(side == boundary for ends in blur.sides for side in ends)


def as_image(array: Array) -> Array:
    """A plane or a volume with the axes that it lacks put in front."""
    return array.reshape((1,) * (4 - array.ndim) + array.shape)
