"""The saddle-point system (15) and its block-diagonal preconditioner (19).

For the correction dU, with the flux V, alpha the weight and B the differences:

    [ alpha D    -alpha B ] [ V  ]   [ 0        ]        [ alpha gamma1 D   0        ]
    [ -alpha B'  -K'K     ] [ dU ] = [ gradient ],   P = [ 0                gamma2 S ],   S = K'K + alpha B' D^-1 B.

S is the shared Newton system, whose curvature is alpha D^-1. A vector has V's components, and then dU.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_curvature, add_differences_adjoint, differences, weigh
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Operator, Stop
from restore_cli.linalg.system import NewtonSystem
from restore_cli.model.blur import has_only


class SaddleSystem:
    """Call `update` after each change to the reduced system."""

    def __init__(self, reduced: NewtonSystem, alpha: float) -> None:
        self._reduced, self._alpha, self._fluxes = reduced, alpha, reduced.stencil.components

    def update(self) -> None:
        """alpha D is alpha^2 over the curvature, s (I - p b' - b p'). By Woodbury's identity that is

        alpha^2 / s (I + p u' + b v'), with u and v the mixtures of p and b below.
        """
        stiffness, p, b = self._reduced.curvature
        assert p is not None and b is not None
        pp, bb, rest = _along(p, p), _along(b, b), 1 - _along(p, b)
        determinant = np.maximum(rest * rest - pp * bb, np.finfo(p.dtype).eps)
        self._scale, self._p, self._b = self._alpha**2 / stiffness, p, b
        self._u, self._v = (bb * p + rest * b) / determinant, (rest * p + pp * b) / determinant

    def __call__(self, out: Array, vector: Array) -> float:
        stencil, (flux, correction), (on_flux, on_correction) = self._reduced.stencil, *map(self._split, (vector, out))
        alpha_d_flux = flux + self._p * _along(self._u, flux)
        alpha_d_flux += self._b * _along(self._v, flux)
        alpha_d_flux *= self._scale
        differences(on_flux, correction, stencil)
        combine(on_flux, alpha_d_flux, -self._alpha, 1)
        self._reduced.apply_data_term(on_correction, correction)
        add_differences_adjoint(on_correction, flux, stencil, self._alpha)
        np.negative(on_correction, out=on_correction)
        return dot(out, vector)

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self._fluxes], vector[self._fluxes :]


def _along(one: Array, other: Array) -> Array:
    """The inner product of two fields at each pixel."""
    products: Array = np.einsum("k...,k...->...", one, other)
    return products


class BlockPreconditioner:
    """Inverts P, solving with S by a nested conjugate gradient iteration that ends at `stop`."""

    def __init__(self, reduced: NewtonSystem, nested: Operator, alpha: float, gamma1: float, gamma2: float) -> None:
        self._reduced, self._nested, self._cg = reduced, nested, ConjugateGradient(reduced.zeros())
        self._scales = 1 / (alpha * alpha * gamma1), 1 / gamma2
        self._schur = toeplitz_schur(reduced) if uses_toeplitz(reduced) else reduced
        self.stop, self.iterations = Stop(1e-3, 1000), 0

    def __call__(self, out: Array, residual: Array) -> float:
        n = self._reduced.stencil.components
        combine(out[:n], weigh(self._reduced.curvature, residual[:n]), 0, self._scales[0])
        self.iterations += self._cg.solve(self._schur, self._nested, residual[n:], out[n:], self.stop)
        out[n:] *= self._scales[1]
        return dot(out, residual)


def uses_toeplitz(reduced: NewtonSystem) -> bool:
    """Only in the paper's setting is K Toeplitz. Elsewhere T would ignore the margins or the holes, so K'K stays."""
    return has_only(reduced.blur, "zero") and reduced.weights is None


def toeplitz_schur(reduced: NewtonSystem) -> Operator:
    """T + alpha B' D^-1 B of section 5, where T is the BTTB matrix of the PSF's autocorrelation."""
    toeplitz = reduced.blur.toeplitz_gram()
    return lambda out, x: add_curvature(toeplitz.apply(x, out), x, reduced.curvature, None, reduced.stencil)
