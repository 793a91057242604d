"""Solves a Newton system by conjugate gradients with the preconditioner that nncgm's settings name."""

from restore_cli.kernels import Array
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, banded, disc, images_for
from restore_cli.linalg.ilu import IncompleteLu
from restore_cli.linalg.krylov import Stop, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.settings import Nncgm

# Five entries. The paper's thirteen save iterations but not time, unless the solves grow long.
_USUAL_PATTERN, _WIDE_PATTERN = disc(1.5), banded(2, 2)
_LONG_SOLVE = 40


def preconditioner_images(settings: Nncgm, *, is_volume: bool) -> int:
    """A bound on its memory, in arrays like x."""
    if settings.preconditioner != "fsip":
        return 500 if settings.preconditioner == "ilu" else 2
    lean = is_volume and settings.algorithm != "semi-smooth"
    return images_for(settings.bandwidth or ((0, 0) if lean else (2, 2)))


class PreconditionedSolver:
    """`bandwidth` stands in for an automatic one."""

    def __init__(self, system: NewtonSystem, settings: Nncgm, bandwidth: tuple[int, int] | None = None) -> None:
        bandwidth = settings.bandwidth or bandwidth
        if bandwidth is None and system.blur.grid[1] > 1:  # a pattern within a slice would not repay its memory
            bandwidth = (0, 0)
        self._system, self._cg = system, ConjugateGradient(system.zeros())
        self._may_widen = settings.preconditioner == "fsip" and bandwidth is None
        self._preconditioner: Fsip | IncompleteLu | None = None
        if settings.preconditioner == "fsip":
            self._preconditioner = Fsip(
                system, banded(*bandwidth) if bandwidth else _USUAL_PATTERN, exact=bool(bandwidth)
            )
        elif settings.preconditioner == "diagonal":
            self._preconditioner = Fsip(system, banded(0, 0))
        elif settings.preconditioner == "ilu":
            self._preconditioner = IncompleteLu(system)

    def rebuild(self, *, new_weights: bool = False) -> None:
        if self._preconditioner:
            self._preconditioner.build(new_weights=new_weights)

    def solve(self, rhs: Array, out: Array, stop: Stop, *, resume: bool = False) -> int:
        """Returns the number of iterations."""
        iterations = self._cg.solve(self._system, self._preconditioner or identity, rhs, out, stop, resume=resume)
        if self._may_widen and iterations > _LONG_SOLVE:
            self._preconditioner, self._may_widen = Fsip(self._system, _WIDE_PATTERN, exact=False), False
            self.rebuild()
        return iterations
