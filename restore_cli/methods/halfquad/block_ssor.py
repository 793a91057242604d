"""The Hessian (1.11) of the augmented function, and its modified block SSOR preconditioner (2.1).

    H = [ K'K + a G'G   -a G' ]
        [ -a G          H22   ],   a = weight c,   H22 diagonal.

A vector has the channels of x, and then the components of the auxiliary variable z.
"""

from dataclasses import dataclass

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_differences_adjoint, differences
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.krylov import Operator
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

    def split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: -len(self.h22)], vector[-len(self.h22) :]

    def __call__(self, out: Array, vector: Array) -> float:
        stencil = self.data_term.stencil
        (x, z), (on_x, on_z) = self.split(vector), self.split(out)
        differences(on_z, x, stencil)
        self.data_term.apply_data_term(on_x, x)
        add_differences_adjoint(on_x, on_z - z, stencil, self.a)
        combine(on_z, self.h22 * z, -self.a, 1)
        return dot(out, vector)


@dataclass(frozen=True)
class BlockSsor:
    """Up to a constant factor, the two triangular solves come to one solve with H11 and two divisions by H22."""

    hessian: BlockHessian
    solve_h11: Operator
    omega: float

    def __call__(self, out: Array, residual: Array) -> float:
        hessian, stencil = self.hessian, self.hessian.data_term.stencil
        (of_x, of_z), (x, z), coupling = hessian.split(residual), hessian.split(out), self.omega * hessian.a
        reduced = of_x.copy()
        add_differences_adjoint(reduced, of_z / hessian.h22, stencil, coupling)
        self.solve_h11(x, reduced)
        differences(z, x, stencil)
        combine(z, of_z, coupling, 1)
        z /= hessian.h22
        return dot(out, residual)
