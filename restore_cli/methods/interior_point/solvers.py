"""Solve the reduced Newton system (2.14) or (3.11) of lad or lmn by conjugate gradients (CG).

The preconditioner is the factorised sparse inverse (FSIP) of section 4.2, the diagonal, or none. FSIP links each pixel
to neighbours within p rows and q columns, its bandwidths. The diagonal is the FSIP with p = q = 0.

Source: Fu, Ng, Nikolova and Barlow, doi:10.1137/040615079. The constants are heuristics.
"""

import math
from dataclasses import replace

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, banded_pattern
from restore_cli.linalg.krylov import Stop, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.outcome import Figures
from restore_cli.settings import Lad, Lmn

# The automatic bandwidths (p, q), in pixels.
_PLANE_BANDWIDTH = (3, 3)
_VOLUME_BANDWIDTH = (1, 1)
# After a warm start, and with a --tol of at least _LOOSE_TOL, CG takes so few iterations that a narrower FSIP is
# quicker.
_WARM_BANDWIDTH = (2, 2)
_LOOSE_TOL = 1e-3

# For a --tol below this, CG runs in double precision from the start.
_TIGHT_TOL = 1e-4
# After a single-precision solve, rounding may leave the true residual above the tolerance by this factor.
_ROUNDING_ALLOWANCE = 2
# A single-precision solve must divide the true residual's sum of squares by this, or double precision takes over.
_LEAST_REDUCTION = 4


def bandwidth_of(settings: Lad | Lmn, *, is_volume: bool) -> tuple[int, int]:
    """Return FSIP's bandwidths (p, q): the user's, or the automatic ones. They are 0 for another preconditioner."""
    if settings.preconditioner != "fsip":
        return 0, 0
    if settings.bandwidth:
        return settings.bandwidth
    if is_volume:
        return _VOLUME_BANDWIDTH
    starts_warm = settings.algorithm == "mehrotra" and settings.warm_start is not False  # None is the default
    is_loose = settings.tol is None or settings.tol >= _LOOSE_TOL
    return _WARM_BANDWIDTH if starts_warm and is_loose else _PLANE_BANDWIDTH


class ReducedSolver:
    """Preconditioned CG on a double-precision `NewtonSystem`.

    Unless high accuracy is asked for, CG runs on a single-precision copy of the system, inside iterative refinement.
    If the refinement stops converging, the solver changes to double precision for good.
    """

    def __init__(self, system: NewtonSystem, settings: Lad | Lmn) -> None:
        self._exact_system = system
        self._settings = settings
        depth = system.blur.grid[1]
        self._bandwidth = bandwidth_of(settings, is_volume=depth > 1)
        is_tight = settings.tol is not None and settings.tol < _TIGHT_TOL
        self._set_precision(np.float64 if settings.inner_tol or is_tight else np.float32)

    def prepare(self) -> Figures:
        """Rebuild the preconditioner after the system has changed, and return figures for the log."""
        self._system.copy_from(self._exact_system)
        if self._fsip is None:
            return {"bandwidth": None}
        # The weights of the data's pixels in the system change at every step for lad, but never for lmn. `build`
        # returns the number of pixels whose factorisation failed and fell back to the diagonal.
        failures = self._fsip.build(new_weights=isinstance(self._settings, Lad))
        p, q = self._bandwidth
        return {"bandwidth": f"{p},{q}", "failed_pivots": failures}

    def solve(self, rhs: Array, dx: Array, stop: Stop, *, resume: bool = False) -> int:
        """Write the solution into `dx`, starting from zero or, with `resume`, from `dx`. Return the CG iterations."""
        if self._system is self._exact_system:  # CG is in double precision, and needs no refinement
            return self._cg.solve(self._system, self._fsip or identity, rhs, dx, stop, resume=resume)
        if not resume:
            dx.fill(0)
        return self._refine(rhs, dx, stop)

    def _refine(self, rhs: Array, dx: Array, stop: Stop) -> int:
        """Add single-precision corrections to `dx` until its true residual is small. Return the CG iterations."""
        residual = np.empty_like(rhs)
        rhs_squares = dot(rhs, rhs)
        previous_squares = math.inf
        iterations = 0
        while iterations < stop.max_iter:
            self._exact_system(residual, dx)
            squares = combine(residual, rhs, -1, 1)  # residual = rhs - (system times dx), and its sum of squares
            accepted_tol = stop.tol * _ROUNDING_ALLOWANCE if iterations else stop.tol
            if squares <= accepted_tol**2 * rhs_squares:
                break

            remaining = replace(stop, max_iter=stop.max_iter - iterations)
            is_converging = squares < previous_squares / _LEAST_REDUCTION
            if not is_converging:
                self._set_precision(np.float64)
                self.prepare()
                return iterations + self.solve(rhs, dx, remaining, resume=True)
            previous_squares = squares

            # CG's tolerance is relative to its own right-hand side, which is the present residual and not `rhs`.
            remaining = replace(remaining, tol=stop.tol * math.sqrt(rhs_squares / squares))
            correction = kernels.copy(residual, np.float32)  # CG overwrites this right-hand side with its solution
            iterations += self._cg.solve(self._system, self._fsip or identity, correction, correction, remaining)
            dx += correction
        return iterations

    def _set_precision(self, dtype: type[np.floating]) -> None:
        """Allocate the working system, CG's vectors and the preconditioner in this precision."""
        settings = self._settings
        self._system = self._exact_system.astype(dtype)
        self._cg = ConjugateGradient(self._system.zeros())
        self._fsip: Fsip | None = None  # frees any earlier factor before the next is allocated
        if settings.preconditioner != "none":
            # Under --bandwidth auto, FSIP gives the blur more weight than the paper does, to save iterations.
            is_automatic = settings.preconditioner == "fsip" and settings.bandwidth is None
            self._fsip = Fsip(self._system, banded_pattern(*self._bandwidth), as_published=not is_automatic)
