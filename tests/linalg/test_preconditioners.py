"""The Newton system, its preconditioners and the inverse Laplacian, compared with dense matrices.

K is the blur and G the finite differences. FSIP is the factorised sparse inverse preconditioner.
"""

import numpy as np
import pytest

from restore_cli.kernels.stencil import Curvature
from restore_cli.linalg.fsip import Fsip, banded_pattern
from restore_cli.linalg.ilu import IncompleteLu
from restore_cli.linalg.laplacian import InverseLaplacian
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.model.differences import Differences
from tests.direct import blur_of
from tests.reference import (
    BOUNDARIES,
    blur_matrix,
    curvature_matrix,
    difference_matrices,
    gaussian,
    hessian_matrices,
    lopsided,
    operator_matrix,
)

SHAPE = (6, 7)
GRID = (1, 1, *SHAPE)
KINDS = ["first", "second", "hessian"]


def random_system(boundary, kind="first", psf=None, shape=SHAPE):
    """Return a random Newton system K'WK + G'DG + diagonal, and the same system as a dense matrix.

    D is diagonal for second differences. For the other kinds, D couples the differences at each pixel.
    """
    random = np.random.default_rng(0)
    if psf is None:
        psf = lopsided()
    blur = blur_of(psf, shape, boundary)
    K, grid = blur_matrix(psf, shape, boundary)
    scales = (0.4, 0.8, 1.0)  # along the depth, rows and columns
    grid_scales = scales[-len(grid) :]
    if kind == "hessian":
        G = hessian_matrices(grid, grid_scales)
    else:
        G = difference_matrices(grid, order=2 if kind == "second" else 1, scales=grid_scales)
    stiffness, dual, half_normal = random.uniform(0.02, 0.1, (3, len(G), *blur.grid[1:]))
    curvature = Curvature(stiffness) if kind == "second" else Curvature(stiffness[:1], 3 * dual, -3 * half_normal)
    weights = random.uniform(0, 3, blur.shape)
    diagonal = random.uniform(0, 0.01, blur.grid)
    system = NewtonSystem(blur, weights, Differences(kind, scales).stencil(blur.grid, float), curvature, diagonal)
    return system, K.T @ (weights.reshape(-1, 1) * K) + curvature_matrix(G, *curvature) + np.diag(diagonal.ravel())


def condition_number(preconditioner, matrix, grid):
    eigenvalues = np.linalg.eigvals(operator_matrix(preconditioner, grid) @ matrix).real
    assert eigenvalues.min() > 0
    return eigenvalues.max() / eigenvalues.min()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_newton_system_is_the_dense_one(boundary, kind):
    system, matrix = random_system(boundary, kind)
    np.testing.assert_allclose(operator_matrix(system, system.blur.grid), matrix, atol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bandwidth", [(0, 0), (1, 0), (2, 1), (1, 3)])
def test_fsip_is_the_construction_of_kolotilina_and_yeremin(bandwidth, kind):
    system, matrix = random_system("free", kind)
    rows, cols = system.blur.grid[2:]
    factor = np.zeros_like(matrix)
    for i, j in np.ndindex(rows, cols):
        # The pixels in the pattern of pixel (i, j), as flat indices. The last is (i, j) itself.
        row = [(i + a) * cols + j + b for a, b in banded_pattern(*bandwidth) if i + a >= 0 and 0 <= j + b < cols]
        entries = np.linalg.inv(matrix[np.ix_(row, row)])[-1]
        factor[row[-1], row] = entries / np.sqrt(entries[-1])
    fsip = Fsip(system, banded_pattern(*bandwidth))
    assert fsip.build() == 0  # the number of failed pivots
    np.testing.assert_allclose(operator_matrix(fsip, system.blur.grid), factor.T @ factor, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_on_a_volume_fsip_is_exact_on_the_diagonal(kind):
    system, matrix = random_system("free", kind, lopsided((2, 3, 2)), (3, 4, 5))
    np.testing.assert_allclose(operator_matrix(system, system.blur.grid), matrix, atol=1e-13)
    fsip = Fsip(system, banded_pattern(0, 0))
    fsip.build()
    np.testing.assert_allclose(operator_matrix(fsip, system.blur.grid), np.diag(1 / np.diag(matrix)), atol=1e-10)


def test_the_papers_patterns_have_their_sizes():
    # A pattern is half of a square of side 2p + 1, with its centre: ((2p + 1)^2 + 1) / 2 offsets.
    assert [len(banded_pattern(p, p)) for p in (0, 2, 3, 4)] == [1, 13, 25, 41]


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_wider_patterns_and_ilu_condition_better(boundary):
    system, matrix = random_system(boundary, psf=gaussian(1, 3))
    preconditioners = [Fsip(system, banded_pattern(p, p)) for p in (0, 1, 2)] + [IncompleteLu(system)]
    for preconditioner in preconditioners:
        preconditioner.build()
    diagonal, narrow, wide, ilu = (condition_number(p, matrix, system.blur.grid) for p in preconditioners)
    assert max(narrow, wide, ilu) < diagonal
    assert wide < 1.1 * narrow


@pytest.mark.parametrize("make", [lambda system: Fsip(system, banded_pattern(2, 2)), IncompleteLu])
def test_pixels_frozen_by_an_infinite_diagonal_get_zero_output(make):
    system, _ = random_system("free")
    frozen = np.random.default_rng(1).random(system.blur.grid) < 0.3
    system.diagonal[frozen] = np.inf
    preconditioner = make(system)
    out = np.ones(frozen.shape)
    preconditioner.build()
    for operator in (preconditioner, system):
        assert operator(out, 1.0 * ~frozen) > 0
        assert not out[frozen].any()


@pytest.mark.parametrize(("boundary", "psf"), [("reflect", gaussian(1, 5)), ("periodic", lopsided())])
def test_the_transform_diagonalises_the_blur(boundary, psf):
    transform = Transform(blur_of(psf, SHAPE, boundary), Differences(), np.float64)
    K, _ = blur_matrix(psf, SHAPE, boundary)
    np.testing.assert_allclose(operator_matrix(transform.operator(transform.gram), GRID), K.T @ K, atol=1e-14)


def test_the_cosine_transform_diagonalises_first_differences():
    transform = Transform(blur_of(lopsided(), SHAPE, "reflect"), Differences(), np.float64)
    G = np.vstack(difference_matrices(SHAPE))
    np.testing.assert_allclose(operator_matrix(transform.operator(transform.roughness), GRID), G.T @ G, atol=1e-13)


@pytest.mark.parametrize("grid", [(1, 1, 6, 7), (1, 1, 1, 8), (1, 1, 2, 1), (3, 1, 5, 4), (1, 3, 4, 5)])
def test_the_inverse_laplacian_is_the_dense_pseudo_inverse(grid):
    differences = Differences(scales=(0.4, 0.8, 1.0), chroma=2.0)
    stencil = differences.stencil(grid, np.float64)
    units = np.eye(np.prod(grid)).reshape(-1, *grid)
    G = np.transpose([stencil.apply(unit).ravel() for unit in units])
    inverse = [InverseLaplacian(differences, grid)(unit).ravel() for unit in units]
    np.testing.assert_allclose(inverse, np.linalg.pinv(G.T @ G, rcond=1e-10), atol=1e-11)
