"""Correlation in the image domain, which computes both the blur and its adjoint.

    out = weights * fold(correlate(extend(source), taps))

All arrays are 2-D. A "boundary map" lists, for each row or column of an extended grid, the index that it stands for, or
-1 for none. For example, [0, 0, 1, 2, 2] extends three pixels by repeating the outermost ones, and [-1, 0, 1, 2, -1]
extends them by zeros.

The maps `source_rows` and `source_cols` extend the source. The correlation is taken wherever the taps fit wholly. The
maps `out_rows` and `out_cols` then fold the result, by adding each of its pixels to the pixel that it stands for. The C
is in `c/convolve.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel


def extend(source: Array, rows: Indices, cols: Indices) -> Array:
    """Return the source on the extended grid of these two boundary maps."""
    extended: Array = source[rows][:, cols]
    extended[rows < 0] = 0
    extended[:, cols < 0] = 0
    return extended


def fold(out: Array, extended: Array, weights: Array | None, rows: Indices, cols: Indices) -> None:
    """Set `out` to the adjoint of `extend` applied to `extended`, times any weights."""
    rows_folded = _fold_rows(extended, rows, out.shape[0])
    out[...] = _fold_rows(rows_folded.T, cols, out.shape[1]).T
    if weights is not None:
        out *= weights


def _fold_rows(extended: Array, rows: Indices, count: int) -> Array:
    """Return `count` rows, each the sum of the extended rows that stand for it."""
    if len(rows) == count:
        return extended
    indices, firsts = np.unique(rows, return_index=True)
    folded: Array = extended[firsts[indices >= 0]]
    for repeat in np.setdiff1d(np.flatnonzero(rows >= 0), firsts):
        folded[rows[repeat]] += extended[repeat]
    return folded


def _correlate(extended: Array, taps: Array) -> Array:
    """Return the correlation with the taps, at the positions where they fit wholly."""
    rows, cols = (size - reach + 1 for size, reach in zip(extended.shape, taps.shape, strict=True))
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
    extended = extend(source, source_rows, source_cols)
    fold(out, _correlate(extended, taps), weights, out_rows, out_cols)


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
    extended = extend(source, source_rows, source_cols)
    terms = []
    for vertical, horizontal in zip(down, across, strict=True):
        after_vertical = _correlate(extended, vertical[:, None])
        terms.append(_correlate(after_vertical, horizontal[None]))
    fold(out, sum(terms[1:], terms[0]), weights, out_rows, out_cols)
