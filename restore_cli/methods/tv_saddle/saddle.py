"""The saddle-point system (15) and its block-diagonal preconditioner (19).

For the correction dU, with the flux V, alpha the weight and B the differences:

    [ alpha D    -alpha B ] [ V  ]   [ 0        ]        [ alpha gamma1 D   0        ]
    [ -alpha B'  -K'K     ] [ dU ] = [ gradient ],   P = [ 0                gamma2 S ],   S = K'K + alpha B' D^-1 B.

S is the shared Newton system, whose curvature is alpha D^-1. A vector has three planes: V's two, then dU.
"""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_curvature, add_differences_adjoint, differences, weigh
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Operator, Stop, combine, dot
from restore_cli.linalg.system import NewtonSystem
from restore_cli.model.blur import Blur


class SaddleSystem:
    """Call `update` after each change to the reduced system."""

    def __init__(self, reduced: NewtonSystem, alpha: float) -> None:
        self._reduced, self._alpha = reduced, alpha
        self._alpha_d = np.zeros_like(reduced.curvature)
        self._flux = np.zeros_like(reduced.curvature[:2])

    def update(self) -> None:
        down, across, mixed = self._reduced.curvature / self._alpha
        determinant = np.maximum(down * across - mixed * mixed, np.finfo(down.dtype).eps * down * across)
        self._alpha_d[...] = across, down, -mixed
        self._alpha_d *= self._alpha / determinant

    def __call__(self, out: Array, vector: Array) -> float:
        flux, correction = vector[:2], vector[2]
        differences(out[:2], correction, 1)
        combine(out[:2], weigh(self._alpha_d, flux), -self._alpha, 1)
        self._reduced.apply_data_term(out[2], correction)
        combine(self._flux, flux, 0, self._alpha)
        add_differences_adjoint(out[2], self._flux, 1)
        np.negative(out[2], out=out[2])
        return dot(out, vector)


class BlockPreconditioner:
    """Inverts P, solving with S by a nested conjugate gradient iteration that ends at `stop`."""

    def __init__(self, reduced: NewtonSystem, nested: Operator, alpha: float, gamma1: float, gamma2: float) -> None:
        self._reduced, self._nested, self._cg = reduced, nested, ConjugateGradient(reduced.curvature[0])
        self._scales = 1 / (alpha * alpha * gamma1), 1 / gamma2
        self._schur = toeplitz_schur(reduced) if uses_toeplitz(reduced) else reduced
        self.stop, self.iterations = Stop(1e-3, 1000), 0

    def __call__(self, out: Array, residual: Array) -> float:
        combine(out[:2], weigh(self._reduced.curvature, residual[:2]), 0, self._scales[0])
        self.iterations += self._cg.solve(self._schur, self._nested, residual[2], out[2], self.stop).iterations
        out[2] *= self._scales[1]
        return dot(out, residual)


def uses_toeplitz(reduced: NewtonSystem) -> bool:
    """Only in the paper's setting is K Toeplitz. Elsewhere T would ignore the margins or the holes, so K'K stays."""
    return set(reduced.blur.sides) == {"zero"} and reduced.weights is None


def toeplitz_schur(reduced: NewtonSystem) -> Operator:
    """T + alpha B' D^-1 B of section 5, where T is the BTTB matrix of the PSF's autocorrelation."""
    psf = reduced.blur.psf
    doubled = kernels.copy(np.pad(psf[::-1, ::-1], [(side - 1, side - 1) for side in psf.shape]))
    autocorrelation = Blur(psf, tuple(2 * side - 1 for side in psf.shape), "free").apply(doubled)
    toeplitz = Blur(autocorrelation, reduced.blur.shape, "zero")
    return lambda out, x: add_curvature(toeplitz.apply(x, out), x, reduced.curvature, None, 1)
