"""Correlation between two pairs of boundary maps, which serves the blur and its adjoint alike.

A map lists, for each row or column of an extended grid, the index that it stands for, or -1 for none. The source
is extended by one pair, correlated with the taps where they fit wholly, folded into `out` by adding along the other
pair, and multiplied by `weights`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel


def extend(source: Array, rows: Indices, cols: Indices) -> Array:
    extended: Array = source[rows][:, cols]
    extended[rows < 0] = 0
    extended[:, cols < 0] = 0
    return extended


def fold(out: Array, extended: Array, weights: Array | None, rows: Indices, cols: Indices) -> None:
    """The adjoint of `extend`, then the weights."""
    out[...] = _fold_rows(_fold_rows(extended, rows, out.shape[0]).T, cols, out.shape[1]).T
    if weights is not None:
        out *= weights


def _fold_rows(extended: Array, rows: Indices, count: int) -> Array:
    if len(rows) == count:
        return extended
    indices, firsts = np.unique(rows, return_index=True)
    folded: Array = extended[firsts[indices >= 0]]
    for repeat in np.setdiff1d(np.flatnonzero(rows >= 0), firsts):
        folded[rows[repeat]] += extended[repeat]
    return folded


def _correlate(extended: Array, taps: Array) -> Array:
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
    fold(out, _correlate(extend(source, source_rows, source_cols), taps), weights, out_rows, out_cols)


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
    """The taps are the sum of the outer products of the rows of `down` and `across`."""
    extended = extend(source, source_rows, source_cols)
    terms = [_correlate(_correlate(extended, v[:, None]), h[None]) for v, h in zip(down, across, strict=True)]
    fold(out, sum(terms[1:], terms[0]), weights, out_rows, out_cols)
