"""Plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg), from a solve's result: fit the data, denoise, repeat.

    x  =  the minimiser of  |Kx - b|^2 + coupling |x - (z - u)|^2
    z  =  denoise(x + u, s)
    u  =  memory (u + x - z)

The level s falls from round to round, and the coupling rises as (noise / s)^2. Colours are turned into their mean and
their contrasts. The result minimises no stated objective. docs/photographs.md says what the constants were fitted on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Stop
from restore_cli.model.blur import Blur
from restore_cli.model.differences import mixed, opponent_basis
from restore_cli.refinement.denoiser import PATCHES, GroupDenoiser

ROUNDS, _DATA_STEPS = 9, Stop(1e-9, 2)
# The first and the last s at this noise, all as shares of the picture's spread; and the power by which s follows it.
_FIRST_LEVEL, _LAST_LEVEL, _AT_NOISE, _LEVEL_POWER = 0.1, 0.021, 0.01, 0.7
_COUPLING, _MEMORY = 0.6, 0.6
_ON_CONTRASTS, _CHROMA_POWER = 1.5, 0.8  # colour contrasts are fainter: scaled up for grouping, and held more firmly
# The share of the solve's result that is mixed back in. One level of denoising does not suit a scene of high range.
_KEPT, _KEPT_IF_HIGH_RANGE = 0.1, 0.5
_LEAST_NOISE = 2e-3  # below it the groups' Gram matrices outrun single precision


class Strength(NamedTuple):
    noise: float  # at the frequencies that a restoration amplifies
    spread: float  # of the picture's values
    chroma: float = 1.0
    is_high_range: bool = False


def can_refine(grid: tuple[int, ...]) -> bool:
    return grid[1] == 1 and min(grid[2:]) >= PATCHES.side


def refine(
    solved: Array,
    blur: Blur,
    data: Array,
    weights: Array,
    strength: Strength,
    *,
    nonneg: bool,
    watch: Callable[[int, int], None],
) -> Array:
    """`solved` lies on the blur's grid. `data` are finite, and `weights` are zero where they are to be left out."""
    # About its mean and in units of its spread, the picture suits single precision.
    mean, basis = solved.mean(axis=(1, 2, 3), keepdims=True), opponent_basis(len(solved))
    start = mixed(basis, kernels.copy((solved - mean) / strength.spread, np.float32))
    centred = (data - blur.apply(kernels.copy(np.broadcast_to(mean, blur.grid), np.float64))) / strength.spread
    fit, denoise = _DataStep(blur, centred, weights), GroupDenoiser(start)

    noise = strength.noise / strength.spread
    levels = np.geomspace(_FIRST_LEVEL, _LAST_LEVEL, ROUNDS) * (max(noise, _LEAST_NOISE) / _AT_NOISE) ** _LEVEL_POWER
    gains, holds = (
        np.array([1] + [value] * (len(start) - 1), np.float32).reshape(-1, 1, 1, 1)
        for value in (_ON_CONTRASTS, strength.chroma**_CHROMA_POWER)
    )
    floor = (-mean / strength.spread).astype(np.float32)
    x, z, u = start.copy(), start, np.zeros_like(start)
    for done, level in enumerate(levels.tolist(), 1):
        fit.step(x, z - u, _COUPLING * (noise / level) ** 2 * holds)
        z = denoise((x + u) * gains, level) / gains
        if nonneg:
            z = mixed(basis, np.maximum(mixed(basis.T, z, in_place=True), floor), in_place=True)
        u = _MEMORY * (u + x - z)
        watch(done, ROUNDS)
    kept = _KEPT_IF_HIGH_RANGE if strength.is_high_range else _KEPT
    refined: Array = mean + strength.spread * mixed(basis.T, z + kept * (start - z)).astype(np.float64)
    return np.maximum(refined, 0) if nonneg else refined


class _DataStep:
    """A few steps of conjugate gradients, preconditioned by the same system on a grid that wraps round."""

    def __init__(self, blur: Blur, data: Array, weights: Array) -> None:
        self._blur, self._basis = blur, opponent_basis(len(data))
        self._weights = kernels.copy(weights, np.float32)
        weighted = kernels.copy(data * weights, np.float32)
        self._pull = mixed(self._basis, blur.adjoint(weighted))
        self._circulant, self._cg = blur.circulant(np.float32), ConjugateGradient(self._pull)
        self._power, self._blurred = self._circulant.power(), weighted

    def step(self, x: Array, aim: Array, couplings: Array) -> None:
        blur, basis = self._blur, self._basis
        inverses = [1 / (self._power + coupling) for coupling in couplings.ravel()]

        def system(out: Array, vector: Array) -> float:
            blur.adjoint(blur.apply(mixed(basis.T, vector), self._blurred, self._weights), out)
            mixed(basis, out, in_place=True)
            combine(out, couplings * vector, 1, 1)
            return dot(out, vector)

        def preconditioner(out: Array, vector: Array) -> float:
            for channel, inverse in enumerate(inverses):
                self._circulant.filtered(vector[channel, None], inverse, out[channel, None])
            return dot(out, vector)

        self._cg.solve(system, preconditioner, self._pull + couplings * aim, x, _DATA_STEPS, resume=True)
