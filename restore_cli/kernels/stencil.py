"""The finite differences G of a stencil, their adjoint G', and the product G'DG.

An image x has the shape (channels, depth, rows, columns). A "field", such as Gx, has the shape (components, depth,
rows, columns). A component is one kind of difference, such as the first difference across in one channel:

    (Gx)[component, pixel] = sum over the component's taps of factor * x[channel, pixel + offset]

A "tap" is one term of that sum. A "group" is a run of consecutive components that share one norm in the penalty. D is
the penalty's curvature with respect to Gx, and has a small block for each group at each pixel.

The C, in `c/stencil.h`, accepts at most 256 taps over all the channels, with offsets of at most 2 along each axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel, zeros

Window = tuple[slice, ...]


class Stencil(NamedTuple):
    """The tables that define G on one grid.

    A component's "box" holds the pixels at which all its taps lie on the grid. Outside the box, the component is zero.
    """

    taps: Indices  # a row (component, channel, dz, dy, dx) for each tap, in order of component
    boxes: Indices  # a row (z0, z1, y0, y1, x0, x1) for each component, whose box is [z0:z1, y0:y1, x0:x1]
    factors: Array  # one for each tap

    @property
    def components(self) -> int:
        """The number of components in a field."""
        return len(self.boxes)

    def apply(self, x: Array) -> Array:
        """Return the field Gx."""
        field = zeros((self.components, *x.shape[1:]), x.dtype)
        differences(field, x, self)
        return field

    def adjoint(self, field: Array) -> Array:
        """Return G' times a field, which is an image."""
        channels = int(self.taps[:, 1].max()) + 1
        x = zeros((channels, *field.shape[1:]), field.dtype)
        add_differences_adjoint(x, field, self, 1.0)
        return x


class Curvature(NamedTuple):
    """The matrix D = stiffness (I - dual half_normal' - half_normal dual'), within each group of components.

    This is the curvature of total variation in the primal-dual Newton method of `smooth_norm.py`. If `dual` and
    `half_normal` are None, D is diagonal and equals the stiffness.
    """

    stiffness: Array  # one value for each group at each pixel
    dual: Array | None = None  # a field: the estimate of Gx over its smoothed norm
    half_normal: Array | None = None  # a field: Gx over twice its smoothed norm


def split_into_groups(field: Array, group_size: int) -> Array:
    """Return a view of a field with the axes (group, component in the group, ...)."""
    return field.reshape(-1, group_size, *field.shape[1:])


def box_slices(box: list[int], offset: list[int]) -> Window:
    """Return the slices of a box (z0, z1, y0, y1, x0, x1) that is moved by an offset (dz, dy, dx)."""
    return tuple(slice(box[2 * axis] + by, box[2 * axis + 1] + by) for axis, by in enumerate(offset))


class _Term(NamedTuple):
    """One tap as a term of G: field[component][box] += factor * x[channel][window]."""

    component: int
    box: Window
    channel: int
    window: Window
    factor: float


def _terms(stencil: Stencil) -> Iterator[_Term]:
    """Yield the term of each tap whose component's box is not empty."""
    for (component, channel, *offset), factor in zip(stencil.taps.tolist(), stencil.factors.tolist(), strict=True):
        box = stencil.boxes[component].tolist()
        box_shape = np.subtract(box[1::2], box[::2])
        if box_shape.all():
            yield _Term(component, box_slices(box, [0, 0, 0]), channel, box_slices(box, offset), factor)


def apply_curvature(curvature: Curvature, field: Array) -> Array:
    """Return D times a field."""
    group_size = len(field) // len(curvature.stiffness)
    groups = split_into_groups(field, group_size)
    if curvature.dual is not None and curvature.half_normal is not None:
        dual = split_into_groups(curvature.dual, group_size)
        half_normal = split_into_groups(curvature.half_normal, group_size)
        along_normal = np.sum(half_normal * groups, axis=1, keepdims=True)
        along_dual = np.sum(dual * groups, axis=1, keepdims=True)
        groups = groups - dual * along_normal - half_normal * along_dual
    product: Array = curvature.stiffness[:, None] * groups
    return product.reshape(field.shape)


@kernel
def differences(out: Array, x: Array, stencil: Stencil, /) -> None:
    """Set `out` to the field Gx."""
    out[...] = 0
    for term in _terms(stencil):
        out[term.component][term.box] += term.factor * x[term.channel][term.window]


@kernel
def add_differences_adjoint(out: Array, field: Array, stencil: Stencil, scale: float, /) -> None:
    """Set out += scale * (G' times the field)."""
    for term in _terms(stencil):
        out[term.channel][term.window] += scale * term.factor * field[term.component][term.box]


@kernel
def add_curvature(out: Array, x: Array, curvature: Curvature, diagonal: Array | None, stencil: Stencil, /) -> float:
    """Add G'DG x + diagonal * x to `out`, and return the dot product of x and the new `out`.

    An infinite diagonal marks a "frozen" pixel, which the solver holds at its bound. There `out` is set to zero.
    """
    out += stencil.adjoint(apply_curvature(curvature, stencil.apply(x)))
    if diagonal is not None:
        frozen = np.isinf(diagonal)
        out += np.where(frozen, 0, diagonal) * x
        out[frozen] = 0
    return float(np.sum(out * x, dtype=np.float64))
