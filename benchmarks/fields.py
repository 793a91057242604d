"""Part `fields`: measure the cost of a PSF that varies across the image.

`nncgm` restores a 512x512 photograph under grids of PSFs, which imitate a lens that streaks the corners of the frame.
The table gives the time and the memory for each grid, and compares the time with that for a single PSF. Only the cost
is measured, so the same uniformly blurred photograph serves for every grid.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks import process, scenes
from benchmarks.report import table
from restore_cli.kernels import Array

_PSF_SIDE = 21  # pixels


def main() -> None:
    """Print the table of costs by the size of the grid."""
    with process.scratch():
        table(
            "nncgm at 512x512 under a varying PSF",
            ["grid", "seconds to solve", "time relative to 1x1", "peak MB"],
            _rows(),
        )


def _rows() -> Iterator[list[object]]:
    """Yield a row for each size of grid."""
    blurred, _ = scenes.shot(512, scenes.psf("gaussian:1.2"), noise_sigma=0.01)
    np.save("in.npy", blurred)
    for count in (1, 3, 5, 9, 15):
        np.save("psf.npy", np.squeeze(_lens_psfs(count)))
        grid = f"--psf-grid {count},{count}" if count > 1 else ""
        cost = process.restore(f"nncgm in.npy --psf psf.npy {grid} --weight 1e-3 -o out.npy -q")
        seconds = process.log_of("out.npy")["solves"][0]["seconds"]
        if count == 1:
            single_psf_seconds = seconds
        yield [f"{count}x{count}", seconds, seconds / single_psf_seconds, cost.megabytes]


def _lens_psfs(count: int) -> list[Array]:
    """Return `count` x `count` elliptical Gaussian PSFs, row by row. They grow longer away from the image's centre."""
    # The (row, column) of each grid cell's centre, where the image runs from -0.5 to 0.5.
    centres = (np.indices((count, count)).reshape(2, -1).T + 0.5) / count - 0.5
    psfs = []
    for position in centres @ [-1j, 1]:  # column - i row, so that angles run anticlockwise
        long_sigma = 1.3 + 2 * abs(position)
        angle = 30 + np.angle(position, deg=True)
        psf = scenes.psf(f"gaussian:{long_sigma},sigma2=1.2,angle={angle},size={_PSF_SIDE}")
        margins = [(_PSF_SIDE - size) // 2 for size in psf.shape]
        psfs.append(np.pad(psf, [(margin, margin) for margin in margins]))
    return psfs
