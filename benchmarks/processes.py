"""Whole processes: start-up, scikit-image's Richardson-Lucy, the cost of tuning, a huge image and a batch."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from benchmarks import process, scenes
from benchmarks.report import brief, table
from restore_cli import Lad, TrustRegion

_PSF = "--psf gaussian:2,size=13"
_RICHARDSON_LUCY = """
import numpy, skimage.restoration
numpy.save('out.npy', skimage.restoration.richardson_lucy(numpy.load('in.npy'), numpy.load('psf.npy')))
"""


def main() -> None:
    with process.scratch():
        table("Seconds for a whole process", ["case", "ours", "against", "theirs", "ratio"], _against_others())
        table("An automatic run over one at its own weight", ["method", "512", "2048"], _tuning())
        table("Large jobs", ["case", "seconds", "seconds per megapixel", "peak MB"], _large())


def _against_others() -> Iterator[list[object]]:
    np.save("psf.npy", psf := scenes.psfs()["Gaussian"])
    bare = process.python("-c", "import numpy, scipy.fft, typer, rich.progress", repeats=9).seconds
    np.save("in.npy", scenes.shot(32, psf, 0.01)[0])
    for case, line in (("--help", "--help"), ("32x32, given weight", f"nncgm in.npy {_PSF} --weight 1e-3 -o out.npy")):
        ours = process.restore(line, 9).seconds
        yield [case, ours, "importing NumPy, SciPy's FFT, Typer and Rich", bare, ours / bare]
    for side in (512, 2048):
        np.save("in.npy", scenes.shot(side, psf, 0.01)[0])
        ours = process.restore(f"nncgm in.npy {_PSF} -o out.npy -q", 3).seconds
        theirs = process.python("-c", _RICHARDSON_LUCY, repeats=3).seconds
        yield [f"{side}x{side}, defaults", ours, "Richardson-Lucy, defaults", theirs, ours / theirs]


def _tuning() -> Iterator[list[object]]:
    """By the logs' seconds, which leave out start-up; and in brackets by whole processes."""
    for method in scenes.METHODS:
        cells, knob = [], "noise" if method is TrustRegion else "weight"
        for side, repeats in ((512, 3), (2048, 1)):
            data = scenes.shot(side, scenes.psfs()["Gaussian"], 0.01)[0]
            np.save("in.npy", scenes.with_impulses(data, 0.3) if method is Lad else data)
            line = f"{method.name} in.npy {_PSF} -o out.npy -q"
            automatic, log = process.restore(line, repeats), process.log_of("out.npy")
            given = process.restore(f"{line} --{knob} {log['solves'][0][knob]}", repeats)
            ratios = log["seconds"] / process.log_of("out.npy")["seconds"], automatic.seconds / given.seconds
            cells.append("{} ({})".format(*map(brief, ratios)))
        yield [method.name, *cells]


def _large() -> Iterator[list[object]]:
    def save(name: str, side: int) -> None:
        tifffile.imwrite(name, np.uint16(50000 * scenes.shot(side, scenes.psfs()["Gaussian"], 0.01)[0].clip(0, 1)))

    for side in (1000, 6000):
        save("in.tif", side)
        cost = process.restore(f"nncgm in.tif {_PSF} --weight 5e-4 --memory 1GB -o out.tif -q")
        seconds = process.log_of("out.tif")["seconds"]
        yield [
            f"{side}x{side}, `--memory 1GB`, without start-up",
            seconds,
            seconds / (side / 1000) ** 2,
            cost.megabytes,
        ]
    Path("batch").mkdir()
    for number in range(count := 32):
        save(f"batch/{number}.tif", 512)
    for jobs in (1, 2):
        cost = process.restore(f"nncgm batch {_PSF} -o restored --overwrite -q --jobs {jobs}", 3)
        yield [
            f"{count} files of 512x512, `--jobs {jobs}`",
            cost.seconds,
            cost.seconds / count / 0.512**2,
            cost.megabytes,
        ]
