"""The rules for the weight. All quantities are relative to the spread of the data.

Cross-validation is nearly perfect when the noise is white, but takes correlated noise (camera pipelines, JPEG, an
inexact PSF) for detail and fits it. The whitest residual copes with that, but smooths too much under white noise. The
automatic rule looks for the whitest residual first: if that is white, cross-validation takes over; if not, it stands.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from restore_cli.settings import WeightRule
from restore_cli.tuning.probe import GeneralisedCrossValidation, Probe, hold_out_validation
from restore_cli.tuning.spectra import Colour
from restore_cli.tuning.walk import FACTOR, walk

# Near correlation: below the first a residual is plainly white; above the second, at its whitest, the noise is not.
_WHITE, _COLOURED = 0.15, 0.25
# A residual whose neighbours alternate holds unrecovered fine texture, not correlated noise.
_ALTERNATING = -0.1
# Cross-validation minimises the error in Kx. The error in x is least at a slightly smaller weight.
_VALIDATION_BIAS = 0.88
# Correlated noise has never called for less than this times its level to the power 1.5.
_LEAST_COLOURED = 0.9


class _IsWhite(Exception):
    """Ends the walk towards the whitest residual early, at this weight."""


@dataclass
class Search:
    """`noise` starts as the stop band's level and ends as the best estimate of the misfit that the noise explains."""

    probe: Probe
    noise: float
    on_trial: Callable[[str, float, float], None]
    colours: dict[float, Colour] = field(default_factory=dict)
    misfits: dict[float, float] = field(default_factory=dict)

    def choose(self, rule: WeightRule) -> tuple[float, str]:
        """The weight, and the score that decided it."""
        if rule == "gcv":
            return self._validate(self._typical(), local=False)
        if rule == "discrepancy":
            return self._walk("discrepancy", self._discrepancy, 4 * self._typical()), "discrepancy"
        if rule == "whiteness":
            return self._whitest(stop_if_white=False), "whiteness"
        try:
            whitest = self._whitest(stop_if_white=True)
        except _IsWhite as early:
            whitest = early.args[0]
        colour = self.colours[self._nearest(whitest)]
        if colour.correlation > _COLOURED and colour.neighbours > _ALTERNATING:
            return max(whitest, _LEAST_COLOURED * self._typical() * self._is_squares()), "whiteness"
        weight, name = self._validate(min(whitest / FACTOR, 2 * self._typical()), local=True)
        return weight * (_VALIDATION_BIAS if self._is_squares() else 1), name

    def _is_squares(self) -> bool:
        return self.probe.objective.fit == "squares"

    def _typical(self) -> float:
        """Where the best weight usually lies, within a factor of three, under white noise."""
        objective = self.probe.objective
        if not self._is_squares():
            return 0.35 * math.sqrt(float((self.probe.problems[0].blur.psf ** 2).sum()))
        return float(self.noise**1.5) * (10 if objective.potential == "quadratic" else 1)

    def _walk(self, name: str, score: Callable[[float], float], start: float) -> float:
        def reported(weight: float) -> float:
            value = score(weight)
            self.on_trial(name, weight, value)
            return value

        least, greatest = (1e-8, 1e2) if self._is_squares() else (1e-3, 4.0)
        return walk(reported, min(max(start, least), greatest), max(least, start / 300), min(greatest, start * 300))

    def _whitest(self, *, stop_if_white: bool) -> float:
        def unevenness(weight: float) -> float:
            self.probe.solve(weight)
            colour = self.colours[weight] = self.probe.colour()
            self.misfits[weight] = math.sqrt(self.probe.mean_square())
            if stop_if_white and colour.correlation < _WHITE:
                raise _IsWhite(weight)
            return colour.unevenness

        weight = self._walk("whiteness", unevenness, self._typical() * (12 if self._is_squares() else 2))
        if self._is_squares():
            self.noise = self.misfits[self._nearest(weight)]
        return weight

    def _nearest(self, weight: float) -> float:
        return min(self.colours, key=lambda tried: abs(math.log(tried / weight)))

    def _validate(self, start: float, *, local: bool) -> tuple[float, str]:
        if not self._is_squares():
            return self._walk("hold-out", hold_out_validation(self.probe), start), "hold-out"
        gcv, levels = GeneralisedCrossValidation(self.probe, max(0.3 * self.noise, 1e-4), local=local), {}

        def score(weight: float) -> float:
            value = gcv(weight)
            levels[value] = math.sqrt(value * (1 - gcv.freedom))
            return value

        weight = self._walk("gcv", score, start)
        self.noise = levels[min(levels)]
        return weight, "gcv"

    def _discrepancy(self, weight: float) -> float:
        self.probe.solve(weight)
        misfit = math.sqrt(self.probe.mean_square()) if self._is_squares() else self.probe.robust_level()
        return math.log(max(misfit, 1e-30) / self.noise) ** 2
