"""The steps of lad and lmn compared with dense Newton steps, and the validity of their lower bound."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import restore_cli
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.interior_point.centring import Centring
from restore_cli.methods.interior_point.certificate import Certificate
from restore_cli.methods.interior_point.newton import NewtonStep, linear_solver
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Observer, Status
from restore_cli.settings import Lad, Lmn
from tests.direct import problem_of, solve
from tests.methods.optimum import PSFS, observation, optimum
from tests.reference import blur_matrix, difference_matrices, gaussian, photograph, psnr, shoot

SOLVERS = [
    *(Lad(weight=0.1, preconditioner=name) for name in ("fsip", "diagonal", "none", "hss", "normal")),
    *(Lmn(weight=0.1, preconditioner=name) for name in ("fsip", "diagonal", "none")),
]


def standard_form(program):
    """Write the programme densely as: minimise u'Qu / 2 + c'u, subject to Au = offsets and u >= 0.

    u holds the image x, and then the positive and negative parts of everything whose absolute value is summed.
    Return u, its dual slacks s, the matrix of Newton's equations in (u, multipliers, s), and the dual and primal
    infeasibilities as one vector. The matrix is that of the paper's equation (2.9) for lad, or (3.6) for lmn.
    """
    K, grid = blur_matrix(PSFS["lopsided"], program.problem.blur.shape[2:], "free")
    G = np.vstack(difference_matrices(grid))
    b = program.problem.fit.data.ravel()
    n = program.x.size

    # Each sum of absolute values, cost * |matrix x - offset|, is listed as (matrix, offset, the solver's term, cost).
    sums = [(G, np.zeros(len(G)), program.penalty, program.weight)]
    if program.is_linear:  # lad's fit is such a sum too
        sums.insert(0, (K, b, program.fit, 1.0))
    M = np.concatenate([matrix for matrix, _, _, _ in sums])
    offsets = np.concatenate([offset for _, offset, _, _ in sums])
    costs = np.concatenate([np.full(len(matrix), cost) for matrix, _, _, cost in sums])
    states = np.concatenate([term._state.reshape(4, -1) for _, _, term, _ in sums], axis=1)
    positive, negative, positive_slack, negative_slack = states

    A = np.hstack([M, -np.eye(len(M)), np.eye(len(M))])
    u = np.r_[program.x.ravel(), positive, negative]
    s = np.r_[-program.constraint.dual().ravel(), positive_slack, negative_slack]
    multipliers = (positive_slack - negative_slack) / 2
    c = np.r_[np.zeros(n), costs, costs]
    Q = np.zeros((len(u), len(u)))
    if not program.is_linear:
        Q[:n, :n] = K.T @ K
        c[:n] = -K.T @ b
    system = np.block(
        [[Q, -A.T, -np.eye(len(u))], [A, np.zeros((len(A), len(A) + len(u)))], [np.diag(s), 0 * A.T, np.diag(u)]]
    )
    return u, s, system, np.r_[Q @ u + c - A.T @ multipliers - s, A @ u - offsets]


def quiet_monitor(problem):
    return Monitor(problem, unit=1, observer=Observer(), score=None, began=0)


def dense_direction(program, target):
    """Return Newton's step (du, ds) towards u * s = target, solved with no variable eliminated."""
    u, s, system, infeasibility = standard_form(program)
    step = np.linalg.solve(system, -np.r_[infeasibility, u * s - target])
    return step[: len(u)], step[-len(u) :]


@pytest.mark.parametrize("settings", SOLVERS, ids=lambda s: f"{s.name}-{s.preconditioner}")
def test_every_linear_solver_gives_the_dense_newton_step(settings):
    program = Program(problem_of(observation("lopsided")[:5, :6], PSFS["lopsided"], "free", settings))
    program.centre_at_data()
    solver = linear_solver(program, settings)
    target = 0.3 * program.product_sum / program.pair_count
    for _ in range(3):  # later steps start off the central path
        program.linearise(target)
        solver.prepare()
        solver.solve(program.rhs, program.dx, Stop(1e-9, 5000))
        np.testing.assert_allclose(program.dx.ravel(), dense_direction(program, target)[0][: program.x.size], atol=1e-7)
        direction = program.recover(target)
        length = 0.5 / max(direction.inverse_primal_limit, direction.inverse_dual_limit, 1)
        program.advance(length, length)


def test_the_regularised_step_is_the_dense_one_with_a_proximal_term():
    settings = Lad(weight=0.1)
    delta = 0.7
    program = Program(problem_of(observation("lopsided")[:5, :6], PSFS["lopsided"], "free", settings))
    program.centre_at_data()
    program.fit.regularise(delta)
    program.penalty.regularise(delta * program.weight**2)
    solver = linear_solver(program, settings)
    target = 0.3 * program.product_sum / program.pair_count
    for _ in range(3):
        u, s, system, infeasibility = standard_form(program)
        multipliers = np.arange(len(u), len(infeasibility))  # their indices in the system
        system[multipliers, multipliers] += delta
        step = np.linalg.solve(system, -np.r_[infeasibility, u * s - target])

        program.linearise(target)
        solver.prepare()
        solver.solve(program.rhs, program.dx, Stop(1e-9, 5000))
        direction = program.recover(target)
        length = 0.5 / max(direction.inverse_primal_limit, direction.inverse_dual_limit, 1)
        program.advance(length, length)
        np.testing.assert_allclose(standard_form(program)[0], u + length * step[: len(u)], atol=1e-6)


@pytest.mark.parametrize("warm_start", [True, False])
def test_lad_converges_from_far_off_the_path(warm_start):
    """Under a small weight, noise that no blur could have made has an optimum far from any start."""
    for seed in range(12):
        data = np.random.default_rng(seed).random((3 + seed, 9))
        solution = solve(data, gaussian(1.2, 7), "free", Lad(weight=0.003, warm_start=warm_start))
        assert solution.status is Status.CONVERGED, seed


@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("method", [Lad, Lmn])
def test_the_lower_bound_holds_for_arbitrary_duals(method, order, nonneg):
    settings = method(weight=0.1, nonneg=nonneg, order=order)
    data = observation("lopsided")
    random = np.random.default_rng(0)
    data /= np.abs(data).max()
    problem = problem_of(data, PSFS["lopsided"], "reflect", settings)
    certificate = Certificate(problem)
    for size in np.geomspace(1e-3, 1, 30):  # infeasible duals, whose uncorrected dual value can exceed the optimum
        y = np.clip(-size * data + 0.1 * size * random.normal(size=data.shape), -1, 1)
        certificate.improve(y[None, None], problem.penalty.weight * size * random.uniform(-1, 1, (2, 1, *data.shape)))
    # `optimum` gives lmn's objective as |Kx - b|^2 + ..., and the solver works with half of that.
    least = optimum(settings, data, "lopsided", "reflect")[0] / (2 if method is Lmn else 1)
    assert 0 <= certificate.bound <= least < problem.fit.dual_value(-problem.fit.data)


def test_fsip_cuts_the_inner_iterations():
    data = shoot(photograph(40), gaussian(1.5, 7), 0.05)[0]

    def run(**options):
        settings = Lmn(weight=0.01, algorithm="path-following", max_iter=10, inner_tol=1e-6, **options)
        return solve(data, gaussian(1.5, 7), "reflect", settings).steps

    diagonal, two, three = (run(bandwidth=(p, p))[-1].inner_iterations for p in (0, 2, 3))
    assert diagonal > 3 * two > 3 * three
    assert run()[-1].inner_iterations < two


@pytest.mark.parametrize("method", [Lad, Lmn])
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_single_precision_meets_the_tolerance_on_the_exact_system(method, tol):
    settings = method(weight=0.1)
    program = Program(problem_of(observation("lopsided"), PSFS["lopsided"], "free", settings))
    program.centre_at_data()
    program.linearise(0.0)
    solver = linear_solver(program, settings)
    product = np.empty_like(program.rhs)
    solver.prepare()
    solver.solve(program.rhs, program.dx, Stop(tol, 5000))
    program.system(product, program.dx)
    assert np.linalg.norm(product - program.rhs) <= 2 * tol * np.linalg.norm(program.rhs)


@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize("method", [Lad, Lmn])
def test_steps_towards_feasibility_tighten_the_bound(method, nonneg):
    psf = gaussian(2.5, 17)
    settings = method(weight=0.05 if method is Lad else 1e-3, nonneg=nonneg)
    problem = problem_of(shoot(photograph(80), psf, 0.01)[0], psf, "free", settings)
    program = Program(problem)
    Centring(program, 1e-3, quiet_monitor(problem)).take_round()
    plain = Certificate(problem).gap(program, goal=1e-3, tighten_below=-1.0).proven  # never tightens
    polished = Certificate(problem).gap(program, goal=1e-3, tighten_below=1.0).proven
    assert 0 < polished < plain / 1.5


def test_lad_removes_salt_and_pepper_that_ruins_lmn():
    data, truth = shoot(photograph(96), gaussian(1.2, 7), 0.002)
    draw = np.random.default_rng(0).random(data.shape)
    spoilt = np.where(draw < 0.3, draw < 0.15, data)  # 15% of the pixels become 1, and 15% become 0
    lad, lmn = (
        psnr(solve(spoilt, gaussian(1.2, 7), "free", s).image, truth) for s in (Lad(weight=0.06), Lmn(weight=0.3))
    )
    assert lad > psnr(data, truth) + 1 > lmn + 4


@pytest.mark.parametrize("settings", [Lad(weight=0.1), Lmn(weight=0.1)], ids=lambda s: s.name)
def test_mehrotras_step_is_the_dense_corrected_one(settings):
    settings = replace(settings, inner_tol=1e-11)
    problem = problem_of(observation("lopsided")[:5, :6], PSFS["lopsided"], "free", settings)
    program = Program(problem)
    program.centre_at_data()
    u, s = standard_form(program)[:2]
    # The predictor, and the longest steps along it that keep u and s nonnegative.
    du, ds = dense_direction(program, 0)
    primal, dual = (min(1, np.min(-v[dv < 0] / dv[dv < 0])) for v, dv in ((u, du), (s, ds)))
    if not program.is_linear:
        primal = dual = min(primal, dual)
    # The corrector, with Mehrotra's centring parameter sigma.
    sigma = max(0.01, ((u + primal * du) @ (s + dual * ds) / (u @ s)) ** 3)
    expected = dense_direction(program, sigma * np.mean(u * s) - du * ds)[0][: program.x.size]
    NewtonStep(program, settings, final_gap=0.0, monitor=quiet_monitor(problem)).step()
    np.testing.assert_allclose(program.dx.ravel(), expected, atol=1e-7)


def test_a_slow_start_of_the_papers_steps_is_not_taken_for_a_stall():
    """The solver must not stop merely because the relative duality gap, gap / objective, stands still.

    In the first ten steps on this image, the gap and the objective fall at the same rate.
    """
    sharp = np.full((64, 64), 0.2)
    sharp[10:30, 12:50] = 0.8
    sharp[40:55, 25:35] = 0.6
    blurred = ndimage.gaussian_filter(sharp, 2) + np.random.default_rng(0).normal(0, 0.005, sharp.shape)
    by_paper = restore_cli.restore(blurred, "gaussian:2", Lad(weight=0.1, algorithm="path-following"))
    by_default = restore_cli.restore(blurred, "gaussian:2", Lad(weight=0.1))
    assert by_paper.status == "converged"
    objectives = [result.solves[0]["iterations"][-1]["objective"] for result in (by_paper, by_default)]
    assert objectives[0] == pytest.approx(objectives[1], rel=2e-3)
