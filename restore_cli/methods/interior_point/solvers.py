"""Conjugate gradients on the reduced system (2.14) or (3.11): plain, or with the diagonal or FSIP of section 4.2."""

import math
from dataclasses import replace

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, banded
from restore_cli.linalg.krylov import Stop, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.outcome import Figures
from restore_cli.settings import Lad, Lmn

_PLANE_BANDWIDTH, _VOLUME_BANDWIDTH = (3, 3), (1, 1)
# After a warm start, and to a gap no smaller than this, CG takes so few iterations that a smaller factor is quicker.
_WARM_BANDWIDTH = (2, 2)
_LEAST_WARM_GAP = 1e-3
_LEAST_SINGLE_GAP = 1e-4


def bandwidth_of(settings: Lad | Lmn, *, is_volume: bool) -> tuple[int, int]:
    if settings.preconditioner != "fsip":
        return 0, 0
    if settings.bandwidth or is_volume:
        return settings.bandwidth or _VOLUME_BANDWIDTH
    starts_warm = settings.algorithm == "mehrotra" and settings.warm_start is not False
    return _WARM_BANDWIDTH if starts_warm and (settings.tol or 1) >= _LEAST_WARM_GAP else _PLANE_BANDWIDTH


class ReducedSolver:
    """Unless much accuracy is asked, CG runs in single precision, and is repeated on the true residual if need be."""

    def __init__(self, system: NewtonSystem, settings: Lad | Lmn) -> None:
        self._exact, self._settings = system, settings
        self._bandwidth = bandwidth_of(settings, is_volume=system.blur.grid[1] > 1)
        self._work_in(np.float64 if settings.inner_tol or (settings.tol or 1) < _LEAST_SINGLE_GAP else np.float32)

    def prepare(self) -> Figures:
        """The system has changed. Returns figures for the log."""
        self._system.copy_from(self._exact)
        if self._fsip is None:
            return {"bandwidth": None}
        failures = self._fsip.build(new_weights=isinstance(self._settings, Lad))
        return {"bandwidth": "{},{}".format(*self._bandwidth), "failed_pivots": failures}

    def solve(self, rhs: Array, dx: Array, stop: Stop, *, resume: bool = False) -> int:
        if self._system is self._exact:
            return self._cg.solve(self._system, self._fsip or identity, rhs, dx, stop, resume=resume)
        if not resume:
            dx.fill(0)
        residual, spent, whole, before = np.empty_like(rhs), 0, dot(rhs, rhs), math.inf
        while spent < stop.max_iter:
            self._exact(residual, dx)
            squares = combine(residual, rhs, -1, 1)
            if squares <= (stop.tol * (2 if spent else 1)) ** 2 * whole:  # rounding may have added a little
                break
            rest = replace(stop, max_iter=stop.max_iter - spent)
            if not squares < before / 4:
                self._work_in(np.float64)
                self.prepare()
                return spent + self.solve(rhs, dx, rest, resume=True)
            rest, before = replace(rest, tol=stop.tol * math.sqrt(whole / squares)), squares
            single = kernels.copy(residual, np.float32)
            spent += self._cg.solve(self._system, self._fsip or identity, single, single, rest)
            dx += single
        return spent

    def _work_in(self, dtype: type[np.floating]) -> None:
        self._system = system = self._exact.astype(dtype)
        self._cg, self._fsip = ConjugateGradient(system.zeros()), None  # which frees any earlier factor
        if self._settings.preconditioner != "none":
            is_automatic = self._settings.preconditioner == "fsip" and self._settings.bandwidth is None
            self._fsip = Fsip(system, banded(*self._bandwidth), exact=not is_automatic)
