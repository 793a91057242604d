"""Part `pairs`: compare `restore auto` with Richardson-Lucy on real microscope images.

Each specimen has also been recorded by a sharper microscope. The table gives the PSNR against that view for the input,
for Richardson-Lucy at its best iteration and for `auto`. It also gives the ratio of the flux of `auto`'s result to the
input's, and `auto`'s verdict on that result.

BENCH_SPECIMENS is the absolute path of the specimens' folder. Each NAME.npz holds the registered arrays `blurred` and
`sharp`, and NAME.txt holds the optics as options, such as `--psf widefield:na=1.3,wavelength=525,index=1.515
--voxel-size ...`.
"""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import process, specimens
from benchmarks.report import table
from restore_cli.kernels import Array

_MARGIN = 16  # pixels at each side, which are not scored
_ITERATIONS = 60  # of Richardson-Lucy, whose best iterate is scored
_BACKGROUND_QUANTILE = 0.01  # Richardson-Lucy is given this quantile of the input as the background level
_KEPT_PHOTONS = 0.04  # the chance that a photon is kept, when an image of photon counts is dimmed


def main() -> None:
    """Print the table of specimens, if BENCH_SPECIMENS is set."""
    folder = os.environ.get("BENCH_SPECIMENS")
    if not folder:
        print("\nSet BENCH_SPECIMENS to a folder of real pairs to measure those.")
        return
    header = [
        "specimen",
        "input, dB",
        "Richardson-Lucy, tuned, dB",
        "auto, dB",
        "auto's lead, dB",
        "flux ratio",
        "verdict",
    ]
    with process.scratch():
        table("Real specimens", header, (row for path in sorted(Path(folder).glob("*.npz")) for row in _rows(path)))


def _rows(path: Path) -> Iterator[list[object]]:
    """Yield the row of one pair. For a 2-D image of photon counts, also yield a row for a dimmed copy."""
    with np.load(path) as pair:
        blurred = pair["blurred"]
        sharp = pair["sharp"].astype(float)
    optics = path.with_suffix(".txt").read_text().strip()
    yield [path.stem, *_row_cells(blurred, sharp, optics)]
    holds_counts = blurred.dtype.kind == "u"  # unsigned integers
    if blurred.ndim == 2 and holds_counts:
        thinned = np.random.default_rng(0).binomial(blurred - blurred.min(), _KEPT_PHOTONS).astype(blurred.dtype)
        yield [f"{path.stem}, {_KEPT_PHOTONS:.0%} of its photons", *_row_cells(thinned, sharp, optics)]


def _row_cells(blurred: Array, sharp: Array, optics: str) -> list[str]:
    """Restore an image with `auto` and with Richardson-Lucy under the same PSF, and return the cells of its row."""
    np.save("in.npy", blurred)
    process.restore(f"auto in.npy {optics} -o out.npy -q")
    process.restore(f"psf {optics.removeprefix('--psf ')} --from in.npy -o psf.npy")
    background = float(np.quantile(blurred, _BACKGROUND_QUANTILE))
    iterates = specimens.richardson_lucy(blurred.astype(np.float32), np.load("psf.npy"), background)
    theirs = max(_fitted_psnr(x, sharp) for x in itertools.islice(iterates, _ITERATIONS))
    ours = _fitted_psnr(np.load("out.npy"), sharp)
    log = process.log_of("out.npy")
    scores = [f"{score:.2f}" for score in (_fitted_psnr(blurred, sharp), theirs, ours)]
    return [*scores, f"{ours - theirs:+.2f}", f"{log['flux_ratio'][0]:.2f}", log["review"]["verdict"]]


def _fitted_psnr(image: Array, sharp: Array) -> float:
    """Return the PSNR after the best scaling and offset, since the two views come from different detectors."""
    inner = np.s_[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    correlation = np.corrcoef(image[inner].ravel(), sharp[inner].ravel())[0, 1]
    squared_error = sharp[inner].var() * (1 - correlation**2)  # what a least-squares line leaves unexplained
    return float(10 * np.log10(sharp.max() ** 2 / squared_error))
