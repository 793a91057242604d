"""Part `sizes`: measure how the cost of `restore auto` grows with the size of a photograph.

The input is a shaken colour JPEG of 1 to 12 megapixels, and no PSF is given. The table gives the time and the peak
memory of each whole run.
"""

from collections.abc import Iterator

import numpy as np
from PIL import Image
from scipy import signal
from skimage import data

from benchmarks import process, scenes
from benchmarks.report import table


def main() -> None:
    """Print the table of costs by size."""
    with process.scratch():
        table("A photograph by its size", ["megapixels", "seconds", "seconds per megapixel", "peak MB"], _rows())


def _rows() -> Iterator[list[object]]:
    """Yield a row for each size. One blurred, periodic image is tiled to fill each frame."""
    scene = np.pad(data.astronaut(), ((0, 512), (0, 512), (0, 0)), "symmetric").astype(np.float32)
    wrapped = np.pad(scene, ((8, 8), (8, 8), (0, 0)), "wrap")  # the 17x17 PSF reaches 8 pixels
    periodic = signal.fftconvolve(wrapped, scenes.shake()[..., None], "valid")
    for rows, cols in ((866, 1155), (1500, 2000), (2121, 2828), (3000, 4000)):
        blurred = np.tile(periodic, (3, 4, 1))[:rows, :cols]
        pixels = np.uint8((blurred + scenes.noise(blurred.shape, sigma=2)).clip(0, 255))
        Image.fromarray(pixels).save("in.jpg", quality=92)
        cost = process.restore("auto in.jpg -o out.png -q")
        megapixels = rows * cols / 1e6
        yield [megapixels, cost.seconds, cost.seconds / megapixels, cost.megabytes]
