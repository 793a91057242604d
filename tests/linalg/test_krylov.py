"""Every Krylov solver against a dense solve."""

import numpy as np
import pytest

from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.gmres import FlexibleGmres
from restore_cli.linalg.krylov import Stop, identity
from restore_cli.linalg.lanczos import Lanczos
from restore_cli.linalg.minres import Minres

SHAPE = (5, 8)
RANDOM = np.random.default_rng(0)
BASIS = np.linalg.qr(RANDOM.normal(size=(40, 40)))[0]
DEFINITE = BASIS * np.geomspace(0.05, 5, 40) @ BASIS.T
INDEFINITE = BASIS * np.r_[-np.geomspace(1, 3, 15), np.geomspace(0.5, 5, 25)] @ BASIS.T
UNSYMMETRIC = DEFINITE + np.eye(40) + 0.1 * RANDOM.normal(size=(40, 40))
SCALING = np.diag(RANDOM.uniform(0.5, 2, 40))
RHS = RANDOM.normal(size=SHAPE)
SOLVERS = [(ConjugateGradient, DEFINITE), (Minres, DEFINITE), (Minres, INDEFINITE), (FlexibleGmres, UNSYMMETRIC)]


def operator(matrix):
    """Wrap a matrix as the solvers expect: `apply(out, vector)` stores the product, and returns out . vector."""

    def apply(out, vector):
        out[...] = (matrix @ vector.ravel()).reshape(SHAPE)
        return float(np.vdot(out, vector))

    return apply


@pytest.mark.parametrize("preconditioner", [identity, operator(SCALING)], ids=["plain", "scaled"])
@pytest.mark.parametrize(("solver", "matrix"), SOLVERS)
def test_the_solution_is_the_dense_one_and_every_iteration_is_reported(solver, matrix, preconditioner):
    x = np.ones(SHAPE)
    reports = []
    stop = Stop(1e-11, 500, lambda *report: reports.append(report))
    iterations = solver(x).solve(operator(matrix), preconditioner, RHS, x, stop)
    np.testing.assert_allclose(x.ravel(), np.linalg.solve(matrix, RHS.ravel()), atol=1e-8)
    assert [report[0] for report in reports] == list(range(1, iterations + 1))


@pytest.mark.parametrize(("solver", "matrix"), SOLVERS)
def test_the_solver_stops_at_the_iteration_limit(solver, matrix):
    x = np.zeros(SHAPE)
    iterations = solver(x).solve(operator(matrix), identity, RHS, x, Stop(1e-11, 7))
    assert iterations == 7


@pytest.mark.parametrize(("solver", "matrix"), SOLVERS)
def test_a_zero_right_hand_side_gives_zero_without_iterating(solver, matrix):
    x = np.ones(SHAPE)
    assert solver(x).solve(operator(matrix), identity, np.zeros(SHAPE), x, Stop(0.1, 9)) == 0
    assert not x.any()


def test_conjugate_gradients_resume():
    x = np.zeros(SHAPE)
    cg = ConjugateGradient(RHS)
    cg.solve(operator(DEFINITE), identity, RHS, x, Stop(1e-3, 99))
    assert cg.solve(operator(DEFINITE), identity, RHS, x, Stop(1e-3, 99), resume=True) == 0
    cg.solve(operator(DEFINITE), identity, RHS, x, Stop(1e-11, 99), resume=True)
    np.testing.assert_allclose(DEFINITE @ x.ravel(), RHS.ravel(), atol=1e-9)


@pytest.mark.parametrize("vectors_kept", [2, 8])
def test_lanczos_tridiagonalises_whether_its_basis_is_kept_or_remade(vectors_kept):
    # Extract the basis Q column by column, as the combinations whose coefficients are unit vectors.
    columns = []
    for unit in np.eye(6):
        lanczos = Lanczos(operator(DEFINITE), operator(SCALING), RHS, vectors_kept)
        column = np.zeros(SHAPE)
        lanczos.start(RHS)
        for _ in unit:
            lanczos.grow()
        lanczos.add_combination(column, unit)
        columns.append(column.ravel())
    Q = np.transpose(columns)
    off_diagonal = lanczos.couplings[1:-1]
    np.testing.assert_allclose(Q.T @ np.linalg.inv(SCALING) @ Q, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(
        Q.T @ DEFINITE @ Q, np.diag(lanczos.diagonal) + np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1), atol=1e-12
    )
