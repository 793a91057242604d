"""The steps of lad and lmn compared with dense Newton steps, and the validity of their lower bound."""

from dataclasses import replace

import numpy as np
import pytest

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
    """The variables, their slacks, the matrix of equation (2.9) or (3.6), and the two infeasibilities."""
    K, grid = blur_matrix(PSFS["lopsided"], program.problem.blur.shape[2:], "free")
    G, b, n = np.vstack(difference_matrices(grid)), program.problem.fit.data.ravel(), program.x.size
    terms = [(K, b, program.fit, 1.0)] * program.is_linear + [(G, np.zeros(len(G)), program.penalty, program.weight)]
    images, offsets = (np.concatenate([term[k] for term in terms]) for k in (0, 1))
    states = np.concatenate([term[2]._state.reshape(4, -1) for term in terms], axis=1)
    costs = np.concatenate([np.full(len(term[0]), term[3]) for term in terms])
    A = np.hstack([images, -np.eye(len(images)), np.eye(len(images))])
    u, s = (
        np.r_[program.x.ravel(), states[0], states[1]],
        np.r_[-program.constraint.dual().ravel(), states[2], states[3]],
    )
    c, multipliers, Q = np.r_[np.zeros(n), costs, costs], (states[2] - states[3]) / 2, np.zeros((len(u), len(u)))
    if not program.is_linear:
        Q[:n, :n], c[:n] = K.T @ K, -K.T @ b
    system = np.block(
        [[Q, -A.T, -np.eye(len(u))], [A, np.zeros((len(A), len(A) + len(u)))], [np.diag(s), 0 * A.T, np.diag(u)]]
    )
    return u, s, system, np.r_[Q @ u + c - A.T @ multipliers - s, A @ u - offsets]


def dense_direction(program, target):
    """Newton's step in the variables (x first) and in their slacks, solved with nothing eliminated."""
    u, s, system, infeasibility = standard_form(program)
    step = np.linalg.solve(system, -np.r_[infeasibility, u * s - target])
    return step[: len(u)], step[-len(u) :]


@pytest.mark.parametrize("settings", SOLVERS, ids=lambda s: f"{s.name}-{s.preconditioner}")
def test_every_linear_solver_gives_the_dense_newton_step(settings):
    program = Program(problem_of(observation("lopsided")[:5, :6], PSFS["lopsided"], "free", settings))
    program.centre_at_data()
    solver, target = linear_solver(program, settings), 0.3 * program.product_sum / program.pair_count
    for _ in range(3):  # later steps start off the central path
        program.linearise(target)
        solver.prepare()
        solver.solve(program.rhs, program.dx, Stop(1e-9, 5000))
        np.testing.assert_allclose(program.dx.ravel(), dense_direction(program, target)[0][: program.x.size], atol=1e-7)
        direction = program.recover(target)
        program.advance(*[0.5 / max(direction.inverse_primal_limit, direction.inverse_dual_limit, 1)] * 2)


def test_the_regularised_step_is_the_dense_one_with_a_proximal_term():
    settings, delta = Lad(weight=0.1), 0.7
    program = Program(problem_of(observation("lopsided")[:5, :6], PSFS["lopsided"], "free", settings))
    program.centre_at_data()
    program.fit.regularise(delta)
    program.penalty.regularise(delta * program.weight**2)
    solver, target = linear_solver(program, settings), 0.3 * program.product_sum / program.pair_count
    for _ in range(3):
        u, s, system, infeasibility = standard_form(program)
        multipliers = np.arange(len(u), len(infeasibility))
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
def test_the_bound_holds_for_any_duals_whatever(method, order, nonneg):
    settings, data, random = (
        method(weight=0.1, nonneg=nonneg, order=order),
        observation("lopsided"),
        np.random.default_rng(0),
    )
    data /= np.abs(data).max()
    problem = problem_of(data, PSFS["lopsided"], "reflect", settings)
    certificate = Certificate(problem)
    for size in np.geomspace(1e-3, 1, 30):  # duals that would promise far too much if taken at their word
        y = np.clip(-size * data + 0.1 * size * random.normal(size=data.shape), -1, 1)
        certificate.improve(y[None, None], problem.penalty.weight * size * random.uniform(-1, 1, (2, 1, *data.shape)))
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
    solver, product = linear_solver(program, settings), np.empty_like(program.rhs)
    solver.prepare()
    solver.solve(program.rhs, program.dx, Stop(tol, 5000))
    program.system(product, program.dx)
    assert np.linalg.norm(product - program.rhs) <= 2 * tol * np.linalg.norm(program.rhs)


@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize("method", [Lad, Lmn])
def test_steps_towards_feasibility_tighten_the_bound(method, nonneg):
    psf, settings = gaussian(2.5, 17), method(weight=0.05 if method is Lad else 1e-3, nonneg=nonneg)
    problem = problem_of(shoot(photograph(80), psf, 0.01)[0], psf, "free", settings)
    program = Program(problem)
    Centring(program, 1e-3, Monitor(problem, 1, Observer(), None, 0)).take_round()
    plain, polished = (Certificate(problem).gap(program, 1e-3, worth).proven for worth in (-1.0, 1.0))
    assert 0 < polished < plain / 1.5


def test_lad_removes_salt_and_pepper_that_ruins_lmn():
    data, truth = shoot(photograph(96), gaussian(1.2, 7), 0.002)
    draw = np.random.default_rng(0).random(data.shape)
    spoilt = np.where(draw < 0.3, draw < 0.15, data)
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
    du, ds = dense_direction(program, 0)
    primal, dual = (min(1, np.min(-v[dv < 0] / dv[dv < 0])) for v, dv in ((u, du), (s, ds)))
    if not program.is_linear:
        primal = dual = min(primal, dual)
    sigma = max(0.01, ((u + primal * du) @ (s + dual * ds) / (u @ s)) ** 3)
    expected = dense_direction(program, sigma * np.mean(u * s) - du * ds)[0][: program.x.size]
    NewtonStep(program, settings, 0.0, Monitor(problem, 1, Observer(), None, 0)).step()
    np.testing.assert_allclose(program.dx.ravel(), expected, atol=1e-7)
