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
from restore_cli.kernels.vectors import combine, dot, multiply
from restore_cli.linalg.metric import CirculantMetric
from restore_cli.model.blur import Blur
from restore_cli.model.differences import mixed, opponent_basis
from restore_cli.stages.finish.denoiser import PATCHES, GroupDenoiser

ROUNDS = 7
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
    residual: Array,
    weights: Array,
    strength: Strength,
    *,
    nonneg: bool,
    watch: Callable[[int, int], None],
) -> Array:
    """`solved` lies on the blur's grid. `residual` is the data less its blur, and counts where `weights` are not 0."""
    # About its mean and in units of its spread, the picture suits single precision.
    mean, basis = solved.mean(axis=(1, 2, 3), keepdims=True), opponent_basis(len(solved))
    start = kernels.copy((solved - mean) / strength.spread, np.float32)
    fit = _DataStep(blur, residual / strength.spread, weights)
    denoise = GroupDenoiser(mixed(basis, start, in_place=True))

    noise = strength.noise / strength.spread
    levels = np.geomspace(_FIRST_LEVEL, _LAST_LEVEL, ROUNDS) * (max(noise, _LEAST_NOISE) / _AT_NOISE) ** _LEVEL_POWER
    gains, holds = (
        np.array([1] + [value] * (len(start) - 1), np.float32).reshape(-1, 1, 1, 1)
        for value in (_ON_CONTRASTS, strength.chroma**_CHROMA_POWER)
    )
    floor = (-mean / strength.spread).astype(np.float32)
    x, z, (u, aim) = kernels.copy(start), start, kernels.zeros((2, *start.shape), np.float32)
    for done, level in enumerate(levels.tolist(), 1):
        fit.step(x, np.subtract(z, u, out=aim), _COUPLING * (noise / level) ** 2 * holds)
        u += x
        z = denoise(np.multiply(u, gains, out=aim), level)
        z /= gains
        if nonneg:
            mixed(basis, np.maximum(mixed(basis.T, z, in_place=True), floor, out=z), in_place=True)
        combine(u, z, _MEMORY, -_MEMORY)
        watch(done, ROUNDS)
    kept = _KEPT_IF_HIGH_RANGE if strength.is_high_range else _KEPT
    refined: Array = mean + strength.spread * mixed(basis.T, z + kept * (start - z)).astype(np.float64)
    return np.maximum(refined, 0) if nonneg else refined


class _DataStep:
    """One step of steepest descent, in the metric of the same system on a grid that wraps round. More gain nothing."""

    def __init__(self, blur: Blur, residual: Array, weights: Array) -> None:
        self._metric, self._weights = CirculantMetric(blur, np.float32), kernels.copy(weights, np.float32)
        self._weighted = kernels.copy(np.where(weights > 0, residual * weights, 0), np.float32)
        self._blurred, self._spare = kernels.zeros((2, *blur.shape), np.float32)
        self._change = kernels.zeros(self._metric.shape, np.float32)

    def step(self, x: Array, aim: Array, couplings: Array) -> None:
        """`couplings` has one for each channel."""
        metric, pull, each = self._metric, aim - x, couplings.ravel().tolist()
        self._change.fill(0)
        np.multiply(pull, couplings, out=self._change[metric.own])
        metric.solve(self._blurred, self._weighted, self._change, [1 / (metric.power + coupling) for coupling in each])
        change = np.ascontiguousarray(self._change[metric.own])
        slope, bend = dot(self._weighted, self._blurred), multiply(self._spare, self._blurred, self._weights)
        for coupling, own, own_pull in zip(each, change, pull, strict=True):
            slope, bend = slope + coupling * dot(own, own_pull), bend + coupling * dot(own, own)
        length = slope / (bend or 1)
        combine(x, change, 1, length)
        combine(self._weighted, self._spare, 1, -length)
