"""The outer loop of Wen and Wang (Algorithm 3.1), and CGLS beside it.

Problem: lower J = 1/2 |Kx - b|^2 until the residual's root mean square equals the noise level, and no further.

J is its own quadratic model, so every step is accepted and the radius doubles; the paper's acceptance ratio would
reject short steps for ever. The last step is shortened to land on the noise level, since overshooting fits the noise.
"""

import math
from collections.abc import Iterator

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import Curvature
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.krylov import Stop
from restore_cli.linalg.lanczos import Lanczos
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures, Solution, Status
from restore_cli.methods.trust_region.norms import inverse_norm
from restore_cli.methods.trust_region.subproblem import share_of_fall, steihaug_toint, truncated_lanczos
from restore_cli.model.problem import DataTerm, Problem
from restore_cli.settings import TrustRegion

_TOL, _INNER_TOL, _MAX_INNER = 1e-3, 1e-2, 200
_MAX_ITER = {"lanczos": 50, "steihaug": 50, "cgls": 2000}
_FIRST_RADIUS = 0.25  # of the steepest-descent step
_LEAST_FLOAT32_NOISE = 1e-4


class _LeastSquares:
    def __init__(self, problem: Problem, settings: TrustRegion, goal: float) -> None:
        self.problem, self._goal = problem, goal
        self.system = NewtonSystem(problem.blur, problem.fit.weights, problem.stencil, Curvature(problem.field(1)))
        self.preconditioner = inverse_norm(settings.preconditioner, self.system, problem.penalty.differences)
        self.gradient, self._term = problem.zeros(), DataTerm(problem)
        self.x = _start(problem)
        self.measure()

    def measure(self) -> None:
        self.value = self._term.measure(self.x, self.gradient)
        self.room = self.value - self._goal

    def hessian(self, out: Array, vector: Array) -> float:
        self.system.apply_data_term(out, vector)
        return dot(out, vector)


def fit_to_noise(problem: Problem, settings: TrustRegion, monitor: Monitor) -> Solution:
    """A step's `residual` is the share by which the misfit still exceeds the noise level."""
    noise = max((settings.noise or 0.0) / problem.scale, 1e-14)
    goal, tol = max(problem.fit.count, 1) * noise * noise / 2, settings.tol or _TOL
    single = noise > _LEAST_FLOAT32_NOISE and tol >= _TOL
    fit = _LeastSquares(problem.astype(np.float32 if single else np.float64), settings, goal)
    max_iter = settings.max_iter or _MAX_ITER[settings.algorithm]
    monitor.figures["tol"] = tol
    monitor.observer.begin(tol, max_iter)

    steps = _cgls(fit) if settings.algorithm == "cgls" else _trust_region(fit, settings, monitor)
    status = Status.CONVERGED
    while math.sqrt(fit.value / goal) > 1 + tol:
        before = fit.value
        if len(monitor.steps) == max_iter or (outcome := next(steps, None)) is None:
            status = Status.ITERATION_LIMIT if len(monitor.steps) == max_iter else Status.STALLED
            break
        excess = math.sqrt(fit.value / goal) - 1
        figures = outcome[1] | {"misfit": (1 + excess) * noise * problem.scale}
        monitor.record(fit.x, fit.value, abs(excess), outcome[0], figures)
        if fit.value >= before:
            status = Status.STALLED
            break
    return monitor.finish(fit.x, fit.value, status)


def _start(problem: Problem) -> Array:
    """The best constant, since the data would bring their noise along; but the data where nothing will correct it."""
    known, weights = problem.fit.known, problem.fit.weights
    response = problem.blur.apply(problem.zeros() + 1)
    weighted = response if weights is None else response * weights
    levels = [dot(w, data) / (dot(w, r) or 1) for w, data, r in zip(weighted, problem.fit.data, response, strict=True)]
    level = np.array(levels, problem.dtype).reshape(-1, 1, 1, 1)
    unseen = np.clip(1 - 2 * problem.blur.adjoint(known), 0, 1)
    return level + unseen * (problem.start() - level)


def _trust_region(fit: _LeastSquares, settings: TrustRegion, monitor: Monitor) -> Iterator[tuple[int, Figures]]:
    subproblem = truncated_lanczos if settings.algorithm == "lanczos" else steihaug_toint
    stop = Stop(settings.inner_tol or _INNER_TOL, settings.max_inner or _MAX_INNER, monitor.observer.inner)
    lanczos, scale = Lanczos(fit.hessian, fit.preconditioner, fit.x), fit.problem.scale
    radius = settings.radius / scale if settings.radius else 0.0
    while True:
        lanczos.start(fit.gradient)
        if not lanczos.couplings[0] > 0:
            return
        if not radius:
            lanczos.grow()
            radius = _FIRST_RADIUS * lanczos.couplings[0] / lanczos.diagonal[0]
            lanczos.start(fit.gradient)
        shares = subproblem(lanczos, radius, fit.room, stop)
        lanczos.add_combination(fit.x, shares)
        fit.measure()
        yield len(shares), {"radius": radius * scale, "step_length": math.hypot(*shares) * scale}
        radius *= 2


def _cgls(fit: _LeastSquares) -> Iterator[tuple[int, Figures]]:
    """Conjugate gradients on the normal equations, one step per outer iteration."""
    direction, work = fit.problem.zeros(2)
    product = math.inf
    while True:
        previous, product = product, fit.preconditioner(work, fit.gradient)
        combine(direction, work, product / previous, -1)
        if not (curvature := fit.hessian(work, direction)) > 0:
            return
        length = -dot(fit.gradient, direction) / curvature
        combine(fit.x, direction, 1, length * share_of_fall(fit.room, length * length * curvature / 2))
        fit.measure()
        yield 1, {}
