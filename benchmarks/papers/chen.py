"""Part `chen`: repeat the experiments of Chen, Fairag and Al-Mahdi, the paper of `tv-saddle`.

The paper is "Preconditioning Techniques for an Image Deblurring Problem". Its saddle-point system has a block-diagonal
preconditioner, whose two blocks are scaled by gamma1 and gamma2. For several gammas, the tables give the eigenvalues of
the preconditioned system (Table 1), the MINRES iterations and the PSNR (Table 2), and the iterations of MINRES against
FGMRES. The image is one of scikit-image's photographs.

The paper's image covers the unit square, whereas our unit of length is the pixel. For an image of side x side pixels,
its weight alpha and smoothing beta therefore become alpha * side and beta / side.

K is the blur, and alpha L is the penalty's part of the Newton matrix S = K'K + alpha L.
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

_SIDE = 128  # pixels
_PSF = "gaussian:1.5,size=9"
# The published ranges of the negative and of the positive eigenvalues, by (gamma1, gamma2).
_EIGENVALUES = {
    (1, 1): "[-1, -0.759], [1, 1.31]",
    (1e-3, 1): "[-1, -0.999445], [1000, 1000.5552]",
    (1e-6, 1): "[-1, -0.9999994442], [1e6, 1000000.5558]",
}
# The published MINRES iterations and PSNR in dB, by (gamma1, gamma2).
_TABLE_2 = {(1, 1): (15, 26.66), (1, 10): (10, 26.67), (1e-3, 1): (7, 26.66), (1e-6, 1): (6, 26.66)}


def main() -> None:
    """Print the three tables."""
    table("Table 1: eigenvalues", ["gamma1, gamma2", "corrected bounds", "computed", "published"], _eigenvalue_rows())
    table("Table 2", ["gamma1, gamma2", "MINRES iterations", "seconds", "PSNR of the minimiser"], _table_2())
    table("MINRES against FGMRES: iterations to 1e-7", ["gamma1, gamma2", "MINRES", "FGMRES"], _krylov_rows())


def _dense(operator: Operator, shape: tuple[int, ...]) -> Array:
    """Return the matrix of an operator on arrays of this shape."""
    units = np.eye(math.prod(shape))
    columns = np.zeros_like(units)
    for column, unit in zip(columns, units, strict=True):
        operator(column.reshape(shape), unit.reshape(shape))
    return columns.T


def _dense_systems(side: int) -> tuple[Array, Array]:
    """Return the saddle-point matrix of a tiny image, and its Schur complement S = K'K + alpha L."""
    alpha = 8e-5 * side
    grid = (1, 1, side, side)  # channels, slices, rows, columns
    stencil = Differences().stencil(grid, float)
    # These three arrays describe the penalty's curvature. The dual stays zero, which gives lagged diffusivity.
    stiffness, dual, half_normal = (np.zeros((planes, *grid[1:])) for planes in (1, 2, 2))
    smoothing = 1 / side  # the paper's beta is 1 here
    norm_curvature(stiffness, half_normal, as_image(scenes.photograph(side)), stencil, smoothing, alpha)
    blur = Convolution(as_image(scenes.psf("gaussian:1,size=5")), grid, "zero")
    reduced = NewtonSystem(blur, weights=None, stencil=stencil, curvature=Curvature(stiffness, dual, half_normal))
    saddle = SaddleSystem(reduced, alpha)
    saddle.update()
    # The saddle-point system's unknown has three planes: two for an auxiliary vector field, and then the image.
    return _dense(saddle, (3, *grid[1:])), _dense(reduced, grid)


def _eigenvalue_rows(side: int = 4) -> Iterator[list[object]]:
    """Yield Theorem 4.2's bounds on the preconditioned eigenvalues, and their ranges, for each pair of gammas."""
    saddle_matrix, schur = _dense_systems(side)
    pixels = side * side  # the image is the last block of the unknowns
    alpha_l = schur + saddle_matrix[-pixels:, -pixels:]  # S - K'K, since the last diagonal block is -K'K
    # The paper's sigma_m is the largest eigenvalue of S^-1 L. Its tau is the same number.
    alpha_sigma_m = np.linalg.eigvals(np.linalg.solve(schur, alpha_l)).real.max()
    for (gamma1, gamma2), published in _EIGENVALUES.items():
        preconditioner = np.zeros_like(saddle_matrix)
        preconditioner[:-pixels, :-pixels] = gamma1 * saddle_matrix[:-pixels, :-pixels]
        preconditioner[-pixels:, -pixels:] = gamma2 * schur
        values = np.sort(np.linalg.eigvals(np.linalg.solve(preconditioner, saddle_matrix)).real)
        # Four numbers give the ends of the negative range and of the positive one. `pixels` eigenvalues are negative.
        # The paper misprints the greatest bound, (21), with sigma_m outside the square root.
        greatest = (1 + math.sqrt(1 + 4 * alpha_sigma_m * gamma1 / gamma2)) / (2 * gamma1)
        bounds = -1 / gamma2, -1 / (gamma2 + alpha_sigma_m * gamma1), 1 / gamma1, greatest
        computed = values[0], values[pixels - 1], values[pixels], values[-1]
        spans = ["[{:.7g}, {:.7g}], [{:.7g}, {:.8g}]".format(*ends) for ends in (bounds, computed)]
        yield [f"{gamma1:g}, {gamma2:g}", *spans, published]


def _lagged_step_settings(alpha: float, beta: float, gammas: tuple[float, float], tol: float) -> TvSaddle:
    """Return the settings for one lagged-diffusivity step, from the paper's parameters and the inner tolerance."""
    gamma1, gamma2 = gammas
    return TvSaddle(
        weight=alpha * _SIDE,
        smoothing=beta / _SIDE,
        gamma1=gamma1,
        gamma2=gamma2,
        max_iter=1,
        inner_tol=tol,
        max_inner=500,
    )


def _table_2() -> Iterator[list[object]]:
    """Yield a row of Table 2 for each pair of gammas."""
    sharp = scenes.photograph(_SIDE)
    psf = scenes.psf(_PSF)
    data = observe(sharp, psf, "zero", noise_sigma=0.01)
    for gammas, (published_count, published_psnr) in _TABLE_2.items():
        settings = _lagged_step_settings(alpha=8e-5, beta=0.01, gammas=gammas, tol=1e-3)
        first_step = run(data, psf, "zero", settings)
        image = minimiser(data, psf, "zero", replace(settings, algorithm="newton", max_iter=None, inner_tol=None))
        iterations = beside(inner_counts(first_step)[0], published_count)
        psnr = beside(f"{scenes.psnr(image, sharp):.2f}", published_psnr)
        yield ["{:g}, {:g}".format(*gammas), iterations, seconds(first_step), psnr]


def _krylov_rows() -> Iterator[list[object]]:
    """Yield the iterations of both Krylov solvers, without a preconditioner and for each pair of gammas."""
    psf = scenes.psf(_PSF)
    data = observe(scenes.photograph(_SIDE), psf, "zero", noise_sigma=0.01)
    for gammas in [None, *_TABLE_2]:
        settings = _lagged_step_settings(alpha=8e-4, beta=0.1, gammas=gammas or (1, 1), tol=1e-7)
        change = {} if gammas else {"preconditioner": "none"}
        results = [run(data, psf, "zero", settings, krylov=name, **change) for name in ("minres", "fgmres")]
        counts = [inner_counts(result)[0] for result in results]
        cells = [f">{count}" if count == settings.max_inner else count for count in counts]
        yield ["{:g}, {:g}".format(*gammas) if gammas else "no preconditioner", *cells]
