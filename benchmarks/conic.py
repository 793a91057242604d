"""Beside CVXPY with Clarabel, which factorises the whole problem and so gets a small one."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks import scenes
from benchmarks.contest import HUBER, METHODS, Contest
from benchmarks.report import brief, table

_SIDE = 48


def main() -> None:
    header = ["method", "ours", "Clarabel", "ratio", "our tight objective over theirs, less 1"]
    table(f"Seconds to equal objective error at {_SIDE}x{_SIDE}, Gaussian PSF", header, _rows())


def _rows() -> Iterator[list[object]]:
    for method in METHODS:
        contest = Contest(method, scenes.psfs()["Gaussian"], _SIDE)
        problem, x = _model(contest)
        problem.solve("CLARABEL", tol_gap_rel=contest.error, tol_feas=contest.error)
        theirs, ours = problem.solver_stats.solve_time, contest.our_time(1)
        problem.solve("CLARABEL", warm_start=False)  # a warm one would keep the loose tolerances
        excess = contest.solve(contest.error / 100, 1)[1] / contest.objective(x.value) - 1
        yield [method.name, ours, theirs, f"{brief(theirs / ours)}x", f"{excess:.0e}"]


def _model(contest: Contest) -> tuple[cp.Problem, cp.Variable]:
    eye, line = sparse.eye(_SIDE), contest.psf.sum(axis=0)
    circulant = sum(tap * np.roll(np.eye(_SIDE), at - len(line) // 2, 0) for at, tap in enumerate(line))
    difference = np.pad(np.diff(np.eye(_SIDE), axis=0), ((0, 1), (0, 0)))
    x = cp.Variable(_SIDE**2, nonneg=contest.nonneg)
    misfit = sparse.kron(sparse.csr_array(circulant), sparse.csr_array(circulant), "csr") @ x - contest.data.ravel()
    slopes = cp.vstack([sparse.kron(difference, eye, "csr") @ x, sparse.kron(eye, difference, "csr") @ x])
    penalty = cp.norm(slopes, axis=0) if contest.is_isotropic else cp.abs(slopes)
    if contest.is_huber:
        penalty = cp.huber(slopes, HUBER) / (2 * HUBER)
    fit = cp.norm1(misfit) if contest.is_absolute else cp.sum_squares(misfit) / 2
    return cp.Problem(cp.Minimize(fit + contest.weight * cp.sum(penalty))), x
