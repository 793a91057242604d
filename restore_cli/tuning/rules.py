"""The rules for the weight. All quantities are relative to the spread of the data.

Cross-validation is nearly perfect when the noise is white, but takes correlated noise (camera pipelines, JPEG, an
inexact PSF) for detail and fits it. The whitest residual copes with that, but smooths too much under white noise. The
automatic rule looks for the whitest residual first: if that is white, cross-validation takes over; if not, it stands.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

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
# White and correlated noise have not called for less than these times their level to the power 1.5. Cross-validation
# asks for less where it fits the PSF's errors round a few bright stars, and then mottles the sky.
_LEAST_TYPICAL = 0.3
_LEAST_COLOURED = 0.9
# Under a smooth blur, correlated noise leaves the residual a little whiter at every smaller weight, long after the
# picture is ruined. The score is tilted to stop at the start of that plateau, and the tilt's bias is then taken out.
_TILT, _TILT_BIAS = 0.08, 0.7
# Such noise also hides from the stop band, so that the walk may start too low. A second one starts here, and
# stands if the misfit there grows more slowly than this power of the weight, as noise does.
_ORDINARY_WEIGHT, _NOISE_GROWTH = 1e-3, 0.35
# If the residual was never plainly white, cross-validation may go this far below the whitest weight and no further.
_DOUBTFUL_REACH = 3
# A misfit this far above the stop band, that grows as this power of the weight, is the scene's detail and not noise.
_FAR_ABOVE, _SCENE_GROWTH = 10, 0.45
# Below this weight a rough solve stops before it fits the noise, so that cross-validation sees no harm.
_LEAST_TRUSTED = 5e-7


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
            return self._validate(self._typical(), 0, local=False)
        if rule == "discrepancy":
            return self._meet_noise(), "discrepancy"
        if rule == "whiteness":
            return self._whitest(automatic=False), "whiteness"
        return self._automatic()

    def _automatic(self) -> tuple[float, str]:
        squares, stop_band, typical = self._is_squares(), self.noise, self._typical()
        least = _LEAST_TRUSTED * squares
        try:
            whitest = self._whitest(automatic=True)
        except _IsWhite as early:
            whitest = early.args[0]
        else:
            if squares and self.noise > _FAR_ABOVE * stop_band and self._misfit_growth(whitest) > _SCENE_GROWTH:
                self.noise, whitest = stop_band, typical
            elif self._is_coloured(whitest):
                return max(whitest, _LEAST_COLOURED * self._typical() * squares), "whiteness"
            elif self.colours[self._nearest(whitest)].neighbours > _ALTERNATING:
                least = max(least, whitest / _DOUBTFUL_REACH * squares)
        start = max(least, min(whitest / FACTOR, 2 * self._typical()))
        weight, name = self._validate(start, least / FACTOR, local=True)
        least = max(least, _LEAST_TYPICAL * self._typical() * squares)
        return max(least, weight * (_VALIDATION_BIAS if squares else 1)), name

    def _is_coloured(self, weight: float) -> bool:
        colour = self.colours[self._nearest(weight)]
        return colour.correlation > _COLOURED and colour.neighbours > _ALTERNATING

    def _misfit_growth(self, weight: float) -> float:
        """The power of the weight with which the misfit grows there."""
        low, high = sorted(self.misfits, key=lambda tried: abs(math.log(tried / weight)))[:2]
        return math.log(self.misfits[high] / self.misfits[low]) / math.log(high / low)

    def _is_squares(self) -> bool:
        return self.probe.objective.fit == "squares"

    def _typical(self) -> float:
        """Where the best weight usually lies, within a factor of three, under white noise."""
        objective = self.probe.objective
        if not self._is_squares():
            return 0.35 * math.sqrt(float((self.probe.problems[0].blur.psf ** 2).sum()))
        return float(self.noise**1.5) * (10 if objective.potential == "quadratic" else 1)

    def _walk(self, name: str, score: Callable[[float], float], start: float, floor: float = 0) -> float:
        def reported(weight: float) -> float:
            value = score(weight)
            self.on_trial(name, weight, value)
            return value

        least, greatest = (max(floor, 1e-8), 1e2) if self._is_squares() else (1e-3, 4.0)
        return walk(reported, min(max(start, least), greatest), max(least, start / 300), min(greatest, start * 300))

    def _whitest(self, *, automatic: bool) -> float:
        tilted = automatic and self._is_squares()
        scores: dict[float, float] = {}

        def unevenness(weight: float) -> float:
            if weight not in scores:
                self.probe.solve(weight)
                colour = self.colours[weight] = self.probe.colour()
                self.misfits[weight] = math.sqrt(self.probe.mean_square()) or 1e-30
                if automatic and colour.correlation < _WHITE:
                    raise _IsWhite(weight)
                scores[weight] = colour.unevenness * (_ORDINARY_WEIGHT / weight) ** (_TILT * tilted)
            return scores[weight]

        weight = self._walk("whiteness", unevenness, self._typical() * (12 if self._is_squares() else 2))
        if tilted:
            if max(scores) < _ORDINARY_WEIGHT / FACTOR and self._is_coloured(weight):
                other = self._walk("whiteness", unevenness, _ORDINARY_WEIGHT, _ORDINARY_WEIGHT / 8)
                weight = other if self._misfit_growth(other) < _NOISE_GROWTH else weight
            weight *= _TILT_BIAS
        self.noise = self.misfits[self._nearest(weight)] if self._is_squares() else self.noise
        return weight

    def _nearest(self, weight: float) -> float:
        return min(self.colours, key=lambda tried: abs(math.log(tried / weight)))

    def _validate(self, start: float, least: float, *, local: bool) -> tuple[float, str]:
        if not self._is_squares():
            return self._walk("hold-out", hold_out_validation(self.probe), start), "hold-out"
        gcv, levels = GeneralisedCrossValidation(self.probe, max(0.3 * self.noise, 1e-4), local=local), {}

        def score(weight: float) -> float:
            value = gcv(weight)
            levels[value] = math.sqrt(value * (1 - gcv.freedom))
            return value

        weight = self._walk("gcv", score, start, least)
        self.noise = levels[min(levels)]
        return weight, "gcv"

    def _meet_noise(self) -> float:
        """Walk until the misfit is nearest the noise level, and interpolate between the weights on either side."""

        def discrepancy(weight: float) -> float:
            self.probe.solve(weight)
            misfit = math.sqrt(self.probe.mean_square()) if self._is_squares() else self.probe.robust_level()
            self.misfits[weight] = misfit
            return math.log(max(misfit, 1e-30) / self.noise) ** 2

        self._walk("discrepancy", discrepancy, 4 * self._typical())
        weights, misfits = np.array(sorted(self.misfits.items())).T
        return math.exp(np.interp(self.noise, np.maximum.accumulate(misfits), np.log(weights)))
