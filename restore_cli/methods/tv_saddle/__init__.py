"""Chen, Fairag and Al-Mahdi, "Preconditioning Techniques for an Image Deblurring Problem"."""

from functools import partial

from restore_cli.methods.method import Footprint, Method
from restore_cli.methods.outer_loop import descend
from restore_cli.methods.tv_saddle.outer import LaggedDiffusivity, SaddleNewton
from restore_cli.model.differences import Differences
from restore_cli.model.fit import Squares
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.settings import TvSaddle

_ALGORITHMS = {"newton": SaddleNewton, "lagged": LaggedDiffusivity, "first-order": SaddleNewton}


def _objective(settings: TvSaddle) -> Objective:
    penalty = Penalty(
        weight=settings.weight or 0.0,
        differences=Differences("first" if settings.penalty == "tv" else "hessian"),
        isotropic=True,
        smoothing=settings.smoothing or 0.0,
    )
    return Objective(fit=Squares, penalty=penalty)


def _footprint(settings: TvSaddle, is_volume: bool) -> Footprint:
    vectors = {"cg": 0, "minres": 10, "fgmres": 88}[settings.krylov]
    return Footprint(48 + vectors, 10 + vectors)


METHOD = Method(
    objective=_objective,
    minimise=partial(descend, _ALGORITHMS),
    footprint=_footprint,
    tuned=lambda settings: ("weight", "smoothing"),
)
