"""What a PSF that varies costs, by the number of its nodes."""

from collections.abc import Iterator

import numpy as np

from benchmarks import process, scenes
from benchmarks.report import table


def main() -> None:
    with process.scratch():
        table("nncgm at 512x512 under a field", ["grid", "seconds to solve", "over one PSF's", "peak MB"], _rows())


def _rows() -> Iterator[list[object]]:
    """A lens whose corners are streaked along the radius."""
    np.save("in.npy", scenes.shot(512, scenes.psf("gaussian:1.2"), 0.01)[0])
    alone = 0.0
    for count in (1, 3, 5, 9, 15):
        places = ((np.indices((count, count)).reshape(2, -1).T + 0.5) / count - 0.5) @ [-1j, 1]
        specs = (f"gaussian:{1.3 + 2 * abs(at)},sigma2=1.2,angle={30 + np.angle(at, True)},size=21" for at in places)
        psfs = [np.pad(psf, np.transpose([(21 - np.array(psf.shape)) // 2] * 2)) for psf in map(scenes.psf, specs)]
        np.save("psf.npy", np.squeeze(psfs))
        grid = f"--psf-grid {count},{count}" * (count > 1)
        cost = process.restore(f"nncgm in.npy --psf psf.npy {grid} --weight 1e-3 -o out.npy -q")
        seconds = process.log_of("out.npy")["solves"][0]["seconds"]
        alone = alone or seconds
        yield [f"{count}x{count}", seconds, seconds / alone, cost.megabytes]
