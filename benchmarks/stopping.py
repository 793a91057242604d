"""Part `stopping`: measure how near to the exact minimiser each default stopping rule ends.

Three methods restore three small photographs under the four PSFs of `scenes.psfs`, by their default and their
first-order algorithms. The table gives the range of the PSNR between each result and the minimiser, which is found by
solving to a tight tolerance with the same weight.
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
    for method_class in (Nncgm, TvSaddle, Halfquad):
        methods += [method_class(), method_class(algorithm="first-order")]
    rows = (
        [f"{method.name}, {method.algorithm}", *(_psnr_range(method, psf) for psf in psfs.values())]
        for method in methods
    )
    table("PSNR in dB between the default stop and the minimiser", ["method, algorithm", *psfs], rows)


def _psnr_range(method: Nncgm | TvSaddle | Halfquad, psf: Array) -> str:
    """Format the least and the greatest PSNR, over the photographs, between a result and the minimiser."""
    scores = []
    for name, noise_sigma in _SCENES:
        data = scenes.shot(128, psf, noise_sigma, name)[0]
        result = restore(data, psf, method)
        default_algorithm = type(method)().algorithm
        # `result.method` holds the weight that was chosen.
        tight_settings = replace(result.method, algorithm=default_algorithm, tol=1e-6)
        scores.append(scenes.psnr(result.image, restore(data, psf, tight_settings).image))
    return f"{min(scores):.0f} to {max(scores):.0f}"
