"""Every method's default run, from start to exit, by size and number of threads."""

from collections.abc import Iterator

import numpy as np

from benchmarks import process, scenes
from benchmarks.report import brief, table
from restore_cli import Lad

_SIDES = (256, 512, 1024, 2048)


def main() -> None:
    with process.scratch():
        header = ["method", "PSF", *map(str, _SIDES)]
        table("Seconds on 1 / 2 threads (and peak MB on 2), with no option but the PSF", header, _rows())


def _rows() -> Iterator[list[object]]:
    for method in scenes.METHODS:
        for name, psf in scenes.psfs().items():
            np.save("psf.npy", psf)
            cells = []
            for side in _SIDES:
                data = scenes.shot(side, psf, 0.01)[0]
                np.save("in.npy", (scenes.with_impulses(data, 0.3) if method is Lad else data).astype("f4"))
                one, two = (process.restore(f"{method.name} in.npy --psf psf.npy -o out.npy -q -j {n}") for n in (1, 2))
                cells.append(f"{brief(one.seconds)} / {brief(two.seconds)} ({two.megabytes:.0f})")
            yield [method.name, name, *cells]
