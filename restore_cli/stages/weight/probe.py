"""Rough solves of the sample at one weight after another, and the scores that the rules judge them by."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fourier import blocked
from restore_cli.kernels.vectors import dot
from restore_cli.methods.first_order import FirstOrder, iteration_for
from restore_cli.methods.outcome import Observer
from restore_cli.model.differences import Differences
from restore_cli.model.fit import per_weight
from restore_cli.model.noise import robust_sigma
from restore_cli.model.problem import Problem
from restore_cli.stages.weight.scene_model import SceneModel
from restore_cli.stages.weight.walk import walk

_SEED = 0
_FIRST_EFFORT, _LATER_EFFORT, _ABSOLUTE_EFFORT = 1.0, 0.6, 2.0  # as shares of a warm start
_NUDGE, _LEAST_NUDGE = 0.3, 1e-4  # of the noise; and of the spread, which float32 needs
_FREEDOM_COST = 1.1  # a little more than its due keeps cross-validation from its rare, far too small choices
_HELD_OUT = 0.1


@dataclass
class Trials:
    """Tells the observer and the log of each weight tried. `unit` turns a probe's weights into the user's."""

    unit: float
    observer: Observer
    record: list[dict[str, Any]] = field(default_factory=list)

    def walk(self, name: str, score: Callable[[float], float], start: float, least: float, greatest: float) -> float:
        def reported(weight: float) -> float:
            value = score(weight)
            self.record.append({"weight": weight * self.unit, "score": value, "score_name": name})
            self.observer.trial(weight * self.unit, value)
            return value

        return walk(reported, start, least, greatest)


class Probe:
    """Each weight starts from the last one's solution. After `solve`, `residuals` are whitened."""

    def __init__(self, problems: list[Problem]) -> None:
        self.problems, self.is_smooth = problems, problems[0].fit.is_smooth
        self.count = sum(problem.fit.count for problem in problems)
        self.residuals: list[Array] = []
        self._iterations: list[FirstOrder] = []

    def solve(self, weight: float) -> None:
        problems = [problem.with_weight(weight) for problem in self.problems]
        effort = (_LATER_EFFORT if self._iterations else _FIRST_EFFORT) * (1 if self.is_smooth else _ABSOLUTE_EFFORT)
        self._iterations = self._iterations or [iteration_for(problem) for problem in problems]
        self.solutions, self.residuals = [], []
        for problem, iteration in zip(problems, self._iterations, strict=True):
            iteration.problem = problem
            iteration.approach(effort)
            self.solutions.append(iteration.guess().x)
            self.residuals.append(problem.residual(self.solutions[-1]))

    def mean_square(self) -> float:
        return sum(dot(residual, residual) for residual in self.residuals) / self.count

    def robust_level(self) -> float:
        fitted = [r[p.fit.known > 0] for r, p in zip(self.residuals, self.problems, strict=True)]
        return robust_sigma(np.concatenate(fitted))

    def nudged(self, nudges: list[Array]) -> "Probe":
        """A twin whose whitened data differ by this much. It takes the same steps, so that only the data differ."""
        twins = []
        for problem, nudge in zip(self.problems, nudges, strict=True):
            data = kernels.copy(problem.fit.data + per_weight(nudge, problem.fit.whitening))
            twins.append(replace(problem, fit=replace(problem.fit, data=data), known_contrast=problem.contrast))
        return Probe(twins)


class CrossValidation:
    """Generalised cross-validation: mean(r^2) / (1 - freedom)^2, where freedom is the share of noise that is fitted.

    That is estimated by solving again with the data nudged at random (Girard's method).
    """

    freedom_cost = 1.0

    def __init__(self, probe: Probe, noise: float) -> None:
        random, self._probe = np.random.default_rng(_SEED), probe
        self._nudges: list[Array] = []
        for number, problem in enumerate(probe.problems):
            signs = (2 * random.integers(0, 2, problem.blur.shape, np.int8) - 1).astype(problem.dtype)
            self._nudges.append(max(_NUDGE * noise, _LEAST_NUDGE) * problem.fit.known * self.coloured(number, signs))
        self._gauges = [self.weighed(number, nudge) for number, nudge in enumerate(self._nudges)]
        self._twin = probe.nudged(self._nudges)
        self._levels: dict[float, float] = {}

    def __call__(self, weight: float) -> float:
        probe = self._probe
        probe.solve(weight)
        self._twin.solve(weight)
        unfitted: list[Array] = [one - other for one, other in zip(probe.residuals, self._twin.residuals, strict=True)]
        self._levels[weight] = math.sqrt(probe.mean_square() / self._unfitted_share(self._nudges, unfitted, 1.0))
        squares = sum(dot(residual, self.weighed(number, residual)) for number, residual in enumerate(probe.residuals))
        return squares / probe.count / self._unfitted_share(self._gauges, unfitted, self.freedom_cost) ** 2

    def noise_at(self, weight: float) -> float:
        """The noise level that the nearest trial's misfit stands for."""
        return self._levels[min(self._levels, key=lambda tried: abs(math.log(tried / weight)))]

    def coloured(self, number: int, white: Array) -> Array:
        return white

    def weighed(self, number: int, residual: Array) -> Array:
        return residual

    def _unfitted_share(self, gauges: list[Array], unfitted: list[Array], cost: float) -> float:
        freedom = 1 - sum(map(dot, gauges, unfitted)) / (sum(map(dot, gauges, self._nudges)) or 1)
        return max(1 - cost * freedom, 0.01)


class WeightedCrossValidation(CrossValidation):
    """With nudges of the noise's own colour, and each frequency counted as the linear restoration amplifies it."""

    freedom_cost = _FREEDOM_COST

    def __init__(self, probe: Probe, model: SceneModel) -> None:
        self._circulants = [problem.blur.circulant(problem.dtype) for problem in probe.problems]
        self._colours, self._amplifications, strength = [], [], model.ridge().strength
        for problem, circulant in zip(probe.problems, self._circulants, strict=True):
            waves, gain = circulant.frequencies(), circulant.power()
            colour = np.sqrt(model.noise_power(Differences(scales=(0.0, 1.0, 1.0)).roughness(waves))) / model.noise
            self._colours.append(blocked(colour.astype(problem.dtype)))
            roughness = blocked(problem.penalty.differences.roughness(waves).astype(problem.dtype))
            self._amplifications.append(gain / np.maximum(gain + strength * roughness, 1e-15) ** 2)
        super().__init__(probe, model.noise)

    def coloured(self, number: int, white: Array) -> Array:
        return self._circulants[number].filtered(white, self._colours[number])

    def weighed(self, number: int, residual: Array) -> Array:
        return self._circulants[number].filtered(residual, self._amplifications[number])


def hold_out_validation(probe: Probe) -> Callable[[float], float]:
    """The error in predicting a tenth of the pixels that the fit did not see, capped so that outliers count as nothing
    more than misses. It stands in for GCV where the fit is absolute."""
    random, fits = np.random.default_rng(_SEED), [problem.fit for problem in probe.problems]
    held = [(random.random(fit.data.shape) < _HELD_OUT) & (fit.known > 0) for fit in fits]
    rest = [
        replace(f, weights=(f.known if f.weights is None else f.weights) * ~out)
        for f, out in zip(fits, held, strict=True)
    ]
    partial, caps = Probe([replace(p, fit=fit) for p, fit in zip(probe.problems, rest, strict=True)]), []

    def score(weight: float) -> float:
        partial.solve(weight)
        misses = [p.residual(x)[out] for p, x, out in zip(probe.problems, partial.solutions, held, strict=True)]
        errors = np.abs(np.concatenate(misses))
        if not errors.size:
            return 0.0
        caps.append(8 * float(np.quantile(errors, 0.25)))
        return float(np.minimum(errors, caps[0]).mean())

    return score
