"""Bai, Huang and Ng, "Block-Triangular Preconditioners for Systems Arising from Edge-Preserving Image Restoration"."""

from functools import partial

from restore_cli.methods.halfquad.alternating import Alternation
from restore_cli.methods.halfquad.newton import AugmentedNewton
from restore_cli.methods.halfquad.primal_dual import PrimalDualNewton
from restore_cli.methods.method import Footprint, Method
from restore_cli.methods.outer_loop import descend
from restore_cli.model.differences import Differences
from restore_cli.model.fit import Squares
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.settings import Halfquad

_ALGORITHMS = {
    "primal-dual": PrimalDualNewton,
    "newton": AugmentedNewton,
    "alternating": Alternation,
    "first-order": PrimalDualNewton,
}


def _objective(settings: Halfquad) -> Objective:
    penalty = Penalty(
        weight=(settings.weight or 0.0) / 2,
        differences=Differences("first" if settings.order == 1 else "second"),
        potential=settings.potential,
        smoothing=settings.smoothing or 0.0,
    )
    return Objective(fit=Squares, penalty=penalty)


METHOD = Method(
    objective=_objective,
    minimise=partial(descend, _ALGORITHMS),
    footprint=lambda settings, is_volume: Footprint(26, 22),
    tuned=lambda settings: ("weight",) if settings.potential == "quadratic" else ("weight", "smoothing"),
    factor=2.0,
)
