"""How far the default stop leaves the picture from the minimiser."""

from dataclasses import replace

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import Halfquad, Nncgm, TvSaddle, restore
from restore_cli.kernels import Array

_SCENES = [("coins", 0.003), ("chelsea", 0.01), ("coffee", 0.03)]


def main() -> None:
    psfs = scenes.psfs()
    methods = [kind(**named) for kind in (Nncgm, TvSaddle, Halfquad) for named in ({}, {"algorithm": "first-order"})]
    rows = (
        [f"{method.name}, {method.algorithm}", *(_span(method, psf) for psf in psfs.values())] for method in methods
    )
    table("PSNR in dB between the default stop and the minimiser", ["method", *psfs], rows)


def _span(method: Nncgm | TvSaddle | Halfquad, psf: Array) -> str:
    distances = []
    for name, level in _SCENES:
        data = scenes.shot(128, psf, level, name)[0]
        result = restore(data, psf, method)
        exact = replace(result.method, algorithm=type(method)().algorithm, tol=1e-6)
        distances.append(scenes.psnr(result.image, restore(data, psf, exact).image))
    return f"{min(distances):.0f} to {max(distances):.0f}"
