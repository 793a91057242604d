"""Part `conic`: time five methods against a general convex solver, CVXPY with Clarabel.

Each solves the problem of `benchmarks.contest` under the Gaussian PSF. Clarabel factorises the whole problem, so the
image is small. The table gives the seconds to equal accuracy, and the relative difference between the objectives when
both solve tightly, which checks that they have the same minimum.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks import scenes
from benchmarks.contest import HUBER, METHODS, Contest
from benchmarks.report import brief, table

_SIDE = 48  # pixels


def main() -> None:
    """Print the table of times and objectives."""
    header = ["method", "restore, seconds", "Clarabel, seconds", "speed-up", "relative excess of our objective"]
    table(f"Seconds to equal objective error at {_SIDE}x{_SIDE}, Gaussian PSF", header, _rows())


def _rows() -> Iterator[list[object]]:
    """Yield a row for each method."""
    for method in METHODS:
        contest = Contest(method, scenes.psfs()["Gaussian"], _SIDE)
        problem, x = _model(contest)
        problem.solve("CLARABEL", tol_gap_rel=contest.error, tol_feas=contest.error)
        theirs = problem.solver_stats.solve_time
        ours = contest.our_time(threads=1)
        problem.solve("CLARABEL", warm_start=False)  # a warm start would keep the loose tolerances
        _, our_objective = contest.solve(contest.error / 100, threads=1)
        excess = our_objective / contest.objective(x.value) - 1
        yield [method.name, ours, theirs, f"{brief(theirs / ours)}x", f"{excess:.0e}"]


def _model(contest: Contest) -> tuple[cp.Problem, cp.Variable]:
    """State a contest's problem in CVXPY, and return it with its flattened image. The PSF must be separable."""
    # Each operator on the image is a Kronecker product of operators along one axis.
    eye = sparse.eye(_SIDE)
    taps = contest.psf.sum(axis=0)
    circulant = sum(tap * np.roll(np.eye(_SIDE), index - len(taps) // 2, 0) for index, tap in enumerate(taps))
    blur = sparse.kron(sparse.csr_array(circulant), sparse.csr_array(circulant), "csr")
    difference = np.pad(np.diff(np.eye(_SIDE), axis=0), ((0, 1), (0, 0)))

    x = cp.Variable(_SIDE**2, nonneg=contest.nonneg)
    misfit = blur @ x - contest.data.ravel()
    slopes = cp.vstack([sparse.kron(difference, eye, "csr") @ x, sparse.kron(eye, difference, "csr") @ x])
    if contest.is_huber:
        penalty = cp.huber(slopes, HUBER) / (2 * HUBER)
    elif contest.is_isotropic:
        penalty = cp.norm(slopes, axis=0)
    else:
        penalty = cp.abs(slopes)
    fit = cp.norm1(misfit) if contest.is_absolute else cp.sum_squares(misfit) / 2
    return cp.Problem(cp.Minimize(fit + contest.weight * cp.sum(penalty))), x
