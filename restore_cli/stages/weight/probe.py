"""Trial solves of a few crops, the validation scores that judge them, and the search for the best-scoring weight.

A `Probe` solves a few small problems roughly, at one weight after another. `CrossValidation` and `hold_out_validation`
turn it into a function from a weight to a score, and `walk` finds the nearest minimum of such a function.

The "weight" is the factor on the penalty. A problem's `fit` is its data term, and an "absolute fit" sums absolute
residuals instead of their squares. `fit.known` is 1 at the pixels that are fitted, and 0 at those that are left out.

Weights and noise levels are for the data divided by their spread, which is their range without the extremes. A constant
with no stated source is a heuristic.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fourier import to_blocked_layout
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.parabola import vertex_offset
from restore_cli.methods.first_order import FirstOrder, iteration_for
from restore_cli.methods.outcome import Observer
from restore_cli.model.fit import per_weight
from restore_cli.model.noise import robust_sigma
from restore_cli.model.problem import Problem
from restore_cli.stages.weight.scene_model import SceneModel
from restore_cli.stages.weight.spectrum import IN_PLANE

# The ratio between one trial weight and the next.
_WEIGHT_STEP = 2.0
# Random numbers are seeded, so that the choice of the weight is deterministic.
_SEED = 0

# A solve's "effort" is its number of first-order steps, as a multiple of the iteration's usual number.
# This is the effort of the first trial solve.
_FIRST_EFFORT = 1.0
# The effort of each later trial solve, which starts from the previous solution.
_LATER_EFFORT = 0.6
# The factor on both efforts under an absolute fit.
_ABSOLUTE_FIT_EFFORT = 2.0

# The size of cross-validation's random perturbation, as a fraction of the noise level.
_PERTURBATION_PER_NOISE = 0.3
# The perturbation's least size, as a fraction of the spread. A smaller one would be lost in single precision.
_LEAST_PERTURBATION = 1e-4
# The factor on the degrees of freedom in modified generalised cross-validation (GCV). Without it, GCV occasionally
# chooses far too small a weight. The form is from Cummins, Filloon and Nychka, "Confidence Intervals for Nonparametric
# Curve Estimates"; the value is a heuristic.
_MODIFIED_GCV_FACTOR = 1.1
# The floor on 1 - freedom (see `CrossValidation`), which keeps the score finite.
_LEAST_UNFITTED_SHARE = 0.01
# The floor on the denominator of a linear restoration's frequency response. Its square must not underflow in float32.
_LEAST_DENOMINATOR = 1e-15

# The fraction of the pixels that hold-out validation hides from the fit.
_HELD_OUT_SHARE = 0.1


def walk(score: Callable[[float], float], start: float, least: float, greatest: float) -> float:
    """Return the weight at the local minimum of `score` that is nearest to `start`.

    The weight is halved, or else doubled, until the score stops falling or the weight would pass `least` or `greatest`.
    A parabola through the best score and its two neighbours then locates the minimum. Unlike bisection, this lets each
    trial solve start from the solution at a nearby weight.
    """
    scores: dict[int, float] = {}

    def score_at(doublings: int) -> float:
        """Return the score after this many doublings of `start`, or infinity beyond the limits."""
        if doublings not in scores:
            weight = start * _WEIGHT_STEP**doublings
            is_allowed = doublings == 0 or least <= weight <= greatest
            scores[doublings] = score(weight) if is_allowed else math.inf
        return scores[doublings]

    direction = -1 if score_at(0) > score_at(-1) else 1
    best = 0
    while score_at(best + direction) < score_at(best):
        best += direction
    offset = vertex_offset(score_at(best - 1), score_at(best), score_at(best + 1))
    return float(start * _WEIGHT_STEP ** (best + offset))


@dataclass
class WeightSearch:
    """A search for the weight, which reports each trial to the observer and records it for the log."""

    unit: float  # converts a probe's weight into the user's
    observer: Observer
    trials: list[dict[str, Any]] = field(default_factory=list)  # the log's entry for each weight that was tried

    def walk(self, name: str, score: Callable[[float], float], start: float, least: float, greatest: float) -> float:
        """Return the weight at the nearest minimum of `score`, and report each trial under the score's `name`."""

        def reported_score(weight: float) -> float:
            """Return the score of this weight, after recording and reporting it."""
            value = score(weight)
            self.trials.append({"weight": weight * self.unit, "score": value, "score_name": name})
            self.observer.trial(weight * self.unit, value)
            return value

        return walk(reported_score, start, least, greatest)


class Probe:
    """Rough first-order solves of a few problems, at one weight after another.

    After `solve`, `solutions` and `residuals` have an array for each problem. The residuals are whitened, which means
    that they are scaled to have the noise of a typical pixel everywhere.
    """

    def __init__(self, problems: list[Problem]) -> None:
        self.problems = problems
        self.is_absolute = not problems[0].fit.is_smooth  # only an absolute fit is not differentiable
        self.count = sum(problem.fit.count for problem in problems)  # of the pixels that are fitted
        self.solutions: list[Array] = []
        self.residuals: list[Array] = []
        self._iterations: list[FirstOrder] = []

    def solve(self, weight: float) -> None:
        """Solve every problem at this weight, starting from its solution at the previous weight."""
        problems = [problem.with_weight(weight) for problem in self.problems]
        if self._iterations:
            effort = _LATER_EFFORT
        else:
            effort = _FIRST_EFFORT
            self._iterations = [iteration_for(problem) for problem in problems]
        if self.is_absolute:
            effort *= _ABSOLUTE_FIT_EFFORT

        self.solutions = []
        self.residuals = []
        for problem, iteration in zip(problems, self._iterations, strict=True):
            iteration.problem = problem
            iteration.approach(effort)  # takes the steps, from wherever the iteration last stopped
            solution = iteration.guess().x
            self.solutions.append(solution)
            self.residuals.append(problem.residual(solution))

    def mean_square(self) -> float:
        """Return the mean square of the residuals over the fitted pixels."""
        return sum(dot(residual, residual) for residual in self.residuals) / self.count

    def robust_level(self) -> float:
        """Return a standard deviation of the residuals that outliers do not move."""
        pairs = zip(self.residuals, self.problems, strict=True)
        return robust_sigma(np.concatenate([residual[problem.fit.known > 0] for residual, problem in pairs]))

    def perturbed(self, perturbations: list[Array]) -> "Probe":
        """Return a twin of this probe, with these perturbations added to its whitened data."""
        twins = []
        for problem, perturbation in zip(self.problems, perturbations, strict=True):
            # `per_weight(a, b)` is a / b. Dividing by each pixel's whitening factor gives the data's own units.
            data = kernels.copy(problem.fit.data + per_weight(perturbation, problem.fit.whitening))
            # The contrast, or mean difference between neighbouring pixels, sets the solver's step sizes. The twin must
            # take the same steps, so it is given the original's contrast.
            twins.append(replace(problem, fit=replace(problem.fit, data=data), known_contrast=problem.contrast))
        return Probe(twins)


class CrossValidation:
    """The score of generalised cross-validation (GCV), as a function of the weight.

        score = mean(r^2) / (1 - freedom)^2

    r = Kx - data is the residual of the solution x under the blur K. `freedom` is the degrees of freedom per pixel, or
    the fraction of the noise that x fits (Golub, Heath and Wahba, "Generalized Cross-Validation as a Method for
    Choosing a Good Ridge Parameter", 1979, doi:10.1080/00401706.1979.10489751).

    Solving again with a random perturbation e added to the data gives the residual r', and the estimate

        1 - freedom = <e, r - r'> / <e, e>

    (Girard, "A Fast 'Monte-Carlo Cross-Validation' Procedure for Large Least Squares Problems with Noisy Data", 1989,
    doi:10.1007/BF01395775).

    `freedom_factor`, `coloured` and `emphasised` are hooks for `WeightedCrossValidation`. Here the factor is 1, and the
    two methods return their input unchanged.
    """

    freedom_factor = 1.0  # multiplies `freedom` in the score

    def __init__(self, probe: Probe, noise: float) -> None:
        self._probe = probe
        random = np.random.default_rng(_SEED)
        size = max(_PERTURBATION_PER_NOISE * noise, _LEAST_PERTURBATION)
        self._perturbations: list[Array] = []
        for index, problem in enumerate(probe.problems):
            signs = (2 * random.integers(0, 2, problem.blur.shape, np.int8) - 1).astype(problem.dtype)
            self._perturbations.append(size * problem.fit.known * self.coloured(index, signs))
        self._emphasised_perturbations = [
            self.emphasised(index, each) for index, each in enumerate(self._perturbations)
        ]
        self._twin = probe.perturbed(self._perturbations)
        self._noise_by_weight: dict[float, float] = {}

    def __call__(self, weight: float) -> float:
        """Solve at this weight, with and without the perturbation, and return the score."""
        probe = self._probe
        probe.solve(weight)
        self._twin.solve(weight)
        # r - r', which is the part of the perturbation that the solution does not follow.
        unfitted: list[Array] = [r - twin_r for r, twin_r in zip(probe.residuals, self._twin.residuals, strict=True)]

        # The noise level comes from plain GCV, even if a subclass modifies the score.
        plain_share = self._unfitted_share(self._perturbations, unfitted, factor=1.0)
        self._noise_by_weight[weight] = math.sqrt(probe.mean_square() / plain_share)

        squares = sum(dot(r, self.emphasised(index, r)) for index, r in enumerate(probe.residuals))
        emphasised_share = self._unfitted_share(self._emphasised_perturbations, unfitted, self.freedom_factor)
        return squares / probe.count / emphasised_share**2

    def noise_at(self, weight: float) -> float:
        """Return the noise level, sqrt(mean(r^2) / (1 - freedom)), of the trial that is nearest to this weight."""
        nearest = min(self._noise_by_weight, key=lambda tried: abs(math.log(tried / weight)))
        return self._noise_by_weight[nearest]

    def coloured(self, index: int, white: Array) -> Array:
        """Give white noise the spectrum of the noise in problem `index`. Plain GCV assumes white noise."""
        return white

    def emphasised(self, index: int, residual: Array) -> Array:
        """Emphasise some frequencies of a residual of problem `index`. Plain GCV counts them all alike."""
        return residual

    def _unfitted_share(self, directions: list[Array], unfitted: list[Array], factor: float) -> float:
        """Return 1 - factor * freedom, where 1 - freedom = <v, r - r'> / <v, e> for the `directions` v.

        v is the perturbation e, with or without emphasis, and `unfitted` is r - r'.
        """
        unfitted_part = sum(map(dot, directions, unfitted))
        whole = sum(map(dot, directions, self._perturbations)) or 1
        freedom = 1 - unfitted_part / whole
        return max(1 - factor * freedom, _LEAST_UNFITTED_SHARE)


class WeightedCrossValidation(CrossValidation):
    """Modified GCV that allows for correlated noise, and aims at the error in x and not the error in Kx.

    `model` describes the scene and the noise. The perturbation has the spectrum of that noise. Each frequency of the
    residual is weighted by the power gain of the model's best linear restoration,

        |K|^2 / (|K|^2 + strength |G|^2)^2,

    where K is the blur, G takes differences, and `strength` is the factor on that restoration's quadratic penalty.
    """

    freedom_factor = _MODIFIED_GCV_FACTOR

    def __init__(self, probe: Probe, model: SceneModel) -> None:
        # A circulant filters an array by FFT, on a periodic grid that holds the problem.
        self._circulants = [problem.blur.circulant(problem.dtype) for problem in probe.problems]
        self._noise_filters = []
        self._amplifications = []
        strength = model.best_linear().strength
        for problem, circulant in zip(probe.problems, self._circulants, strict=True):
            frequencies = circulant.frequencies()
            blur_power = circulant.power()
            # The model gives the noise's power as a function of the 2-D Laplacian's eigenvalue, which is about the
            # squared frequency. `IN_PLANE.roughness` returns that eigenvalue at each frequency.
            plane_laplacian = IN_PLANE.roughness(frequencies)
            noise_filter = np.sqrt(model.noise_power(plane_laplacian)) / model.noise
            # `to_blocked_layout` only rearranges a spectrum, into the layout that `circulant.filtered` reads.
            self._noise_filters.append(to_blocked_layout(noise_filter.astype(problem.dtype)))
            # |G|^2, for the differences G that the penalty takes.
            roughness = to_blocked_layout(problem.penalty.differences.roughness(frequencies).astype(problem.dtype))
            amplification = blur_power / np.maximum(blur_power + strength * roughness, _LEAST_DENOMINATOR) ** 2
            self._amplifications.append(amplification)
        super().__init__(probe, model.noise)

    def coloured(self, index: int, white: Array) -> Array:
        """Give white noise the spectrum of the model's noise, on the grid of problem `index`."""
        return self._circulants[index].filtered(white, self._noise_filters[index])

    def emphasised(self, index: int, residual: Array) -> Array:
        """Scale each frequency of a residual of problem `index` by how much a restoration amplifies it."""
        return self._circulants[index].filtered(residual, self._amplifications[index])


def hold_out_validation(probe: Probe) -> Callable[[float], float]:
    """Return a score of the weight: the mean absolute error in predicting pixels that the fit did not see.

    It stands in for GCV under an absolute fit. An outlier adds nearly the same absolute error at every weight.
    """
    random = np.random.default_rng(_SEED)
    held_out = []
    training_problems = []
    for problem in probe.problems:
        fit = problem.fit
        is_held_out = (random.random(fit.data.shape) < _HELD_OUT_SHARE) & (fit.known > 0)
        pixel_weights = fit.known if fit.weights is None else fit.weights
        held_out.append(is_held_out)
        training_problems.append(replace(problem, fit=replace(fit, weights=pixel_weights * ~is_held_out)))
    training = Probe(training_problems)

    def score(weight: float) -> float:
        """Solve at this weight without the hidden pixels, and return the mean absolute error at those pixels."""
        training.solve(weight)
        solved = zip(probe.problems, training.solutions, held_out, strict=True)
        errors = np.abs(np.concatenate([problem.residual(solution)[held] for problem, solution, held in solved]))
        return float(errors.mean()) if errors.size else 0.0

    return score
