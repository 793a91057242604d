"""The Hessian (1.11) of the augmented function, and its modified block SSOR preconditioner (2.1).

    H = [ K'K + a G'G   -a G' ]
        [ -a G          H22   ],   a = weight c,   H22 diagonal.

A vector has three planes: x, then the two of the auxiliary variable z.
"""

from dataclasses import dataclass

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_differences_adjoint, differences
from restore_cli.linalg.krylov import Operator, combine, dot
from restore_cli.linalg.system import NewtonSystem


@dataclass(frozen=True)
class BlockHessian:
    data_term: NewtonSystem
    a: float
    h22: Array

    @classmethod
    def of(cls, data_term: NewtonSystem, weight: float, c: float, curvature: Array) -> "BlockHessian":
        """The one whose Schur complement is K'K + weight G' curvature G. It needs c above every curvature."""
        return cls(data_term, weight * c, weight * c * c / (c - curvature))

    def __call__(self, out: Array, vector: Array) -> float:
        x, z, order = vector[0], vector[1:], self.data_term.order
        differences(out[1:], x, order)
        self.data_term.apply_data_term(out[0], x)
        add_differences_adjoint(out[0], self.a * (out[1:] - z), order)
        combine(out[1:], self.h22 * z, -self.a, 1)
        return dot(out, vector)


@dataclass(frozen=True)
class BlockSsor:
    """Up to a constant factor, the two triangular solves come to one solve with H11 and two divisions by H22."""

    hessian: BlockHessian
    solve_h11: Operator
    omega: float

    def __call__(self, out: Array, residual: Array) -> float:
        coupling, h22, order = self.omega * self.hessian.a, self.hessian.h22, self.hessian.data_term.order
        reduced = residual[0].copy()
        add_differences_adjoint(reduced, coupling * residual[1:] / h22, order)
        self.solve_h11(out[0], reduced)
        differences(out[1:], out[0], order)
        combine(out[1:], residual[1:], coupling, 1)
        out[1:] /= h22
        return dot(out, residual)
