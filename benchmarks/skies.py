"""Part `skies`: measure `restore auto` on simulated astronomical frames.

It prints four tables:

    1. Stars on a nebula: the PSNR, dark rings, false stars and flux errors, against Richardson-Lucy at its best.
    2. The catalogue of fitted stars: the errors of its fluxes, beside those of aperture photometry on the input.
    3. Planets: the seeing that is fitted to the limb, and the gain in PSNR.
    4. The time and the memory for a large frame.

Pixel values are in electrons. The seeing is a Moffat profile. With a core radius a, a star's brightness at the
distance r is

    flux * (beta - 1) / (pi a^2) * (1 + r^2 / a^2)^-beta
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
_TARGET_FWHM = 2.2  # pixels; every result on the nebula is blurred to this resolution before it is scored
_TARGET_SIGMA = _TARGET_FWHM / 2.355  # a Gaussian's FWHM is 2.355 sigmas
_SEEING_FWHM = 4.5  # pixels
_SEEING = f"moffat:{_SEEING_FWHM},beta=3,size=41"
_ITERATIONS = 100  # of Richardson-Lucy, whose best iterate is scored

# The definitions of the scores on the nebula.
_BRIGHT_FLUX = 3e4  # electrons; rings and flux errors are measured for stars above this
_APERTURE_RADIUS = 4  # pixels, within which a star's flux is summed
_RING_RADII = range(4, 10)  # pixels; a dark ring is looked for at each of these distances from a star
_FALSE_STAR_SIGMAS = 5  # a false star is a peak this many sigmas of the noise above the nebula
_FALSE_STAR_DISTANCE = 6  # pixels; a false star is also further than this from every true star


class _Sky(NamedTuple):
    """A simulated exposure, and the two parts of its truth at the target resolution."""

    counts: Array
    nebula: Array  # including the constant sky level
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
    table("A sky of 4000x4000 with 20,000 stars, under --memory 2GB", header, [_large_frame_row()])


def _core_radius(fwhm: float, beta: float) -> float:
    """Return the radius a of the Moffat profile with this FWHM."""
    return fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1)


def _clouds(random: np.random.Generator, side: int, sigmas: tuple[int, ...]) -> Array:
    """Return a log-normal texture with a median of about 1, with structure at each of these scales in pixels."""
    return np.exp(sum(sigma * ndimage.gaussian_filter(random.normal(size=(side, side)), sigma) for sigma in sigmas))


def _simulate_sky(side: int, places: Array, fluxes: Array) -> _Sky:
    """Simulate stars on a nebula under `_SEEING`. `places` holds the (row, column) of each star."""
    random = np.random.default_rng(0)
    core = _core_radius(_SEEING_FWHM, beta=3)
    # The cosine fades the nebula in and out from left to right.
    nebula = 800 * _clouds(random, side, (2, 6, 15)) * (1 + np.cos(np.arange(side) / 90)) ** 2 / 4
    blurred = signal.fftconvolve(np.pad(nebula, 20, "reflect"), scenes.psf(_SEEING), "valid")
    stars = np.zeros_like(blurred)
    for place, flux in zip(places, fluxes, strict=True):
        near = tuple(slice(max(int(at) - 25, 0), min(int(at) + 26, side)) for at in place)  # up to 51x51 pixels
        rows, columns = np.ogrid[near]
        squared_distances = (rows - place[0]) ** 2 + (columns - place[1]) ** 2
        # The exposure gets a Moffat profile with beta = 3, and the truth gets a Gaussian of the target width.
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
    sky = _simulate_sky(300, places, fluxes)
    offsets = np.indices(sky.counts.shape)[:, None] - places.T[..., None, None]  # (2, stars, rows, columns)
    distances = np.hypot(*offsets)
    score = partial(_nebula_scores, sky=sky, fluxes=fluxes, distances=distances)

    psf = scenes.psf(_SEEING)
    iterates = itertools.islice(specimens.richardson_lucy(sky.counts, psf, _SKY), _ITERATIONS)
    richardson_lucy_rows = (score(ndimage.gaussian_filter(x, _TARGET_SIGMA)) for x in iterates)
    best_richardson_lucy_row = max(richardson_lucy_rows, key=lambda row: float(row[0]))  # by the PSNR
    method = Nncgm(noise_model="poisson", penalty="root-hessian")
    plain = restore(sky.counts, psf, method, background="auto", target_fwhm=_TARGET_FWHM)
    with_true_psf = auto(sky.counts, psf, scene="sky", target_fwhm=_TARGET_FWHM, add_residual=False)
    with_fitted_psf = auto(sky.counts, scene="sky", target_fwhm=_TARGET_FWHM, add_residual=False)
    return [
        ["Richardson-Lucy, true PSF, tuned", *best_richardson_lucy_row],
        ["root-hessian alone, true PSF", *score(plain.image)],
        ["auto, true PSF", *score(with_true_psf.image)],
        ["auto, PSF from the stars", *score(with_fitted_psf.image)],
    ]


def _nebula_scores(result: Array, sky: _Sky, fluxes: Array, distances: Array) -> list[str]:
    """Score one result, as the cells of its row. `distances` has the shape (stars, rows, columns), in pixels."""
    roots = [np.sqrt(image.clip(0) / sky.stars.max())[8:-8, 8:-8] for image in (result, sky.nebula + sky.stars)]
    psnr = scenes.psnr(*roots)

    excess = result - sky.nebula
    excess_in_sigmas = excess / np.sqrt(sky.nebula)  # in units of the photon noise
    is_bright = fluxes > _BRIGHT_FLUX
    ring_means = [
        excess_in_sigmas[np.rint(from_star) == radius].mean()
        for from_star in distances[is_bright]
        for radius in _RING_RADII
    ]
    found_fluxes = np.array([excess[from_star < _APERTURE_RADIUS].sum() for from_star in distances[is_bright]])
    flux_errors = np.abs(found_fluxes / fluxes[is_bright] - 1)

    is_local_maximum = excess_in_sigmas == ndimage.maximum_filter(excess_in_sigmas, size=5)
    is_peak = is_local_maximum & (excess_in_sigmas > _FALSE_STAR_SIGMAS)
    is_false = is_peak & (distances.min(axis=0) > _FALSE_STAR_DISTANCE)
    return [f"{psnr:.1f}", f"{-min(ring_means):.1f}", str(is_false.sum()), f"{flux_errors.max():.1%}"]


class _Field(NamedTuple):
    """A simulated frame of 300 x 300 pixels for the catalogue."""

    name: str
    count: int = 60  # of stars
    fwhm: float = 3.5  # pixels
    beta: float = 3.0  # the Moffat exponent
    brightest: float = 1e6  # electrons in the brightest star; the faintest has 2000
    nebula: float = 0.0  # the nebula's typical level, in electrons
    noise_smoothing: float = 0.0  # pixels, the sigma of a Gaussian that correlates the noise, as resampling does


_FIELDS = (
    _Field("plain"),
    _Field("heavy wings", beta=2.0),
    _Field("few faint stars", count=8, brightest=2e4),
    _Field("on a nebula", nebula=800),
    _Field("crowded", count=500),
    _Field("resampled", noise_smoothing=0.8),
    _Field("undersampled", fwhm=1.6),
)


def catalogue_rows(seeds: Iterable[int] = (20, 21, 22)) -> Iterator[list[object]]:
    """Compare the fitted fluxes with the truth, and with aperture photometry of the input."""
    for field in _FIELDS:
        stated_errors, fit_errors, aperture_errors = np.hstack([_flux_errors(field, seed) for seed in seeds])
        coverage = [f"{np.mean(fit_errors < multiple * stated_errors):.0%}" for multiple in (1, 3)]
        medians = [f"{np.median(errors):.1%}" for errors in (stated_errors, fit_errors, aperture_errors)]
        yield [field.name, len(stated_errors), *coverage, *medians]


def _flux_errors(field: _Field, seed: int) -> Array:
    """Return three errors for each star that `auto` finds, relative to the true flux, in the shape (3, stars).

    They are the error that the catalogue states, its actual error, and the actual error of aperture photometry. The
    aperture has a radius of 1.5 FWHM, a ring round it for the sky level, and the exact correction for the flux outside.
    """
    random = np.random.default_rng(seed)
    side = 300
    places = random.uniform(12, side - 12, (field.count, 2))
    exponents = np.linspace(0, 1, field.count) ** 2  # squared, so that most stars are faint
    fluxes = 2e3 * (field.brightest / 2e3) ** exponents
    core = _core_radius(field.fwhm, field.beta)
    rows, columns = np.ogrid[:side, :side]
    expected = _SKY + field.nebula * _clouds(random, side, (3, 6, 15))
    for (row, column), flux in zip(places, fluxes, strict=True):
        relative_squared_distances = ((rows - row) ** 2 + (columns - column) ** 2) / core**2
        expected += flux * (field.beta - 1) / (np.pi * core**2) * (1 + relative_squared_distances) ** -field.beta
    noise = ndimage.gaussian_filter(random.poisson(expected) - expected, field.noise_smoothing)
    counts = (expected + noise).astype("f4")

    catalogue = auto(counts, scene="sky", jobs=1).catalog
    assert catalogue is not None
    radius = 1.5 * field.fwhm
    enclosed = 1 - (1 + (radius / core) ** 2) ** (1 - field.beta)  # the share of the flux within the aperture
    errors = []
    for (row, column), flux in zip(places, fluxes, strict=True):
        distances = np.hypot(catalogue["y"] - row, catalogue["x"] - column)
        if distances.min() < 1:
            star = catalogue[distances.argmin()]
            from_star = np.hypot(rows - row, columns - column)
            sky_level = np.median(counts[(from_star > 2 * radius) & (from_star < 3 * radius)])
            aperture = np.clip(radius + 0.5 - from_star, 0, 1)  # a pixel on the rim counts in part
            aperture_flux = np.sum((counts - sky_level) * aperture) / enclosed
            errors.append(np.abs([star["flux_error"], star["flux"] - flux, aperture_flux - flux]) / flux)
    return np.transpose(errors)


def planet_rows() -> Iterator[list[object]]:
    """Restore a disc with belts and spots, whose limb is abrupt like the Moon's or darkened like Jupiter's."""
    random = np.random.default_rng(10)
    # The planet is drawn on 600x600 samples, which are then averaged in blocks of 3x3 to give 200x200 pixels.
    rows, columns = np.mgrid[-100:100:600j, -100:100:600j]
    # Its brightness is a power of the cosine between the surface's normal and the line of sight.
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


def _large_frame_row() -> list[object]:
    """Restore a frame of 4000x4000 in a process of its own, and return the row of its costs."""
    random = np.random.default_rng(2)
    places = random.uniform(0, 4000, (20000, 2))
    fluxes = 3e3 * (1 + random.pareto(1, len(places)).clip(0, 500))
    with process.scratch():
        np.save("in.npy", _simulate_sky(4000, places, fluxes).counts)
        cost = process.restore("auto in.npy --scene sky --memory 2GB -o out.npy -q")
        return [cost.seconds, cost.megabytes, process.log_of("out.npy")["stars"][0]]
