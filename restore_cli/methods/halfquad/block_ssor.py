"""The Hessian of the half-quadratic function J(x, z) of `newton.py`, and its modified block SSOR preconditioner.

SSOR is symmetric successive over-relaxation. x is the image, and z is an auxiliary variable for each difference. With
the blur K, the data b, the differences G, a constant c and the function phi that the penalty applies to a difference,

    J(x, z) = 1/2 |Kx - b|^2 + weight sum [ c/2 (Gx - z)^2 + psi(z) ],
    psi(z)  = the maximum over s of  phi(s) - c/2 (z - s)^2,

and the Hessian is

    H = [ H11  H12 ] = [ K'K + a G'G    -a G'                    ]        a = weight c.                      (1.11)
        [ H21  H22 ]   [ -a G           weight diag(c + psi'')   ]

Write H = L + D + L', with the block H21 in L and the diagonal blocks in D. Up to a constant factor, which
conjugate gradients ignore, the preconditioner with the relaxation parameter omega is

    P = (D + omega L)' D^-1 (D + omega L).                                                                   (2.1)

Its two triangular solves for P w = r need only one solve with H11, which may be approximate:

    w1 = H11^-1 (r1 - omega H12 H22^-1 r2),        w2 = H22^-1 (r2 - omega H21 w1).

A vector is one array, whose first axis has the channels of x and then the components of z.

Source: Bai, Huang and Ng, "Block-Triangular Preconditioners for Systems Arising from Edge-Preserving Image
Restoration". Their (1.11) has c = 1, and is twice this one.
"""

from dataclasses import dataclass

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_differences_adjoint, differences
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.krylov import Operator
from restore_cli.linalg.system import NewtonSystem


@dataclass(frozen=True)
class BlockHessian:
    """The Hessian H, as an `Operator`: a function that writes a matrix-vector product into its first argument."""

    system: NewtonSystem  # supplies products with K'K, and the differences G as `stencil`
    a: float  # weight * c
    h22: Array  # the diagonal of H22, with the shape of Gx

    @classmethod
    def of(cls, system: NewtonSystem, weight: float, c: float, curvature: Array) -> "BlockHessian":
        """Make the Hessian for phi'' = `curvature`, every entry of which must be below c.

        Differentiating psi twice gives psi'' = c phi'' / (c - phi''), so c + psi'' = c^2 / (c - phi''). The Schur
        complement of H22 is then K'K + weight G' diag(phi'') G.
        """
        return cls(system, a=weight * c, h22=weight * c * c / (c - curvature))

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return views of a vector's two blocks, those of x and of z."""
        components = len(self.h22)
        return vector[:-components], vector[-components:]

    def __call__(self, out: Array, vector: Array) -> float:
        """Put H vector in `out`, and return its inner product with the vector."""
        stencil = self.system.stencil
        x, z = self.split(vector)
        out_x, out_z = self.split(out)
        differences(out_z, x, stencil)  # out_z = Gx
        self.system.apply_data_term(out_x, x)  # out_x = K'Kx
        add_differences_adjoint(out_x, out_z - z, stencil, self.a)  # out_x += a G'(Gx - z)
        combine(out_z, self.h22 * z, -self.a, 1)  # out_z = -a Gx + H22 z
        return dot(out, vector)


@dataclass(frozen=True)
class BlockSsor:
    """The inverse of the preconditioner P, as an `Operator`."""

    hessian: BlockHessian
    solve_h11: Operator
    omega: float  # between 0 and 2; at 1 it is symmetric block Gauss-Seidel

    def __call__(self, out: Array, residual: Array) -> float:
        """Put P^-1 residual in `out`, and return its inner product with the residual."""
        hessian = self.hessian
        stencil = hessian.system.stencil
        r1, r2 = hessian.split(residual)
        w1, w2 = hessian.split(out)
        omega_a = self.omega * hessian.a

        rhs = r1.copy()
        add_differences_adjoint(rhs, r2 / hessian.h22, stencil, omega_a)  # rhs = r1 + omega a G' H22^-1 r2
        self.solve_h11(w1, rhs)  # w1 = H11^-1 rhs

        differences(w2, w1, stencil)
        combine(w2, r2, omega_a, 1)  # w2 = r2 + omega a G w1
        w2 /= hessian.h22
        return dot(out, residual)
