"""Part `volumes`: compare `nncgm` with Richardson-Lucy on simulated widefield stacks of a cell.

`nncgm` is timed as a whole run under the Poisson noise model. Richardson-Lucy is accelerated, and is stopped at its
best iteration. The table gives both PSNRs, and our time and memory. The last stack must be split into tiles to fit
`--memory`, and is restored by `nncgm` alone.
"""

import itertools
import math
import time

import numpy as np

from benchmarks import process, scenes, specimens
from benchmarks.photons import POISSON_OPTIONS
from benchmarks.report import table
from restore_cli.kernels import Array

_VOXEL = "--voxel-size 0.25,0.1,0.1"
_ITERATIONS = 60  # of Richardson-Lucy, whose best iterate is scored
_OFFSET = 100  # counts that the camera adds to every voxel
_HEADER = [
    "stack",
    "peak photons",
    "Richardson-Lucy, dB",
    "restore, dB",
    "restore, seconds",
    "the same time in Richardson-Lucy iterations",
    "tiles",
    "peak MB",
    "bytes per padded voxel",
]


def main() -> None:
    """Print the table of stacks."""
    with process.scratch():
        process.restore(f"psf widefield:na=1.4,wavelength=520,index=1.515,size=65,planes=33 {_VOXEL} -o psf.npy")
        psf = np.load("psf.npy")
        small = (48, 128, 128)
        cases = [(small, 100, ""), (small, 2000, ""), ((48, 512, 512), 500, "--memory 1GB")]
        table("Volumes", _HEADER, (_row(psf, *case) for case in cases))


def _row(psf: Array, shape: tuple[int, ...], photons: int, limit: str) -> list[object]:
    """Simulate and restore a stack with `photons` in its brightest voxel. `limit` is a `--memory` option, or empty."""
    padded_shape = tuple(side + taps - 1 for side, taps in zip(shape, psf.shape, strict=True))  # with the PSF's margins
    cell = specimens.cell((padded_shape[0], 192, 192))
    # Measure the blurred cell's peak in an exposure so bright that its noise is negligible, and scale it to `photons`.
    brightening = 1e6
    bright_counts, _ = specimens.expose(brightening * cell, psf, background=0)
    cells = np.tile(cell, (1, 3, 3))[: padded_shape[0], : padded_shape[1], : padded_shape[2]]
    scene = cells * photons / bright_counts.max() * brightening
    counts, truth = specimens.expose(scene, psf, background=0)

    def psnr(image: Array) -> float:
        """Return the PSNR relative to the truth's peak."""
        return scenes.psnr(image / truth.max(), truth / truth.max())

    np.save("in.npy", counts + _OFFSET)
    cost = process.restore(f"nncgm in.npy --psf psf.npy {_VOXEL} {POISSON_OPTIONS} {limit} -o out.npy -q")
    our_psnr = f"{psnr(np.load('out.npy') - _OFFSET):.1f}"
    tiles = len(process.log_of("out.npy")["solves"])
    name = "x".join(map(str, shape))
    if limit:
        return [f"{name}, `{limit}`", photons, "", our_psnr, cost.seconds, "", tiles, cost.megabytes, ""]

    began = time.perf_counter()
    iterates = itertools.islice(specimens.richardson_lucy(counts, psf, background=0), _ITERATIONS)
    their_psnr = max(psnr(x) for x in iterates)
    their_seconds = time.perf_counter() - began
    equal_time_iterations = cost.seconds * _ITERATIONS / their_seconds
    bytes_per_voxel = 1e6 * cost.megabytes / math.prod(padded_shape)
    return [
        name,
        photons,
        f"{their_psnr:.1f}",
        our_psnr,
        cost.seconds,
        equal_time_iterations,
        tiles,
        cost.megabytes,
        bytes_per_voxel,
    ]
