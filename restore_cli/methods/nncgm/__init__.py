"""Krishnan, Lin and Yip, "A Primal-Dual Active-Set Method for Non-Negativity Constrained Total Variation Deblurring
Problems": their algorithm, our safeguarded form of it, and the two that they compare it with.
"""

from functools import partial

from restore_cli.methods.method import Footprint, Method
from restore_cli.methods.nncgm.active_set import ActiveSet
from restore_cli.methods.nncgm.alternating import DualAlternation
from restore_cli.methods.nncgm.preconditioned import preconditioner_images
from restore_cli.methods.nncgm.projected_newton import ProjectedNewton
from restore_cli.methods.nncgm.semi_smooth import SemiSmoothNewton
from restore_cli.methods.outer_loop import descend
from restore_cli.model.differences import Differences
from restore_cli.model.fit import Poisson, Squares
from restore_cli.model.penalty import Penalty, Root
from restore_cli.model.problem import Objective
from restore_cli.settings import Nncgm

_ALGORITHMS = {
    "active-set": ActiveSet,
    "semi-smooth": SemiSmoothNewton,
    "projected-newton": ProjectedNewton,
    "alternating": DualAlternation,
    "first-order": ActiveSet,
}


def _objective(settings: Nncgm) -> Objective:
    penalty = Penalty(
        weight=settings.weight or 0.0,
        differences=Differences("first" if settings.penalty == "tv" else "hessian"),
        isotropic=True,
        smoothing=0.0 if settings.algorithm == "alternating" else settings.smoothing or 0.0,
        root=Root(settings.root_offset or 0.0) if settings.penalty == "root-hessian" else None,
    )
    fit = Poisson if settings.noise_model == "poisson" else Squares
    return Objective(fit=fit, penalty=penalty, nonneg=settings.nonneg, ridge=settings.ridge or 0.0)


def _footprint(settings: Nncgm, is_volume: bool) -> Footprint:
    if is_volume and settings.algorithm == "first-order" and settings.penalty == "root-hessian":
        return Footprint(23, 0)  # L-BFGS has no dual
    images = (17 if is_volume else 26) + preconditioner_images(settings, is_volume=is_volume)
    return Footprint(images, 2) if _ALGORITHMS[settings.algorithm] is ActiveSet else Footprint(images + 10, 9)


def _tuned(settings: Nncgm) -> tuple[str, ...]:
    if settings.algorithm == "alternating":
        return "weight", "ridge"
    return ("weight", "smoothing", "root_offset") if settings.penalty == "root-hessian" else ("weight", "smoothing")


METHOD = Method(objective=_objective, minimise=partial(descend, _ALGORITHMS), footprint=_footprint, tuned=_tuned)
