"""Stars on a nebula, as an astronomer judges a result; and what a large frame costs."""

import itertools

import numpy as np
from scipy import ndimage, signal

from benchmarks import process, scenes, specimens
from benchmarks.report import table
from restore_cli import Nncgm, auto, restore
from restore_cli.kernels import Array

_SKY, _TARGET, _SIGMA = 300.0, 2.2, 2.2 / 2.355
_SEEING = "moffat:4.5,beta=3,size=41"


def main() -> None:
    table("Stars on a nebula", ["", "PSNR of the root", "rings, sigmas", "false stars", "error of the light"], _rows())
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


def _large() -> list[object]:
    random = np.random.default_rng(2)
    with process.scratch():
        np.save(
            "in.npy",
            _sky(4000, random.uniform(0, 4000, (20000, 2)), 3e3 * (1 + random.pareto(1, 20000).clip(0, 500)))[0],
        )
        cost = process.restore("auto in.npy --scene sky --memory 2GB -o out.npy -q")
        return [cost.seconds, cost.megabytes, process.log_of("out.npy")["stars"][0]]
