"""Stars on a nebula, the catalogue's errors, planets, and what a large frame costs."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from benchmarks import process, scenes, specimens
from benchmarks.report import table
from restore_cli import Nncgm, auto, restore
from restore_cli.kernels import Array
from restore_cli.model.psf.figures import width_of

_SKY, _TARGET, _SIGMA = 300.0, 2.2, 2.2 / 2.355
_SEEING = "moffat:4.5,beta=3,size=41"


def main() -> None:
    table("Stars on a nebula", ["", "PSNR of the root", "rings, sigmas", "false stars", "error of the light"], _rows())
    header = ["field", "stars", "within 1 error", "within 3", "stated error", "error of the fit", "of apertures"]
    table("The catalogue's fluxes, with the PSF from the stars; the last three are medians", header, catalogue_rows())
    header = ["limb", "true FWHM", "fitted FWHM", "gain, dB"]
    table("A planet with a radius of 60 pixels", header, planet_rows())
    table("A sky of 4000x4000 with 20,000 stars, under --memory 2GB", ["seconds", "MB", "stars fitted"], [_large()])


def _sky(side: int, places: Array, fluxes: Array) -> tuple[Array, Array, Array]:
    """Counts; and the nebula and the stars as the target would show them."""
    random, core = np.random.default_rng(0), 4.5 / 2 / np.sqrt(2 ** (1 / 3) - 1)
    clouds = np.exp(sum(size * ndimage.gaussian_filter(random.normal(size=(side, side)), size) for size in (2, 6, 15)))
    nebula = 800 * clouds * (1 + np.cos(np.arange(side) / 90)) ** 2 / 4
    light = signal.fftconvolve(np.pad(nebula, 20, "reflect"), scenes.psf(_SEEING), "valid")
    stars = np.zeros_like(light)
    for place, flux in zip(places, fluxes, strict=True):
        near = tuple(slice(max(int(at) - 25, 0), min(int(at) + 26, side)) for at in place)
        squares = sum((line - at) ** 2 for line, at in zip(np.ogrid[near], place, strict=True))
        light[near] += flux * 2 / (np.pi * core**2) * (1 + squares / core**2) ** -3
        stars[near] += flux / (2 * np.pi * _SIGMA**2) * np.exp(-squares / 2 / _SIGMA**2)
    return random.poisson(light + _SKY).astype("f4"), ndimage.gaussian_filter(nebula, _SIGMA) + _SKY, stars


def _rows() -> list[list[object]]:
    random, psf = np.random.default_rng(1), scenes.psf(_SEEING)
    places = random.permutation(np.mgrid[25:300:36, 25:300:36].reshape(2, -1).T + random.uniform(-4, 4, (64, 2)))
    counts, nebula, stars = _sky(300, places, fluxes := np.geomspace(3e3, 1e6, len(places)))
    distances = np.hypot(*(np.indices(counts.shape)[:, None] - places.T[..., None, None]))

    def figures(result: Array) -> list[object]:
        excess, bright = (result - nebula), fluxes > 3e4
        sigmas = excess / np.sqrt(nebula)
        rings = [min(sigmas[np.rint(away) == radius].mean() for radius in range(4, 10)) for away in distances[bright]]
        lights = np.array([excess[away < 4].sum() for away in distances[bright]]) / fluxes[bright]
        is_false = (sigmas > 5) & (sigmas == ndimage.maximum_filter(sigmas, 5)) & (distances.min(axis=0) > 6)
        score = scenes.psnr(*(np.sqrt(image.clip(0) / stars.max())[8:-8, 8:-8] for image in (result, nebula + stars)))
        return [f"{score:.1f}", f"{-min(rings):.1f}", int(is_false.sum()), f"{np.abs(lights - 1).max():.1%}"]

    iterates = itertools.islice(specimens.richardson_lucy(counts, psf, _SKY), 100)
    peer = max((figures(ndimage.gaussian_filter(x, _SIGMA)) for x in iterates), key=lambda row: float(str(row[0])))
    plain = restore(
        counts, psf, Nncgm(noise_model="poisson", penalty="root-hessian"), background="auto", target_fwhm=_TARGET
    )
    return [
        ["Richardson-Lucy, true PSF, tuned", *peer],
        ["root-hessian alone, true PSF", *figures(plain.image)],
        ["auto, true PSF", *figures(auto(counts, psf, scene="sky", target_fwhm=_TARGET, add_residual=False).image)],
        [
            "auto, PSF from the stars",
            *figures(auto(counts, scene="sky", target_fwhm=_TARGET, add_residual=False).image),
        ],
    ]


class _Field(NamedTuple):
    """A simulated frame of 300 x 300 pixels for the catalogue."""

    name: str
    count: int = 60
    fwhm: float = 3.5
    beta: float = 3.0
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

    The aperture has a radius of 1.5 FWHM, a ring for the sky, and the true correction for the light outside it.
    """
    random, side = np.random.default_rng(seed), 300
    places = random.uniform(12, side - 12, (field.count, 2))
    fluxes = 2e3 * (field.brightest / 2e3) ** np.linspace(0, 1, field.count) ** 2
    core = field.fwhm / 2 / np.sqrt(2 ** (1 / field.beta) - 1)
    rows, columns = np.ogrid[:side, :side]
    clouds = np.exp(sum(size * ndimage.gaussian_filter(random.normal(size=(side, side)), size) for size in (3, 6, 15)))
    light = _SKY + field.nebula * clouds
    for (row, column), flux in zip(places, fluxes, strict=True):
        squares = ((rows - row) ** 2 + (columns - column) ** 2) / core**2
        light += flux * (field.beta - 1) / (np.pi * core**2) * (1 + squares) ** -field.beta
    noise = ndimage.gaussian_filter(random.poisson(light) - light, field.noise_sigma)
    counts = (light + noise).astype("f4")

    found = auto(counts, scene="sky", jobs=1).catalog
    assert found is not None
    radius = 1.5 * field.fwhm
    enclosed = 1 - (1 + (radius / core) ** 2) ** (1 - field.beta)
    errors = []
    for (row, column), flux in zip(places, fluxes, strict=True):
        distances = np.hypot(found["y"] - row, found["x"] - column)
        if distances.min() < 1:
            star, away = found[distances.argmin()], np.hypot(rows - row, columns - column)
            excess = counts - np.median(counts[(away > 2 * radius) & (away < 3 * radius)])
            in_aperture = np.sum(excess * np.clip(radius + 0.5 - away, 0, 1)) / enclosed
            errors.append(np.abs([star["flux_error"], star["flux"] - flux, in_aperture - flux]) / flux)
    return np.transpose(errors)


def planet_rows() -> Iterator[list[object]]:
    """Restore a disc with belts and spots, whose limb is abrupt like the Moon's or darkened like Jupiter's."""
    random = np.random.default_rng(10)
    rows, columns = np.mgrid[-100:100:600j, -100:100:600j]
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
    random = np.random.default_rng(2)
    with process.scratch():
        np.save(
            "in.npy",
            _sky(4000, random.uniform(0, 4000, (20000, 2)), 3e3 * (1 + random.pareto(1, 20000).clip(0, 500)))[0],
        )
        cost = process.restore("auto in.npy --scene sky --memory 2GB -o out.npy -q")
        return [cost.seconds, cost.megabytes, process.log_of("out.npy")["stars"][0]]
