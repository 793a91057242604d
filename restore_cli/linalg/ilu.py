"""An incomplete LU factorisation, by SuperLU, of a sparse approximation to the Newton system."""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.fsip import assemble, shifted
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.fsip import banded
from restore_cli.linalg.system import NewtonSystem

# K'K is cut off beyond this distance. A triangular taper keeps what is left positive semidefinite.
_REACH = 2


class IncompleteLu:
    """Call `build` after each change to the system; say so if its data weights have changed too."""

    def __init__(self, system: NewtonSystem) -> None:
        self._system, self._offsets = system, np.array(banded(_REACH, _REACH), np.int32)
        self._bands, self._has_bands = system.zeros(len(self._offsets)), False

    def build(self, *, new_weights: bool = False) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import spilu

        system = self._system
        if new_weights or not self._has_bands:
            system.data_bands(self._bands, self._offsets.tolist())
            self._bands *= np.prod(1 - np.abs(self._offsets) / (_REACH + 1), axis=1).reshape(-1, 1, 1, 1, 1)
            self._has_bands = True
        bands = assemble(self._bands, system.curvature, system.diagonal, self._offsets, system.stencil)
        self._free = np.isfinite(bands[0, 0])
        count = int(self._free.sum())
        number = np.zeros(self._free.shape)  # from 1, so that frozen pixels and the outside are 0
        number[self._free] = np.arange(1, count + 1)
        lower = sparse.csc_array((count, count))
        for (down, across), band in bands.items():
            other = shifted(number, down, across)
            kept = self._free & (other > 0)
            values = band[kept].astype(np.float64) * (1 if down or across else 0.5)
            places = number[kept].astype(int) - 1, other[kept].astype(int) - 1
            lower = lower + sparse.csc_array((values, places), (count, count))
        if count:
            self._factors = spilu(lower + lower.T, drop_tol=1e-3, diag_pivot_thresh=0, permc_spec="MMD_AT_PLUS_A")

    def __call__(self, out: Array, residual: Array) -> float:
        free = residual[self._free].astype(np.float64)
        out.fill(0)
        # The dropped entries leave LU slightly unsymmetric, which conjugate gradients cannot bear.
        out[self._free] = (self._factors.solve(free) + self._factors.solve(free, "T")) / 2
        return dot(out, residual)
