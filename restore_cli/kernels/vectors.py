"""The fused vector updates of the Krylov loops."""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


@kernel
def dot(one: Array, other: Array, /) -> float:
    return float(np.sum(one * other, dtype=np.float64))


@kernel
def combine(out: Array, other: Array, keep: float, add: float, /) -> float:
    """out = keep out + add other. Returns the new sum of squares."""
    out *= keep
    out += add * other
    return float(np.sum(out * out, dtype=np.float64))


@kernel
def advance(x: Array, direction: Array, preconditioned: Array, alpha: float, beta: float, /) -> None:
    """The end of a conjugate gradient iteration: step along the direction, then turn it."""
    x += alpha * direction
    direction *= beta
    direction += preconditioned


@kernel
def multiply(out: Array, vector: Array, factors: Array, /) -> float:
    """out = factors vector. Returns the product of the vector and out."""
    np.multiply(vector, factors, out=out)
    return float(np.sum(out * vector, dtype=np.float64))


@kernel
def mix_channels(image: Array, matrix: Array, /) -> None:
    """Apply the matrix across the channels, in place."""
    image[...] = np.tensordot(matrix, image, 1)
