"""Correlation in the image domain, which computes both the blur and its adjoint.

    out = weights * fold(correlate(extend(source), taps))

The images are 2-D, and the taps are the filter's coefficients. A "boundary map" lists, for each row or column of an
extended image, the index of the original row or column that it copies, or -1 for zeros. For example, [0, 0, 1, 2, 2]
extends three pixels by repeating the outermost ones, and [-1, 0, 1, 2, -1] extends them by zeros.

The maps `source_rows` and `source_cols` extend the source. The correlation is the "valid" one, taken only where all the
taps lie on the extended image. Folding is the adjoint of extending: each pixel of the correlation is added to the pixel
of `out` that the maps `out_rows` and `out_cols` name. The C is in `c/convolve.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel


def _extend(source: Array, rows: Indices, cols: Indices) -> Array:
    """Return the source on the extended grid of these two boundary maps."""
    extended: Array = source[rows][:, cols]
    extended[rows < 0] = 0
    extended[:, cols < 0] = 0
    return extended


def _fold(out: Array, extended: Array, weights: Array | None, rows: Indices, cols: Indices) -> None:
    """Set `out` to the adjoint of `_extend` applied to `extended`, times any weights."""
    rows_folded = _fold_rows(extended, rows, out.shape[0])
    out[...] = _fold_rows(rows_folded.T, cols, out.shape[1]).T
    if weights is not None:
        out *= weights


def _fold_rows(extended: Array, rows: Indices, count: int) -> Array:
    """Return `count` rows, of which row i is the sum of the extended rows that the map `rows` sends to i."""
    if len(rows) == count:  # nothing was added, so the map is the identity
        return extended
    # Copy the first extended row that maps to each index, and then add the later ones.
    indices, first_positions = np.unique(rows, return_index=True)
    folded: Array = extended[first_positions[indices >= 0]]
    later_positions = np.setdiff1d(np.flatnonzero(rows >= 0), first_positions)
    for position in later_positions:
        folded[rows[position]] += extended[position]
    return folded


def _correlate(extended: Array, taps: Array) -> Array:
    """Return the correlation with the taps, at the positions where all of them lie on the image."""
    rows, cols = (side - tap_count + 1 for side, tap_count in zip(extended.shape, taps.shape, strict=True))
    result = np.zeros((rows, cols), extended.dtype)
    for i, j in np.argwhere(taps):
        result += taps[i, j] * extended[i : i + rows, j : j + cols]
    return result


@kernel
def convolve_direct(
    out: Array,
    source: Array,
    weights: Array | None,
    source_rows: Indices,
    source_cols: Indices,
    out_rows: Indices,
    out_cols: Indices,
    taps: Array,
    /,
) -> None:
    """Extend the source, correlate it with a 2-D array of taps, and fold and weight the result into `out`."""
    extended = _extend(source, source_rows, source_cols)
    _fold(out, _correlate(extended, taps), weights, out_rows, out_cols)


@kernel
def convolve_separable(
    out: Array,
    source: Array,
    weights: Array | None,
    source_rows: Indices,
    source_cols: Indices,
    out_rows: Indices,
    out_cols: Indices,
    down: Array,
    across: Array,
    /,
) -> None:
    """Extend the source, correlate it with taps of low rank, and fold and weight the result into `out`.

    The taps are the sum of the outer products of the rows of `down` (rank, height) and `across` (rank, width).
    """
    extended = _extend(source, source_rows, source_cols)
    terms = []
    for vertical, horizontal in zip(down, across, strict=True):
        after_vertical = _correlate(extended, vertical[:, None])
        terms.append(_correlate(after_vertical, horizontal[None]))
    _fold(out, sum(terms[1:], terms[0]), weights, out_rows, out_cols)
