"""The block systems of halfquad and tv-saddle, and the papers' claims about their preconditioners.

K is the blur and G the differences. The other symbols, and the numbers of equations and theorems, are those of the
papers cited in docs/methods/halfquad.md and docs/methods/tv-saddle.md.
"""

import numpy as np
import pytest
from scipy import ndimage

from restore_cli.kernels.stencil import Curvature
from restore_cli.linalg.fsip import Fsip, banded_pattern
from restore_cli.linalg.krylov import Stop
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.halfquad.block_ssor import BlockHessian, BlockSsor
from restore_cli.methods.tv_saddle.saddle import BlockPreconditioner, SaddleSystem, toeplitz_schur
from restore_cli.model.differences import Differences
from restore_cli.settings import Halfquad, TvSaddle
from tests.direct import blur_of, solve
from tests.reference import blur_matrix, difference_matrices, gaussian, lopsided, operator_matrix, photograph, shoot

SHAPE = (4, 5)
N = 20  # pixels
ALPHA = 0.05  # the weight
GRID = (1, 1, *SHAPE)
BLOCKS = (3, 1, *SHAPE)  # the image and its two differences
G = np.vstack(difference_matrices(SHAPE))
LENGTHS = np.random.default_rng(0).uniform(0.1, 1, SHAPE)  # stand for the smoothed norms of the image's gradient


def lagged_system(boundary):
    """Return the Newton system of lagged diffusivity, K'K + ALPHA G' diag(1 / LENGTHS) G."""
    curvature = Curvature((ALPHA / LENGTHS).reshape(GRID), *np.zeros((2, 2, 1, *SHAPE)))
    return NewtonSystem(blur_of(lopsided((3, 3)), SHAPE, boundary), None, Differences().stencil(GRID, float), curvature)


@pytest.mark.parametrize("omega", [0.3, 1.0, 1.7])
def test_block_ssor_inverts_the_papers_product(omega):
    K = blur_matrix(lopsided((3, 3)), SHAPE, "reflect")[0]
    curvature = np.stack([LENGTHS, LENGTHS / 2])[:, None]
    hessian = BlockHessian.of(lagged_system("reflect"), ALPHA, c=2.0, curvature=curvature)
    H = operator_matrix(hessian, BLOCKS)
    schur = H[:N, :N] - H[:N, N:] @ np.linalg.solve(H[N:, N:], H[N:, :N])
    np.testing.assert_allclose(schur, K.T @ K + ALPHA * G.T @ (curvature.reshape(-1, 1) * G), atol=1e-14)

    def solve_h11(out, residual):
        out[...] = np.linalg.solve(H[:N, :N], residual.ravel()).reshape(SHAPE)

    L = np.zeros_like(H)
    L[N:, :N] = H[N:, :N]
    D = H - L - L.T
    product = (D + omega * L).T @ np.linalg.solve(D, D + omega * L)
    np.testing.assert_allclose(
        operator_matrix(BlockSsor(hessian, solve_h11, omega), BLOCKS) @ product, np.eye(3 * N), atol=1e-12
    )


def test_block_ssor_takes_few_iterations_on_the_papers_problem():
    data = ndimage.convolve(photograph(48), gaussian(1.5, 7))
    options = {
        "algorithm": "newton",
        "potential": "log",
        "smoothing": 2,
        "weight": 5e-4,
        "tol": 1e-6,
        "inner_tol": 1e-3,
    }
    ssor, plain = (
        solve(data, gaussian(1.5, 7), "reflect", Halfquad(preconditioner=p, **options)).steps for p in ("ssor", "none")
    )
    assert len(ssor) <= 4
    assert 10 * max(step.inner_iterations for step in ssor) < max(step.inner_iterations for step in plain)


@pytest.mark.parametrize(("gamma1", "gamma2"), [(1, 1), (1, 10), (1e-3, 1), (2, 0.5)])
def test_the_eigenvalue_bounds_of_theorem_4_2(gamma1, gamma2):
    reduced = lagged_system("reflect")
    saddle = SaddleSystem(reduced, ALPHA)
    fsip = Fsip(reduced, banded_pattern(1, 1))
    saddle.update()
    fsip.build()
    preconditioner = BlockPreconditioner(reduced, fsip, ALPHA, gamma1, gamma2)
    preconditioner.stop = Stop(1e-14, 200)
    K = blur_matrix(lopsided((3, 3)), SHAPE, "reflect")[0]
    D = np.diag(np.tile(LENGTHS.ravel(), 2))
    A = operator_matrix(saddle, BLOCKS)
    np.testing.assert_allclose(A, np.block([[ALPHA * D, -ALPHA * G], [-ALPHA * G.T, -K.T @ K]]), atol=1e-14)

    L = G.T @ np.linalg.solve(D, G)
    sigma = np.linalg.eigvals(np.linalg.solve(K.T @ K + ALPHA * L, L)).real.max()
    eigenvalues = np.sort(np.linalg.eigvals(operator_matrix(preconditioner, BLOCKS) @ A).real)
    # This differs from the paper's equation (21), which has sigma outside the square root.
    upper = (1 + np.sqrt(1 + 4 * ALPHA * gamma1 * sigma / gamma2)) / (2 * gamma1)
    intervals = [(-1 / gamma2, -1 / (gamma2 + ALPHA * gamma1 * sigma)), (1 / gamma1, upper)]
    for part, (low, high) in zip((eigenvalues[:N], eigenvalues[N:]), intervals, strict=True):
        assert low - 1e-7 <= part.min() <= part.max() <= high + 1e-7


def test_the_toeplitz_matrix_exceeds_the_normal_one_only_at_the_border():
    reduced = lagged_system("zero")
    excess = operator_matrix(toeplitz_schur(reduced), GRID) - operator_matrix(reduced, GRID)
    assert np.linalg.eigvalsh(excess).min() > -1e-14
    assert excess[0, 0] > 0.01
    np.testing.assert_allclose(excess.reshape(*SHAPE, N)[1:-1, 1:-1], 0, atol=1e-14)


def test_a_small_gamma_ratio_takes_the_fewest_iterations():
    data = shoot(photograph(32), gaussian(1.5, 9), 0.01)[0]

    def iterations(**options):
        settings = TvSaddle(algorithm="lagged", weight=0.01, smoothing=0.008, max_iter=1, inner_tol=1e-6, **options)
        return solve(data, gaussian(1.5, 9), "zero", settings).steps[0].inner_iterations

    assert iterations(preconditioner="none") > iterations(gamma1=1) > iterations(gamma1=0.1) >= iterations(gamma1=1e-6)
