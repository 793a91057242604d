"""The fused vector updates of the Krylov solvers, and the mixing of channels.

In the C, `c/vectors.h`, each is one pass over the memory. Sums are returned in double precision.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


@kernel
def dot(one: Array, other: Array, /) -> float:
    """Return the dot product of two arrays of one shape."""
    return float(np.sum(one * other, dtype=np.float64))


@kernel
def combine(out: Array, other: Array, out_factor: float, other_factor: float, /) -> float:
    """Set out = out_factor * out + other_factor * other, and return the sum of squares of the new `out`.

    This is the operation that BLAS libraries call axpby.
    """
    out *= out_factor
    out += other_factor * other
    return float(np.sum(out * out, dtype=np.float64))


@kernel
def advance(x: Array, direction: Array, preconditioned: Array, alpha: float, beta: float, /) -> None:
    """End a conjugate gradient iteration: x += alpha direction, then direction = preconditioned + beta direction."""
    x += alpha * direction
    direction *= beta
    direction += preconditioned


@kernel
def multiply(out: Array, vector: Array, factors: Array, /) -> float:
    """Set out = factors * vector, element by element, and return the dot product of `out` and the vector."""
    np.multiply(vector, factors, out=out)
    return float(np.sum(out * vector, dtype=np.float64))


@kernel
def mix_channels(image: Array, matrix: Array, /) -> None:
    """Multiply the channels of each pixel by a square matrix, in place."""
    image[...] = np.tensordot(matrix, image, 1)
