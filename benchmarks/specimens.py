"""Simulated skies and cells, their exposures with photon noise, and a Richardson-Lucy solver to compare with.

The numbers that shape the scenes are heuristics. Every random draw has a fixed seed.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage, signal
from skimage import data

from restore_cli.kernels import Array

_OVERSAMPLING = 3  # stars are drawn on a grid this much finer, so that they lie at fractions of a pixel
_FLOOR = 1e-3  # keeps Richardson-Lucy's iterates and divisors positive


def stars(side: int) -> Array:
    """Return a square field of stars in photons, with one star per 500 pixels and a power law of fluxes."""
    random = np.random.default_rng(5)
    fine_side = _OVERSAMPLING * side
    count = side * side // 500
    fluxes = 1500 * random.pareto(0.8, count).clip(0.3, 400)
    rows, columns = random.integers(0, fine_side, (2, count))
    fine = np.zeros((fine_side, fine_side))
    fine[rows, columns] = fluxes
    fine = ndimage.gaussian_filter(fine, 2.2)
    return fine.reshape(side, _OVERSAMPLING, side, _OVERSAMPLING).sum(axis=(1, 3))


def galaxies(side: int) -> Array:
    """Return a crop of the Hubble Deep Field in photons. Squaring the green channel roughly undoes its gamma curve."""
    return 4000 * (data.hubble_deep_field()[300 : 300 + side, 500 : 500 + side, 1] / 255) ** 2


def cell(shape: tuple[int, ...]) -> Array:
    """Return a plane or a volume of fibres, spots and mottled bodies, with a peak of 1."""
    random = np.random.default_rng(2)
    sides = np.array(shape)
    scene = np.zeros(shape)
    fibre_count = int(scene.size ** (2 / 3) / 90)
    for _ in range(fibre_count):  # a fibre is 400 steps of a third of a pixel, in a slowly turning direction
        headings = ndimage.gaussian_filter1d(random.normal(size=(len(shape), 400)), 60, mode="wrap")
        start = random.uniform(0, sides)[:, None]
        path = start + np.cumsum(headings / np.linalg.norm(headings, axis=0), axis=1) / 3
        pixels = tuple(path.astype(int) % sides[:, None])  # a fibre wraps round at the edges
        np.add.at(scene, pixels, random.uniform(0.3, 1))

    spots = random.integers(0, sides, (3 * fibre_count, len(shape)))
    scene[*spots.T] += 12
    scene = ndimage.gaussian_filter(scene, 0.9)

    blobs = ndimage.gaussian_filter(random.normal(size=shape), 7)
    mottle = ndimage.gaussian_filter(random.normal(size=shape), 1.5)
    is_in_body = blobs > 1.8 * blobs.std()
    bodies = ndimage.gaussian_filter(is_in_body * np.exp(0.3 * mottle / mottle.std()), 0.7)
    scene += 0.15 * scene.max() * bodies
    return scene / scene.max()


def expose(scene: Array, psf: Array, background: float) -> tuple[Array, Array]:
    """Blur a scene in photons, add a constant background, and return (photon counts, sharp scene with the background).

    Both are cropped to the pixels whose PSF lies wholly inside the scene, as in a "valid" convolution.
    """
    blurred = signal.fftconvolve(scene, psf, "valid").clip(0) + background
    sharp_window = tuple(
        slice((taps - 1) // 2, (taps - 1) // 2 + n) for taps, n in zip(psf.shape, blurred.shape, strict=True)
    )
    return np.random.default_rng(0).poisson(blurred).astype("f4"), scene[sharp_window] + background


def richardson_lucy(counts: Array, psf: Array, background: float) -> Iterator[Array]:
    """Yield the iterates of an accelerated Richardson-Lucy in single precision, each with the background added back.

    With K the blur and b the counts, an iteration is

        x = y * K'(b / (Ky + background)) / K'1

    where y is x extrapolated by Nesterov's momentum. To make the solver a strong rival, it is told the background, and
    it solves for the pixels beyond the frame too.
    """
    grid = [fft.next_fast_len(n + taps - 1, real=True) for n, taps in zip(counts.shape, psf.shape, strict=True)]
    transfer = fft.rfftn(psf.astype("f4"), grid)
    # On the padded grid, the data lie at `data_window`. The convolution shifts the image by half of the PSF's size,
    # so the sharp pixels that correspond to the data lie at `sharp_window`.
    data_window = tuple(slice(taps - 1, taps - 1 + n) for n, taps in zip(counts.shape, psf.shape, strict=True))
    sharp_window = tuple(
        slice((taps - 1) // 2, (taps - 1) // 2 + n) for n, taps in zip(counts.shape, psf.shape, strict=True)
    )

    def adjoint(values: Array) -> Array:
        """Apply K' to values on the frame, which gives an image on the padded grid."""
        padded = np.zeros(grid, "f4")
        padded[data_window] = values
        return fft.irfftn(fft.rfftn(padded) * transfer.conj(), grid)

    coverage = adjoint(np.ones_like(counts))
    # 1 / K'1, or 0 at the pixels whose light hardly reaches the frame.
    inverse_coverage = (coverage > _FLOOR) / np.maximum(coverage, _FLOOR)
    x = previous = np.full(grid, max(counts.mean() - background, 0.1), "f4")
    for step in itertools.count(1):
        extrapolated = np.maximum(x + (step - 1) / (step + 2) * (x - previous), _FLOOR)
        expected = fft.irfftn(fft.rfftn(extrapolated) * transfer, grid)[data_window] + background
        previous, x = x, extrapolated * inverse_coverage * adjoint(counts / np.maximum(expected, _FLOOR))
        yield x[sharp_window] + background
