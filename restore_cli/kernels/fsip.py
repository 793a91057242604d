"""Build and apply the factorised sparse inverse preconditioner (FSIP).

L is lower triangular, and L'L approximates the inverse of the Newton system

    A = K'WK + G'DG + diagonal.

K is the blur, and W is the fit's curvature at each pixel. G takes finite differences, and D is the penalty's curvature
(see `stencil.py`). A prime marks a transpose. A "band" of a matrix is one of its diagonals, stored as an image, and the
argument `bands` holds the bands of K'WK. An offset (down, across) is in rows and columns of the image. The arrays are:

    pattern   (size, 2)               the offsets of the pixels that a row of L links to, sorted, with (0, 0) last
    factor    (size, *image shape)    L, as an image for each offset of the pattern
    offsets   (count, 2)              the offsets of the bands, including every offset between two pixels of the pattern
    bands     (count, *image shape)   at each pixel, the entry between that pixel and the one at the band's offset

The offsets have no depth, so L links only the pixels of one slice of one channel. A pixel's row of L comes from its
"local matrix", which is A restricted to the pixels of its pattern. With the Cholesky factorisation CC' of that matrix,
the row is the y that solves C'y = (0, ..., 0, 1).

Source: Kolotilina and Yeremin, "Factorized sparse approximate inverse preconditionings I. Theory", doi:10.1137/0614004.
The C is in `c/fsip.h`.
"""

import itertools

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel
from restore_cli.kernels.stencil import Curvature, Stencil, box_slices

_ENTRIES_AT_ONCE = 2**22  # the NumPy version holds this many entries of local matrices at a time

# The relative error that is allowed for in a pivot, here and in the C. Each is about nine times the type's epsilon.
_FLOAT32_ROUNDING = 1e-6
_FLOAT64_ROUNDING = 2e-15

Bands = dict[tuple[int, int], Array]  # the band at each (down, across) offset


def values_at_offset(image: Array, down: int, across: int) -> Array:
    """Return result[..., i, j] = image[..., i + down, j + across], with zeros where that lies beyond the edge."""
    result = np.zeros_like(image)
    rows, cols = image.shape[-2:]
    if abs(down) < rows and abs(across) < cols:
        source = image[..., max(down, 0) : rows + min(down, 0), max(across, 0) : cols + min(across, 0)]
        result[..., max(-down, 0) : rows + min(-down, 0), max(-across, 0) : cols + min(-across, 0)] = source
    return result


def assemble_bands(
    bands: Array, curvature: Curvature, diagonal: Array | None, offsets: Indices, stencil: Stencil
) -> Bands:
    """Return the bands of A by offset: copies of the given bands, with G'DG and the diagonal added."""
    matrix = {(down, across): band.copy() for (down, across), band in zip(offsets.tolist(), bands, strict=True)}
    if diagonal is not None:
        matrix[0, 0] += diagonal

    # A tap is one term of a difference, and a component is one kind of difference. D couples only the components of
    # one group, which share a norm. G'DG has a term for each pair of taps whose components, k and m, are in one group.
    group_size = stencil.components // len(curvature.stiffness)
    taps = list(zip(stencil.taps.tolist(), stencil.factors.tolist(), strict=True))
    for (own_tap, own_factor), (other_tap, other_factor) in itertools.product(taps, taps):
        k, channel, *own_offset = own_tap
        m, other_channel, *other_offset = other_tap
        deep, down, across = np.subtract(other_offset, own_offset).tolist()
        is_in_band = channel == other_channel and deep == 0 and (down, across) in matrix
        if not is_in_band or k // group_size != m // group_size:
            continue
        box = _common_box(stencil.boxes[[k, m]])  # the pixels at which both components are defined
        if box is None:
            continue
        term = own_factor * other_factor * curvature.stiffness[k // group_size] * _coupling(curvature, k, m)
        matrix[down, across][channel, *box_slices(box, own_offset)] += term[box_slices(box, [0, 0, 0])]
    return matrix


def _common_box(boxes: Indices) -> list[int] | None:
    """Return the intersection of boxes (z0, z1, y0, y1, x0, x1), or None if it is empty."""
    firsts = boxes[:, ::2].max(axis=0)
    ends = boxes[:, 1::2].min(axis=0)
    if np.any(ends <= firsts):
        return None
    box: list[int] = np.column_stack([firsts, ends]).ravel().tolist()
    return box


def _coupling(curvature: Curvature, k: int, m: int) -> Array | float:
    """Return the entry of D between two components of one group, divided by the factor `curvature.stiffness`."""
    identity = 1.0 if k == m else 0.0
    dual, half_normal = curvature.dual, curvature.half_normal
    if dual is None or half_normal is None:
        return identity
    entry: Array = identity - (dual[k] * half_normal[m] + half_normal[k] * dual[m])
    return entry


@kernel
def fsip_build(
    factor: Array,
    bands: Array,
    curvature: Curvature,
    diagonal: Array | None,
    pattern: Indices,
    offsets: Indices,
    stencil: Stencil,
    /,
) -> float:
    """Fill `factor` with L for the matrix A, and return how many rows of L failed.

    A row fails if its local matrix is not safely positive definite. A failed row of pixel i has the single entry
    1 / sqrt(A[i, i]).

    An infinite diagonal marks a pixel that is held at its bound, whose row and column of L are zero.
    """
    matrix = assemble_bands(bands, curvature, diagonal, offsets, stencil)
    failures = 0
    for channel, z in np.ndindex(factor.shape[1:3]):
        slice_bands = {offset: band[channel, z] for offset, band in matrix.items()}
        failures += _factor_slice(factor[:, channel, z], slice_bands, pattern)
    return failures


def _factor_slice(factor: Array, matrix: Bands, pattern: Indices) -> int:
    """Compute L for one slice, a strip of the image at a time, and return how many rows of L failed."""
    size, rows, cols = factor.shape
    above = -int(pattern[0, 0])  # how far the pattern extends upwards
    beside = int(abs(pattern[:, 1]).max())  # how far it extends to either side
    padded = {}
    for offset, band in matrix.items():
        outside = np.inf if offset == (0, 0) else 0  # an infinite diagonal drops the pixels outside the slice
        padded[offset] = np.pad(band, ((above, 0), (beside, beside)), constant_values=outside)

    failures = 0
    strip_rows = max(1, _ENTRIES_AT_ONCE // (size * size * cols))
    for top in range(0, rows, strip_rows):
        out = factor[:, top : top + strip_rows]
        # local[a, b] is, at each pixel of the strip, the entry of A between pixels a and b of its pattern.
        local = np.zeros((size, *out.shape), factor.dtype)
        for a, (down, across) in enumerate(pattern.tolist()):
            first_row = top + above + down
            first_col = beside + across
            window = np.s_[first_row : first_row + out.shape[1], first_col : first_col + cols]
            for b, (other_down, other_across) in enumerate(pattern[: a + 1].tolist()):
                local[a, b] = padded[other_down - down, other_across - across][window]
        failures += _factor_rows(out, local)
    return failures


def _factor_rows(out: Array, local: Array) -> int:
    """Put each pixel's row of L in `out`, and return how many of them failed.

    `local` has the shape (size, size, rows, columns), and holds the lower triangles of the local matrices. It is
    overwritten with their Cholesky factors C, except that each diagonal entry is stored as its reciprocal.
    """
    rounding = _FLOAT32_ROUNDING if out.dtype == np.float32 else _FLOAT64_ROUNDING
    own_diagonal = local[-1, -1].copy()
    failed = np.zeros(out.shape[1:], bool)
    for b in range(len(out)):
        row_squares = np.sum(local[b, :b] ** 2, axis=0)
        # The diagonal is raised by the rounding error, so that a pivot whose exact value is zero comes out positive.
        # A pivot that is still below half of this increase is negative by more than rounding error.
        pivot = local[b, b] * (1 + rounding) - row_squares
        is_positive = pivot > rounding / 2 * row_squares
        failed |= ~is_positive
        local[b, b] = np.where(is_positive, pivot, np.inf) ** -0.5
        local[b + 1 :, b] -= np.einsum("akij,kij->aij", local[b + 1 :, :b], local[b, :b])
        local[b + 1 :, b] *= local[b, b]

    # Solve C'y = (0, ..., 0, 1) by back substitution.
    out[:-1] = 0
    out[-1] = 1
    for a in reversed(range(len(out))):
        out[a] *= local[a, a]
        out[:a] -= local[a, :a] * out[a]

    # A failed row keeps only its last entry, for the pixel itself.
    out[:, failed] = 0
    out[-1, failed] = np.where(own_diagonal > 0, own_diagonal, np.inf)[failed] ** -0.5
    return int(failed.sum())


@kernel
def fsip_apply(out: Array, residual: Array, factor: Array, pattern: Indices, /) -> float:
    """Set out = L'L residual, and return the dot product of `out` and the residual."""
    half_applied = np.zeros_like(out)  # L residual
    for plane, (down, across) in zip(factor, pattern.tolist(), strict=True):
        half_applied += plane * values_at_offset(residual, down, across)
    out[...] = 0
    for plane, (down, across) in zip(factor, pattern.tolist(), strict=True):
        out += values_at_offset(plane * half_applied, -down, -across)
    return float(np.sum(half_applied * half_applied, dtype=np.float64))
