"""Test problems, and dense matrices built without the product's help."""

import functools
import itertools

import numpy as np
from scipy import ndimage, signal
from skimage import color, data, transform

BOUNDARIES = ["free", "reflect", "periodic", "zero"]
_MODES = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}


def gaussian(sigma, size):
    line = np.exp(-0.5 * ((np.arange(size) - size // 2) / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def moffat(fwhm, size, stretch=1.0):
    at, core = np.arange(size) - size // 2, fwhm / 2 / np.sqrt(2 ** (1 / 3) - 1)
    psf = (1 + (at[:, None] ** 2 + (at / stretch) ** 2) / core**2) ** -3
    return psf / psf.sum()


def lopsided(shape=(4, 3), seed=0):
    psf = np.random.default_rng(seed).random(shape) ** 2
    return psf / psf.sum()


@functools.cache
def photograph(side, name="camera"):
    picture = getattr(data, name)()
    return transform.resize(color.rgb2gray(picture) if picture.ndim == 3 else picture, (side, side))


def shoot(scene, psf, noise, seed=0, correlation=0.0):
    """Blur a scene and keep the frame that lies wholly inside it. Returns the observation and the truth under it."""
    blurred = signal.fftconvolve(scene, psf, "valid")
    top, left = (size - 1 - size // 2 for size in psf.shape)
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(blurred.shape), correlation)
    return blurred + noise * grain / grain.std(), scene[top:, left:][: blurred.shape[0], : blurred.shape[1]]


def psnr(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def matrix_of(function, shape):
    return np.stack([function(unit.reshape(shape)).ravel() for unit in np.eye(int(np.prod(shape)))], axis=1)


def operator_matrix(operator, shape):
    def product(vector):
        out = np.zeros(shape)
        operator(out, vector.copy())
        return out

    return matrix_of(product, shape)


def margins(psf, boundary):
    return [(n - 1 - n // 2, n // 2) if boundary == "free" else (0, 0) for n in psf.shape]


def blur_matrix(psf, shape, boundary):
    """K, and the shape of x."""
    grid = tuple(side + sum(margin) for side, margin in zip(shape, margins(psf, boundary), strict=True))

    def blur(x):
        extended = x if boundary == "free" else np.pad(x, margins(psf, "free"), _MODES[boundary])
        return signal.convolve(extended, psf, "valid", "direct")

    return matrix_of(blur, grid), grid


def difference_matrices(grid, order=1, scales=None):
    """One for each axis. Second differences are centred."""
    matrices = []
    for axis, scale in enumerate(scales or [1] * len(grid)):
        n = grid[axis]
        line = np.pad(np.diff(np.eye(n), order, axis=0), ((order - 1, 1), (0, 0)))[:n] * scale**order
        matrices.append(functools.reduce(np.kron, [line if a == axis else np.eye(m) for a, m in enumerate(grid)]))
    return matrices


def hessian_matrices(grid, scales=None):
    mixed = itertools.combinations(difference_matrices(grid, 1, scales), 2)
    return difference_matrices(grid, 2, scales) + [2**0.5 * one @ other for one, other in mixed]


def curvature_matrix(differences, stiffness, dual=None, bend=None):
    """G'DG, with D = stiffness (I - dual bend' - bend dual') at each pixel, or a stiffness for each difference."""
    if dual is None:
        return sum(G.T @ (s.reshape(-1, 1) * G) for G, s in zip(differences, stiffness, strict=True))
    return sum(
        Gk.T @ ((stiffness * ((k == m) - dual[k] * bend[m] - bend[k] * dual[m])).reshape(-1, 1) * Gm)
        for (k, Gk), (m, Gm) in itertools.product(enumerate(differences), repeat=2)
    )


def star_field(side, count, seed=0, faintest=3e3):
    """Stars at any fraction of a pixel, over two decades of light."""
    random, (rows, cols), sky = np.random.default_rng(seed), np.indices((side, side)), np.zeros((side, side))
    for row, col, power in random.uniform(0, [side, side, 2], (count, 3)):
        sky += faintest * 10**power / (1.28 * np.pi) * np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / 1.28)
    return sky


def expose(light, psf, sky, gain=2.0, read_noise=4.0, offset=300.0, seed=0):
    """What a camera stores of a scene in electrons, and the truth under it in the same units."""
    (blurred, truth), random = shoot(light, psf, 0), np.random.default_rng(seed)
    electrons = random.poisson(blurred.clip(0) + sky) + read_noise * random.standard_normal(blurred.shape)
    return electrons / gain + offset, (truth + sky) / gain + offset


def shake(seed=0, reach=6):
    path = ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal((2, 2000)).cumsum(axis=1), 60)
    path -= path.mean(axis=1, keepdims=True)
    light = np.histogram2d(*(reach * path / np.abs(path).max()), 2 * reach + 3, [(-reach - 1.5, reach + 1.5)] * 2)[0]
    light = ndimage.gaussian_filter(light, 0.5, truncate=2)
    return light / light.sum()


def ome_xml(shape, *channels):
    """For counts by channel, depth, row and column, under a 60x oil lens of NA 1.4. `channels` are their attributes."""
    sizes = " ".join(f'Size{axis}="{size}"' for axis, size in zip("CZYX", shape, strict=True))
    return (
        '<?xml version="1.0" encoding="UTF-8"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil" '
        'NominalMagnification="60"/></Instrument><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        f'Type="uint16" SizeT="1" {sizes} PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.25">'
        + "".join(f'<Channel ID="Channel:0:{at}" SamplesPerPixel="1" {said}/>' for at, said in enumerate(channels))
        + "<TiffData/></Pixels></Image></OME>"
    )


def varying_blur(x, psfs, grid, boundary="free"):
    """Each pixel spreads its light by the mix of the PSFs around it."""
    before = [margin[0] for margin in margins(psfs[0], boundary)]
    frame = [side - sum(margin) for side, margin in zip(x.shape, margins(psfs[0], boundary), strict=True)]
    lines = [
        [np.interp(np.arange(side) - first, (np.arange(count) + 0.5) * n / count - 0.5, unit) for unit in np.eye(count)]
        for side, first, n, count in zip(x.shape, before, frame, grid, strict=True)
    ]
    parts = [x * functools.reduce(np.multiply.outer, shares) for shares in itertools.product(*lines)]
    if boundary != "free":
        parts = [np.pad(part, margins(psfs[0], "free"), _MODES[boundary]) for part in parts]
    return sum(signal.convolve(part, psf, "valid") for part, psf in zip(parts, psfs, strict=True))
