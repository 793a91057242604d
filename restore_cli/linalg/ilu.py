"""An incomplete LU factorisation, by SuperLU, of a sparse approximation to the Newton system."""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fsip import assemble
from restore_cli.linalg.fsip import banded
from restore_cli.linalg.krylov import dot
from restore_cli.linalg.system import NewtonSystem

# K'K is cut off beyond this distance. A triangular taper keeps what is left positive semidefinite.
_REACH = 2


class IncompleteLu:
    """Call `build` after each change to the system."""

    def __init__(self, system: NewtonSystem) -> None:
        self._system, self._offsets = system, np.array(banded(_REACH, _REACH), np.int32)
        self._bands = kernels.zeros((len(self._offsets), *system.blur.grid), system.curvature.dtype)
        system.data_bands(self._bands, self._offsets.tolist())
        self._bands *= np.prod(1 - np.abs(self._offsets) / (_REACH + 1), axis=1)[:, None, None]

    def build(self) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import spilu

        system = self._system
        bands = assemble(self._bands, system.curvature, system.diagonal, self._offsets, system.order)
        self._free = np.isfinite(bands[0, 0])
        count = int(self._free.sum())
        index = np.full(self._free.shape, -1)
        index[self._free] = np.arange(count)
        around, (rows, cols) = np.pad(index, _REACH, constant_values=-1), system.blur.grid
        lower = sparse.csc_array((count, count))
        for (down, across), band in bands.items():
            other = around[_REACH + down : _REACH + down + rows, _REACH + across : _REACH + across + cols]
            kept = self._free & (other >= 0)
            values = band[kept].astype(np.float64) * (1 if down or across else 0.5)
            lower = lower + sparse.csc_array((values, (index[kept], other[kept])), (count, count))
        if count:
            self._factors = spilu(lower + lower.T, drop_tol=1e-3, diag_pivot_thresh=0, permc_spec="MMD_AT_PLUS_A")

    def __call__(self, out: Array, residual: Array) -> float:
        free = residual[self._free].astype(np.float64)
        out.fill(0)
        # The dropped entries leave LU slightly unsymmetric, which conjugate gradients cannot bear.
        out[self._free] = (self._factors.solve(free) + self._factors.solve(free, "T")) / 2
        return dot(out, residual)
