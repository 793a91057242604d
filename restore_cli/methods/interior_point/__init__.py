"""The methods `lad` (least absolute deviation) and `lmn` (least mixed norm), by a primal-dual interior-point method.

    lad:   minimise  sum |Kx - b|    + w sum |Gx|      (1.5), which becomes the linear programme (2.1)
    lmn:   minimise  sum (Kx - b)^2  + w sum |Gx|      (1.4), which becomes the quadratic programme (3.1)

Both require x >= 0, except under --no-nonneg. The symbols are

    here    in the paper       meaning
    x       f                  the unknown image
    b       g                  the data
    K       H                  the blur
    G       R                  first or second differences along each axis
    w       alpha              the weight
    y       -lambda_u          the dual variable of the fit, which is the first sum
    q       -alpha lambda_v    the dual variable of the penalty, which is the second sum
    u       x                  all the nonnegative variables: the image, and the two parts of each absolute value
    s       s                  their dual slacks
    mu      mu                 the duality measure (2.8): the mean of the complementarity products u s

lmn is solved as half of its objective, 1/2 sum (Kx - b)^2 + w/2 sum |Gx|. The paper's algorithm is in section 2.4.
Its steps, and the modules that take them, are:

    1. Choose a strictly positive start.                        `program`, or `centring` for a warm start
    2. Until the duality gap meets the tolerance:               `loop`, with `certificate` and `feasibility`
       a. Choose the centring parameter sigma.                  `newton`
       b. Form the reduced system (2.14) or (3.11).             `program`, from the parts in `terms`
       c. Solve it for the step of x.                           `solvers`, or the paper's baselines in `unreduced`
       d. Recover the other steps by (2.16) or (3.12).          `terms`
       e. Choose the step lengths, and move.                    `newton`

docs/methods/lad.md lists the departures from the paper.

Source: Fu, Ng, Nikolova and Barlow, "Efficient minimization methods of mixed l2-l1 and l1-l1 norms for image
restoration", doi:10.1137/040615079. All equation numbers in this package are that paper's.
"""

from functools import partial

from restore_cli.linalg.fsip import fsip_image_count
from restore_cli.methods.interior_point.loop import follow_central_path
from restore_cli.methods.interior_point.solvers import bandwidth_of
from restore_cli.methods.method import Footprint, Method
from restore_cli.model.differences import Differences
from restore_cli.model.fit import Absolute, Fit, Squares
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.settings import Lad, Lmn

# Bounds on the peak memory of a solve, for each --preconditioner. An image is an array like x, and a field is one like
# Gx. Under `hss`, most of the memory is the basis of GMRES. FSIP, the factorised sparse inverse, is the default.
_HSS_FOOTPRINT = Footprint(images=480, fields=235, may_be_float32=False)
_NORMAL_FOOTPRINT = Footprint(images=55, fields=28, may_be_float32=False)
_FOOTPRINT_WITHOUT_FSIP = Footprint(images=48, fields=21, may_be_float32=False)


def _objective(fit: type[Fit], factor: float, settings: Lad | Lmn) -> Objective:
    """Return the objective that is minimised, which is the user's divided by `factor`."""
    differences = Differences("first" if settings.order == 1 else "second")
    penalty = Penalty(weight=(settings.weight or 0.0) / factor, differences=differences)
    return Objective(fit=fit, penalty=penalty, nonneg=settings.nonneg)


def _footprint(settings: Lad | Lmn, is_volume: bool) -> Footprint:
    """Return a bound on the peak memory, which depends on the linear solver."""
    if settings.preconditioner == "hss":
        return _HSS_FOOTPRINT
    if settings.preconditioner == "normal":
        return _NORMAL_FOOTPRINT
    if settings.algorithm == "first-order":
        return _FOOTPRINT_WITHOUT_FSIP
    fsip_images = fsip_image_count(bandwidth_of(settings, is_volume=is_volume))
    return _FOOTPRINT_WITHOUT_FSIP._replace(images=_FOOTPRINT_WITHOUT_FSIP.images + fsip_images)


def _method(fit: type[Fit], factor: float) -> Method[Lad | Lmn]:
    """Describe the method that has this fit. `factor` is the user's objective divided by the one that is minimised."""
    return Method(
        objective=partial(_objective, fit, factor),
        minimise=follow_central_path,
        footprint=_footprint,
        tuned=lambda settings: ("weight",),
        factor=factor,
    )


LAD = _method(Absolute, factor=1.0)
LMN = _method(Squares, factor=2.0)
