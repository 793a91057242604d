"""Bertsekas's projected Newton method: `nncgm --algorithm projected-newton`.

Each step is that of `active_set.py`, but with the objective's own Hessian in place of the primal-dual matrix. It takes
Newton's step on the inactive pixels, moves the active ones towards zero, and searches along the projected path. A pixel
is "active" if the constraint x >= 0 is predicted to hold it at zero. Without a dual variable, the steps stay short when
the total variation is only slightly smoothed.

It is the primal-only baseline, "PN", in section II-D of Krishnan, Lin and Yip, "A Primal-Dual Active-Set Method for
Non-Negativity Constrained Total Variation Deblurring Problems".
"""

from restore_cli.methods.nncgm.active_set import ActiveSet
from restore_cli.methods.outcome import Figures

_INNER_TOL = 1e-2  # the relative residual at which conjugate gradients stop; a heuristic
_SHRINK = 0.25  # the factor by which the line search shortens a step, from the paper's Table V


class ProjectedNewton(ActiveSet):
    """The projected Newton iteration on x alone."""

    starts_warm = False
    residual_includes_dual = False  # the residual is the norm of the projected gradient alone
    max_iter = 1000

    def step(self) -> tuple[int, Figures] | None:
        """Take one step. Return its inner iterations and its figures for the log, or None if no step helps."""
        self.set_dual_from_x()  # with this dual, the primal-dual matrix is the Hessian
        active_count, inner = self.solve_on_inactive_set(self.fixed_stop(_INNER_TOL))
        length = self.move(with_dual=False, shrink=_SHRINK)
        if not length:
            return None
        return inner, {"active_pixels": active_count, "step_length": length}
