"""Part `memory`: check that whole runs stay within `--memory`, at the lowest limit that each accepts.

The inputs are simulated skies, a photograph and a stack. Each command is first run with a very low limit. Whenever it
refuses, the limit is raised by the amount that the error message asks for, as a user would do. The table compares the
accepted limit with the peak memory. It also gives the highest ratio of peak to limit among the refused runs.
"""

import re
from collections.abc import Iterator

import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage, signal
from skimage import data

from benchmarks import process, scenes, specimens
from benchmarks.report import table

_LOWEST_LIMIT = 120  # MB
_DEFAULT_RAISE = 20  # MB, after a refusal that names no amount
_QUICK = "--weight 0.03 --algorithm first-order --max-iter 1"  # options that cut the solve short
_RUNS = {
    "crowded stars as points": f"nncgm crowded.fits --psf gaussian:1.9 --point-sources {_QUICK} -o out.fits",
    "photons, under a wide PSF": (
        f"nncgm sky.fits --psf moffat:fwhm=4,size=49 --noise-model poisson --background auto {_QUICK} -o out.fits"
    ),
    "`auto` on a sky, with a report": "auto sky.fits -o out.fits --report out.png",
    "`auto` on a photograph of 3 megapixels": "auto photo.png -o out.png",
    "`auto` on a stack, with `na=fit`": (
        "auto stack.tif --axes ZYX --psf widefield:na=fit,wavelength=520,index=1.33 "
        "--voxel-size 0.4,0.12,0.12 -o out.tif"
    ),
}


def main() -> None:
    """Print the table of limits and peaks."""
    with process.scratch():
        _write_inputs()
        table("Peak memory at the lowest limit", ["run", "limit, MB", "peak, MB", "worst refused run"], _rows())


def _rows() -> Iterator[list[object]]:
    """Yield a row for each run, once a limit has been accepted."""
    for name, command in _RUNS.items():
        limit = _LOWEST_LIMIT
        refused_shares = [0.0]  # peak / limit of each refused run; the 0 stands if none is refused
        while True:
            cost, refusal = process.try_restore(f"{command} --memory {limit}MB -q")
            if refusal is None:
                break
            refused_shares.append(cost.megabytes / limit)
            asked_raise = re.search(r"Raise --memory by ([\d,]+) MB", refusal)
            if not asked_raise and "--memory" not in refusal:
                raise RuntimeError(refusal)
            limit += int(asked_raise[1].replace(",", "")) if asked_raise else _DEFAULT_RAISE
        yield [name, limit, cost.megabytes, f"{max(refused_shares):.0%} of its limit"]


def _write_inputs() -> None:
    """Write the two skies, the photograph and the stack into the working folder."""
    random = np.random.default_rng(0)
    for name, count in (("crowded", 8000), ("sky", 400)):
        stars = np.zeros((1200, 1200))
        stars[*random.integers(0, 1200, (2, count))] = np.geomspace(5e3, 2e5, count)
        fits.writeto(f"{name}.fits", np.float32(random.poisson(ndimage.gaussian_filter(stars, 1.9) + 200)))

    scene = np.pad(data.astronaut(), ((0, 1024), (0, 1536), (0, 0)), "symmetric").astype(np.float32)
    shaken = signal.fftconvolve(scene, scenes.shake()[..., None], "valid")
    Image.fromarray(np.uint8((shaken + scenes.noise(shaken.shape, sigma=2)).clip(0, 255))).save("photo.png")

    cell = ndimage.gaussian_filter(specimens.cell((24, 96, 96)), (2, 1.2, 1.2))
    tifffile.imwrite("stack.tif", np.uint16(random.poisson(100 + 3000 * cell)))
