"""Test images, PSFs and dense matrices, built without the product's code so that they can check it.

K is the blur, and G stands for the finite differences. A matrix acts on an image that is flattened row by row.
"""

import functools
import itertools

import numpy as np
from scipy import ndimage, signal
from skimage import color, data, transform

BOUNDARIES = ["free", "reflect", "periodic", "zero"]
# The mode of `np.pad` for each boundary that extends the image.
_MODES = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}


def gaussian(sigma, size):
    """Return a square Gaussian PSF that sums to 1."""
    line = np.exp(-0.5 * ((np.arange(size) - size // 2) / sigma) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def moffat(fwhm, size, stretch=1.0):
    """Return a square Moffat PSF with beta 3 that sums to 1. `stretch` multiplies its horizontal width."""
    offsets = np.arange(size) - size // 2
    core = fwhm / 2 / np.sqrt(2 ** (1 / 3) - 1)
    psf = (1 + (offsets[:, None] ** 2 + (offsets / stretch) ** 2) / core**2) ** -3
    return psf / psf.sum()


def lopsided(shape=(4, 3), seed=0):
    """Return a random PSF with no symmetry, which exposes a flipped or off-centre kernel."""
    psf = np.random.default_rng(seed).random(shape) ** 2
    return psf / psf.sum()


@functools.cache
def photograph(side, name="camera"):
    """Return one of scikit-image's photographs as a grey square from 0 to 1. It is cached, so do not change it."""
    image = getattr(data, name)()
    return transform.resize(color.rgb2gray(image) if image.ndim == 3 else image, (side, side))


def shoot(scene, psf, noise, seed=0, correlation=0.0):
    """Blur a scene, add noise, and return (blurred, sharp) for the frame in which the PSF lies wholly inside the scene.

    `noise` is a standard deviation. `correlation` is the sigma, in pixels, of a Gaussian that smooths the noise.
    """
    blurred = signal.fftconvolve(scene, psf, "valid")
    top, left = (size - 1 - size // 2 for size in psf.shape)
    unscaled_noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(blurred.shape), correlation)
    return blurred + noise * unscaled_noise / unscaled_noise.std(), scene[top:, left:][
        : blurred.shape[0], : blurred.shape[1]
    ]


def psnr(image, truth):
    """Return the peak signal-to-noise ratio in dB, for a peak of 1."""
    return -10 * np.log10(np.mean((image - truth) ** 2))


def matrix_of(function, shape):
    """Return the matrix of a linear function that takes an array of this shape."""
    return np.stack([function(unit.reshape(shape)).ravel() for unit in np.eye(int(np.prod(shape)))], axis=1)


def operator_matrix(operator, shape):
    """Return the matrix of an operator that is called as `operator(out, x)`."""

    def product(vector):
        out = np.zeros(shape)
        operator(out, vector.copy())
        return out

    return matrix_of(product, shape)


def margins(psf, boundary):
    """Count the unknown pixels (before, after) the frame along each axis. Only the free boundary has any."""
    return [(n - 1 - n // 2, n // 2) if boundary == "free" else (0, 0) for n in psf.shape]


def blur_matrix(psf, shape, boundary):
    """Return the matrix K for data of this shape, and the shape of the image that K acts on."""
    grid = tuple(side + sum(margin) for side, margin in zip(shape, margins(psf, boundary), strict=True))

    def blur(x):
        extended = x if boundary == "free" else np.pad(x, margins(psf, "free"), _MODES[boundary])
        return signal.convolve(extended, psf, "valid", "direct")

    return matrix_of(blur, grid), grid


def difference_matrices(grid, order=1, scales=None):
    """Return a matrix of finite differences for each axis, with rows of zeros where a difference would leave the grid.

    First differences are forward, and second ones are centred. `scales` are the reciprocals of the axes' spacings.
    """
    matrices = []
    for axis, scale in enumerate(scales or [1] * len(grid)):
        n = grid[axis]
        differences_1d = np.diff(np.eye(n), order, axis=0)
        square_1d = np.pad(differences_1d, ((order - 1, 1), (0, 0)))[:n] * scale**order
        factors = [square_1d if other == axis else np.eye(side) for other, side in enumerate(grid)]
        matrices.append(functools.reduce(np.kron, factors))
    return matrices


def hessian_matrices(grid, scales=None):
    """Return the matrices of the Hessian's entries. Each mixed one occurs twice, so it has the factor sqrt(2)."""
    mixed = itertools.combinations(difference_matrices(grid, 1, scales), 2)
    return difference_matrices(grid, 2, scales) + [2**0.5 * one @ other for one, other in mixed]


def curvature_matrix(differences, stiffness, dual=None, half_normal=None):
    """Return the penalty's curvature G'DG, for the matrices G in `differences`.

    At each pixel, D = stiffness (I - dual half_normal' - half_normal dual'), where `dual` and `half_normal` are vectors
    with an entry for each difference. Without `dual`, D is diagonal, and `stiffness` has a plane for each difference.
    """
    if dual is None:
        return sum(G.T @ (s.reshape(-1, 1) * G) for G, s in zip(differences, stiffness, strict=True))
    total = 0
    for (k, Gk), (m, Gm) in itertools.product(enumerate(differences), repeat=2):
        D_km = stiffness * ((k == m) - dual[k] * half_normal[m] - half_normal[k] * dual[m])
        total = total + Gk.T @ (D_km.reshape(-1, 1) * Gm)
    return total


def star_field(side, count, seed=0, faintest=3e3):
    """Return Gaussian stars at random subpixel positions, with fluxes from `faintest` to 100 times that."""
    random = np.random.default_rng(seed)
    rows, cols = np.indices((side, side))
    sky = np.zeros((side, side))
    spread = 1.28  # 2 sigma^2, for a sigma of 0.8 pixels
    for row, col, decades in random.uniform(0, [side, side, 2], (count, 3)):
        sky += faintest * 10**decades / (spread * np.pi) * np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / spread)
    return sky


def expose(scene, psf, sky, gain=2.0, read_noise=4.0, offset=300.0, seed=0):
    """Simulate a camera's exposure of a scene, and return (stored values, sharp scene in the same units).

    `scene`, `sky` and `read_noise` are in electrons, `gain` is in electrons per stored unit, and `offset` is in stored
    units.
    """
    blurred, truth = shoot(scene, psf, 0)
    random = np.random.default_rng(seed)
    electrons = random.poisson(blurred.clip(0) + sky) + read_noise * random.standard_normal(blurred.shape)
    return electrons / gain + offset, (truth + sky) / gain + offset


def shake(seed=0, reach=6):
    """Return a PSF of camera shake: a smooth random walk that goes `reach` pixels from the centre."""
    walk = np.random.default_rng(seed).standard_normal((2, 2000)).cumsum(axis=1)
    path = ndimage.gaussian_filter1d(walk, 60)
    path -= path.mean(axis=1, keepdims=True)
    rows, columns = reach * path / np.abs(path).max()
    extent = (-reach - 1.5, reach + 1.5)  # one pixel for each bin, and a spare one at each end
    dwell_times, _, _ = np.histogram2d(rows, columns, 2 * reach + 3, [extent, extent])
    psf = ndimage.gaussian_filter(dwell_times, 0.5, truncate=2)
    return psf / psf.sum()


def ome_xml(shape, *channels):
    """Return OME-XML for 16-bit counts of the shape (channels, depth, rows, columns), under a 60x oil lens of NA 1.4.

    Each of `channels` is the text of one Channel element's further attributes.
    """
    sizes = " ".join(f'Size{axis}="{size}"' for axis, size in zip("CZYX", shape, strict=True))
    return (
        '<?xml version="1.0" encoding="UTF-8"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil" '
        'NominalMagnification="60"/></Instrument><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        f'Type="uint16" SizeT="1" {sizes} PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.25">'
        + "".join(
            f'<Channel ID="Channel:0:{at}" SamplesPerPixel="1" {attributes}/>' for at, attributes in enumerate(channels)
        )
        + "<TiffData/></Pixels></Image></OME>"
    )


def varying_blur(x, psfs, grid, boundary="free"):
    """Blur an image by a PSF that varies: each pixel spreads by the linear interpolation of the PSFs around it.

    `psfs` are listed row by row. They lie at the centres of the cells of `grid`, which has a count for each axis.
    """
    shares_by_axis = []  # along each axis, the share of each PSF at each pixel
    for side, (before, after), count in zip(x.shape, margins(psfs[0], boundary), grid, strict=True):
        centres = (np.arange(count) + 0.5) * (side - before - after) / count - 0.5
        shares_by_axis.append([np.interp(np.arange(side) - before, centres, unit) for unit in np.eye(count)])
    # Each part is the image times the interpolation weights of one PSF.
    parts = [x * functools.reduce(np.multiply.outer, shares) for shares in itertools.product(*shares_by_axis)]
    if boundary != "free":
        parts = [np.pad(part, margins(psfs[0], "free"), _MODES[boundary]) for part in parts]
    return sum(signal.convolve(part, psf, "valid") for part, psf in zip(parts, psfs, strict=True))
