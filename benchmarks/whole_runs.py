"""Every default run at 512x512, from start to exit, beside scikit-image's Richardson-Lucy at its defaults.

BENCH_SCENES, the absolute path of a folder of PNG files, gives the ratios for each of those pictures instead.
"""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import process, scenes
from benchmarks.report import brief, table
from restore_cli.kernels import Array

RICHARDSON_LUCY = """
import numpy, skimage.restoration
numpy.save('out.npy', skimage.restoration.richardson_lucy(numpy.load('in.npy'), numpy.load('psf.npy')))
"""
_COMMANDS = [
    "auto",
    *(method.name for method in scenes.METHODS),
    *(f"{name} --algorithm first-order" for name in ("lmn", "lad")),
]


def main() -> None:
    psfs = scenes.psfs()
    with process.scratch():
        if folder := os.environ.get("BENCH_SCENES"):
            _over_scenes(sorted(Path(folder).glob("*.png")), {name: psfs[name] for name in ("defocus", "seeing")})
            return
        columns = []
        for psf in psfs.values():
            theirs, costs = _run_all(psf, "camera")
            columns.append([brief(theirs), *(f"{brief(c.seconds)} ({c.megabytes:.0f} MB)" for c in costs)])
    table("Seconds at 512x512", ["PSF", *psfs], zip(["Richardson-Lucy", *_COMMANDS], *columns, strict=True))


def _over_scenes(paths: list[Path], psfs: dict[str, Array]) -> None:
    def rows() -> Iterator[list[object]]:
        for (name, psf), path in itertools.product(psfs.items(), paths):
            theirs, costs = _run_all(psf, path)
            yield [name, path.name, theirs, *(cost.seconds / theirs for cost in costs)]

    table("Times over Richardson-Lucy's at 512x512", ["PSF", "picture", "its seconds", *_COMMANDS], rows())


def _run_all(psf: Array, scene: str | Path) -> tuple[float, list[process.Cost]]:
    np.save("psf.npy", psf)
    np.save("in.npy", scenes.shot(512, psf, 0.01, scene)[0])
    theirs = process.python("-c", RICHARDSON_LUCY).seconds
    return theirs, [process.restore(f"{command} in.npy --psf psf.npy -o out.npy -q") for command in _COMMANDS]
