"""The differences G, their adjoint, and the stencil G'DG. A difference that would leave the grid is zero.

A field has two planes, down and across. A curvature D has those two, and may have a third that couples them.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel

STENCILS = {1: (-1, 1), 2: (1, -2, 1)}


def forward(x: Array, order: int) -> Array:
    field = np.zeros((2, *x.shape), x.dtype)
    field[0, :-order] = np.diff(x, order, axis=0)
    field[1, :, :-order] = np.diff(x, order, axis=1)
    return field


def adjoint(field: Array, order: int) -> Array:
    x: Array = np.zeros_like(field[0])
    down, across = field[0, :-order], field[1, :, :-order]
    for shift, factor in enumerate(STENCILS[order]):
        x[shift : shift + down.shape[0]] += factor * down
        x[:, shift : shift + across.shape[1]] += factor * across
    return x


def weigh(curvature: Array, field: Array) -> Array:
    """D field."""
    flux: Array = curvature[:2] * field
    if len(curvature) == 3:
        flux += curvature[2] * field[::-1]
    return flux


@kernel
def differences(out: Array, x: Array, order: int, /) -> None:
    out[...] = forward(x, order)


@kernel
def add_differences_adjoint(out: Array, field: Array, order: int, /) -> None:
    out += adjoint(field, order)


@kernel
def add_curvature(out: Array, x: Array, curvature: Array, diagonal: Array | None, order: int, /) -> float:
    """out += G'DG x + diagonal x, but zero where the diagonal is infinite. Returns the product of x and out."""
    out += adjoint(weigh(curvature, forward(x, order)), order)
    if diagonal is not None:
        frozen = np.isinf(diagonal)
        out += np.where(frozen, 0, diagonal) * x
        out[frozen] = 0
    return float(np.sum(out * x, dtype=np.float64))
