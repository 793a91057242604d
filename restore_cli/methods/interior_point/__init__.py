"""Fu, Ng, Nikolova and Barlow, "Efficient minimization methods of mixed l2-l1 and l1-l1 norms for image restoration".

`loop` follows the central path by `centring` and `newton` steps. `terms` are the parts of the two problems, `program`
their Newton system, `solvers` and `unreduced` the ways to solve it, and `certificate`, with `feasibility`, the
lower bound.
"""

from functools import partial

from restore_cli.linalg.fsip import images_for
from restore_cli.methods.interior_point.loop import follow_central_path
from restore_cli.methods.interior_point.solvers import bandwidth_of
from restore_cli.methods.method import Footprint, Method
from restore_cli.model.differences import Differences
from restore_cli.model.fit import Absolute, Fit, Squares
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.settings import Lad, Lmn


def _objective(fit: type[Fit], factor: float, settings: Lad | Lmn) -> Objective:
    differences = Differences("first" if settings.order == 1 else "second")
    penalty = Penalty(weight=(settings.weight or 0.0) / factor, differences=differences)
    return Objective(fit=fit, penalty=penalty, nonneg=settings.nonneg)


def _footprint(settings: Lad | Lmn, is_volume: bool) -> Footprint:
    if settings.preconditioner == "hss":
        return Footprint(480, 235, may_be_single=False)
    if settings.preconditioner == "normal":
        return Footprint(55, 28, may_be_single=False)
    factor = 0 if settings.algorithm == "first-order" else images_for(bandwidth_of(settings, is_volume=is_volume))
    return Footprint(48 + factor, 21, may_be_single=False)


def _method(fit: type[Fit], factor: float) -> Method[Lad | Lmn]:
    return Method(
        objective=partial(_objective, fit, factor),
        minimise=follow_central_path,
        footprint=_footprint,
        tuned=lambda settings: ("weight",),
        factor=factor,
    )


LAD, LMN = _method(Absolute, 1.0), _method(Squares, 2.0)
