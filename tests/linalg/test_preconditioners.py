import numpy as np
import pytest

from restore_cli.linalg.fsip import Fsip, banded
from restore_cli.linalg.ilu import IncompleteLu
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.model.blur import Blur
from tests.reference import (
    BOUNDARIES,
    blur_matrix,
    difference_matrices,
    gaussian,
    lopsided,
    newton_matrix,
    operator_matrix,
)

SHAPE = (6, 7)


def random_system(boundary, order=1, psf=None):
    random, psf = np.random.default_rng(0), lopsided() if psf is None else psf
    blur = Blur(psf, SHAPE, boundary)
    curvature = np.concatenate(
        [random.uniform(0.02, 0.1, (2, *blur.grid)), random.uniform(-0.02, 0.02, (2 - order, *blur.grid))]
    )
    parts = random.uniform(0, 3, SHAPE), curvature, random.uniform(0, 0.01, blur.grid), order
    return NewtonSystem(blur, *parts), newton_matrix(psf, SHAPE, boundary, *parts)


def condition(preconditioner, matrix, grid):
    eigenvalues = np.linalg.eigvals(operator_matrix(preconditioner, grid) @ matrix).real
    assert eigenvalues.min() > 0
    return eigenvalues.max() / eigenvalues.min()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_newton_system_is_the_dense_one(boundary, order):
    system, matrix = random_system(boundary, order)
    np.testing.assert_allclose(operator_matrix(system, system.blur.grid), matrix, atol=1e-14)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("bandwidth", [(0, 0), (1, 0), (2, 1), (1, 3)])
def test_fsip_is_the_construction_of_kolotilina_and_yeremin(bandwidth, order):
    system, matrix = random_system("free", order)
    (rows, cols), factor = system.blur.grid, np.zeros_like(matrix)
    for i, j in np.ndindex(rows, cols):
        row = [(i + a) * cols + j + b for a, b in banded(*bandwidth) if i + a >= 0 and 0 <= j + b < cols]
        entries = np.linalg.inv(matrix[np.ix_(row, row)])[-1]
        factor[row[-1], row] = entries / np.sqrt(entries[-1])
    fsip = Fsip(system, banded(*bandwidth))
    assert fsip.build() == 0
    np.testing.assert_allclose(operator_matrix(fsip, (rows, cols)), factor.T @ factor, atol=1e-10)


def test_the_papers_patterns_have_their_sizes():
    assert [len(banded(p, p)) for p in (0, 2, 3, 4)] == [1, 13, 25, 41]


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_wider_patterns_and_ilu_condition_better(boundary):
    system, matrix = random_system(boundary, psf=gaussian(1, 3))
    preconditioners = [Fsip(system, banded(p, p)) for p in (0, 1, 2)] + [IncompleteLu(system)]
    for preconditioner in preconditioners:
        preconditioner.build()
    diagonal, narrow, wide, ilu = (condition(p, matrix, system.blur.grid) for p in preconditioners)
    assert max(narrow, wide, ilu) < diagonal
    assert wide < 1.1 * narrow


@pytest.mark.parametrize("make", [lambda system: Fsip(system, banded(2, 2)), IncompleteLu])
def test_frozen_pixels_stay_put(make):
    system, _ = random_system("free")
    frozen = np.random.default_rng(1).random(system.blur.grid) < 0.3
    system.diagonal[frozen] = np.inf
    preconditioner, out = make(system), np.ones(frozen.shape)
    preconditioner.build()
    for operator in (preconditioner, system):
        assert operator(out, 1.0 * ~frozen) > 0
        assert not out[frozen].any()


@pytest.mark.parametrize(("boundary", "psf"), [("reflect", gaussian(1, 5)), ("periodic", lopsided())])
def test_the_transform_diagonalises_the_blur(boundary, psf):
    transform, (K, _) = Transform(Blur(psf, SHAPE, boundary), np.float64), blur_matrix(psf, SHAPE, boundary)
    np.testing.assert_allclose(operator_matrix(transform.operator(transform.gram), SHAPE), K.T @ K, atol=1e-14)


def test_the_cosine_transform_diagonalises_first_differences():
    transform = Transform(Blur(lopsided(), SHAPE, "periodic"), np.float64, exact_grid=True)
    G = np.vstack(difference_matrices(SHAPE))
    np.testing.assert_allclose(operator_matrix(transform.operator(transform.roughness), SHAPE), G.T @ G, atol=1e-13)
