"""Part `skies`: measure `restore auto` on simulated astronomical frames.

It prints four tables:

    1. Stars on a nebula: the PSNR, dark rings, false stars and flux errors, against Richardson-Lucy at its best.
    2. The catalogue: its flux errors against the truth, and against aperture photometry of the input.
    3. Planets: the seeing that is fitted to the limb, and the gain in PSNR.
    4. The time and the memory for a large frame.

Pixel values are in electrons. The seeing is a Moffat profile, flux (beta - 1) / (pi a^2) (1 + r^2 / a^2)^-beta, where r
is the distance from the star and a is the core radius.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from benchmarks import process, scenes, specimens
from benchmarks.report import table
from restore_cli import Nncgm, auto, restore
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import width_of

_SKY = 300.0  # electrons in each pixel
_TARGET_FWHM = 2.2  # pixels; every result on the nebula is shown at this resolution
_TARGET_SIGMA = _TARGET_FWHM / 2.355  # a Gaussian's FWHM is 2.355 sigmas
_SEEING_FWHM = 4.5  # pixels
_SEEING = f"moffat:{_SEEING_FWHM},beta=3,size=41"
_ITERATIONS = 100  # of Richardson-Lucy, among which its best is taken

# The definitions of the scores on the nebula.
_BRIGHT_FLUX = 3e4  # electrons; rings and flux errors are measured for stars above this
_APERTURE_RADIUS = 4  # pixels, within which a star's flux is summed
_RING_RADII = range(4, 10)  # pixels
_FALSE_STAR_SIGMAS = 5  # a false star is a peak this far above the noise
_FALSE_STAR_DISTANCE = 6  # and more than this many pixels from every true star


class _Sky(NamedTuple):
    """A simulated exposure, and the two parts of its truth at the target resolution."""

    counts: Array
    nebula: Array  # with the sky
    stars: Array


def main() -> None:
    """Print the four tables."""
    header = ["solver", "PSNR of the square root, dB", "deepest ring, sigmas", "false stars", "worst flux error"]
    table("Stars on a nebula", header, _nebula_rows())
    header = ["field", "stars", "within 1 error", "within 3", "stated error", "actual error", "aperture error"]
    table("The catalogue's fluxes, with the PSF from the stars; the last three are medians", header, catalogue_rows())
    header = ["limb", "true FWHM", "fitted FWHM", "gain, dB"]
    table("A planet with a radius of 60 pixels", header, planet_rows())
    header = ["seconds", "peak MB", "stars fitted"]
    table("A sky of 4000x4000 with 20,000 stars, under --memory 2GB", header, [_large()])


def _core_radius(fwhm: float, beta: float) -> float:
    """Return the radius a of the Moffat profile with this FWHM."""
    return fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1)


def _clouds(random: np.random.Generator, side: int, sigmas: tuple[int, ...]) -> Array:
    """Return a log-normal texture of about 1, with structure at each of these scales in pixels."""
    return np.exp(sum(sigma * ndimage.gaussian_filter(random.normal(size=(side, side)), sigma) for sigma in sigmas))


def _sky(side: int, places: Array, fluxes: Array) -> _Sky:
    """Simulate stars on a nebula under `_SEEING`. `places` has a row and a column for each star."""
    random = np.random.default_rng(0)
    core = _core_radius(_SEEING_FWHM, beta=3)
    nebula = 800 * _clouds(random, side, (2, 6, 15)) * (1 + np.cos(np.arange(side) / 90)) ** 2 / 4
    blurred = signal.fftconvolve(np.pad(nebula, 20, "reflect"), scenes.psf(_SEEING), "valid")
    stars = np.zeros_like(blurred)
    for place, flux in zip(places, fluxes, strict=True):
        near = tuple(slice(max(int(at) - 25, 0), min(int(at) + 26, side)) for at in place)
        squared_distances = sum((line - at) ** 2 for line, at in zip(np.ogrid[near], place, strict=True))
        blurred[near] += flux * 2 / (np.pi * core**2) * (1 + squared_distances / core**2) ** -3
        stars[near] += flux / (2 * np.pi * _TARGET_SIGMA**2) * np.exp(-squared_distances / 2 / _TARGET_SIGMA**2)
    counts = random.poisson(blurred + _SKY).astype("f4")
    return _Sky(counts, ndimage.gaussian_filter(nebula, _TARGET_SIGMA) + _SKY, stars)


def _nebula_rows() -> list[list[object]]:
    """Restore 64 stars on a nebula in four ways, and return a row of scores for each."""
    random = np.random.default_rng(1)
    lattice = np.mgrid[25:300:36, 25:300:36].reshape(2, -1).T
    places = random.permutation(lattice + random.uniform(-4, 4, lattice.shape))
    fluxes = np.geomspace(3e3, 1e6, len(places))
    sky = _sky(300, places, fluxes)
    distances = np.hypot(*(np.indices(sky.counts.shape)[:, None] - places.T[..., None, None]))
    figures = partial(_nebula_figures, sky=sky, fluxes=fluxes, distances=distances)

    psf = scenes.psf(_SEEING)
    iterates = itertools.islice(specimens.richardson_lucy(sky.counts, psf, _SKY), _ITERATIONS)
    peer_rows = (figures(ndimage.gaussian_filter(x, _TARGET_SIGMA)) for x in iterates)
    best_peer_row = max(peer_rows, key=lambda row: float(row[0]))  # by the PSNR
    method = Nncgm(noise_model="poisson", penalty="root-hessian")
    plain = restore(sky.counts, psf, method, background="auto", target_fwhm=_TARGET_FWHM)
    with_true_psf = auto(sky.counts, psf, scene="sky", target_fwhm=_TARGET_FWHM, add_residual=False)
    with_fitted_psf = auto(sky.counts, scene="sky", target_fwhm=_TARGET_FWHM, add_residual=False)
    return [
        ["Richardson-Lucy, true PSF, tuned", *best_peer_row],
        ["root-hessian alone, true PSF", *figures(plain.image)],
        ["auto, true PSF", *figures(with_true_psf.image)],
        ["auto, PSF from the stars", *figures(with_fitted_psf.image)],
    ]


def _nebula_figures(result: Array, sky: _Sky, fluxes: Array, distances: Array) -> list[str]:
    """Score one result, as the cells of its row. `distances` has the shape (stars, rows, columns), in pixels."""
    roots = [np.sqrt(image.clip(0) / sky.stars.max())[8:-8, 8:-8] for image in (result, sky.nebula + sky.stars)]
    psnr = scenes.psnr(*roots)

    excess = result - sky.nebula
    sigmas = excess / np.sqrt(sky.nebula)  # in units of the photon noise
    is_bright = fluxes > _BRIGHT_FLUX
    ring_means = [sigmas[np.rint(away) == radius].mean() for away in distances[is_bright] for radius in _RING_RADII]
    found_fluxes = np.array([excess[away < _APERTURE_RADIUS].sum() for away in distances[is_bright]])
    flux_errors = np.abs(found_fluxes / fluxes[is_bright] - 1)

    is_peak = (sigmas > _FALSE_STAR_SIGMAS) & (sigmas == ndimage.maximum_filter(sigmas, 5))
    is_false = is_peak & (distances.min(axis=0) > _FALSE_STAR_DISTANCE)
    return [f"{psnr:.1f}", f"{-min(ring_means):.1f}", str(is_false.sum()), f"{flux_errors.max():.1%}"]


class _Field(NamedTuple):
    """A simulated frame of 300 x 300 pixels for the catalogue."""

    name: str
    count: int = 60  # of stars
    fwhm: float = 3.5  # pixels
    beta: float = 3.0  # the Moffat exponent
    brightest: float = 1e6  # electrons; the faintest star has 2000
    nebula: float = 0.0  # its typical level, in electrons
    noise_sigma: float = 0.0  # pixels, of a smoothing that correlates the noise as resampling does


_FIELDS = (
    _Field("plain"),
    _Field("heavy wings", beta=2.0),
    _Field("few faint stars", count=8, brightest=2e4),
    _Field("on a nebula", nebula=800),
    _Field("crowded", count=500),
    _Field("resampled", noise_sigma=0.8),
    _Field("undersampled", fwhm=1.6),
)


def catalogue_rows(seeds: Iterable[int] = (20, 21, 22)) -> Iterator[list[object]]:
    """Compare the fitted fluxes with the truth, and with aperture photometry of the input."""
    for field in _FIELDS:
        stated, of_fit, of_apertures = np.hstack([_flux_errors(field, seed) for seed in seeds])
        coverage = [f"{np.mean(of_fit < sigmas * stated):.0%}" for sigmas in (1, 3)]
        medians = [f"{np.median(errors):.1%}" for errors in (stated, of_fit, of_apertures)]
        yield [field.name, len(stated), *coverage, *medians]


def _flux_errors(field: _Field, seed: int) -> Array:
    """Return the stated error, the fit's real error and an aperture's, as fractions of each recovered star's flux.

    The aperture has a radius of 1.5 FWHM, a ring for the sky, and the true correction for the flux outside it.
    """
    random = np.random.default_rng(seed)
    side = 300
    places = random.uniform(12, side - 12, (field.count, 2))
    fluxes = 2e3 * (field.brightest / 2e3) ** np.linspace(0, 1, field.count) ** 2
    core = _core_radius(field.fwhm, field.beta)
    rows, columns = np.ogrid[:side, :side]
    expected = _SKY + field.nebula * _clouds(random, side, (3, 6, 15))
    for (row, column), flux in zip(places, fluxes, strict=True):
        squares = ((rows - row) ** 2 + (columns - column) ** 2) / core**2
        expected += flux * (field.beta - 1) / (np.pi * core**2) * (1 + squares) ** -field.beta
    noise = ndimage.gaussian_filter(random.poisson(expected) - expected, field.noise_sigma)
    counts = (expected + noise).astype("f4")

    found = auto(counts, scene="sky", jobs=1).catalog
    assert found is not None
    radius = 1.5 * field.fwhm
    enclosed = 1 - (1 + (radius / core) ** 2) ** (1 - field.beta)
    errors = []
    for (row, column), flux in zip(places, fluxes, strict=True):
        distances = np.hypot(found["y"] - row, found["x"] - column)
        if distances.min() < 1:
            star = found[distances.argmin()]
            away = np.hypot(rows - row, columns - column)
            excess = counts - np.median(counts[(away > 2 * radius) & (away < 3 * radius)])
            in_aperture = np.sum(excess * np.clip(radius + 0.5 - away, 0, 1)) / enclosed
            errors.append(np.abs([star["flux_error"], star["flux"] - flux, in_aperture - flux]) / flux)
    return np.transpose(errors)


def planet_rows() -> Iterator[list[object]]:
    """Restore a disc with belts and spots, whose limb is abrupt like the Moon's or darkened like Jupiter's."""
    random = np.random.default_rng(10)
    rows, columns = np.mgrid[-100:100:600j, -100:100:600j]
    # The planet is drawn three times finer. Its brightness is a power of the cosine of the viewing angle.
    cosines = np.sqrt((1 - (rows**2 + columns**2) / 60**2).clip(0))
    markings = 0.8 + 0.1 * np.sin(rows / 3) + ndimage.gaussian_filter(random.normal(size=rows.shape), 6)
    for (limb, power), fwhm in itertools.product((("abrupt", 0.01), ("darkened", 0.8)), (3, 6)):
        truth = 2e4 * (cosines**power * markings).reshape(200, 3, 200, 3).mean(axis=(1, 3)) + _SKY
        blurred = ndimage.convolve(truth, scenes.psf(f"moffat:{fwhm},size=61"), mode="nearest")
        counts = random.poisson(blurred).astype("f4")
        result = auto(counts, jobs=1)
        assert result.psf is not None
        gain = 20 * np.log10(np.linalg.norm(counts - truth) / np.linalg.norm(result.image - truth))
        yield [limb, fwhm, width_of(result.psf), float(gain)]


def _large() -> list[object]:
    """Restore a frame of 4000x4000 in a process of its own, and return the row of its costs."""
    random = np.random.default_rng(2)
    places = random.uniform(0, 4000, (20000, 2))
    fluxes = 3e3 * (1 + random.pareto(1, len(places)).clip(0, 500))
    with process.scratch():
        np.save("in.npy", _sky(4000, places, fluxes).counts)
        cost = process.restore("auto in.npy --scene sky --memory 2GB -o out.npy -q")
        return [cost.seconds, cost.megabytes, process.log_of("out.npy")["stars"][0]]
