"""Simulated light: skies and cells, and the best that Richardson-Lucy makes of their exposures."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage, signal
from skimage import data

from restore_cli.kernels import Array


def stars(side: int) -> Array:
    random, light = np.random.default_rng(5), np.zeros((3 * side, 3 * side))
    count = side * side // 500
    light[*random.integers(0, 3 * side, (2, count))] = 1500 * random.pareto(0.8, count).clip(0.3, 400)
    return ndimage.gaussian_filter(light, 2.2).reshape(side, 3, side, 3).sum(axis=(1, 3))


def galaxies(side: int) -> Array:
    return 4000 * (data.hubble_deep_field()[300 : 300 + side, 500 : 500 + side, 1] / 255) ** 2


def cell(shape: tuple[int, ...]) -> Array:
    """Fibres, spots and mottled bodies, in a plane or a volume. Its peak is 1."""
    random, sides, light = np.random.default_rng(2), np.array(shape), np.zeros(shape)
    count = int(light.size ** (2 / 3) / 90)
    for _ in range(count):
        turns = ndimage.gaussian_filter1d(random.normal(size=(len(shape), 400)), 60, mode="wrap")
        path = random.uniform(0, sides)[:, None] + np.cumsum(turns / np.linalg.norm(turns, axis=0), axis=1) / 3
        np.add.at(light, tuple(path.astype(int) % sides[:, None]), random.uniform(0.3, 1))
    light[*random.integers(0, sides, (3 * count, len(shape))).T] += 12
    light = ndimage.gaussian_filter(light, 0.9)
    bodies, mottle = (ndimage.gaussian_filter(random.normal(size=shape), sigma) for sigma in (7, 1.5))
    light += (
        0.15
        * light.max()
        * ndimage.gaussian_filter((bodies > 1.8 * bodies.std()) * np.exp(0.3 * mottle / mottle.std()), 0.7)
    )
    return light / light.max()


def expose(light: Array, psf: Array, sky: float) -> tuple[Array, Array]:
    """Photon counts in the frame that lies wholly inside the scene, and the truth under it."""
    blurred = signal.fftconvolve(light, psf, "valid").clip(0) + sky
    frame = tuple(slice((taps - 1) // 2, (taps - 1) // 2 + n) for taps, n in zip(psf.shape, blurred.shape, strict=True))
    return np.random.default_rng(0).poisson(blurred).astype("f4"), light[frame] + sky


def richardson_lucy(counts: Array, psf: Array, sky: float) -> Iterator[Array]:
    """At its best: told the sky, with an unknown boundary and Nesterov's momentum, in single precision."""
    grid = [fft.next_fast_len(n + taps - 1, True) for n, taps in zip(counts.shape, psf.shape, strict=True)]
    transfer = fft.rfftn(psf.astype("f4"), grid)
    seen = tuple(slice(taps - 1, taps - 1 + n) for n, taps in zip(counts.shape, psf.shape, strict=True))
    frame = tuple(slice((taps - 1) // 2, (taps - 1) // 2 + n) for n, taps in zip(counts.shape, psf.shape, strict=True))

    def adjoint(values: Array) -> Array:
        padded = np.zeros(grid, "f4")
        padded[seen] = values
        return fft.irfftn(fft.rfftn(padded) * transfer.conj(), grid)

    coverage = adjoint(np.ones_like(counts))
    gains = (coverage > 1e-3) / np.maximum(coverage, 1e-3)
    x = last = np.full(grid, max(counts.mean() - sky, 0.1), "f4")
    for step in range(1, 10**6):
        ahead = np.maximum(x + (step - 1) / (step + 2) * (x - last), 1e-3)
        expected = fft.irfftn(fft.rfftn(ahead) * transfer, grid)[seen] + sky
        last, x = x, ahead * gains * adjoint(counts / np.maximum(expected, 1e-3))
        yield x[frame] + sky
