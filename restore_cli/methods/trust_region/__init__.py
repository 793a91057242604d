"""Least squares with no penalty, stopped at the noise level: the method `trust-region`.

It lowers J(x) = 1/2 |Kx - b|^2, for the blur K and the data b (the paper's f and h are x and b), in steps of bounded
length. With no penalty, only the early stop keeps the noise from being amplified.

    radius_loop.py    the outer iteration, Algorithm 3.1, and plain conjugate gradients as a baseline
    subproblem.py     one step, by the truncated Lanczos method or by the Steihaug-Toint method
    tridiagonal.py    the small problem to which the Lanczos process reduces a step, and Algorithm 3.3
    norms.py          the preconditioners

Source: Wen and Wang, "A new trust region algorithm for image restoration", doi:10.1360/03ys0178.
"""

from restore_cli.methods.method import Footprint, Method
from restore_cli.methods.trust_region.radius_loop import fit_to_noise
from restore_cli.model.fit import Squares
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective

_FOOTPRINT = Footprint(images=45, fields=0)  # an estimated bound on the peak memory, most of it the Lanczos basis

METHOD = Method(
    objective=lambda settings: Objective(fit=Squares, penalty=Penalty(weight=0.0)),
    minimise=fit_to_noise,
    footprint=lambda settings, is_volume: _FOOTPRINT,
    tuned=lambda settings: ("noise",),  # the noise level decides how smooth the result is
    is_penalised=False,
)
