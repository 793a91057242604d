"""Building and applying the factorised sparse inverse L, with L'L near the inverse of the Newton system.

The pattern lists the (down, across) offsets of a row of L in ascending order, (0, 0) last; the factor has an image for
each. So L links only the pixels of one slice of one channel. A band holds, at each pixel, the matrix entry between it
and the pixel at the band's offset.
"""

import itertools

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel
from restore_cli.kernels.stencil import Curvature, Stencil, moved_box

_ENTRIES_AT_ONCE = 2**22

Bands = dict[tuple[int, int], Array]


def shifted(image: Array, down: int, across: int) -> Array:
    """The values at this offset from each pixel, and zero beyond the edge."""
    result = np.zeros_like(image)
    rows, cols = image.shape[-2:]
    if abs(down) < rows and abs(across) < cols:
        source = image[..., max(down, 0) : rows + min(down, 0), max(across, 0) : cols + min(across, 0)]
        result[..., max(-down, 0) : rows + min(-down, 0), max(-across, 0) : cols + min(-across, 0)] = source
    return result


def assemble(bands: Array, curvature: Curvature, diagonal: Array | None, offsets: Indices, stencil: Stencil) -> Bands:
    """The given bands, by offset, with those of G'DG and the diagonal added."""
    matrix = {(down, across): band.copy() for (down, across), band in zip(offsets.tolist(), bands, strict=True)}
    if diagonal is not None:
        matrix[0, 0] += diagonal
    (stiffness, dual, bend), group = curvature, stencil.components // len(curvature.stiffness)
    taps = list(zip(stencil.taps.tolist(), stencil.factors.tolist(), strict=True))
    for ((k, channel, *own), one), ((m, other_channel, *other), another) in itertools.product(taps, taps):
        deep, down, across = np.subtract(other, own).tolist()
        if channel != other_channel or deep or (down, across) not in matrix or k // group != m // group:
            continue
        boxes = stencil.boxes[[k, m]]
        box = np.ravel([boxes[:, ::2].max(axis=0), boxes[:, 1::2].min(axis=0)], "F").tolist()
        if min(np.diff(box)[::2]) > 0:
            entry = float(k == m) - (0 if dual is None or bend is None else dual[k] * bend[m] + bend[k] * dual[m])
            term = one * another * stiffness[k // group] * entry
            matrix[down, across][channel, *moved_box(box, own)] += term[moved_box(box, [0, 0, 0])]
    return matrix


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
    """Fill in L for the matrix bands + G'DG + diagonal. Returns how many rows fell back to the diagonal.

    A pixel with an infinite diagonal is frozen: its row and column of L are zero.
    """
    matrix = assemble(bands, curvature, diagonal, offsets, stencil)
    return sum(
        _factor_slice(factor[:, channel, z], {offset: band[channel, z] for offset, band in matrix.items()}, pattern)
        for channel, z in np.ndindex(factor.shape[1:3])
    )


def _factor_slice(factor: Array, matrix: Bands, pattern: Indices) -> int:
    size, rows, cols = factor.shape
    depth, reach = -int(pattern[0, 0]), int(abs(pattern[:, 1]).max())
    padded = {
        offset: np.pad(band, ((depth, 0), (reach, reach)), constant_values=0 if any(offset) else np.inf)
        for offset, band in matrix.items()
    }
    failures, strip = 0, max(1, _ENTRIES_AT_ONCE // (size * size * cols))
    for top in range(0, rows, strip):
        out = factor[:, top : top + strip]
        local = np.zeros((size, *out.shape), factor.dtype)
        for a, (i, j) in enumerate(pattern.tolist()):
            window = np.s_[top + depth + i : top + depth + i + out.shape[1], reach + j : reach + j + cols]
            for b, (k, m) in enumerate(pattern[: a + 1].tolist()):
                local[a, b] = padded[k - i, m - j][window]
        failures += _factor_rows(out, local)
    return failures


def _factor_rows(out: Array, local: Array) -> int:
    """With each pixel's local matrix CC', solve C'y = (0 ... 0 1). C replaces it, with its pivots inverted."""
    rounding = 1e-6 if out.dtype == np.float32 else 2e-15
    own, failed = local[-1, -1].copy(), np.zeros(out.shape[1:], bool)
    for b in range(len(out)):
        used = np.sum(local[b, :b] ** 2, axis=0)
        pivot = local[b, b] * (1 + rounding) - used
        sound = pivot > rounding / 2 * used
        failed |= ~sound
        local[b, b] = np.where(sound, pivot, np.inf) ** -0.5
        local[b + 1 :, b] -= np.einsum("akij,kij->aij", local[b + 1 :, :b], local[b, :b])
        local[b + 1 :, b] *= local[b, b]
    out[:-1], out[-1] = 0, 1
    for a in reversed(range(len(out))):
        out[a] *= local[a, a]
        out[:a] -= local[a, :a] * out[a]
    out[:, failed] = 0
    out[-1, failed] = np.where(own > 0, own, np.inf)[failed] ** -0.5
    return int(failed.sum())


@kernel
def fsip_apply(out: Array, residual: Array, factor: Array, pattern: Indices, /) -> float:
    """out = L'L residual. Returns the product of the two."""
    middle = np.zeros_like(out)
    for plane, (down, across) in zip(factor, pattern.tolist(), strict=True):
        middle += plane * shifted(residual, down, across)
    out[...] = 0
    for plane, (down, across) in zip(factor, pattern.tolist(), strict=True):
        out += shifted(plane * middle, -down, -across)
    return float(np.sum(middle * middle, dtype=np.float64))
