"""The sky, or the floor under a specimen: a polynomial of low degree through the blocks that hold nothing else.

Too low a background costs little, as x makes up the rest; too high a one cannot be made up. So the surface follows
the blocks' lower envelope, bends only if that puts many more blocks on it, and is lowered if few lie on it at all,
or if a volume's out-of-focus haze covers even those.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.kernels import Array
from restore_cli.stages.inspect.noise import Noise

_BLOCK, _MOST_BLOCKS, _MOST_SLICES = 8, 96, 6  # a block's side; how many are read along an axis
_ENVELOPE = 0.05  # the share of the blocks that the first surface leaves below it
_BELOW, _ABOVE = 4.0, 2.0  # sigmas within which a block lies on the surface
_WORTH_BENDING, _LEAST_SKY = 1.15, 0.15
# Held at the very level of the sky, x can follow only the noise above it, and adds light. That matters if the mean is
# within this many sigmas of a pixel above darkness; the sky is then lowered by this many of a block.
_FAINT, _HEADROOM = 3, 1.5
_POWERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
_BLOCKS_PER_TERM = 12


@dataclass(frozen=True)
class Surface:
    coefficients: Array  # by channel and term, for coordinates that run from -1 to 1
    sides: tuple[int, ...]  # rows and columns
    sky_share: float  # of the blocks

    def __getitem__(self, window: Window, /) -> Array:
        rows, cols = (
            _coordinates(np.arange(side, dtype=float)[part], side)
            for side, part in zip(self.sides, window[1:], strict=True)
        )
        terms = [np.outer(rows**down, cols**across) for down, across in _POWERS]
        return np.tensordot(self.coefficients, terms, 1)[:, None]


def find_background(
    read: Callable[[Window], Array], shape: tuple[int, ...], psf: Array | None, noise: Noise, dark: float | None
) -> Surface:
    """`read` gives NaN where a pixel is left out. The surface is never lowered below `dark`.

    `psf` is None if no PSF is known yet. There is then no out-of-focus haze to allow for.
    """
    down, across, means = _block_means(read, shape)
    terms = np.stack([down**a * across**b for a, b in _POWERS], axis=-1)
    terms = np.broadcast_to(terms, (*means.shape[1:], len(_POWERS)))
    scatter = noise.after(np.full(_BLOCK, 1 / _BLOCK)) if noise.is_sure else noise.finest / _BLOCK
    fits = [_fit(terms, mean, scatter, dark, _haze_of(psf)) for mean in means]
    return Surface(np.array([fit for fit, _ in fits]), shape[2:], min(share for _, share in fits))


def _haze_of(psf: Array | None) -> float:
    """In a volume: the light that lands more than a block away from its source, over the light that stays near."""
    if psf is None or psf.shape[1] == 1:
        return 0.0
    rows, cols = (np.arange(side) - side // 2 for side in psf.shape[2:])
    near = float(psf[..., np.hypot(rows[:, None], cols) <= _BLOCK].sum() / psf.sum())
    return 1 / max(near, 0.1) - 1


def _coordinates(places: Array, side: int) -> Array:
    return (2 * places + 1) / side - 1


def _block_means(read: Callable[[Window], Array], shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Where the blocks lie; and their means, by channel, slice, row and column."""
    depth, rows, cols = shape[1:]
    height, width = min(_BLOCK, rows), min(_BLOCK, cols)
    tops, lefts = (
        np.unique(np.linspace(0, side // size - 1, _MOST_BLOCKS).round().astype(int))
        for side, size in ((rows, height), (cols, width))
    )
    slices = np.unique(np.linspace(0, depth - 1, _MOST_SLICES).round().astype(int)).tolist()
    means, ranges = np.empty((2, shape[0], len(slices), len(tops), len(lefts)))
    for (k, z), (i, top) in ((a, b) for a in enumerate(slices) for b in enumerate((tops * height).tolist())):
        band = read((slice(z, z + 1), slice(top, top + height), slice(0, cols // width * width)))
        blocks = band.reshape(shape[0], height, -1, width)[:, :, lefts]
        counts = np.isfinite(blocks).sum(axis=(1, 3))
        means[:, k, i] = np.nansum(blocks, axis=(1, 3)) / np.where(4 * counts >= height * width, counts, np.nan)
        ranges[:, k, i] = np.ptp(blocks, axis=(1, 3))
    if np.mean(ranges == 0) < 0.25:  # then a constant block is a margin
        means[ranges == 0] = np.nan
    down = _coordinates(tops * height + (height - 1) / 2, rows)
    across = _coordinates(lefts * width + (width - 1) / 2, cols)
    return down[:, None], across[None], means


def _fit(terms: Array, means: Array, noise: float, dark: float | None, haze: float) -> tuple[Array, float]:
    known = np.isfinite(means)
    coefficients, share = np.zeros(len(_POWERS)), 0.0
    terms, values = terms[known], means[known]
    if not values.size:
        return coefficients, share
    for count in (1, 3, 6) if haze < 1 else (1,):
        if count == 1 or values.size >= _BLOCKS_PER_TERM * count:
            fitted, on_it = _envelope(terms[:, :count], values, noise)
            if count == 1 or on_it > max(_WORTH_BENDING * share, _LEAST_SKY):
                coefficients[:count], share = fitted, on_it
    cover = max(haze, 1.0) if share < _LEAST_SKY else haze  # a crowd lies about as deep as it is uneven
    lowered = coefficients[0] - cover * (np.median(values) - coefficients[0])
    if values.mean() - (dark or 0.0) < _FAINT * _BLOCK * noise:
        lowered -= _HEADROOM * noise
    coefficients[0] = min(coefficients[0], max(lowered, min(0.0, coefficients[0]) if dark is None else dark))
    return coefficients, share


def _envelope(terms: Array, values: Array, noise: float) -> tuple[Array, float]:
    """A low quantile's surface, raised to the middle of the blocks that lie on it; and the share of those."""
    noise = max(noise, 1e-9 * float(np.abs(values).max()), 1e-300)
    fitted: Array = np.zeros(terms.shape[1])
    fitted[0] = np.quantile(values, _ENVELOPE)
    for _ in range(30 if terms.shape[1] > 1 else 0):
        residual = (values - terms @ fitted) / noise
        weighted = terms.T * (np.where(residual > 0, _ENVELOPE, 1 - _ENVELOPE) / np.maximum(np.abs(residual), 0.3))
        fitted = np.linalg.lstsq(weighted @ terms, weighted @ values)[0]
    for _ in range(3):
        residual = (values - terms @ fitted) / noise
        on_it = (residual > -_BELOW) & (residual < _ABOVE)
        if on_it.sum() < terms.shape[1]:
            break
        fitted = fitted + noise * np.linalg.lstsq(terms[on_it], residual[on_it])[0]
    return fitted, float(on_it.mean())
