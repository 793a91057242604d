"""Solve for one trust-region step s, which lowers the objective 1/2 |Kx - b|^2 for the blur K and the data b:

    minimise  g's + 1/2 s'K'Ks    subject to  |s| <= radius.

g is the objective's gradient. The Lanczos process builds a basis Q of the Krylov space of K'K and g, one vector
per iteration. In that basis K'K becomes a tridiagonal matrix T. With s = Qu, the step's length is |u|, and u solves
the small problem of `tridiagonal.py`. Both solvers here return u. Under a preconditioner M, the length |s| means
sqrt(s'Ms), and |g| means sqrt(g' inverse(M) g).

The outer loop stops when the objective has fallen to the value that the noise alone would give. `max_decrease` is how
far the objective still is above that goal. Neither solver lets a step go past the goal, since that would fit the noise.

Source: Wen and Wang, "A new trust region algorithm for image restoration", section 3.
"""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Stop
from restore_cli.linalg.lanczos import Lanczos
from restore_cli.methods.trust_region.tridiagonal import Tridiagonal


def truncated_lanczos(lanczos: Lanczos, radius: float, max_decrease: float, stop: Stop) -> Array:
    """Return the step u of Algorithm 3.2, or of Algorithm 4.1 under a preconditioner. `lanczos` must be started at g.

    Inside the region the iterates are those of conjugate gradients. Once the boundary is reached, each iterate is the
    minimiser over the part of the boundary that lies in the Krylov space.
    """
    model = Tridiagonal(lanczos.diagonal, lanczos.couplings)  # shares these lists, which `lanczos.grow` extends
    shift = 0.0  # the Lagrange multiplier of the radius: (T + shift I) u = -|g| e_1
    while True:
        lanczos.grow()
        u, shift = model.minimiser_within(radius, shift)
        decrease = -model.objective_change(u)
        if decrease > max_decrease:
            # Take instead the shorter step that lowers the objective by exactly `max_decrease`.
            u, _ = model.step_with_change(change=-max_decrease, shift=shift)
        if _is_finished(lanczos, u, stop):
            return u


def steihaug_toint(lanczos: Lanczos, radius: float, max_decrease: float, stop: Stop) -> Array:
    """Return the step u that follows the iterates of conjugate gradients, and stops where they leave the region."""
    model = Tridiagonal(lanczos.diagonal, lanczos.couplings)  # shares these lists, which `lanczos.grow` extends
    u: Array = np.zeros(0)
    while True:
        lanczos.grow()
        previous = np.append(u, np.zeros(1))  # the last iterate, in the basis that has just gained a vector
        u, _ = model.shifted_solve(0.0)  # the next iterate of conjugate gradients, which ignores the radius
        segment: Array = u - previous

        previous_decrease = -model.objective_change(previous)
        decrease_along_segment = -model.objective_change(u) - previous_decrease
        still_allowed = max_decrease - previous_decrease
        fraction_to_goal = fraction_of_step(still_allowed, decrease_along_segment)
        fraction = min(_fraction_to_boundary(previous, segment, radius), fraction_to_goal)
        if fraction < 1:
            return u - (1 - fraction) * segment
        if _is_finished(lanczos, u, stop):
            return u


def fraction_of_step(max_decrease: float, decrease: float) -> float:
    """Return the greatest fraction of a step, up to 1, that lowers a quadratic by no more than `max_decrease`.

    The whole step ends at the minimum along its line, and lowers the quadratic by `decrease`. So the fraction t lowers
    it by decrease * (1 - (1 - t)^2).
    """
    return 1 - math.sqrt(1 - max_decrease / decrease) if decrease > max_decrease else 1.0


def _fraction_to_boundary(start: Array, segment: Array, radius: float) -> float:
    """Return the positive t with |start + t segment| = radius, for a start inside the region."""
    # The root of a quadratic in t, in the form that subtracts no nearly equal numbers.
    outward = float(start @ segment)
    slack = radius * radius - float(start @ start)
    return slack / (outward + math.sqrt(outward * outward + float(segment @ segment) * slack))


def _is_finished(lanczos: Lanczos, u: Array, stop: Stop) -> bool:
    """Report the step's relative residual, and tell whether it is small enough or the iterations have run out.

    By (26) in Theorem 3.1, the residual's norm is the next off-diagonal entry of T, `couplings[-1]`, times the size of
    the last entry of u. So the step itself need not be formed. `couplings[0]` is |g|, which makes the result relative.
    """
    residual = lanczos.couplings[-1] * abs(float(u[-1])) / lanczos.couplings[0]
    stop.watch(len(u), residual, stop.tol)
    return residual <= stop.tol or math.isnan(residual) or len(u) >= stop.max_iter
