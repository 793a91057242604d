"""Total-variation deblurring through a saddle-point system: the method `tv-saddle`.

    minimise  1/2 |KU - Z|^2 + alpha sum sqrt(|BU|^2 + beta^2),    with no constraint.                       (6)

U is the sharp image (x in the code), Z is the data, K is the blur and B is the forward differences. alpha is --weight
and beta is --smoothing. Both assume a pixel spacing of 1, whereas the paper's image covers the unit square.

`saddle.py` has the paper's linear system and its preconditioner, and `outer.py` has the iterations around that system.

Source: Chen, Fairag and Al-Mahdi, "Preconditioning Techniques for an Image Deblurring Problem", Numerical Linear
Algebra with Applications 23(3), 2016.
"""

from functools import partial

from restore_cli.methods.method import Footprint, Method
from restore_cli.methods.outer_loop import descend
from restore_cli.methods.tv_saddle.outer import LaggedDiffusivity, SaddleNewton
from restore_cli.model.differences import Differences
from restore_cli.model.fit import Squares
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.settings import TvSaddle

_ALGORITHMS = {
    "newton": SaddleNewton,
    "lagged": LaggedDiffusivity,
    "first-order": SaddleNewton,  # only to measure the residual; `first_order/` takes the steps
}

# Estimated bounds on the peak memory. An image is an array like U, and a field is one like BU.
_IMAGES = 48
_FIELDS = 10
# The number of saddle-point vectors that each --krylov solver keeps. Each vector takes one image and one field.
_KRYLOV_VECTORS = {"cg": 0, "minres": 10, "fgmres": 88}


def _objective(settings: TvSaddle) -> Objective:
    """Return what these settings minimise. A value that is still automatic counts as zero."""
    penalty = Penalty(
        weight=settings.weight or 0.0,
        differences=Differences("first" if settings.penalty == "tv" else "hessian"),
        isotropic=True,
        smoothing=settings.smoothing or 0.0,
    )
    return Objective(fit=Squares, penalty=penalty)


def _footprint(settings: TvSaddle, is_volume: bool) -> Footprint:
    """Return a bound on the peak memory of a solve with these settings."""
    vectors = _KRYLOV_VECTORS[settings.krylov]
    return Footprint(_IMAGES + vectors, _FIELDS + vectors)


METHOD = Method(
    objective=_objective,
    minimise=partial(descend, _ALGORITHMS),
    footprint=_footprint,
    tuned=lambda settings: ("weight", "smoothing"),
)
