"""Recover texture in a restored photograph, by fitting the data and denoising in turn.

This is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, "Plug-and-Play Priors for Model Based
Reconstruction", 2013, doi:10.1109/GlobalSIP.2013.6737048). It starts with x = z = the solver's result and u = 0, and
repeats

    x  =  one step towards the minimiser of  |Kx - b|_W^2 + rho |x - (z - u)|^2
    z  =  denoise(x + u, s)
    u  =  memory * (u + x - z)

K is the blur, b the data and W the weights of its pixels. x is the image that fits the data, z the denoised image, and
u the scaled dual variable, which the constant `memory` < 1 damps. The denoiser's noise level s falls from round to
round. The coupling rho is proportional to (n / s)^2, where n is the standard deviation of the data's noise. The result
is z, with some of the solver's result mixed back in. It minimises no stated objective.

Images have the shape (channels, 1, rows, columns). Within the iteration their colours are luminance and chroma, and
their values are (value - mean) / spread, which suits single precision. The "spread" is the range of the image's values
without their extremes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine, dot, multiply
from restore_cli.linalg.metric import CirculantMetric
from restore_cli.model.blur import Blur
from restore_cli.model.differences import opponent_basis, transform_channels
from restore_cli.stages.finish.denoiser import PATCHES, GroupDenoiser

# Chosen by trial, on ten of scikit-image's images and two of Levin's photographs (docs/photographs.md).
ROUNDS = 6
_REFERENCE_NOISE = 0.01  # _FIRST_LEVEL and _LAST_LEVEL apply when n is this share of the spread
_FIRST_LEVEL = 0.1  # s in the first round, as a share of the spread
_LAST_LEVEL = 0.021  # s in the last round
_LEVEL_EXPONENT = 0.7  # s grows as this power of n
_COUPLING = 0.6  # rho where s equals n
_MEMORY = 0.7  # the factor on u after each round; plain ADMM has 1
_CHROMA_SCALE = 1.5  # chroma is fainter than luminance, and is scaled up by this for the denoiser
_CHROMA_EXPONENT = 0.8  # rho_chroma = rho_luminance * (Strength.chroma ** this)
_KEPT_SHARE = 0.1  # the result is (1 - this) * z + this * the solver's result

# `Strength.for_weight` multiplies n by min(k, 4)^(2/3) if the solver's weight is k > 1 times the modelled weight.
# Both numbers were chosen by trial, on four of Levin's photographs under PSFs that were rotated or widened.
_NOISE_EXPONENT = 2 / 3
_MOST_EXCESS_WEIGHT = 4

# No single noise level s suits a scene of high dynamic range: refining a field of stars can make it 0.3 dB worse
# (docs/photographs.md). For such a scene, this larger share of the solver's result is mixed back in.
_KEPT_SHARE_IF_HIGH_RANGE = 0.5
# The least n from which s is set, as a share of the spread. Below it, the covariance matrices of the denoiser's patches
# are too ill-conditioned for single precision.
_MIN_NOISE = 2e-3


class Strength(NamedTuple):
    """The measurements of an image that set how strongly it is refined."""

    noise: float  # n: the noise's standard deviation at the frequencies that a restoration amplifies
    spread: float  # of the image's values, in the same units
    chroma: float = 1.0  # the weight of chroma in the solver's penalty, relative to luminance
    is_high_range: bool = False  # whether the scene has a high dynamic range, as a field of stars has
    # The penalty's weight that a statistical model of the scene predicts for this noise, or None if not computed.
    modelled_weight: float | None = None

    def for_weight(self, weight: float | None) -> "Strength":
        """Return the strength that goes with this weight of the solver's penalty.

        A weight above the modelled one says that the data are less reliable than their noise suggests, as they are
        under an inexact PSF. Refining at the noise's own level would then bring back the ringing that the higher weight
        has suppressed.
        """
        if not (weight and self.modelled_weight):
            return self
        excess = min(max(weight / self.modelled_weight, 1), _MOST_EXCESS_WEIGHT)
        return self._replace(noise=self.noise * excess**_NOISE_EXPONENT)


def can_refine(grid: tuple[int, ...]) -> bool:
    """Tell whether an image of this shape can be refined: it must be a single slice that holds a whole patch."""
    _, depth, rows, cols = grid
    return depth == 1 and min(rows, cols) >= PATCHES.side


def refine(
    solved: Array,
    blur: Blur,
    residual: Array,
    weights: Array,
    strength: Strength,
    *,
    nonneg: bool,
    watch: Callable[[int, int], None],
) -> Array:
    """Refine the solver's result, and return a new image of the same shape.

    `solved` has the shape `blur.grid`: that of the data, plus margins for the scene just outside the frame.
    `residual` is the data less the blurred `solved`, and may be NaN where the pixels' `weights` are 0. `nonneg` keeps
    every colour non-negative. After each round, `watch` is called with the number of rounds done and their total.
    """
    channels = len(solved)
    basis = opponent_basis(channels)  # from colours to luminance and chroma; its transpose leads back
    mean = solved.mean(axis=(1, 2, 3), keepdims=True)
    start = kernels.copy((solved - mean) / strength.spread, np.float32)
    transform_channels(basis, start, in_place=True)  # multiplies each pixel's channels by the matrix
    black = (-mean / strength.spread).astype(np.float32)  # each colour's zero, in the iteration's units
    data_step = _DataStep(blur, residual / strength.spread, weights)
    denoise = GroupDenoiser(start)

    noise = strength.noise / strength.spread
    level_factor = (max(noise, _MIN_NOISE) / _REFERENCE_NOISE) ** _LEVEL_EXPONENT
    levels = np.geomspace(_FIRST_LEVEL, _LAST_LEVEL, ROUNDS) * level_factor
    denoiser_scales = _chroma_factors(channels, _CHROMA_SCALE)
    coupling_scales = _chroma_factors(channels, strength.chroma**_CHROMA_EXPONENT)

    x = kernels.copy(start)
    z = start
    u, scratch = kernels.zeros((2, *start.shape), np.float32)
    for done, level in enumerate(levels.tolist(), 1):
        couplings = _COUPLING * (noise / level) ** 2 * coupling_scales
        data_step.step(x, np.subtract(z, u, out=scratch), couplings)

        u += x  # for now `u` holds x + u, which is the denoiser's input
        z = denoise(np.multiply(u, denoiser_scales, out=scratch), level)
        z /= denoiser_scales
        if nonneg:  # the bound holds for the colours, not for luminance and chroma
            transform_channels(basis.T, z, in_place=True)
            np.maximum(z, black, out=z)
            transform_channels(basis, z, in_place=True)

        combine(u, z, _MEMORY, -_MEMORY)  # u = memory * (u - z), where u already includes x
        watch(done, ROUNDS)

    kept = _KEPT_SHARE_IF_HIGH_RANGE if strength.is_high_range else _KEPT_SHARE
    refined: Array = mean + strength.spread * transform_channels(basis.T, z + kept * (start - z)).astype(np.float64)
    return np.maximum(refined, 0) if nonneg else refined


def _chroma_factors(channels: int, factor: float) -> Array:
    """Return 1 for the luminance and `factor` for each channel of chroma, shaped to multiply an image."""
    factors = np.full((channels, 1, 1, 1), factor, np.float32)
    factors[0] = 1
    return factors


class _DataStep:
    """The update of x: one step of preconditioned steepest descent, with an exact line search.

    The preconditioner is (K'K + rho)^-1 on a periodic grid, where Fourier transforms apply it. More than one step a
    round does not improve the result. The weighted residual W (b - Kx) is updated along with x, so every call must be
    given the same array x, unchanged since the previous call.
    """

    def __init__(self, blur: Blur, residual: Array, weights: Array) -> None:
        self._preconditioner = CirculantMetric(blur, np.float32)
        self._weights = kernels.copy(weights, np.float32)
        self._weighted_residual = kernels.copy(np.where(weights > 0, residual * weights, 0), np.float32)
        # For the search direction d, these hold K d, W K d, and d itself on the periodic grid.
        self._blurred, self._weighted_blurred = kernels.zeros((2, *blur.shape), np.float32)
        self._padded_direction = kernels.zeros(self._preconditioner.shape, np.float32)

    def step(self, x: Array, anchor: Array, couplings: Array) -> None:
        """Move x, in place, to lower |Kx - b|_W^2 + rho |x - anchor|^2. `couplings` has rho for each channel."""
        preconditioner = self._preconditioner
        unpadded = preconditioner.unpadded  # the part of the periodic grid that holds x
        to_anchor = anchor - x
        rhos = couplings.ravel().tolist()

        # d = (K'K + rho)^-1 (K' W (b - Kx) + rho (anchor - x))
        self._padded_direction.fill(0)
        np.multiply(to_anchor, couplings, out=self._padded_direction[unpadded])
        preconditioner.solve(
            self._blurred,  # out: K d
            self._weighted_residual,  # in: W (b - Kx), to which `solve` applies K'
            self._padded_direction,  # in: rho (anchor - x); out: d
            [1 / (preconditioner.power + rho) for rho in rhos],  # `power` has the eigenvalues of K'K
        )
        direction = np.ascontiguousarray(self._padded_direction[unpadded])

        # Along d the objective is a parabola, whose minimum is at length = (downward slope) / curvature.
        slope = dot(self._weighted_residual, self._blurred)
        # `multiply` writes W K d into its first argument, and returns <W K d, K d>.
        curvature = multiply(self._weighted_blurred, self._blurred, self._weights)
        for rho, channel_direction, channel_to_anchor in zip(rhos, direction, to_anchor, strict=True):
            slope += rho * dot(channel_direction, channel_to_anchor)
            curvature += rho * dot(channel_direction, channel_direction)
        length = slope / (curvature or 1)

        combine(x, direction, 1, length)  # x += length d
        combine(self._weighted_residual, self._weighted_blurred, 1, -length)  # W (b - Kx) -= length W K d
