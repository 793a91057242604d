"""Part `photons`: compare three models of `nncgm` with Richardson-Lucy on images with photon noise.

The scenes are simulated stars, galaxies and cells. `nncgm` is told nothing about the camera, while Richardson-Lucy is
told the background level and is stopped at its best iteration. The first table gives the PSNR of each result's square
root, in which faint structure counts beside bright peaks. The second compares the time of a whole run under the Poisson
noise model with the time under the default model.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks import process, scenes, specimens
from benchmarks.report import table
from restore_cli import Nncgm, restore
from restore_cli.kernels import Array

_SIDE = 220  # pixels
_ITERATIONS = 200  # of Richardson-Lucy, whose best iterate is scored
_SEEING = "moffat:4,beta=3,size=25"
POISSON_OPTIONS = "--noise-model poisson --background auto --penalty root-hessian"


def main() -> None:
    """Print the tables of quality and of time."""
    header = ["scene", "input", "Richardson-Lucy, tuned", "nncgm", "Poisson, hessian", "Poisson, root-hessian"]
    table("PSNR in dB of the square root", header, _rows())
    table("Seconds for a 512x512 sky", ["plain nncgm, seconds", "Poisson model, seconds", "ratio"], [_times()])


def _rows() -> Iterator[list[object]]:
    """Yield a row for each scene."""
    seeing = scenes.psf(_SEEING)
    lens = scenes.psf("gaussian:2")
    cell = specimens.cell((_SIDE, _SIDE))
    yield _row("stars", specimens.stars(_SIDE), seeing, background=300)
    yield _row("galaxies", specimens.galaxies(_SIDE), seeing, background=100)
    for photons in (10, 200, 5000):
        yield _row(f"cell, {photons} photons", photons * cell, lens, background=photons / 50)


def _row(name: str, scene: Array, psf: Array, background: float) -> list[object]:
    """Simulate an exposure, and score each solver's result. The scene and its constant background are in photons."""
    counts, truth = specimens.expose(scene, psf, background)

    def score(image: Array) -> float:
        """Return the PSNR of the square root, relative to the truth's peak."""
        return scenes.psnr(np.sqrt(image.clip(0) / truth.max()), np.sqrt(truth / truth.max()))

    our_results = [restore(counts, psf)]
    for penalty in ("hessian", "root-hessian"):
        our_results.append(restore(counts, psf, Nncgm(noise_model="poisson", penalty=penalty), background="auto"))
    iterates = itertools.islice(specimens.richardson_lucy(counts, psf, background), _ITERATIONS)
    richardson_lucy_score = max(map(score, iterates))
    scores = [score(counts), richardson_lucy_score, *(score(result.image) for result in our_results)]
    return [name, *(f"{value:.1f}" for value in scores)]


def _times() -> list[float]:
    """Return the seconds of a whole run under the default model and under the Poisson one, and their ratio."""
    with process.scratch():
        psf = scenes.psf(_SEEING)
        counts, _ = specimens.expose(specimens.stars(536), psf, background=300)  # 512 pixels remain after the blur
        np.save("psf.npy", psf)
        np.save("in.npy", counts)
        command = "nncgm in.npy --psf psf.npy -o out.npy -q"
        plain = process.restore(command, repeats=3).seconds
        poisson = process.restore(f"{command} {POISSON_OPTIONS}", repeats=3).seconds
    return [plain, poisson, poisson / plain]
