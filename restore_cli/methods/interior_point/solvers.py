"""Conjugate gradients on the reduced system (2.14) or (3.11): plain, or with the diagonal or FSIP of section 4.2."""

from typing import Protocol

from restore_cli.kernels import Array
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, banded
from restore_cli.linalg.krylov import Stop, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.outcome import Figures
from restore_cli.settings import Lad, Lmn

# By bandwidth: after this many iterations in one step, the next wider pattern repays its cost.
_OUTGROWN_AFTER = {1: 30, 2: 100, 3: 300}


class LinearSolver(Protocol):
    def prepare(self) -> Figures:
        """The system has changed. Returns figures for the log."""

    def solve(self, rhs: Array, dx: Array, stop: Stop, *, resume: bool = False) -> int:
        """Returns the number of iterations."""


class ReducedSolver:
    """Unless told a bandwidth, it starts narrow and on a plane widens as the systems grow ill-conditioned."""

    def __init__(self, system: NewtonSystem, settings: Lad | Lmn) -> None:
        self._system, self._cg = system, ConjugateGradient(system.zeros())
        self._weights_vary = isinstance(settings, Lad)
        self._grows = settings.preconditioner == "fsip" and settings.bandwidth is None and system.blur.grid[1] == 1
        given = settings.bandwidth if settings.preconditioner == "fsip" else (0, 0)
        self._bandwidth = given or (1, 1)
        self._fsip = None if settings.preconditioner == "none" else Fsip(system, banded(*self._bandwidth))
        self._iterations = 0

    def prepare(self) -> Figures:
        width, spent, self._iterations = self._bandwidth[0], self._iterations, 0
        if self._grows and spent > _OUTGROWN_AFTER.get(width, spent):
            self._fsip, self._bandwidth = None, (width + 1, width + 1)  # free the old pattern's memory first
            self._fsip = Fsip(self._system, banded(*self._bandwidth))
        if self._fsip is None:
            return {"bandwidth": None}
        failures = self._fsip.build(new_weights=self._weights_vary)
        return {"bandwidth": "{},{}".format(*self._bandwidth), "failed_pivots": failures}

    def solve(self, rhs: Array, dx: Array, stop: Stop, *, resume: bool = False) -> int:
        iterations = self._cg.solve(self._system, self._fsip or identity, rhs, dx, stop, resume=resume).iterations
        self._iterations += iterations
        return iterations
