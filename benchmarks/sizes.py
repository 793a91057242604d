"""`restore auto` on a shaken colour photograph with no PSF, from 1 to 12 megapixels."""

from collections.abc import Iterator

import numpy as np
from PIL import Image
from scipy import signal
from skimage import data

from benchmarks import process, scenes
from benchmarks.report import table


def main() -> None:
    with process.scratch():
        table("A photograph by its size", ["megapixels", "seconds", "a megapixel", "peak MB"], _rows())


def _rows() -> Iterator[list[object]]:
    scene = np.pad(data.astronaut(), ((0, 512), (0, 512), (0, 0)), "symmetric").astype(np.float32)
    period = signal.fftconvolve(np.pad(scene, ((8, 8), (8, 8), (0, 0)), "wrap"), scenes.shake()[..., None], "valid")
    for rows, cols in ((866, 1155), (1500, 2000), (2121, 2828), (3000, 4000)):
        blurred = np.tile(period, (3, 4, 1))[:rows, :cols]
        Image.fromarray(np.uint8((blurred + scenes.noise(blurred.shape, 2)).clip(0, 255))).save("in.jpg", quality=92)
        cost, size = process.restore("auto in.jpg -o out.png -q"), rows * cols / 1e6
        yield [size, cost.seconds, cost.seconds / size, cost.megabytes]
