"""The saddle-point system of `tv-saddle`, and its block-diagonal preconditioner.

For the image U, the blur K, the data Z, the differences B and the weight alpha, the objective is

    1/2 |KU - Z|^2 + alpha sum sqrt(|BU|^2 + smoothing^2).

At each pixel, let t = BU and n = sqrt(|t|^2 + smoothing^2). The positive definite, block diagonal matrix D is given by

    D^-1 = (I - (p t' + t p') / (2 n)) / n    at each pixel,

where p is a dual variable that tends to t / n. Under `--algorithm lagged`, p is 0. The unknowns are the correction dU
to the image, and an auxiliary variable V = D^-1 B dU, which has the shape of BU. With the objective's gradient at U,
the system is

    [  alpha D     -alpha B ] [ V  ]   [ 0        ]
    [ -alpha B'    -K'K     ] [ dU ] = [ gradient ].                                                         (15)

Eliminating V gives the reduced system (16), whose matrix is the Schur complement S = K'K + alpha B' D^-1 B. That is a
`NewtonSystem` with the curvature alpha D^-1. The preconditioner, with positive constants gamma1 and gamma2, is

    P = [ alpha gamma1 D    0        ]
        [ 0                 gamma2 S ].                                                                      (19)

The smaller gamma1 / gamma2 is, the more tightly the preconditioned eigenvalues cluster (Remark 4.3).

A vector is one array, whose first axis has the components of V and then the channels of dU.

Source: Chen, Fairag and Al-Mahdi, "Preconditioning Techniques for an Image Deblurring Problem". The paper solves for U
itself, whereas this code solves for the correction from a zero start. The reason is that MINRES stops on the P^-1 norm
of the residual, relative to its first value. A small gamma1 would inflate that first value and end the iteration too
soon, unless the residual's top block starts at zero, as it does here.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_curvature, add_differences_adjoint, apply_curvature, differences
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Operator, Stop
from restore_cli.linalg.system import NewtonSystem
from restore_cli.model.blur import has_only

# The preconditioner solves with S iteratively. The smaller gamma1 is, the tighter that solve must be. This is the
# tightest stopping rule that `outer.py` uses, and in trials it was enough down to gamma1 = 1e-6.
TIGHTEST_NESTED_STOP = Stop(tol=1e-3, max_iter=1000)


class SaddleSystem:
    """The matrix of (15), as an `Operator`. Call `update` after each change to the reduced system."""

    def __init__(self, reduced: NewtonSystem, alpha: float) -> None:
        self._reduced = reduced
        self._alpha = alpha

    def update(self) -> None:
        """Find alpha D by inverting the reduced system's curvature at each pixel.

        That curvature is alpha D^-1 = s (I - p q' - q p'), where s = alpha / n and q = t / (2 n). By Woodbury's
        identity,

            alpha D = (alpha^2 / s) (I + p p_partner' + q q_partner'),

        where p_partner and q_partner are the combinations of p and q that are computed below.
        """
        s, p, q = self._reduced.curvature
        assert p is not None and q is not None
        pp = _pixelwise_dot(p, p)
        qq = _pixelwise_dot(q, q)
        one_minus_pq = 1 - _pixelwise_dot(p, q)
        determinant = np.maximum(one_minus_pq * one_minus_pq - pp * qq, np.finfo(p.dtype).eps)
        self._scale = self._alpha**2 / s
        self._p = p
        self._q = q
        self._p_partner = (qq * p + one_minus_pq * q) / determinant
        self._q_partner = (one_minus_pq * p + pp * q) / determinant

    def __call__(self, out: Array, vector: Array) -> float:
        """Put the matrix times the vector in `out`, and return its inner product with the vector."""
        stencil = self._reduced.stencil
        auxiliary, correction = _split(vector, self._reduced)
        top, bottom = _split(out, self._reduced)

        differences(top, correction, stencil)
        combine(top, self._times_alpha_d(auxiliary), -self._alpha, 1)  # top = alpha D V - alpha B dU

        self._reduced.apply_data_term(bottom, correction)
        add_differences_adjoint(bottom, auxiliary, stencil, self._alpha)
        np.negative(bottom, out=bottom)  # -alpha B'V - K'K dU
        return dot(out, vector)

    def _times_alpha_d(self, auxiliary: Array) -> Array:
        """Return alpha D V, by the factors that `update` has found."""
        product = auxiliary + self._p * _pixelwise_dot(self._p_partner, auxiliary)
        product += self._q * _pixelwise_dot(self._q_partner, auxiliary)
        product *= self._scale
        return product


class BlockPreconditioner:
    """The inverse of P, as an `Operator`.

    It solves with S by a nested conjugate-gradient iteration, whose own preconditioner is `nested`. The caller may set
    `stop`, that iteration's stopping rule, and may read or reset `iterations`, the total number of its steps.

    With a zero boundary and equally weighted pixels, S is replaced by the paper's approximation, `toeplitz_schur`.
    """

    def __init__(self, reduced: NewtonSystem, nested: Operator, alpha: float, gamma1: float, gamma2: float) -> None:
        self._reduced = reduced
        self._nested = nested
        self._cg = ConjugateGradient(reduced.zeros())
        # (alpha gamma1 D)^-1 = _auxiliary_scale * (alpha D^-1), and alpha D^-1 is the reduced system's curvature.
        self._auxiliary_scale = 1 / (alpha * alpha * gamma1)
        self._correction_scale = 1 / gamma2
        self._schur = toeplitz_schur(reduced) if _uses_toeplitz(reduced) else reduced
        self.stop = TIGHTEST_NESTED_STOP
        self.iterations = 0

    def __call__(self, out: Array, residual: Array) -> float:
        """Put P^-1 residual in `out`, and return its inner product with the residual."""
        top, bottom = _split(residual, self._reduced)
        auxiliary, correction = _split(out, self._reduced)
        # V = (alpha gamma1 D)^-1 top. `apply_curvature` multiplies by alpha D^-1.
        # combine(out, v, 0, k) sets out = k v.
        combine(auxiliary, apply_curvature(self._reduced.curvature, top), 0, self._auxiliary_scale)
        # dU = (gamma2 S)^-1 bottom
        self.iterations += self._cg.solve(self._schur, self._nested, bottom, correction, self.stop)
        correction *= self._correction_scale
        return dot(out, residual)


def toeplitz_schur(reduced: NewtonSystem) -> Operator:
    """Return T + alpha B' D^-1 B, the approximation to S in the paper's section 5.

    T is the block Toeplitz matrix with Toeplitz blocks (BTTB) of the PSF's autocorrelation. It equals K'K away from the
    edges.
    """
    toeplitz = reduced.blur.toeplitz_gram()

    def apply(out: Array, x: Array) -> float:
        toeplitz.apply(x, out)
        no_diagonal = None
        return add_curvature(out, x, reduced.curvature, no_diagonal, reduced.stencil)  # out += alpha B' D^-1 B x

    return apply


def _uses_toeplitz(reduced: NewtonSystem) -> bool:
    """Tell whether T is a good stand-in for K'K. That needs the paper's zero boundary, and equally weighted pixels."""
    has_zero_boundary = has_only(reduced.blur, boundary="zero")
    return has_zero_boundary and reduced.weights is None


def _split(vector: Array, reduced: NewtonSystem) -> tuple[Array, Array]:
    """Return views of a vector's two blocks, those of V and of dU."""
    components = reduced.stencil.components
    return vector[:components], vector[components:]


def _pixelwise_dot(one: Array, other: Array) -> Array:
    """Return the inner product over the components, at each pixel, of two arrays like V."""
    products: Array = np.einsum("k...,k...->...", one, other)
    return products
