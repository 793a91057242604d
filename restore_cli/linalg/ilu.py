"""A preconditioner for a `NewtonSystem`: SuperLU's incomplete LU factorisation of a sparse version of the system.

The blur's term K'K is too dense to factorise, so its entries are tapered to zero with the distance between the two
pixels. A triangular taper is positive semidefinite, and so by Schur's product theorem the tapered term is too.

Pixels that the system holds fixed by an infinite diagonal are left out of the matrix, and the others are called "free".
A "band" is an image that holds, at each pixel, the matrix entry between that pixel and the one at a fixed offset.

The constants are heuristics.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array
from restore_cli.kernels.fsip import assemble_bands, values_at_offset
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.fsip import banded_pattern
from restore_cli.linalg.system import NewtonSystem

_REACH = 2  # pixels along each axis; entries between pixels that are further apart are dropped
_DROP_TOLERANCE = 1e-3  # SuperLU drops entries of the factors below this relative size


class IncompleteLu:
    """The preconditioner, as an `Operator`. Call `build` before the first use and after each change to the system."""

    def __init__(self, system: NewtonSystem) -> None:
        self._system = system
        self._offsets = np.array(banded_pattern(_REACH, _REACH), np.int32)
        self._blur_bands = system.zeros(len(self._offsets))
        self._has_blur_bands = False

    def build(self, *, new_weights: bool = False) -> None:
        """Factorise the system. `new_weights` says that the weights of the blur's term have changed too."""
        from scipy.sparse.linalg import spilu

        system = self._system
        if new_weights or not self._has_blur_bands:
            system.data_bands(self._blur_bands, self._offsets.tolist())
            taper = np.prod(1 - np.abs(self._offsets) / (_REACH + 1), axis=1)
            self._blur_bands *= taper.reshape(-1, 1, 1, 1, 1)  # one factor for each band
            self._has_blur_bands = True

        # Add the penalty's term and the diagonal term to the blur's bands.
        bands = assemble_bands(self._blur_bands, system.curvature, system.diagonal, self._offsets, system.stencil)
        self._is_free = np.isfinite(bands[0, 0])  # the band at the offset (0, 0) is the diagonal
        if self._is_free.any():
            matrix = _symmetric_matrix(bands, self._is_free)
            # The last two options suit a symmetric matrix: they pivot on the diagonal, in a minimum-degree order.
            self._factors = spilu(matrix, drop_tol=_DROP_TOLERANCE, diag_pivot_thresh=0, permc_spec="MMD_AT_PLUS_A")

    def __call__(self, out: Array, residual: Array) -> float:
        """Write the preconditioned residual into `out`, and return the inner product of `out` and `residual`."""
        free_residual = residual[self._is_free].astype(np.float64)
        out.fill(0)
        # The dropped entries leave LU slightly unsymmetric. Conjugate gradients need a symmetric preconditioner, so
        # the solves with LU and with its transpose are averaged.
        out[self._is_free] = (self._factors.solve(free_residual) + self._factors.solve(free_residual, "T")) / 2
        return dot(out, residual)


def _symmetric_matrix(bands: dict[tuple[int, int], Array], is_free: NDArray[np.bool_]) -> Any:
    """Return SciPy's sparse matrix over the free pixels, from its lower triangle's bands, keyed by offset."""
    from scipy import sparse

    count = int(is_free.sum())
    # The free pixels are numbered from 1, so that 0 marks fixed pixels and the outside.
    numbers = np.zeros(is_free.shape)
    numbers[is_free] = np.arange(1, count + 1)
    lower = sparse.csc_array((count, count))
    for (down, across), band in bands.items():
        # At each pixel, the number of the pixel at this offset from it.
        neighbour_numbers = values_at_offset(numbers, down, across)
        are_both_free = is_free & (neighbour_numbers > 0)
        values = band[are_both_free].astype(np.float64)
        if (down, across) == (0, 0):
            values *= 0.5  # adding the transpose doubles the diagonal
        rows = numbers[are_both_free].astype(int) - 1
        columns = neighbour_numbers[are_both_free].astype(int) - 1
        lower = lower + sparse.csc_array((values, (rows, columns)), (count, count))
    return lower + lower.T
