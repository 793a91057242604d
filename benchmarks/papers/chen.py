"""Chen, Fairag and Al-Mahdi: Tables 1 and 2, and MINRES against FGMRES.

Their alpha and beta are for the unit square: per pixel they are alpha * side and beta / side.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import scenes
from benchmarks.papers.runs import beside, inner_counts, minimiser, observe, run, seconds
from benchmarks.report import table
from restore_cli import TvSaddle
from restore_cli.kernels import Array
from restore_cli.kernels.smooth_norm import norm_curvature
from restore_cli.kernels.stencil import Curvature
from restore_cli.linalg.krylov import Operator
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.tv_saddle.saddle import SaddleSystem
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.differences import Differences

_SIDE, _PSF = 128, "gaussian:1.5,size=9"
_EIGENVALUES = {
    (1, 1): "[-1, -0.759], [1, 1.31]",
    (1e-3, 1): "[-1, -0.999445], [1000, 1000.5552]",
    (1e-6, 1): "[-1, -0.9999994442], [1e6, 1000000.5558]",
}
# Iterations and PSNR.
_TABLE_2 = {(1, 1): (15, 26.66), (1, 10): (10, 26.67), (1e-3, 1): (7, 26.66), (1e-6, 1): (6, 26.66)}


def main() -> None:
    table("Table 1: eigenvalues", ["gamma1, gamma2", "corrected bounds", "computed", "published"], _spectra())
    table("Table 2", ["gamma1, gamma2", "MINRES iterations", "seconds", "PSNR of the minimiser"], _table_2())
    table("MINRES against FGMRES: iterations to 1e-7", ["gamma1, gamma2", "MINRES", "FGMRES"], _krylov_rows())


def _dense(operator: Operator, shape: tuple[int, ...]) -> Array:
    units = np.eye(math.prod(shape))
    columns = np.zeros_like(units)
    for column, unit in zip(columns, units, strict=True):
        operator(column.reshape(shape), unit.reshape(shape))
    return columns.T


def _spectra(side: int = 4) -> Iterator[list[object]]:
    alpha, count, grid = 8e-5 * side, side * side, (1, 1, side, side)
    stencil, (stiffness, dual, bend) = Differences().stencil(grid, float), (np.zeros((n, *grid[1:])) for n in (1, 2, 2))
    norm_curvature(stiffness, bend, as_image(scenes.photograph(side)), stencil, 1 / side, alpha)
    blur = Convolution(as_image(scenes.psf("gaussian:1,size=5")), grid, "zero")
    reduced = NewtonSystem(blur, None, stencil, Curvature(stiffness, dual, bend))
    (saddle := SaddleSystem(reduced, alpha)).update()
    whole, schur = _dense(saddle, (3, *grid[1:])), _dense(reduced, grid)
    # alpha times the paper's sigma_m and tau: the largest eigenvalue of S^-1 alpha L, with alpha L = S - K'K.
    share = np.linalg.eigvals(np.linalg.solve(schur, schur + whole[-count:, -count:])).real.max()
    for (first, second), published in _EIGENVALUES.items():
        blocks = np.zeros_like(whole)
        blocks[:-count, :-count], blocks[-count:, -count:] = first * whole[:-count, :-count], second * schur
        values = np.sort(np.linalg.eigvals(np.linalg.solve(blocks, whole)).real)
        greatest = (1 + math.sqrt(1 + 4 * share * first / second)) / (2 * first)
        bounds = -1 / second, -1 / (second + share * first), 1 / first, greatest
        computed = values[0], values[count - 1], values[count], values[-1]
        spans = ["[{:.7g}, {:.7g}], [{:.7g}, {:.8g}]".format(*ends) for ends in (bounds, computed)]
        yield [f"{first:g}, {second:g}", *spans, published]


def _lagged(alpha: float, beta: float, gammas: tuple[float, float], tol: float) -> TvSaddle:
    scaled = {"weight": alpha * _SIDE, "smoothing": beta / _SIDE, "gamma1": gammas[0], "gamma2": gammas[1]}
    return TvSaddle(max_iter=1, inner_tol=tol, max_inner=500, **scaled)


def _table_2() -> Iterator[list[object]]:
    sharp, psf = scenes.photograph(_SIDE), scenes.psf(_PSF)
    data = observe(sharp, psf, "zero", 0.01)
    for gammas, (count, score) in _TABLE_2.items():
        first = run(data, psf, "zero", settings := _lagged(8e-5, 0.01, gammas, 1e-3))
        image = minimiser(data, psf, "zero", replace(settings, algorithm="newton", max_iter=None, inner_tol=None))
        ours = inner_counts(first)[0], f"{scenes.psnr(image, sharp):.2f}"
        yield ["{:g}, {:g}".format(*gammas), beside(ours[0], count), seconds(first), beside(ours[1], score)]


def _krylov_rows() -> Iterator[list[object]]:
    psf = scenes.psf(_PSF)
    data = observe(scenes.photograph(_SIDE), psf, "zero", 0.01)
    for gammas in [None, *_TABLE_2]:
        settings = _lagged(8e-4, 0.1, gammas or (1, 1), 1e-7)
        change = {} if gammas else {"preconditioner": "none"}
        counts = [inner_counts(run(data, psf, "zero", settings, krylov=k, **change))[0] for k in ("minres", "fgmres")]
        cells = [f">{count}" if count == settings.max_inner else count for count in counts]
        yield ["{:g}, {:g}".format(*gammas) if gammas else "no preconditioner", *cells]
