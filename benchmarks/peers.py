"""PyProximal's and SCICO's solvers, set up in single precision for the problem of `benchmarks.contest`.

Each function yields its solver's iterates without end, and has one step parameter, which `benchmarks.race` tunes. The
solver's other parameters are constants or follow from that one, by heuristic rules.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.cls_primaldual import PrimalDual
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, CircularConvolveSolver
from scipy import fft

from benchmarks.contest import HUBER_THRESHOLD, Contest
from restore_cli.kernels import Array

_GRADIENT_SCALE = 8**-0.5  # the reciprocal of the norm of the 2-D forward differences


class _Huber(pyproximal.ProxOperator):
    """Huber's penalty for PyProximal, with the exact proximal operator of its conjugate.

    PyProximal's own operator changes branch where |x| = threshold, but the exact one does so where
    |x| = threshold + step. With PyProximal's, the solver misses the optimum.
    """

    def __init__(self, weight: float, threshold: float) -> None:
        super().__init__()
        self.weight = weight
        self.threshold = threshold

    def __call__(self, x: Array) -> float:
        return self.weight * pyproximal.Huber(self.threshold)(x)

    def proxdual(self, x: Array, tau: float) -> Array:
        """Apply the proximal operator of the conjugate function, with the step `tau`."""
        return np.clip(x / (1 + tau * self.threshold / self.weight), -self.weight, self.weight)


def pyproximal_primal_dual(contest: Contest, step: float) -> Iterator[Array]:
    """Yield the iterates of PyProximal's primal-dual solver, with this primal step size."""
    data = contest.data.astype("f4")
    spectrum = contest.spectrum.astype("c8")
    adjoint_spectrum = spectrum.conj()
    pixel_count = data.size

    def filtered(x: Array, factors: Array) -> Array:
        """Multiply the spectrum of a flattened image by these factors."""
        return fft.irfft2(fft.rfft2(x.reshape(data.shape)) * factors, data.shape).ravel()

    blur = pylops.FunctionOperator(
        lambda x: filtered(x, spectrum), lambda y: filtered(y, adjoint_spectrum), pixel_count, pixel_count, dtype="f4"
    )
    # The differences are scaled to have the blur's norm of 1, so that one dual step size suits both.
    gradient = _GRADIENT_SCALE * pylops.Gradient(data.shape, kind="forward", dtype="f4")
    operator = pylops.VStack([blur, gradient], dtype="f4")
    weight = contest.weight / _GRADIENT_SCALE  # makes up for that scaling
    fit = pyproximal.L1(g=data.ravel()) if contest.is_absolute else pyproximal.L2(b=data.ravel())
    penalty = pyproximal.L21(ndim=2, sigma=weight) if contest.is_isotropic else pyproximal.L1(sigma=weight)
    if contest.is_huber:
        penalty = _Huber(weight, HUBER_THRESHOLD * _GRADIENT_SCALE)
    bounds = pyproximal.Box(0.0 if contest.nonneg else -np.inf)
    solver = PrimalDual()
    terms = pyproximal.VStack([fit, penalty], nn=[pixel_count, 2 * pixel_count])
    # Convergence needs tau * mu * |operator|^2 < 1. The squared norm is about 1 rather than 2, because the blur
    # passes low frequencies and the differences pass high ones.
    state = solver.setup(bounds, terms, operator, data.ravel().copy(), tau=step, mu=0.95 / step)
    while True:
        state = solver.step(*state)
        yield state[0]  # the image


class _WithinFrame(functional.Functional):
    """A penalty that ignores the differences between opposite edges of the image.

    SCICO's FFT solver needs circular differences, but our objective has none that wrap round.
    """

    has_eval = False
    has_prox = True

    def __init__(self, penalty: functional.Functional, side: int) -> None:
        inside = np.ones((2, side, side), "f4")
        inside[0, -1] = inside[1, :, -1] = 0
        self.penalty = penalty
        self.inside = jnp.asarray(inside)

    def prox(self, v: jnp.ndarray, lam: float = 1.0, **_: object) -> jnp.ndarray:
        """Apply the penalty's proximal operator, and leave the differences that wrap round unchanged."""
        return self.penalty.prox(v * self.inside, lam) + v * (1 - self.inside)


def scico_admm(contest: Contest, rho: float) -> Iterator[Array]:
    """Yield the iterates of SCICO's ADMM, with the augmented Lagrangian's parameter `rho` for the penalty's term."""
    data = jnp.asarray(contest.data, "f4")
    kernel = jnp.asarray(contest.psf, "f4")
    blur = linop.CircularConvolve(kernel, data.shape, h_center=[size // 2 for size in kernel.shape])
    penalty = functional.L21Norm() if contest.is_isotropic else functional.L1Norm()
    if contest.is_huber:
        penalty = (1 / HUBER_THRESHOLD) * functional.HuberNorm(HUBER_THRESHOLD, separable=True)

    # ADMM splits off one term for each function, which has its own operator and its own rho.
    functions = [_WithinFrame(contest.weight * penalty, contest.side)]
    operators = [linop.FiniteDifference(data.shape, circular=True)]
    rhos = [rho]
    if contest.nonneg:
        functions.append(functional.NonNegativeIndicator())
        operators.append(linop.Identity(data.shape))
        rhos.append(rho / 10)
    if contest.is_absolute:
        functions.append(loss.Loss(data, f=functional.L1Norm()))
        operators.append(blur)
        rhos.append(30 * rho)
    fit = None if contest.is_absolute else loss.SquaredL2Loss(data, blur)
    solver = ADMM(fit, functions, operators, rhos, alpha=1.8, x0=data, subproblem_solver=CircularConvolveSolver())
    while True:
        solver.step()
        yield solver.x
