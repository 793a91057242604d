"""Circular convolution by Fourier transforms, one axis at a time.

A convolution consists of these passes. Only a volume needs the two passes through the depth.

    fourier_down     transforms each column of the real image, and keeps half the frequencies
    fourier_deep     transforms through the depth
    fourier_filter   transforms each line, multiplies it by the transfer function, and transforms it back
    fourier_deep     transforms back through the depth
    fourier_up       transforms each column back

The arrays are real, with these shapes. A "line" is one row of one slice, and n is the length of the transform along
the axis in question.

    image      (depth, rows, columns)
    spectrum   (2, depth, n // 2 + 1, columns), the real and imaginary parts, with the columns padded to whole blocks
    roots      (2, n), the real and imaginary parts of exp(-2 pi i k / n), where n has no prime factor above 5
    transfer   (blocks of lines, n, parts, LINE_BLOCK), the transfer function in the "blocked" layout

The blocked layout, which `to_blocked_layout` makes, puts LINE_BLOCK lines side by side for vector instructions. Its
axis `parts` has length 1 for real values, and 2 for complex values.

An input that is shorter than n counts as padded with zeros, and a shorter output is cropped. No transform is
normalised. The C is in `c/fourier.h`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels.dispatch import Array, kernel, zeros

# The compiled kernels take this many columns or lines at a time. The numbers must equal those in c/call.h.
COLUMN_BLOCK = 32
LINE_BLOCK = 16

Complex = NDArray[np.complexfloating]


def round_up_to_blocks(columns: int) -> int:
    """Round a number of columns up to a multiple of `COLUMN_BLOCK`."""
    return -(-columns // COLUMN_BLOCK) * COLUMN_BLOCK


def to_blocked_layout(*parts: Array) -> Array:
    """Rearrange a transfer function, or other eigenvalues, into the layout that `fourier_filter` reads.

    `parts` is one real array, or the real and imaginary parts, with the columns on the last axis. The result has the
    axes (block of lines, column, part, line in the block), and its last block is filled up with zeros.
    """
    columns = parts[0].shape[-1]
    line_count = parts[0].size // columns
    full_blocks, leftover_lines = divmod(line_count, LINE_BLOCK)
    lines_in_full_blocks = full_blocks * LINE_BLOCK
    table = zeros((math.ceil(line_count / LINE_BLOCK), columns, len(parts), LINE_BLOCK), parts[0].dtype)
    for index, part in enumerate(parts):
        lines = part.reshape(-1, columns)
        blocks = lines[:lines_in_full_blocks].reshape(full_blocks, LINE_BLOCK, columns)
        table[:full_blocks, :, index] = blocks.swapaxes(1, 2)
        table[full_blocks:, :, index, :leftover_lines] = lines[lines_in_full_blocks:].T
    return table


def _from_blocked_layout(table: Array, spectrum: Array) -> Array:
    """Undo `to_blocked_layout`. The result has the axes (part, depth, row, column), sized to match the spectrum."""
    depth, rows = spectrum.shape[1:3]
    lines = table.transpose(2, 0, 3, 1).reshape(table.shape[2], -1, table.shape[1])
    return lines[:, : depth * rows].reshape(len(lines), depth, rows, -1)


def _as_complex(parts: Array) -> Complex:
    """Return the complex array that has these real and imaginary parts."""
    values: Complex = parts[0] + 1j * parts[1]
    return values


def _store(parts: Array, values: Complex) -> None:
    """Write complex values into the two parts of a spectrum, with zeros up to the end of the last block."""
    columns = values.shape[-1]
    parts[0, ..., :columns] = values.real
    parts[1, ..., :columns] = values.imag
    parts[..., columns : round_up_to_blocks(columns)] = 0


def _transform_lines(spectrum: Array, roots: Array, width: int) -> Complex:
    """Return the transform of each line, reading only the blocks that cover the first `width` columns."""
    return np.fft.fft(_as_complex(spectrum[..., : round_up_to_blocks(width)]), roots.shape[1])


def _transform_lines_back(spectrum: Array, values: Complex, width: int) -> None:
    """Transform each line back into the spectrum, writing only the blocks that cover the first `width` columns."""
    _store(spectrum, np.fft.ifft(values, norm="forward")[..., : round_up_to_blocks(width)])


@kernel
def fourier_down(spectrum: Array, image: Array, roots: Array, /) -> None:
    """Transform each column of a real image into the spectrum, keeping the first half of the frequencies."""
    _store(spectrum[:, : len(image)], np.fft.rfft(image, roots.shape[1], axis=1))


@kernel
def fourier_up(image: Array, spectrum: Array, weights: Array | None, roots: Array, scale: float, /) -> None:
    """Invert `fourier_down`, crop the result to the image, and multiply it by the scale and by any weights."""
    depth, rows, cols = image.shape
    columns = np.fft.irfft(_as_complex(spectrum[:, :depth, :, :cols]), roots.shape[1], axis=1, norm="forward")
    image[...] = scale * columns[:, :rows] * (1 if weights is None else weights)


@kernel
def fourier_deep(spectrum: Array, roots: Array, depth: int, width: int, inverse: bool, /) -> None:
    """Transform the first `width` columns of a spectrum along its depth, in place.

    The forward transform reads only the first `depth` slices, and the inverse writes only those.
    """
    used = spectrum[..., : round_up_to_blocks(width)]
    if inverse:
        _store(used[:, :depth], np.fft.ifft(_as_complex(used), axis=0, norm="forward")[:depth])
    else:
        _store(used, np.fft.fft(_as_complex(used[:, :depth]), roots.shape[1], axis=0))


@kernel
def fourier_across(transfer: Array, spectrum: Array, roots: Array, /) -> None:
    """Transform each line of a spectrum, and store the result in `transfer`, in the blocked layout."""
    values = _transform_lines(spectrum, roots, roots.shape[1])
    transfer[...] = to_blocked_layout(values.real, values.imag)


@kernel
def fourier_filter(
    spectrum: Array, transfer: Array, roots: Array, width_in: int, width_out: int, conjugate: bool, /
) -> None:
    """Transform each line, multiply it by the transfer function or its conjugate, and transform it back in place.

    The input fills the first `width_in` columns, and the first `width_out` columns of the result are needed.
    """
    parts = _from_blocked_layout(transfer, spectrum)
    factors = _as_complex(parts) if len(parts) == 2 else parts[0]
    if conjugate:
        factors = factors.conj()
    _transform_lines_back(spectrum, _transform_lines(spectrum, roots, width_in) * factors, width_out)


@kernel
def fourier_solve(on_data: Array, on_x: Array, transfer: Array, gains: Array, roots: Array, width: int, /) -> None:
    """Transform the lines of two spectra, solve a circulant system, and transform the lines back, all in place.

    The system is A x = K'u + v, where K is the blur, with the transfer function H. `gains` holds the reciprocals of
    the eigenvalues of A, which are real, in the blocked layout. On entry `on_data` is the spectrum of u, and
    `on_x` is the spectrum of v. They are overwritten with the spectra of Kx and of x:

        on_x = gains (conj(H) on_data + on_x),    and then    on_data = H on_x.

    All the columns of `on_x` are in use, but only the first `width` columns of `on_data`.
    """
    blur = _as_complex(_from_blocked_layout(transfer, on_x))
    length = roots.shape[1]
    real_gains = _from_blocked_layout(gains, on_x)[0]
    solved = blur.conj() * _transform_lines(on_data, roots, width) + _transform_lines(on_x, roots, length)
    solved = real_gains * solved
    _transform_lines_back(on_data, blur * solved, width)
    _transform_lines_back(on_x, solved, length)
