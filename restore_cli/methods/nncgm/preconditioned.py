"""Solve the Newton systems of `nncgm` by conjugate gradients, with the preconditioner that the settings name.

The default is the factorised sparse inverse (FSIP) of `linalg/fsip.py`, which Krishnan, Lin and Yip call FBIP. Its
pattern is the set of neighbours that a pixel's row of the factor holds. A bandwidth (p, q) gives a pattern of p rows
above the pixel and q columns to each side, and (0, 0) is the diagonal preconditioner. The constants are heuristics.
"""

from restore_cli.kernels import Array
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, banded, disc, images_for
from restore_cli.linalg.ilu import IncompleteLu
from restore_cli.linalg.krylov import Stop, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.settings import Nncgm

_DIAGONAL = (0, 0)
_WIDE_BANDWIDTH = (2, 2)  # the paper's, with 13 entries for each pixel
_USUAL_PATTERN = disc(1.5)  # 5 entries; the wide pattern saves iterations but not time, unless the solves grow long
_LONG_SOLVE = 40  # iterations; after a longer solve, an automatic pattern is widened

# Estimated bounds on the memory, in arrays like x.
_ILU_IMAGES = 500
_DIAGONAL_IMAGES = 2


def preconditioner_images(settings: Nncgm, *, is_volume: bool) -> int:
    """Return a bound on the preconditioner's memory, in arrays like x."""
    if settings.preconditioner == "ilu":
        return _ILU_IMAGES
    if settings.preconditioner != "fsip":
        return _DIAGONAL_IMAGES
    stays_diagonal = is_volume and settings.algorithm != "semi-smooth"
    widest_automatic = _DIAGONAL if stays_diagonal else _WIDE_BANDWIDTH
    return images_for(settings.bandwidth or widest_automatic)


class PreconditionedSolver:
    """Preconditioned conjugate gradients on one system. Call `rebuild` after each change to the system.

    `bandwidth` is the algorithm's default, which --bandwidth overrides. With neither, the pattern is automatic.
    """

    def __init__(self, system: NewtonSystem, settings: Nncgm, bandwidth: tuple[int, int] | None = None) -> None:
        bandwidth = settings.bandwidth or bandwidth
        is_volume = system.blur.grid[1] > 1
        if bandwidth is None and is_volume:  # a pattern lies within a slice, and would not repay its memory
            bandwidth = _DIAGONAL
        self._system = system
        self._cg = ConjugateGradient(system.zeros())
        self._may_widen = settings.preconditioner == "fsip" and bandwidth is None
        self._preconditioner = _new_preconditioner(system, settings, bandwidth)

    def rebuild(self, *, new_weights: bool = False) -> None:
        """Compute the preconditioner for the present system. `new_weights` says that the fit's term has changed."""
        if self._preconditioner:
            self._preconditioner.build(new_weights=new_weights)

    def solve(self, rhs: Array, out: Array, stop: Stop, *, resume: bool = False) -> int:
        """Put the solution in `out`, and return the number of iterations. With `resume`, start from `out` and not 0."""
        iterations = self._cg.solve(self._system, self._preconditioner or identity, rhs, out, stop, resume=resume)
        if self._may_widen and iterations > _LONG_SOLVE:
            self._may_widen = False
            self._preconditioner = Fsip(self._system, banded(*_WIDE_BANDWIDTH), exact=False)
            self.rebuild()
        return iterations


def _new_preconditioner(
    system: NewtonSystem, settings: Nncgm, bandwidth: tuple[int, int] | None
) -> Fsip | IncompleteLu | None:
    """Make the preconditioner that the settings name, which is not yet built."""
    if settings.preconditioner == "fsip":
        if bandwidth is None:
            return Fsip(system, _USUAL_PATTERN, exact=False)
        return Fsip(system, banded(*bandwidth), exact=True)
    if settings.preconditioner == "diagonal":
        return Fsip(system, banded(*_DIAGONAL))
    if settings.preconditioner == "ilu":
        return IncompleteLu(system)
    return None
