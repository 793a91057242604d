"""Part `processes`: time whole runs of `nncgm` on a photograph under a Gaussian PSF.

The first table compares the start-up with importing the dependencies alone, and a large run with scikit-image's
Richardson-Lucy. The second gives the time and the memory for huge images and for a batch.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from benchmarks import process, scenes
from benchmarks.report import table
from benchmarks.whole_runs import RICHARDSON_LUCY_SCRIPT

_PSF = "--psf gaussian:2,size=13"
_BATCH_FILES = 16


def main() -> None:
    """Print the tables of comparisons and of large jobs."""
    with process.scratch():
        table(
            "Seconds for a whole process",
            ["case", "restore, seconds", "compared with", "its seconds", "ratio"],
            _comparison_rows(),
        )
        table("Large jobs", ["case", "seconds", "seconds per megapixel", "peak MB"], _large_job_rows())


def _comparison_rows() -> Iterator[list[object]]:
    """Yield the rows that compare a run of `restore` with the imports alone, or with Richardson-Lucy."""
    psf = scenes.psfs()["Gaussian"]
    np.save("psf.npy", psf)
    import_seconds = process.python("-c", "import numpy, scipy.fft, typer, rich.progress", repeats=3).seconds
    np.save("in.npy", scenes.shot(32, psf, noise_sigma=0.01)[0])
    for case, line in (("--help", "--help"), ("32x32, given weight", f"nncgm in.npy {_PSF} --weight 1e-3 -o out.npy")):
        ours = process.restore(line, repeats=3).seconds
        yield [case, ours, "importing NumPy, SciPy's FFT, Typer and Rich", import_seconds, ours / import_seconds]
    np.save("in.npy", scenes.shot(1536, psf, noise_sigma=0.01)[0])
    ours = process.restore(f"nncgm in.npy {_PSF} -o out.npy -q").seconds
    theirs = process.python("-c", RICHARDSON_LUCY_SCRIPT).seconds
    yield ["1536x1536, defaults", ours, "Richardson-Lucy, defaults", theirs, ours / theirs]


def _large_job_rows() -> Iterator[list[object]]:
    """Yield the rows for two sizes of image, and for a batch with one job and with two."""

    def save(name: str, side: int) -> None:
        """Write a blurred photograph as a 16-bit TIFF."""
        blurred, _ = scenes.shot(side, scenes.psfs()["Gaussian"], noise_sigma=0.01)
        tifffile.imwrite(name, np.uint16(50000 * blurred.clip(0, 1)))

    for side in (1000, 6000):
        save("in.tif", side)
        cost = process.restore(f"nncgm in.tif {_PSF} --weight 5e-4 --memory 1GB -o out.tif -q")
        seconds = process.log_of("out.tif")["seconds"]
        megapixels = (side / 1000) ** 2
        yield [
            f"{side}x{side}, `--memory 1GB`, without start-up",
            seconds,
            seconds / megapixels,
            cost.megabytes,
        ]
    Path("batch").mkdir()
    for number in range(_BATCH_FILES):
        save(f"batch/{number}.tif", 512)
    megapixels_per_file = 0.512**2
    for jobs in (1, 2):
        cost = process.restore(f"nncgm batch {_PSF} -o restored --overwrite -q --jobs {jobs}")
        yield [
            f"{_BATCH_FILES} files of 512x512, `--jobs {jobs}`",
            cost.seconds,
            cost.seconds / _BATCH_FILES / megapixels_per_file,
            cost.megabytes,
        ]
