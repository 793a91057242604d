"""Part `stopping`: measure how near to the exact minimiser each default stopping rule ends.

Three methods restore three small photographs under the four standard PSFs, by their default and their first-order
algorithms. The table gives the range of the PSNR between each result and a tight solve with the same weight.
"""

from dataclasses import replace

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import Halfquad, Nncgm, TvSaddle, restore
from restore_cli.kernels import Array

# Each photograph, with the standard deviation of its noise.
_SCENES = [("coins", 0.003), ("chelsea", 0.01), ("coffee", 0.03)]


def main() -> None:
    """Print the table of distances from the minimiser."""
    psfs = scenes.psfs()
    methods = []
    for kind in (Nncgm, TvSaddle, Halfquad):
        methods += [kind(), kind(algorithm="first-order")]
    rows = (
        [f"{method.name}, {method.algorithm}", *(_span(method, psf) for psf in psfs.values())] for method in methods
    )
    table("PSNR in dB between the default stop and the minimiser", ["method, algorithm", *psfs], rows)


def _span(method: Nncgm | TvSaddle | Halfquad, psf: Array) -> str:
    """Format the least and the greatest PSNR, over the photographs, between a result and the minimiser."""
    scores = []
    for name, level in _SCENES:
        data = scenes.shot(128, psf, level, name)[0]
        result = restore(data, psf, method)
        exact = replace(result.method, algorithm=type(method)().algorithm, tol=1e-6)
        scores.append(scenes.psnr(result.image, restore(data, psf, exact).image))
    return f"{min(scores):.0f} to {max(scores):.0f}"
