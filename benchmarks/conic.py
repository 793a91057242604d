"""Part `conic`: time five methods against a general convex solver, CVXPY with Clarabel.

Each method and Clarabel solve the deblurring problem of `benchmarks.contest`, under a Gaussian PSF. Clarabel factorises
the whole problem, so the image is small. The table gives the seconds that each needs to reach the same accuracy. It
also compares the two objectives after solves to a tight tolerance, which checks that both have the same minimum.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks import scenes
from benchmarks.contest import HUBER_THRESHOLD, METHODS, Contest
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
        problem.solve("CLARABEL", tol_gap_rel=contest.allowed_excess, tol_feas=contest.allowed_excess)
        their_seconds = problem.solver_stats.solve_time
        our_seconds = contest.our_time(threads=1)

        # Solve again, tightly. With a warm start, Clarabel would keep the loose tolerances above.
        problem.solve("CLARABEL", warm_start=False)
        _, our_objective = contest.solve(tol=contest.allowed_excess / 100, threads=1)
        excess = our_objective / contest.objective(x.value) - 1
        yield [method.name, our_seconds, their_seconds, f"{brief(their_seconds / our_seconds)}x", f"{excess:.0e}"]


def _model(contest: Contest) -> tuple[cp.Problem, cp.Variable]:
    """State a contest's problem in CVXPY, and return the problem and its unknown, which is the flattened image.

    The PSF must be the outer product of one 1-D filter with itself, as a round Gaussian is.
    """
    # Each operator on the image is a Kronecker product of operators along one axis.
    eye = sparse.eye(_SIDE)
    taps = contest.psf.sum(axis=0)
    circulant = sum(tap * np.roll(np.eye(_SIDE), index - len(taps) // 2, 0) for index, tap in enumerate(taps))
    blur = sparse.kron(sparse.csr_array(circulant), sparse.csr_array(circulant), "csr")
    difference = np.pad(np.diff(np.eye(_SIDE), axis=0), ((0, 1), (0, 0)))  # zero at the last pixel

    x = cp.Variable(_SIDE**2, nonneg=contest.nonneg)
    misfit = blur @ x - contest.data.ravel()
    slopes = cp.vstack([sparse.kron(difference, eye, "csr") @ x, sparse.kron(eye, difference, "csr") @ x])
    if contest.is_huber:
        penalty = cp.huber(slopes, HUBER_THRESHOLD) / (
            2 * HUBER_THRESHOLD
        )  # scaled so that its linear part has a slope of 1
    elif contest.is_isotropic:
        penalty = cp.norm(slopes, axis=0)
    else:
        penalty = cp.abs(slopes)
    fit = cp.norm1(misfit) if contest.is_absolute else cp.sum_squares(misfit) / 2
    return cp.Problem(cp.Minimize(fit + contest.weight * cp.sum(penalty))), x
