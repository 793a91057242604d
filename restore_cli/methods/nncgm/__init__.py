"""Non-negative total-variation deblurring: the method `nncgm`, for "non-negatively constrained Chan-Golub-Mulet".

It solves the paper's problem (7), with the total variation smoothed as in section II-A:

    minimise  1/2 |Kx - b|^2 + beta sum sqrt(|Gx|^2 + epsilon) + alpha/2 |x|^2    over x >= 0.

    here              the paper's    meaning
    x, b              u, f           the sharp image and the data
    K                 K              the blur
    G, G'             grad, -div     the forward differences, and their transpose
    weight            beta           the weight of the total variation
    smoothing^2       epsilon        the constant that makes the total variation smooth at Gx = 0
    ridge             alpha          the weight of the last term, which is usually 0
    dual              p              the dual variable, which is Gx / sqrt(|Gx|^2 + epsilon) at the solution
    multiplier        lambda         the Lagrange multiplier of x >= 0

A pixel is "active" if the constraint holds it at zero. `semi_smooth.py` has the paper's algorithm, and `active_set.py`
has the default, a form of that algorithm with a line search. `projected_newton.py` and `alternating.py` have the
paper's two baselines. The Poisson fit and the Hessian penalties are not in the paper.

Source: Krishnan, Lin and Yip, "A Primal-Dual Active-Set Method for Non-Negativity Constrained Total Variation
Deblurring Problems", doi:10.1109/TIP.2007.908079.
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
    "first-order": ActiveSet,  # only to measure the residual; `first_order/` takes the steps
}

# Estimated bounds on the peak memory. An image is an array like x, and a field is one like Gx.
# First-order steps on a volume under the root-hessian penalty are those of L-BFGS, which has no dual variable.
_LBFGS_FOOTPRINT = Footprint(images=23, fields=0)
# `ActiveSet`, without its preconditioner.
_PLANE_IMAGES = 26
_VOLUME_IMAGES = 17
_ACTIVE_SET_FIELDS = 2
# The other algorithms, which make temporary arrays.
_EXTRA_IMAGES = 10  # in addition to those of `ActiveSet`
_OTHER_FIELDS = 9


def _objective(settings: Nncgm) -> Objective:
    """Return what these settings minimise. A value that is still automatic counts as zero."""
    is_smoothed = settings.algorithm != "alternating"
    penalty = Penalty(
        weight=settings.weight or 0.0,
        differences=Differences("first" if settings.penalty == "tv" else "hessian"),
        isotropic=True,
        smoothing=(settings.smoothing or 0.0) if is_smoothed else 0.0,
        root=Root(settings.root_offset or 0.0) if settings.penalty == "root-hessian" else None,
    )
    fit = Poisson if settings.noise_model == "poisson" else Squares
    return Objective(fit=fit, penalty=penalty, nonneg=settings.nonneg, ridge=settings.ridge or 0.0)


def _footprint(settings: Nncgm, is_volume: bool) -> Footprint:
    """Return a bound on the peak memory of a solve with these settings."""
    if is_volume and settings.algorithm == "first-order" and settings.penalty == "root-hessian":
        return _LBFGS_FOOTPRINT
    images = _VOLUME_IMAGES if is_volume else _PLANE_IMAGES
    images += preconditioner_images(settings, is_volume=is_volume)
    if _ALGORITHMS[settings.algorithm] is ActiveSet:
        return Footprint(images, _ACTIVE_SET_FIELDS)
    return Footprint(images + _EXTRA_IMAGES, _OTHER_FIELDS)


def _tuned(settings: Nncgm) -> tuple[str, ...]:
    """Name the settings that are chosen automatically unless the user gives them."""
    if settings.algorithm == "alternating":
        return "weight", "ridge"
    if settings.penalty == "root-hessian":
        return "weight", "smoothing", "root_offset"
    return "weight", "smoothing"


METHOD = Method(objective=_objective, minimise=partial(descend, _ALGORITHMS), footprint=_footprint, tuned=_tuned)
