"""Wen and Wang, "A new trust region algorithm for image restoration", and the two baselines that it improves on."""

from restore_cli.methods.method import Footprint, Method
from restore_cli.methods.trust_region.radius_loop import fit_to_noise
from restore_cli.model.fit import Squares
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective

METHOD = Method(
    objective=lambda settings: Objective(fit=Squares, penalty=Penalty(weight=0.0)),
    minimise=fit_to_noise,
    footprint=lambda settings, is_volume: Footprint(45, 0),
    tuned=lambda settings: ("noise",),
    is_penalised=False,
)
