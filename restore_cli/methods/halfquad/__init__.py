"""Edge-preserving deblurring by half-quadratic regularisation: the method `halfquad`.

    minimise  J(x) = |Kx - b|^2 + beta sum phi(Gx),

where x is the sharp image, b is the data, K is the blur (the paper's A), G is the first or second differences, and beta
is --weight. The potential phi is one of the functions in `model/potentials.py`, and is applied to each difference
separately. The other modules of this package minimise J / 2, which they call J, so their `weight` is beta / 2.

`newton.py` has the paper's algorithm, with its preconditioner in `block_ssor.py`, and `alternating.py` has the paper's
baseline. The default, in `primal_dual.py`, is a variant that also converges quickly when phi(t) is close to |t|.

Source: Bai, Huang and Ng, "Block-Triangular Preconditioners for Systems Arising from Edge-Preserving Image
Restoration".
"""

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
    "first-order": PrimalDualNewton,  # only to measure the residual; `first_order/` takes the steps
}
_FOOTPRINT = Footprint(images=26, fields=22)  # an estimated bound on any algorithm's peak memory


def _objective(settings: Halfquad) -> Objective:
    """Return J / 2 for these settings. A value that is still automatic counts as zero."""
    penalty = Penalty(
        weight=(settings.weight or 0.0) / 2,
        differences=Differences("first" if settings.order == 1 else "second"),
        potential=settings.potential,
        smoothing=settings.smoothing or 0.0,
    )
    return Objective(fit=Squares, penalty=penalty)


def _tuned(settings: Halfquad) -> tuple[str, ...]:
    """Name the settings that are chosen automatically unless the user gives them."""
    return ("weight",) if settings.potential == "quadratic" else ("weight", "smoothing")


METHOD = Method(
    objective=_objective,
    minimise=partial(descend, _ALGORITHMS),
    footprint=lambda settings, is_volume: _FOOTPRINT,
    tuned=_tuned,
    factor=2.0,  # the log reports J
)
