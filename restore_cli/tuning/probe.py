"""Rough solves of the sample at one weight after another, and the scores that the rules judge them by."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.linalg.krylov import dot
from restore_cli.methods.warm_start import Sketch
from restore_cli.model.problem import Objective, Problem
from restore_cli.tuning.spectra import Colour, colour_of

_SEED = 0
_HELD_OUT = 0.1
_BLOCK = 16  # the side of the blocks in which the noise's variance is taken as constant
_UNEVEN_VARIANCE = 3


class Probe:
    """Sketches of the sample's problems. Each weight starts from the last one's sketch."""

    def __init__(self, problems: list[Problem], objective: Objective, like: "Probe | None" = None) -> None:
        self.problems, self.objective = problems, objective
        self.sketches = [Sketch(problem) for problem in problems]
        self.count = sum(problem.count for problem in problems)
        self.residuals: list[Array] = like.residuals if like else []
        for sketch, other in zip(self.sketches, like.sketches if like else [], strict=False):
            sketch.continue_from(other)

    def solve(self, weight: float, in_step_with: "Probe | None" = None) -> None:
        """Leaves `residuals`. A twin takes the same steps as its original, so that only the data differ."""
        objective, absolute = replace(self.objective, weight=weight), self.objective.fit == "absolute"
        if in_step_with:
            self.plans: list[tuple[int, tuple[float, float]]] = in_step_with.plans
        else:
            sizes = [sketch.step_sizes(objective, sketch.contrast() if absolute else None) for sketch in self.sketches]
            self.plans = [
                (_step_count(absolute, size[0]) * (1 + (absolute and not self.residuals)), size) for size in sizes
            ]
        self.residuals = []
        for sketch, plan in zip(self.sketches, self.plans, strict=True):
            sketch.run(objective, *plan)
            self.residuals.append(np.empty_like(sketch.problem.data))
            sketch.problem.residual(sketch.x, self.residuals[-1])

    def mean_square(self) -> float:
        return sum(dot(residual, residual) for residual in self.residuals) / self.count

    def robust_level(self) -> float:
        """The standard deviation of Gaussian noise that has the residual's median magnitude."""
        sizes = [
            np.abs(r if p.fitted is None else r[p.fitted > 0]).ravel()
            for r, p in zip(self.residuals, self.problems, strict=True)
        ]
        return 1.4826 * float(np.median(np.concatenate(sizes)))

    def colour(self) -> Colour:
        """Of the residual; for an absolute fit, of its sign (the dual), in which outliers count like any pixel."""
        absolute = self.objective.fit == "absolute"
        residuals = [sketch.fit_dual for sketch in self.sketches] if absolute else self.residuals
        return colour_of([(r, problem.fitted) for r, problem in zip(residuals, self.problems, strict=True)])


def _step_count(absolute: bool, step_size: float) -> int:
    """A long step means a weak penalty, under which the blur's faint frequencies matter and settle slowly."""
    return 100 if absolute else round(min(max(8 * math.sqrt(step_size), 25), 140))


class GeneralisedCrossValidation:
    """mean(r^2) / (1 - freedom)^2, where freedom is the mean derivative of a fitted pixel by its own datum.

    It is estimated by solving again with the data nudged at random (Girard's method). With `local`, and if the probe's
    present residual is far stronger in some places than in others, pixels count in proportion to it: a fit that follows
    the noisy parts of a photon-limited image would otherwise pass for a good one.
    """

    def __init__(self, probe: Probe, nudge: float, *, local: bool) -> None:
        random, self._probe, self.freedom = np.random.default_rng(_SEED), probe, 0.0
        twins, self._nudges, self._gauges = [], [], []
        for problem in probe.problems:
            known = np.ones_like(problem.data) if problem.fitted is None else problem.fitted
            signs = known * (2 * random.integers(0, 2, known.shape, np.int8) - 1)
            twins.append(replace(problem, data=kernels.copy(problem.data + nudge * signs)))
            self._nudges.append(twins[-1].data - problem.data)
            self._gauges.append(signs)
        if local:
            variances = [
                _block_means(r * r, np.abs(signs)) for r, signs in zip(probe.residuals, self._gauges, strict=True)
            ]
            low, high = np.quantile(np.concatenate([v[::_BLOCK, ::_BLOCK].ravel() for v in variances]), [0.1, 0.9])
            if high > _UNEVEN_VARIANCE * low:
                self._gauges = list(map(np.multiply, self._gauges, variances))
        self._twin = Probe(twins, probe.objective, probe)

    def __call__(self, weight: float) -> float:
        self._probe.solve(weight)
        self._twin.solve(weight, self._probe)
        pairs = zip(self._gauges, self._probe.residuals, self._twin.residuals, strict=True)
        unfitted = sum(dot(gauge, residual - nudged) for gauge, residual, nudged in pairs)
        self.freedom = min(1 - unfitted / (sum(map(dot, self._gauges, self._nudges)) or 1), 0.99)
        return self._probe.mean_square() / (1 - self.freedom) ** 2


def _block_means(squares: Array, known: Array) -> Array:
    def sums(plane: Array) -> Array:
        for axis in (0, 1):
            plane = np.add.reduceat(plane, np.arange(0, plane.shape[axis], _BLOCK), axis)
        return plane

    counts = sums(known)
    means = np.where(counts > 0, sums(squares) / np.maximum(counts, 1), squares.sum() / known.sum())
    spread: Array = means.repeat(_BLOCK, 0).repeat(_BLOCK, 1)[: known.shape[0], : known.shape[1]]
    return spread


def hold_out_validation(probe: Probe) -> Callable[[float], float]:
    """The error in predicting a tenth of the pixels that the fit did not see, capped so that outliers count as nothing
    more than misses. It stands in for GCV where the fit is absolute."""
    random = np.random.default_rng(_SEED)
    known = [np.ones_like(p.data) if p.fitted is None else p.fitted for p in probe.problems]
    held = [(random.random(mask.shape) < _HELD_OUT) & (mask > 0) for mask in known]
    rest = [replace(p, fitted=mask * ~out) for p, mask, out in zip(probe.problems, known, held, strict=True)]
    partial, caps = Probe(rest, probe.objective, probe), []

    def score(weight: float) -> float:
        partial.solve(weight)
        misses = [
            s.problem.blur.apply(s.x)[out] - s.problem.data[out] for s, out in zip(partial.sketches, held, strict=True)
        ]
        errors = np.abs(np.concatenate(misses))
        if not errors.size:
            return 0.0
        caps.append(8 * float(np.quantile(errors, 0.25)))
        return float(np.minimum(errors, caps[0]).mean())

    return score
