"""The factorised sparse inverse preconditioner (FSIP) of Kolotilina and Yeremin.

L is lower triangular with a fixed pattern, and L'L approximates the inverse of the Newton system. Each pixel's row of L
comes from a small dense system over the pattern, so only a few bands of the matrix are ever formed. The pattern
lies in one slice of one channel.
"""

import math
from collections.abc import Iterable

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.fsip import fsip_apply, fsip_build
from restore_cli.linalg.system import NewtonSystem

Pattern = tuple[tuple[int, int], ...]


def banded(p: int, q: int) -> Pattern:
    """The pattern of Fu et al.: q columns to each side in the p rows above, and q to the left. (0, 0) is Jacobi's."""
    return _earlier((down, across) for down in range(-p, 1) for across in range(-q, q + 1))


def disc(radius: float) -> Pattern:
    """The earlier pixels within a distance: a banded pattern without its corners, which add least."""
    return tuple((i, j) for i, j in banded(int(radius), int(radius)) if i * i + j * j <= radius * radius)


def images_for(bandwidth: tuple[int, int]) -> int:
    """How many arrays like x the factor and the bands take."""
    p, q = bandwidth
    return (p * (2 * q + 1) + q + 1) + (p * (4 * q + 1) + 2 * q + 1)


def _earlier(offsets: Iterable[tuple[int, int]]) -> Pattern:
    return tuple(sorted({offset for offset in offsets if offset <= (0, 0)}))


class Fsip:
    """Call `build` after each change to the system; say so if its data weights have changed too.

    A pattern sees only the share `len(pattern) * energy` of what K'K does to smooth things. Unless the factor is to be
    `exact`, that term is enlarged by about the root of the shortfall, which saves up to half of the iterations.
    """

    def __init__(self, system: NewtonSystem, pattern: Pattern, *, exact: bool = True) -> None:
        self.pattern, self._system = pattern, system
        self._on_blur = 1.0 if exact else max(1.0, math.sqrt(2 / (len(pattern) * system.blur.energy)))
        self._pattern = np.array(pattern, np.int32)
        self._offsets = np.array(_earlier((k - i, m - j) for i, j in pattern for k, m in pattern), np.int32)
        self._factor = system.zeros(len(pattern))
        self._bands = system.zeros(len(self._offsets))
        self._has_bands = False

    def build(self, *, new_weights: bool = False) -> int:
        """Returns the number of pixels whose factorisation failed and fell back to the diagonal."""
        system = self._system
        if new_weights or not self._has_bands:
            system.data_bands(self._bands, self._offsets.tolist())
            self._bands *= self._on_blur
            self._has_bands = True
        failures = fsip_build(
            self._factor, self._bands, system.curvature, system.diagonal, self._pattern, self._offsets, system.stencil
        )
        return int(failures)

    def __call__(self, out: Array, residual: Array) -> float:
        return fsip_apply(out, residual, self._factor, self._pattern)
