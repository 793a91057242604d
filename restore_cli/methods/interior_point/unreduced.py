"""The paper's two baseline solvers for the Newton system of lad: `--preconditioner hss` and `normal`.

Both solve for the step of the duals, which the reduced system (2.14) eliminates. Let A = [K; w G] stack the blur and
the weighted differences. The "stiffness" of a term of the objective is the step of its dual per unit step of its
argument (see `terms.py`). Let S = diag(stiffness of the fit, stiffness of the penalty / w^2), and let the diagonal
matrix D be the stiffness of the constraint x >= 0. Up to signs, system (2.13) is then

    [ D    A'  ] [dx]   [rhs]
    [-A   1 / S] [dy] = [ 0 ],

where rhs is the right-hand side of the reduced system (D + A' S A) dx = rhs. Vectors here are one-dimensional. dy holds
the fit's part and then the penalty's, and a vector of all the unknowns holds dx and then dy.

Source: Fu, Ng, Nikolova and Barlow, doi:10.1137/040615079. The paper gives no constants for these solvers, and those
here are heuristics.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import Curvature
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.gmres import FlexibleGmres
from restore_cli.linalg.krylov import Stop, diagonal_operator
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem

_GAMMA = 0.01  # the shift of the preconditioner (4.2)
_GMRES_RESTART = 100  # iterations
# The stopping rule of conjugate gradients (CG) on the preconditioner's skew-symmetric factor (4.4). One iteration is
# enough if the cosine or Fourier transform diagonalises that system exactly.
_SKEW_STOP = Stop(tol=1e-3, max_iter=50)

# Both solvers refine dx by a series of corrections. Each correction aims at
#     (the reduced system's new residual) <= _LARGEST_RESIDUAL_RATIO * (its old residual).
_LARGEST_RESIDUAL_RATIO = 0.1
_TIGHTEST_TOL = 1e-12  # the least relative tolerance for the solve that finds a correction
# If a correction has not divided the residual's sum of squares by _LEAST_REDUCTION, the tolerance of the later
# corrections is divided by _TIGHTENING.
_LEAST_REDUCTION = 4
_TIGHTENING = 10


class _Unreduced(ABC):
    """Iterative refinement of dx on the reduced system. A subclass finds each correction from a larger system."""

    # (Tolerance of the larger system) / (tolerance of the reduced system). The ratio is below 1 because the larger
    # system's residual is multiplied by S when dy is eliminated. `solve` lowers the ratio if the corrections are poor.
    _tol_factor = 0.1

    def __init__(self, system: NewtonSystem, problem: Problem) -> None:
        self._system = system
        self._weight = problem.penalty.weight
        self._fit_mask = problem.fit.known  # 1 where a pixel is fitted, and 0 where it is masked
        self._grid = system.blur.grid  # the shape of x
        self._differences_shape = system.curvature.stiffness.shape  # the shape of Gx
        self._pixel_count = math.prod(self._grid)
        self._dual_count = self._fit_mask.size + math.prod(self._differences_shape)

    def prepare(self) -> Figures:
        """Read 1 / S and D after the system has changed, and return figures for the log."""
        system = self._system
        if system.weights is None:
            fit_stiffness = np.ones(system.blur.shape)
        else:  # a masked pixel has a zero row in A, so any positive stiffness will do for it
            fit_stiffness = np.where(system.weights, system.weights, 1)
        self._inverse_stiffness = np.concatenate(
            [1 / fit_stiffness.ravel(), self._weight**2 / system.curvature.stiffness.ravel()]
        )
        self._diagonal = np.zeros(self._grid) if system.diagonal is None else system.diagonal
        return {"bandwidth": None}

    def solve(self, rhs: Array, dx: Array, stop: Stop, *, resume: bool = False) -> int:
        """Write the solution into `dx`, starting from zero or, with `resume`, from `dx`. Return the iterations.

        The tolerance applies to the reduced system, as it does for `ReducedSolver`, so that the counts are comparable.
        """
        if not resume:
            dx.fill(0)
        residual = np.empty_like(rhs)
        target_squares = stop.tol**2 * dot(rhs, rhs)
        best_dx = dx.copy()
        best_squares = math.inf  # the residual's sum of squares at `best_dx`
        iterations = 0
        while True:
            self._system(residual, dx)
            squares = combine(residual, rhs, -1, 1)  # residual = rhs - (system times dx), and its sum of squares
            if squares > max(best_squares / _LEAST_REDUCTION, target_squares):
                self._tol_factor = max(self._tol_factor / _TIGHTENING, _TIGHTEST_TOL)
            if squares < best_squares:
                best_dx[...] = dx
                best_squares = squares
            if squares <= target_squares or iterations >= stop.max_iter:
                break

            residual_ratio = min(_LARGEST_RESIDUAL_RATIO, math.sqrt(target_squares / squares))
            tol = max(_TIGHTEST_TOL, self._tol_factor * residual_ratio)
            correction, spent = self._correct(residual, replace(stop, tol=tol, max_iter=stop.max_iter - iterations))
            dx += correction
            iterations += max(spent, 1)  # at least 1, so that the loop always ends
        dx[...] = best_dx
        return iterations

    @abstractmethod
    def _correct(self, rhs: Array, stop: Stop) -> tuple[Array, int]:
        """Solve the larger system for this right-hand side, and return dx and the number of iterations."""

    def _apply(self, x: Array) -> Array:
        """Return the vector Ax for an image x."""
        blurred = self._system.blur.apply(x, weights=self._fit_mask)
        return np.concatenate([blurred.ravel(), self._weight * self._system.stencil.apply(x).ravel()])

    def _adjoint(self, y: Array) -> Array:
        """Return the image A'y for a vector y."""
        fit_part, penalty_part = np.split(y, [self._fit_mask.size])
        x = self._system.blur.adjoint(fit_part.reshape(self._fit_mask.shape) * self._fit_mask)
        return x + self._weight * self._system.stencil.adjoint(penalty_part.reshape(self._differences_shape))


class BenziGolub(_Unreduced):
    """GMRES with Benzi and Golub's Hermitian and skew-Hermitian splitting (HSS), as in section 4.1.

    The preconditioner (4.2) is (the matrix's symmetric part + gamma I) (its skew-symmetric part + gamma I).
    """

    def __init__(self, system: NewtonSystem, problem: Problem) -> None:
        super().__init__(system, problem)
        self._gmres = FlexibleGmres(np.zeros(self._pixel_count + self._dual_count), _GMRES_RESTART)

        # Eliminating dy from the skew-symmetric factor (4.4) leaves the matrix A'A + gamma^2 I.
        weight = self._weight
        curvature = Curvature(problem.zeros_like_gx(components=1) + weight**2)  # w^2 at every pixel
        diagonal = problem.zeros() + _GAMMA**2
        self._skew_system = NewtonSystem(system.blur, self._fit_mask, system.stencil, curvature, diagonal)
        transform = Transform(system.blur, problem.penalty.differences, np.float64)
        # `gram` has the eigenvalues of K'K, and `roughness` those of G'G.
        eigenvalues = transform.gram + weight**2 * transform.roughness + _GAMMA**2
        self._skew_preconditioner = transform.operator(1 / eigenvalues)
        self._cg = ConjugateGradient(diagonal)

    def _correct(self, rhs: Array, stop: Stop) -> tuple[Array, int]:
        """Solve for dx and dy together by GMRES, and return dx and the number of iterations."""
        n = self._pixel_count
        grid = self._grid
        symmetric_part = np.concatenate([self._diagonal.ravel(), self._inverse_stiffness])

        def multiply(out: Array, vector: Array) -> float:
            np.multiply(symmetric_part, vector, out=out)
            out[:n] += self._adjoint(vector[n:]).ravel()
            out[n:] -= self._apply(vector[:n].reshape(grid))
            return dot(out, vector)

        def precondition(out: Array, residual: Array) -> float:
            scaled = residual / (symmetric_part + _GAMMA)  # (4.3)
            # Solve (4.4) for its image part, and substitute that to find its dual part.
            image_part = out[:n].reshape(grid)
            skew_rhs = _GAMMA * scaled[:n].reshape(grid) - self._adjoint(scaled[n:])
            self._cg.solve(self._skew_system, self._skew_preconditioner, skew_rhs, image_part, _SKEW_STOP)
            out[n:] = (scaled[n:] + self._apply(image_part)) / _GAMMA
            return dot(out, residual)

        whole_rhs = np.concatenate([rhs.ravel(), np.zeros(self._dual_count)])
        unknowns = np.zeros(n + self._dual_count)
        iterations = self._gmres.solve(multiply, precondition, whole_rhs, unknowns, stop)
        return unknowns[:n].reshape(grid), iterations


class NormalEquations(_Unreduced):
    """Conjugate gradients with a diagonal preconditioner on the normal equations (2.12):

        (A inverse(D) A' + 1 / S) dy = A inverse(D) rhs,   and then   dx = inverse(D) (rhs - A' dy).

    D is invertible only under the constraint x >= 0.
    """

    _tol_factor = 1e-6  # in place of the base class's value

    def _correct(self, rhs: Array, stop: Stop) -> tuple[Array, int]:
        """Solve for dy by CG, and return the dx that follows from it and the number of iterations."""
        inverse_d = 1 / self._diagonal

        def multiply(out: Array, dy: Array) -> float:
            out[...] = self._apply(inverse_d * self._adjoint(dy)) + self._inverse_stiffness * dy
            return dot(out, dy)

        precondition = diagonal_operator(1 / self._matrix_diagonal(inverse_d))
        dy = np.zeros(self._dual_count)
        iterations = ConjugateGradient(dy).solve(multiply, precondition, self._apply(inverse_d * rhs), dy, stop)
        return inverse_d * (rhs - self._adjoint(dy)), iterations

    def _matrix_diagonal(self, inverse_d: Array) -> Array:
        """Return the diagonal of A inverse(D) A' + 1 / S, from the matrix of the squares of A's entries."""
        stencil = self._system.stencil
        fit_part = self._system.blur.squared().apply(inverse_d, weights=self._fit_mask)
        # `factors` are the coefficients of G, so this applies the matrix of their squares.
        penalty_part = stencil._replace(factors=stencil.factors**2).apply(inverse_d)
        # `fit_part` is a sum of squares, but the rounding errors of the FFT can make it slightly negative.
        diagonal: Array = np.concatenate([np.abs(fit_part).ravel(), self._weight**2 * penalty_part.ravel()])
        return diagonal + self._inverse_stiffness
