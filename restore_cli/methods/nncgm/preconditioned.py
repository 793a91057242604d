"""Solve the Newton systems of `nncgm` by conjugate gradients, with the preconditioner that the settings name.

The default is the factorised sparse inverse (FSIP) of `linalg/fsip.py`, which nncgm's paper (Krishnan, Lin and Yip,
doi:10.1109/TIP.2007.908079) calls FBIP. It approximates the inverse by L'L, for a sparse triangular L. The "pattern" is
the set of neighbouring pixels at which a pixel's row of L is nonzero. A bandwidth (p, q) gives a pattern of p rows
above the pixel and q columns to each side, and (0, 0) is the diagonal preconditioner. The constants are heuristics.
"""

from restore_cli.kernels import Array
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, banded_pattern, disc_pattern, fsip_image_count
from restore_cli.linalg.ilu import IncompleteLu
from restore_cli.linalg.krylov import Stop, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.settings import Nncgm

_DIAGONAL = (0, 0)
_WIDE_BANDWIDTH = (2, 2)  # the paper's, with 13 entries for each pixel
# The automatic pattern starts with 5 entries, since the wide one saves time only in long solves. It is widened after a
# solve of more than _LONG_SOLVE iterations.
_USUAL_PATTERN = disc_pattern(radius=1.5)
_LONG_SOLVE = 40

# Estimated bounds on the memory, in arrays of the image's size.
_ILU_IMAGES = 500
_DIAGONAL_IMAGES = 2


def preconditioner_images(settings: Nncgm, *, is_volume: bool) -> int:
    """Return a bound on the preconditioner's memory, in arrays of the image's size."""
    if settings.preconditioner == "ilu":
        return _ILU_IMAGES
    if settings.preconditioner != "fsip":
        return _DIAGONAL_IMAGES
    # In a volume the automatic pattern is diagonal, but `semi-smooth` always asks for the paper's bandwidth.
    stays_diagonal = is_volume and settings.algorithm != "semi-smooth"
    widest_automatic = _DIAGONAL if stays_diagonal else _WIDE_BANDWIDTH
    return fsip_image_count(settings.bandwidth or widest_automatic)


class PreconditionedSolver:
    """Preconditioned conjugate gradients on one system. Call `rebuild` after each change to the system.

    `bandwidth` is the algorithm's default, which --bandwidth overrides. With neither, the pattern is automatic.
    """

    def __init__(self, system: NewtonSystem, settings: Nncgm, bandwidth: tuple[int, int] | None = None) -> None:
        bandwidth = settings.bandwidth or bandwidth
        is_volume = system.blur.grid[1] > 1  # the grid is (channels, depth, rows, columns)
        # A pattern lies within one slice, so in a volume it helps too little to be worth its memory.
        if bandwidth is None and is_volume:
            bandwidth = _DIAGONAL
        self._system = system
        self._cg = ConjugateGradient(system.zeros())
        self._may_widen = settings.preconditioner == "fsip" and bandwidth is None
        self._preconditioner = _new_preconditioner(system, settings, bandwidth)

    def rebuild(self, *, new_weights: bool = False) -> None:
        """Compute the preconditioner again. `new_weights` says that the data term's pixel weights have changed."""
        if self._preconditioner:
            self._preconditioner.build(new_weights=new_weights)

    def solve(self, rhs: Array, out: Array, stop: Stop, *, resume: bool = False) -> int:
        """Put the solution in `out`, and return the number of iterations. With `resume`, start from `out` and not 0."""
        iterations = self._cg.solve(self._system, self._preconditioner or identity, rhs, out, stop, resume=resume)
        if self._may_widen and iterations > _LONG_SOLVE:
            self._may_widen = False
            self._preconditioner = Fsip(self._system, banded_pattern(*_WIDE_BANDWIDTH), as_published=False)
            self.rebuild()
        return iterations


def _new_preconditioner(
    system: NewtonSystem, settings: Nncgm, bandwidth: tuple[int, int] | None
) -> Fsip | IncompleteLu | None:
    """Allocate the preconditioner that the settings name, or return None for none. Its `build` must still be called.

    Unless FSIP is `as_published`, a heuristic gives the blur's term more weight, to save iterations.
    """
    if settings.preconditioner == "fsip":
        if bandwidth is None:
            return Fsip(system, _USUAL_PATTERN, as_published=False)
        return Fsip(system, banded_pattern(*bandwidth), as_published=True)
    if settings.preconditioner == "diagonal":
        return Fsip(system, banded_pattern(*_DIAGONAL))
    if settings.preconditioner == "ilu":
        return IncompleteLu(system)
    return None
