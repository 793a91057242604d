"""The factorised sparse inverse preconditioner (FSIP) for a `NewtonSystem` B.

B is the blur's term K'K, perhaps with weights on the pixels, plus the sparse terms of the penalty and the constraint.

FSIP is a sparse lower triangular matrix L for which L'L approximates the inverse of B. L has a row for each pixel. The
"pattern" lists the (down, across) offsets at which such a row may be non-zero: the pixel itself, and some pixels that
come before it in raster order. The pattern lies within one slice of one channel.

Take the submatrix of B on one pixel's pattern, with that pixel last, and find its Cholesky factorisation CC'. The
pixel's row of L is then the solution y of

    C'y = (0, ..., 0, 1).

These submatrices involve only nearby pixels, so only a few bands of B are ever formed. A band is an image that holds,
at each pixel, the entry of B between that pixel and the one at the band's offset. `kernels.fsip` does the arithmetic.

Source: Kolotilina and Yeremin's construction, as given in section 4.2 of Fu, Ng, Nikolova and Barlow, "Efficient
minimization methods of mixed l2-l1 and l1-l1 norms for image restoration", doi:10.1137/040615079.
"""

import math
from collections.abc import Iterable

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.fsip import fsip_apply, fsip_build
from restore_cli.linalg.system import NewtonSystem

# (down, across) offsets in pixels, in ascending order, so that (0, 0) is the last.
Pattern = tuple[tuple[int, int], ...]

_BLUR_BOOST = 2  # the 2 in sqrt(2 / share), the heuristic factor on K'K in `Fsip`


def banded_pattern(p: int, q: int) -> Pattern:
    """Return the pattern of Fu et al.: q columns to each side in the p rows above, and q columns to the left.

    With p = q = 0, FSIP is the diagonal (Jacobi) preconditioner.
    """
    return _lower_triangle((down, across) for down in range(-p, 1) for across in range(-q, q + 1))


def disc_pattern(radius: float) -> Pattern:
    """Return the pattern within `radius` pixels. It is a banded pattern without its corners, which help least."""
    square = banded_pattern(int(radius), int(radius))
    return tuple((down, across) for down, across in square if down * down + across * across <= radius * radius)


def fsip_image_count(bandwidth: tuple[int, int]) -> int:
    """Return an upper bound on the number of image-sized arrays that FSIP needs for `banded_pattern(*bandwidth)`."""
    p, q = bandwidth
    factor_images = p * (2 * q + 1) + q + 1
    band_images = p * (4 * q + 1) + 2 * q + 1  # two pixels of the pattern can be 2 q columns apart
    return factor_images + band_images


class Fsip:
    """The preconditioner L'L, as an `Operator`. Call `build` before the first use and after each change to the system.

    Under a wide blur, the published L accounts for only a small part of K'K. A whole row of K'K sums to 1. The
    entries within the pattern are all close to the diagonal entry, since the blur is wide, so they sum to only about

        share = len(pattern) * (diagonal entry of K'K).

    If `as_published` is false, a heuristic makes up for part of the shortfall: L is built as if K'K were multiplied by
    max(1, sqrt(2 / share)). This saves up to half of the iterations. The system that is solved does not change.
    """

    def __init__(self, system: NewtonSystem, pattern: Pattern, *, as_published: bool = True) -> None:
        self.pattern = pattern
        self._system = system
        share = len(pattern) * system.blur.energy  # `energy` is the diagonal entry of K'K
        self._blur_scale = 1.0 if as_published else max(1.0, math.sqrt(_BLUR_BOOST / share))
        self._pattern = np.array(pattern, np.int32)
        self._band_offsets = np.array(_offsets_within(pattern), np.int32)
        self._factor = system.zeros(len(pattern))
        self._blur_bands = system.zeros(len(self._band_offsets))
        self._has_blur_bands = False

    def build(self, *, new_weights: bool = False) -> int:
        """Compute L, and return the number of pixels whose factorisation failed and fell back to the diagonal.

        The bands of the blur's term are costly, so they are reused unless `new_weights` says that its weights changed.
        """
        system = self._system
        if new_weights or not self._has_blur_bands:
            system.data_bands(self._blur_bands, self._band_offsets.tolist())
            self._blur_bands *= self._blur_scale
            self._has_blur_bands = True
        failures = fsip_build(
            self._factor,
            self._blur_bands,
            system.curvature,
            system.diagonal,
            self._pattern,
            self._band_offsets,
            system.stencil,
        )
        return int(failures)

    def __call__(self, out: Array, residual: Array) -> float:
        """Set out = L'L @ residual, and return the inner product of `out` and `residual`."""
        return fsip_apply(out, residual, self._factor, self._pattern)


def _offsets_within(pattern: Pattern) -> Pattern:
    """Return the offsets between any two pixels of a pattern, which are the bands of B that its factor needs."""
    return _lower_triangle(
        (other_down - down, other_across - across) for down, across in pattern for other_down, other_across in pattern
    )


def _lower_triangle(offsets: Iterable[tuple[int, int]]) -> Pattern:
    """Return the distinct offsets that come no later than (0, 0) in raster order, sorted."""
    return tuple(sorted({offset for offset in offsets if offset <= (0, 0)}))
