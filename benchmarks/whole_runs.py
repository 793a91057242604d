"""Part `whole_runs`: time every command against scikit-image's Richardson-Lucy, all with their default settings.

Each run is a whole process, from start to exit, on a 512x512 photograph with a known PSF. The table gives the seconds
and the peak memory under the four PSFs of `scenes.psfs`.

If BENCH_SCENES is the absolute path of a folder of PNG files, the table instead gives the ratio of our time to
Richardson-Lucy's for each of those images, under the defocus and the seeing PSFs.
"""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import process, scenes
from benchmarks.report import brief, table
from restore_cli.kernels import Array

# A script that does the same job as `restore`: it reads the input and the PSF, and writes a result.
RICHARDSON_LUCY_SCRIPT = """
import numpy, skimage.restoration
numpy.save('out.npy', skimage.restoration.richardson_lucy(numpy.load('in.npy'), numpy.load('psf.npy')))
"""
_COMMANDS = [
    "auto",
    *(method.name for method in scenes.METHODS),
    *(f"{name} --algorithm first-order" for name in ("lmn", "lad")),
]


def main() -> None:
    """Print the table for the images of BENCH_SCENES, or else for one photograph."""
    psfs = scenes.psfs()
    folder = os.environ.get("BENCH_SCENES")
    with process.scratch():
        if folder:
            _print_time_ratios(sorted(Path(folder).glob("*.png")), {name: psfs[name] for name in ("defocus", "seeing")})
            return
        columns = []
        for psf in psfs.values():
            their_seconds, costs = _run_all(psf, "camera")
            our_cells = [f"{brief(cost.seconds)} ({cost.megabytes:.0f} MB)" for cost in costs]
            columns.append([brief(their_seconds), *our_cells])
    table("Seconds at 512x512", ["command", *psfs], zip(["Richardson-Lucy", *_COMMANDS], *columns, strict=True))


def _print_time_ratios(paths: list[Path], psfs: dict[str, Array]) -> None:
    """Print the ratio of each command's time to Richardson-Lucy's, for each PSF and image."""

    def rows() -> Iterator[list[object]]:
        """Yield each row as soon as it has been measured."""
        for (name, psf), path in itertools.product(psfs.items(), paths):
            their_seconds, costs = _run_all(psf, path)
            yield [name, path.name, their_seconds, *(cost.seconds / their_seconds for cost in costs)]

    table(
        "Time relative to Richardson-Lucy's at 512x512",
        ["PSF", "image", "Richardson-Lucy, seconds", *_COMMANDS],
        rows(),
    )


def _run_all(psf: Array, scene: str | Path) -> tuple[float, list[process.Cost]]:
    """Blur one photograph, and return Richardson-Lucy's seconds and the cost of each of our commands."""
    np.save("psf.npy", psf)
    np.save("in.npy", scenes.shot(512, psf, noise_sigma=0.01, name=scene)[0])
    their_seconds = process.python("-c", RICHARDSON_LUCY_SCRIPT).seconds
    return their_seconds, [process.restore(f"{command} in.npy --psf psf.npy -o out.npy -q") for command in _COMMANDS]
