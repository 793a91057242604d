"""Fills in whatever the settings leave automatic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Observer
from restore_cli.methods.registry import Regularised, fit_factor, objective_of
from restore_cli.model.blur import Sides
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Boundary, Halfquad, Nncgm, Settings, TrustRegion, TvSaddle, WeightRule
from restore_cli.tuning.probe import Probe
from restore_cli.tuning.rules import Search
from restore_cli.tuning.sample import Crop, Plane, Sample, draw_sample
from restore_cli.tuning.spectra import stop_band_noise

# Of the data's spread. The picture hardly changes between a sixth of this and twice it, and smaller is slower.
_SMOOTHING = 0.006
# Of the spread: noiseless data are treated as having this much noise.
_LEAST_NOISE = 1e-5
# A noise level slightly too high costs trust-region little; one slightly too low can ruin the picture.
_NOISE_MARGIN = 1.02
# Beyond this ratio between a given number and the data's magnitude, squares overflow or vanish.
_WIDEST_RATIO = 1e15
_ALTERNATING_RIDGE = 0.008
# Even correlated noise makes neighbours differ by a quarter of its level. The stop band holds some of a sharp scene.
_NOISE_OVER_CONTRAST, _NOISE_UNDER_STOP_BAND = 4, 10


@dataclass(frozen=True)
class Tuned:
    """`noise` is known if it was given or a search ran. `search` is that search's record, for the log."""

    settings: Settings
    noise: float | None = None
    search: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)


def tune(
    planes: Sequence[Plane],
    psfs: Sequence[Array],
    boundary: Boundary | Sides,
    settings: Settings,
    observer: Observer | None = None,
) -> Tuned:
    """One choice for all the planes, each with its PSF. It is deterministic, and reads only crops of large planes."""
    sample, warnings = draw_sample(planes, psfs, boundary), []
    spread, magnitude = sample.spread()
    _require_proportion(settings, magnitude)
    tuner = _Tuner(sample, spread, magnitude, observer or Observer())
    if isinstance(settings, TrustRegion):
        if settings.noise:
            return Tuned(settings, settings.noise, warnings=tuner.doubt_noise(settings.noise))
        return tuner.find_noise(settings)
    if settings.noise and settings.weight is None and settings.weight_rule == "discrepancy":
        warnings += tuner.doubt_noise(settings.noise)
    if isinstance(settings, Nncgm) and settings.algorithm == "alternating":
        if settings.ridge is None:
            warnings.append(
                f"--algorithm alternating needs a ridge, so the paper's --ridge {_ALTERNATING_RIDGE} is used. "
                "It darkens the picture by that share."
            )
        settings = replace(settings, smoothing=None, ridge=settings.ridge or _ALTERNATING_RIDGE)
    elif isinstance(settings, Halfquad) and settings.potential == "quadratic":
        settings = replace(settings, smoothing=None)
    elif isinstance(settings, Halfquad | Nncgm | TvSaddle) and settings.smoothing is None:
        settings = replace(settings, smoothing=_SMOOTHING * spread)
    return replace(
        Tuned(settings, settings.noise) if settings.weight else tuner.find_weight(settings), warnings=warnings
    )


def _require_proportion(settings: Settings, magnitude: float) -> None:
    units = {"noise": magnitude, "smoothing": magnitude, "radius": magnitude}
    if not isinstance(settings, TrustRegion):
        units["weight"] = objective_of(settings).weight_unit(magnitude)
    for name, unit in units.items():
        given = getattr(settings, name, None)
        if given is not None and not 1 / _WIDEST_RATIO < given / unit < _WIDEST_RATIO:
            raise UsageError(
                f"--{name} {given:g} is out of all proportion to this image, whose values reach {magnitude:g}. "
                "Give it in the image's units, or leave it automatic."
            )


@dataclass(frozen=True)
class _Tuner:
    sample: Sample
    spread: float
    magnitude: float
    observer: Observer

    def find_weight(self, settings: Regularised) -> Tuned:
        objective = objective_of(settings)
        unit = fit_factor(settings) * objective.weight_unit(self.spread)
        given = settings.noise if settings.weight_rule == "discrepancy" else None
        record, noise = self._search(objective, unit, settings.weight_rule, given)
        # An absolute fit expects outliers, which have no one level.
        return Tuned(replace(settings, weight=record["weight"]), noise if objective.fit == "squares" else given, record)

    def find_noise(self, settings: TrustRegion) -> Tuned:
        """The misfit of a well-tuned total-variation fit, which counts correlated noise and PSF error as noise too."""
        stand_in = Objective(weight=0, smoothing=_SMOOTHING * self.spread, isotropic=True)
        record, noise = self._search(stand_in, self.spread, "auto", None)
        noise *= _NOISE_MARGIN
        if self.sample.survey is not self.sample.chosen:  # the chosen crops may be the quiet ones
            noise *= max(1.0, self._stop_band(self.sample.survey) / self._stop_band(self.sample.chosen))
        return Tuned(replace(settings, noise=noise), noise, record)

    def doubt_noise(self, noise: float) -> list[str]:
        """A warning if a given level cannot be this picture's, as after a slip of the units."""
        problems = [Problem.of(crop.data, crop.psf, "zero") for crop in self.sample.survey]
        roughest = max(problem.contrast * problem.scale for problem in problems)
        seen = self._stop_band(self.sample.survey) * self.spread
        if noise > min(self.spread / 2, _NOISE_OVER_CONTRAST * roughest):
            fault = "more than the picture's own detail, so the result is flat or nearly"
        elif noise < seen / _NOISE_UNDER_STOP_BAND:
            fault = "far less than the picture seems to have, so the result may be mostly noise"
        else:
            return []
        return [f"--noise {noise:g} is {fault}. Integer pixels count from 0 to 1 here: convert it, or give auto."]

    def _stop_band(self, crops: list[Crop]) -> float:
        levels = [stop_band_noise(crop) / self.spread for crop in crops]
        return max(math.hypot(*levels) / math.sqrt(len(levels)), _LEAST_NOISE)

    def _search(
        self, objective: Objective, unit: float, rule: WeightRule, noise: float | None
    ) -> tuple[dict[str, Any], float]:
        """`unit` turns the search's weights into the user's."""
        trials = []

        def on_trial(score_name: str, weight: float, score: float) -> None:
            trials.append({"weight": weight * unit, "score": score, "score_name": score_name})
            self.observer.trial(weight * unit, score)

        level = noise / self.spread if noise else self._stop_band(self.sample.chosen)
        dtype = np.float32 if level * self.spread > 1e-4 * self.magnitude else np.float64
        problems = [problem.astype(dtype) for problem in self.sample.problems(self.spread) if problem.count]
        if any(np.ptp(problem.data) > 0 for problem in problems):
            search = Search(Probe(problems, objective.scaled(self.spread)), level, on_trial)
            weight, decided_by = search.choose(rule)
            level = max(search.noise, _LEAST_NOISE)
        else:  # any weight leaves flat data flat
            weight, decided_by = 1e-3, "flat"
        return {"rule": rule, "decided_by": decided_by, "weight": weight * unit, "trials": trials}, level * self.spread
