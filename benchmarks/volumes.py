"""Widefield stacks beside accelerated Richardson-Lucy stopped at its best, and one that is larger than memory."""

import itertools
import math
import time

import numpy as np

from benchmarks import process, scenes, specimens
from benchmarks.photons import MODEL
from benchmarks.report import table
from restore_cli.kernels import Array

_VOXEL = "--voxel-size 0.25,0.1,0.1"
_ITERATIONS = 60


def main() -> None:
    header = ["stack", "photons", "Richardson-Lucy, dB", "ours, dB", "seconds", "in its iterations", "tiles", "peak MB"]
    with process.scratch():
        process.restore(f"psf widefield:na=1.4,wavelength=520,index=1.515,size=65,planes=33 {_VOXEL} -o psf.npy")
        psf, small = np.load("psf.npy"), (48, 128, 128)
        cases = [(small, 100, ""), (small, 2000, ""), ((48, 512, 512), 500, "--memory 1GB")]
        table("Volumes", [*header, "bytes a padded voxel"], (_row(psf, *case) for case in cases))


def _row(psf: Array, shape: tuple[int, ...], photons: int, limit: str) -> list[object]:
    grid = tuple(side + taps - 1 for side, taps in zip(shape, psf.shape, strict=True))
    light = specimens.cell((grid[0], 192, 192))
    light = (
        np.tile(light, (1, 3, 3))[*map(slice, grid)] * photons / specimens.expose(1e6 * light, psf, 0)[0].max() * 1e6
    )
    counts, truth = specimens.expose(light, psf, 0)
    np.save("in.npy", counts + 100)
    cost = process.restore(f"nncgm in.npy --psf psf.npy {_VOXEL} {MODEL} {limit} -o out.npy -q")
    ours = f"{scenes.psnr((np.load('out.npy') - 100) / truth.max(), truth / truth.max()):.1f}"
    tiles, name = len(process.log_of("out.npy")["solves"]), "x".join(map(str, shape))
    if limit:
        return [f"{name}, `{limit}`", photons, "", ours, cost.seconds, "", tiles, cost.megabytes, ""]
    began, iterates = time.perf_counter(), itertools.islice(specimens.richardson_lucy(counts, psf, 0), _ITERATIONS)
    theirs = max(scenes.psnr(x / truth.max(), truth / truth.max()) for x in iterates)
    iterations = cost.seconds * _ITERATIONS / (time.perf_counter() - began)
    per_voxel = 1e6 * cost.megabytes / math.prod(grid)
    return [name, photons, f"{theirs:.1f}", ours, cost.seconds, iterations, tiles, cost.megabytes, per_voxel]
