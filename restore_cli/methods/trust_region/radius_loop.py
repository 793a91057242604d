"""The outer iteration of `trust-region`, and conjugate gradients on the normal equations (CGLS) as a baseline.

Both lower J(x) = 1/2 |Kx - b|^2, for the blur K and the data b, until it reaches the goal N sigma^2 / 2, where N pixels
are fitted and sigma is the noise level. The "misfit", the root mean square of Kx - b, then equals sigma.

A trust-region step s solves

    minimise  g's + 1/2 s'K'Ks    subject to  sqrt(s'Ms) <= Delta,                                     (17), (18)

for the gradient g, the radius Delta and the preconditioner M of `norms.py`.

Source: Wen and Wang, "A new trust region algorithm for image restoration", Algorithm 3.1. There are three departures:

- Every step is accepted and the radius doubles, since the quadratic model of J is exact. The paper's acceptance test
  can get stuck. It does not compare the actual with the predicted decrease, but requires J(x + s) / J(x) to be below a
  constant less than 1 (20). A short step fails that test, and so does every shorter step after it.
- The last step is shortened to land on the goal, since going further fits the noise.
- The start is the best constant image, since a start from the data would leave their noise in the result.

The constants are heuristics.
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
from restore_cli.methods.trust_region.norms import inverse_preconditioner
from restore_cli.methods.trust_region.subproblem import fraction_of_step, steihaug_toint, truncated_lanczos
from restore_cli.model.problem import DataTerm, Problem
from restore_cli.settings import TrustRegion

# The defaults of the settings.
_TOL = 1e-3  # the fraction by which the misfit may exceed the noise level
_MAX_ITER = {"lanczos": 50, "steihaug": 50, "cgls": 2000}
_INNER_TOL = 1e-2  # the relative residual at which the Lanczos process stops
_MAX_INNER = 200
_FIRST_RADIUS = 0.25  # as a fraction of the length of the steepest-descent step

# Noise levels, as fractions of the data's greatest magnitude.
_LEAST_NOISE = 1e-14  # a lower noise level is raised to this, to keep the goal above zero
_LEAST_FLOAT32_NOISE = 1e-4  # at or below this level, the solve runs in double precision

# A generator that takes steps. After each it yields the number of inner iterations and the figures for the log. It ends
# if no further step is possible.
_Steps = Iterator[tuple[int, Figures]]


class _LeastSquares:
    """The iterate x with J and its gradient there, and the operators that a step needs."""

    def __init__(self, problem: Problem, settings: TrustRegion, goal: float) -> None:
        self.problem = problem
        self._goal = goal
        # A `NewtonSystem` is K'K plus a penalty's curvature. There is no penalty here, so that curvature is all zeros.
        no_penalty = Curvature(problem.zeros_like_gx(components=1))
        self._system = NewtonSystem(problem.blur, problem.fit.weights, problem.stencil, no_penalty)
        self.preconditioner = inverse_preconditioner(settings.preconditioner, self._system, problem.penalty.differences)
        self._data_term = DataTerm(problem)
        self.gradient = problem.zeros()
        self.x = _start(problem)
        self.measure()

    def measure(self) -> None:
        """Set `value` and `gradient` for the present x."""
        self.value = self._data_term.measure(self.x, self.gradient)

    @property
    def max_decrease(self) -> float:
        """The amount by which J may still fall before it reaches the goal."""
        return self.value - self._goal

    @property
    def misfit_ratio(self) -> float:
        """The misfit divided by the noise level."""
        return math.sqrt(self.value / self._goal)

    def hessian(self, out: Array, vector: Array) -> float:
        """Put K'K vector in `out`, and return its inner product with the vector."""
        self._system.apply_data_term(out, vector)
        return dot(out, vector)


def fit_to_noise(problem: Problem, settings: TrustRegion, monitor: Monitor) -> Solution:
    """Fit the data down to the noise level, and return the solution.

    The log's `residual` for a step is |misfit / noise level - 1|.
    """
    noise = max((settings.noise or 0.0) / problem.scale, _LEAST_NOISE)  # the data have been divided by `scale`
    fitted_pixels = max(problem.fit.count, 1)
    goal = fitted_pixels * noise * noise / 2
    tol = settings.tol or _TOL
    max_iter = settings.max_iter or _MAX_ITER[settings.algorithm]
    dtype = np.float32 if noise > _LEAST_FLOAT32_NOISE and tol >= _TOL else np.float64
    state = _LeastSquares(problem.astype(dtype), settings, goal)
    monitor.figures["tol"] = tol
    monitor.observer.begin(tol, max_iter)

    steps = _cgls_steps(state) if settings.algorithm == "cgls" else _trust_region_steps(state, settings, monitor)
    status = Status.CONVERGED
    while state.misfit_ratio > 1 + tol:
        if len(monitor.steps) == max_iter:
            status = Status.ITERATION_LIMIT
            break
        value_before = state.value
        step = next(steps, None)
        if step is None:
            status = Status.STALLED
            break
        inner, figures = step
        excess = state.misfit_ratio - 1  # the fraction by which the misfit is above the noise level
        misfit = (1 + excess) * noise * problem.scale  # in the units of the input
        monitor.record(state.x, state.value, abs(excess), inner, figures | {"misfit": misfit})
        if state.value >= value_before:
            status = Status.STALLED
            break
    return monitor.finish(state.x, state.value, status)


def _start(problem: Problem) -> Array:
    """Return the first guess: in each channel, the constant that fits the data best.

    Let a pixel's "coverage" be the fraction of its PSF that falls on fitted data. The steps hardly change a pixel whose
    coverage is small, such as one outside the data's frame, so that pixel starts nearer to the data:

        start = constant + max(1 - 2 * coverage, 0) * (data - constant).

    Outside the frame, `data` repeats the nearest pixel of the data.
    """
    weights = problem.fit.weights
    response = problem.blur.apply(problem.zeros() + 1)  # the blur of an image of ones
    weighted_response = response if weights is None else response * weights
    levels = []
    for channel, weighted in enumerate(weighted_response):
        # The weighted least-squares solution of level * response = data.
        levels.append(dot(weighted, problem.fit.data[channel]) / (dot(weighted, response[channel]) or 1))
    constant = np.array(levels, problem.dtype).reshape(-1, 1, 1, 1)

    coverage = problem.blur.adjoint(problem.fit.known)  # `known` is 1 at a fitted pixel, and 0 at a masked one
    data_share = np.clip(1 - 2 * coverage, 0, 1)
    return constant + data_share * (problem.start() - constant)


def _trust_region_steps(state: _LeastSquares, settings: TrustRegion, monitor: Monitor) -> _Steps:
    """Take the steps of Algorithm 3.1, with a radius that doubles each time."""
    solve_subproblem = truncated_lanczos if settings.algorithm == "lanczos" else steihaug_toint
    stop = Stop(settings.inner_tol or _INNER_TOL, settings.max_inner or _MAX_INNER, monitor.observer.inner)
    lanczos = Lanczos(state.hessian, state.preconditioner, state.x)
    scale = state.problem.scale
    radius = settings.radius / scale if settings.radius else 0.0  # 0 until the first step chooses it
    while True:
        lanczos.start(state.gradient)
        gradient_norm = lanczos.couplings[0]  # sqrt(g' M^-1 g), the paper's gamma_0
        if not gradient_norm > 0:  # zero or NaN
            return
        if not radius:
            # In the norm of M, the steepest-descent step has the length gradient_norm / lanczos.diagonal[0].
            lanczos.grow()
            radius = _FIRST_RADIUS * gradient_norm / lanczos.diagonal[0]
            lanczos.start(state.gradient)  # again, since the subproblem's solver expects no vector to have been added
        u = solve_subproblem(lanczos, radius, state.max_decrease, stop)
        lanczos.add_combination(state.x, u)  # x += Qu, where u is the step in the Lanczos basis Q (22)
        state.measure()
        # Q'MQ = I, so |u| is the step's length in the norm of M.
        yield len(u), {"radius": radius * scale, "step_length": math.hypot(*u) * scale}
        radius *= 2


def _cgls_steps(state: _LeastSquares) -> _Steps:
    """Take the steps of preconditioned conjugate gradients (Algorithm 2.1), each as one outer iteration."""
    direction, work = state.problem.zeros(2)
    previous_product = math.inf  # so that the first beta is zero
    while True:
        product = state.preconditioner(work, state.gradient)  # g' M^-1 g, with M^-1 g in `work`
        beta = product / previous_product
        combine(direction, work, beta, -1)  # direction = beta direction - M^-1 g
        curvature = state.hessian(work, direction)
        if not curvature > 0:  # also true of NaN
            return
        alpha = -dot(state.gradient, direction) / curvature
        decrease = alpha * alpha * curvature / 2
        # x += alpha direction, or a fraction of that step if the whole would take J below the goal.
        combine(state.x, direction, 1, alpha * fraction_of_step(state.max_decrease, decrease))
        state.measure()
        previous_product = product
        yield 1, {}
