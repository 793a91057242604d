"""One step of NNCGM as published, against a dense solve of the paper's Newton system (32).

The symbols are the paper's: u is the image, f the data, p the dual variable and lam the multiplier of u >= 0. K is the
blur and G the differences. `restore_cli/methods/nncgm/semi_smooth.py` gives the equations.
"""

import numpy as np
import pytest

from restore_cli.methods.monitor import Monitor
from restore_cli.methods.nncgm.semi_smooth import SemiSmoothNewton
from restore_cli.methods.outcome import Observer
from restore_cli.settings import Nncgm
from tests.direct import problem_of
from tests.reference import blur_matrix, difference_matrices, lopsided

SHAPE = (5, 6)
N = 30  # pixels
BETA = 0.05  # the weight
D = 0.1  # the smoothing
ALPHA = 0.02  # the ridge
C = 1e4  # the paper's constant in the complementarity condition
K = blur_matrix(lopsided(), SHAPE, "reflect")[0]
G = np.vstack(difference_matrices(SHAPE))


def newton_system(p, u, lam, f):
    """Return the Jacobian in (p, u, lam), and the residual F of the optimality conditions."""
    slopes = G @ u
    n = np.tile(np.sqrt(slopes[:N] ** 2 + slopes[N:] ** 2 + D * D), 2)
    same_pixel = np.tile(np.eye(N), (2, 2))
    H = -(np.eye(2 * N) - same_pixel * np.outer(p / n, slopes))
    A = K.T @ K + ALPHA * np.eye(N)
    active = lam - C * u > 0
    matrix = np.block(
        [
            [np.diag(n), H @ G, np.zeros((2 * N, N))],
            [BETA * G.T, A, -np.eye(N)],
            [np.zeros((N, 2 * N)), C * np.diag(active), np.diag(~active)],
        ]
    )
    return matrix, np.r_[n * p - slopes, BETA * G.T @ p - K.T @ f - lam + A @ u, lam - np.maximum(0, lam - C * u)]


def one_step(parallel):
    """Take one step, and return (Jacobian, F, the full step in (p, u, lam), the starting p, the dual's step length).

    At the start, u is not zero on the active set, nor is lam zero elsewhere. If `parallel`, p is parallel to Gu, which
    makes H symmetric.
    """
    random = np.random.default_rng(0)
    f = random.random(N)
    u = random.uniform(-0.3, 1, N)
    lam = random.uniform(0, 0.2, N)
    f /= f.max()
    p = 0.3 * G @ u if parallel else random.uniform(-0.6, 0.6, 2 * N) * (G @ u != 0)
    settings = Nncgm(algorithm="semi-smooth", weight=BETA, smoothing=D, ridge=ALPHA, inner_tol=1e-13)
    problem = problem_of(f.reshape(SHAPE), lopsided(), "reflect", settings)
    state = SemiSmoothNewton(problem, settings, Monitor(problem, unit=1, observer=Observer(), score=None, began=0))
    state.x.flat = u
    state.dual.flat = p
    state.multiplier.flat = lam
    state.measure()
    matrix, F = newton_system(p, u, lam, f)
    assert state.residual == pytest.approx(np.linalg.norm(F))
    figures = state.step()[1]
    assert 3 < figures["active_pixels"] < N - 3
    dp = (state.dual.ravel() - p) / figures["dual_step"]
    return matrix, F, np.r_[dp, state.x.ravel() - u, state.multiplier.ravel() - lam], p, figures["dual_step"]


def test_a_step_solves_the_newton_system_if_h_is_symmetric():
    matrix, F, step, _, _ = one_step(parallel=True)
    np.testing.assert_allclose(step, np.linalg.solve(matrix, -F), atol=1e-9)


def test_symmetrising_h_changes_only_the_equations_of_inactive_pixels():
    matrix, F, step, _, _ = one_step(parallel=False)
    inactive_rows = np.r_[np.zeros(2 * N), np.diag(matrix)[3 * N :], np.zeros(N)] > 0
    left_over = matrix @ step + F
    np.testing.assert_allclose(left_over[~inactive_rows], 0, atol=1e-9)
    assert np.abs(left_over[inactive_rows]).max() > 1e-4


def test_the_dual_step_goes_99_percent_of_the_way_to_the_unit_circle():
    _, _, step, p, length = one_step(parallel=False)
    assert length < 1
    assert np.hypot(*(p + length / 0.99 * step[: 2 * N]).reshape(2, N)).max() == pytest.approx(1)
