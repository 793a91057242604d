"""Skies and specimens, with nothing said about the camera, beside Richardson-Lucy stopped at its best."""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks import process, scenes, specimens
from benchmarks.report import table
from restore_cli import Nncgm, restore
from restore_cli.kernels import Array

_SIDE = 220
MODEL = "--noise-model poisson --background auto --penalty root-hessian"


def main() -> None:
    header = ["scene", "input", "Richardson-Lucy, tuned", "nncgm", "Poisson, hessian", "Poisson, root-hessian"]
    table("PSNR in dB of the square root", header, _rows())
    table("Seconds for a 512x512 sky", ["plain nncgm", "Poisson, background, root-hessian", "ratio"], [_times()])


def _rows() -> Iterator[list[object]]:
    seeing, lens, cell = scenes.psf("moffat:4,beta=3,size=25"), scenes.psf("gaussian:2"), specimens.cell((_SIDE, _SIDE))
    yield _row("stars", specimens.stars(_SIDE), seeing, 300)
    yield _row("galaxies", specimens.galaxies(_SIDE), seeing, 100)
    for photons in (10, 200, 5000):
        yield _row(f"cell, {photons} photons", photons * cell, lens, photons / 50)


def _row(name: str, light: Array, psf: Array, sky: float) -> list[object]:
    counts, truth = specimens.expose(light, psf, sky)

    def score(image: Array) -> float:
        return scenes.psnr(np.sqrt(image.clip(0) / truth.max()), np.sqrt(truth / truth.max()))

    ours = [restore(counts, psf)]
    for penalty in ("hessian", "root-hessian"):
        ours.append(restore(counts, psf, Nncgm(noise_model="poisson", penalty=penalty), background="auto"))
    theirs = max(map(score, itertools.islice(specimens.richardson_lucy(counts, psf, sky), 200)))
    return [name, *(f"{value:.1f}" for value in (score(counts), theirs, *(score(result.image) for result in ours)))]


def _times() -> list[float]:
    with process.scratch():
        np.save("psf.npy", psf := scenes.psf("moffat:4,beta=3,size=25"))
        np.save("in.npy", specimens.expose(specimens.stars(536), psf, 300)[0])
        plain, full = (process.restore(f"nncgm in.npy --psf psf.npy -o out.npy -q {m}", 3).seconds for m in ("", MODEL))
    return [plain, full, full / plain]
