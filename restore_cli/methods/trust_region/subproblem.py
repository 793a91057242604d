"""One trust-region step, as its coefficients in the Lanczos basis. No step lowers the objective by more than `room`."""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Stop
from restore_cli.linalg.lanczos import Lanczos
from restore_cli.methods.trust_region.tridiagonal import Tridiagonal


def truncated_lanczos(lanczos: Lanczos, radius: float, room: float, stop: Stop) -> Array:
    """Algorithms 3.2 and 4.1: conjugate gradients inside the region, carrying on along its boundary once there."""
    model, shift = Tridiagonal(lanczos.diagonal, lanczos.couplings), 0.0
    while True:
        lanczos.grow()
        u, shift = model.within(radius, shift)
        if model.change(u) < -room:
            u, _ = model.landing(-room, shift)
        if _is_solved(lanczos, u, stop):
            return u


def steihaug_toint(lanczos: Lanczos, radius: float, room: float, stop: Stop) -> Array:
    """Follow the conjugate gradient iterates, and stop where their path leaves the region."""
    model = Tridiagonal(lanczos.diagonal, lanczos.couplings)
    u: Array = np.zeros(0)
    while True:
        lanczos.grow()
        before, u = np.append(u, 0), model.shifted_solve(0.0)[0]
        leg: Array = u - before
        along, spare = float(before @ leg), radius * radius - float(before @ before)
        share = spare / (along + math.sqrt(along * along + float(leg @ leg) * spare))
        share = min(share, share_of_fall(room + model.change(before), model.change(before) - model.change(u)))
        if share < 1:
            return u - (1 - share) * leg
        if _is_solved(lanczos, u, stop):
            return u


def share_of_fall(room: float, fall: float) -> float:
    """How far to go along an exact line minimisation that would gain `fall`, so as to gain at most `room`."""
    return 1 - math.sqrt(1 - room / fall) if fall > room else 1.0


def _is_solved(lanczos: Lanczos, u: Array, stop: Stop) -> bool:
    """By Theorem 3.1 the residual is known without forming the step."""
    residual = lanczos.couplings[-1] * abs(float(u[-1])) / lanczos.couplings[0]
    stop.watch(len(u), residual, stop.tol)
    return not residual > stop.tol or len(u) >= stop.max_iter
