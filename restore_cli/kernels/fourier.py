"""Circular convolution by Fourier transforms, one axis at a time: down the rows, through the depth, and across.

A spectrum has a plane of real parts and one of imaginary parts, and half the frequencies down. Its columns are padded
to whole blocks. `roots` are the two parts of exp(-2 pi i k / n) for an axis of length n, which has no prime factor
above 5. Arrays shorter than n count as padded with zeros, or are cropped, and no transform is normalised.
"""

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels.dispatch import Array, kernel, zeros

COLUMN_BLOCK, LINE_BLOCK = 32, 16

Complex = NDArray[np.complexfloating]


def whole_blocks(columns: int) -> int:
    return -(-columns // COLUMN_BLOCK) * COLUMN_BLOCK


def blocked(*parts: Array) -> Array:
    """Values by frequency, laid out as the passes across read them: block of lines, column, part, line."""
    *_, columns = parts[0].shape
    whole, rest = divmod(parts[0].size // columns, LINE_BLOCK)
    table = zeros((whole + (rest > 0), columns, len(parts), LINE_BLOCK), parts[0].dtype)
    for index, part in enumerate(parts):
        lines = part.reshape(-1, columns)
        table[:whole, :, index] = lines[: whole * LINE_BLOCK].reshape(whole, LINE_BLOCK, columns).swapaxes(1, 2)
        table[whole:, :, index, :rest] = lines[whole * LINE_BLOCK :].T
    return table


def _unblocked(table: Array, spectrum: Array) -> Array:
    depth, rows = spectrum.shape[1:3]
    lines = table.transpose(2, 0, 3, 1).reshape(table.shape[2], -1, table.shape[1])
    return lines[:, : depth * rows].reshape(len(lines), depth, rows, -1)


def _joined(parts: Array) -> Complex:
    values: Complex = parts[0] + 1j * parts[1]
    return values


def _store(parts: Array, values: Complex) -> None:
    """With zeros to the end of the last block."""
    columns = values.shape[-1]
    parts[0, ..., :columns], parts[1, ..., :columns] = values.real, values.imag
    parts[..., columns : whole_blocks(columns)] = 0


def _across(spectrum: Array, roots: Array, width: int) -> Complex:
    return np.fft.fft(_joined(spectrum[..., : whole_blocks(width)]), roots.shape[1])


def _back_across(spectrum: Array, values: Complex, width: int) -> None:
    _store(spectrum, np.fft.ifft(values, norm="forward")[..., : whole_blocks(width)])


@kernel
def fourier_down(spectrum: Array, image: Array, roots: Array, /) -> None:
    _store(spectrum[:, : len(image)], np.fft.rfft(image, roots.shape[1], axis=1))


@kernel
def fourier_up(image: Array, spectrum: Array, weights: Array | None, roots: Array, scale: float, /) -> None:
    depth, rows, cols = image.shape
    columns = np.fft.irfft(_joined(spectrum[:, :depth, :, :cols]), roots.shape[1], axis=1, norm="forward")
    image[...] = scale * columns[:, :rows] * (1 if weights is None else weights)


@kernel
def fourier_deep(spectrum: Array, roots: Array, depth: int, width: int, inverse: bool, /) -> None:
    """From the first `depth` slices, or back to them."""
    used = spectrum[..., : whole_blocks(width)]
    if inverse:
        _store(used[:, :depth], np.fft.ifft(_joined(used), axis=0, norm="forward")[:depth])
    else:
        _store(used, np.fft.fft(_joined(used[:, :depth]), roots.shape[1], axis=0))


@kernel
def fourier_across(transfer: Array, spectrum: Array, roots: Array, /) -> None:
    """Finish the transform, as a blocked transfer function."""
    values = _across(spectrum, roots, roots.shape[1])
    transfer[...] = blocked(values.real, values.imag)


@kernel
def fourier_filter(
    spectrum: Array, transfer: Array, roots: Array, width_in: int, width_out: int, conjugate: bool, /
) -> None:
    """Transform across, multiply by the transfer function, which may be real, and transform back."""
    parts = _unblocked(transfer, spectrum)
    gains = _joined(parts) if len(parts) == 2 else parts[0]
    _back_across(spectrum, _across(spectrum, roots, width_in) * (gains.conj() if conjugate else gains), width_out)


@kernel
def fourier_solve(on_data: Array, on_x: Array, transfer: Array, gains: Array, roots: Array, width: int, /) -> None:
    """Likewise, with H the transfer function: on_x = gains (H' on_data + on_x), and then on_data = H on_x."""
    blur, whole = _joined(_unblocked(transfer, on_x)), roots.shape[1]
    solved = _unblocked(gains, on_x)[0] * (blur.conj() * _across(on_data, roots, width) + _across(on_x, roots, whole))
    _back_across(on_data, blur * solved, width)
    _back_across(on_x, solved, whole)
