"""The differences G, their adjoint and G'DG, for any stencil. A field is an image with a plane for each component."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel, zeros

Window = tuple[slice, ...]


class Stencil(NamedTuple):
    """A component is the sum of its taps times their factors. It is zero outside its box, where a tap would be lost."""

    taps: Indices  # component, channel, dz, dy, dx; in order of component
    boxes: Indices  # for each component, the first and the end of z, y and x
    factors: Array

    @property
    def components(self) -> int:
        return len(self.boxes)

    def apply(self, x: Array) -> Array:
        field = zeros((self.components, *x.shape[1:]), x.dtype)
        differences(field, x, self)
        return field

    def adjoint(self, field: Array) -> Array:
        x = zeros((int(self.taps[:, 1].max()) + 1, *field.shape[1:]), field.dtype)
        add_differences_adjoint(x, field, self, 1.0)
        return x


class Curvature(NamedTuple):
    """D = stiffness (I - dual bend' - bend dual') within each group of components; or only the stiffness."""

    stiffness: Array  # a plane for each group
    dual: Array | None = None
    bend: Array | None = None


def grouped(field: Array, group: int) -> Array:
    """A view with the groups on the first axis, and a group's components on the second."""
    return field.reshape(-1, group, *field.shape[1:])


def moved_box(box: list[int], offset: list[int]) -> Window:
    return tuple(slice(box[2 * axis] + by, box[2 * axis + 1] + by) for axis, by in enumerate(offset))


def _terms(stencil: Stencil) -> Iterator[tuple[int, Window, int, Window, float]]:
    for (component, channel, *offset), factor in zip(stencil.taps.tolist(), stencil.factors.tolist(), strict=True):
        box = stencil.boxes[component].tolist()
        if all(np.diff(box)[::2]):
            yield component, moved_box(box, [0, 0, 0]), channel, moved_box(box, offset), factor


def weigh(curvature: Curvature, field: Array) -> Array:
    """D field."""
    group = len(field) // len(curvature.stiffness)
    flux = grouped(field, group)
    if curvature.dual is not None and curvature.bend is not None:
        dual, bend = grouped(curvature.dual, group), grouped(curvature.bend, group)
        flux = flux - dual * np.sum(bend * flux, 1, keepdims=True) - bend * np.sum(dual * flux, 1, keepdims=True)
    weighed: Array = curvature.stiffness[:, None] * flux
    return weighed.reshape(field.shape)


@kernel
def differences(out: Array, x: Array, stencil: Stencil, /) -> None:
    out[...] = 0
    for component, box, channel, window, factor in _terms(stencil):
        out[component][box] += factor * x[channel][window]


@kernel
def add_differences_adjoint(out: Array, field: Array, stencil: Stencil, scale: float, /) -> None:
    """out += scale G' field."""
    for component, box, channel, window, factor in _terms(stencil):
        out[channel][window] += scale * factor * field[component][box]


@kernel
def add_curvature(out: Array, x: Array, curvature: Curvature, diagonal: Array | None, stencil: Stencil, /) -> float:
    """out += G'DG x + diagonal x, but zero where the diagonal is infinite. Returns the product of x and out."""
    out += stencil.adjoint(weigh(curvature, stencil.apply(x)))
    if diagonal is not None:
        frozen = np.isinf(diagonal)
        out += np.where(frozen, 0, diagonal) * x
        out[frozen] = 0
    return float(np.sum(out * x, dtype=np.float64))
