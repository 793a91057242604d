"""Bertsekas's projected Newton method, the paper's primal-only comparison (PN, section II-D).

It takes Newton's step with the objective's own Hessian on the inactive pixels, sends the active ones to zero, and
searches along the projected path. Without a dual variable the steps stay short when the smoothing is small.
"""

from restore_cli.methods.nncgm.active_set import ActiveSet
from restore_cli.methods.outcome import Figures

_INNER_TOL, _SHRINK = 1e-2, 0.25


class ProjectedNewton(ActiveSet):
    starts_warm = counts_dual = False
    max_iter = 1000

    def step(self) -> tuple[int, Figures] | None:
        self.tie_dual()
        active, inner = self.solve_on_inactive_set(self.fixed_stop(_INNER_TOL))
        length = self.move(with_dual=False, shrink=_SHRINK)
        return (inner, {"active_pixels": active, "step_length": length}) if length else None
