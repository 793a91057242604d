"""Fills in whatever the settings leave automatic."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.methods import method_of, objective_of, smoothness_setting
from restore_cli.methods.outcome import Observer
from restore_cli.model.fit import Poisson, Squares
from restore_cli.model.observation import contrast_of
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.settings import Settings, WeightRule, flag_of
from restore_cli.stages.finish.refine import Strength
from restore_cli.stages.weight import rule
from restore_cli.stages.weight.explanation import Explanation, explain, uneven_noise
from restore_cli.stages.weight.plain_rules import by_plain_rule
from restore_cli.stages.weight.probe import Probe, Trials
from restore_cli.stages.weight.sample import Sample
from restore_cli.stages.weight.scene_model import LEAST_NOISE, SceneModel

# Of the data's spread. The picture hardly changes between a sixth of this and twice it, and smaller is slower.
_SMOOTHING = 0.006
# Of the noise, where the spread is set by a few bright stars.
_PHOTON_SMOOTHING, _ROOT_OFFSET = 0.14, 0.3
_FLAT_WEIGHT = 1e-3  # of the spread
_SHARP_WEIGHT = 1e-5  # it changes no value by a level in 8 bits
# A noise level slightly too high costs trust-region little; one slightly too low can ruin the picture.
_NOISE_MARGIN = 1.02
# Beyond this ratio between a given number and the data's magnitude, squares overflow or vanish.
_WIDEST_RATIO = 1e15
_ALTERNATING_RIDGE = 0.008
# Even correlated noise makes neighbours differ by a quarter of its level. The model may take a sharp scene for noise.
_NOISE_OVER_CONTRAST, _NOISE_UNDER_MODEL = 4, 10
_FEW_OUTLIERS = 0.003


@dataclass(frozen=True)
class Tuned:
    """`noise` is known if it was given or measured. `search` is the record of a search, for the log."""

    settings: Settings
    noise: float | None = None
    search: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    strength: Strength | None = None  # of the refinement, if there is to be one


def tune(sample: Sample, settings: Settings, observer: Observer | None = None) -> Tuned:
    """One choice for the whole sample. It is deterministic."""
    _require_proportion(settings, sample.magnitude)
    if objective_of(settings).fit.is_smooth and not sample.masks_outliers and _has_many_outliers(sample, settings):
        sample = sample.with_outliers()  # so many are no small part of the picture, and the fit will have to bear them
    tuner, wanted = _Tuner(sample, settings, observer or Observer()), method_of(settings).tuned(settings)
    if settings.noise and (wanted[0] == "noise" or tuner.rule_name == "discrepancy"):
        tuner.doubt_noise(settings.noise)
    # Each of these may depend on those before it.
    finders = {
        "ridge": tuner.find_ridge,
        "root_offset": tuner.find_root_offset,
        "smoothing": tuner.find_smoothing,
        "chroma": tuner.find_chroma,
        "weight": tuner.find_weight,
        "noise": tuner.find_noise,
    }
    given = asdict(settings)
    if "smoothing" in given and "smoothing" not in wanted:
        tuner.set("smoothing", None)
    for name, find in finders.items():
        if (name in wanted or (name == "chroma" and tuner.channels > 1)) and given[name] is None:
            tuner.set(name, find())
    strength = tuner.find_strength() if settings.refine else None
    return Tuned(tuner.settings, tuner.noise, tuner.search, tuner.warnings, strength)


def _has_many_outliers(sample: Sample, settings: Settings) -> bool:
    is_given = asdict(settings)[smoothness_setting(settings)] is not None
    return not is_given and sample.outlier_share > _FEW_OUTLIERS


def _require_proportion(settings: Settings, magnitude: float) -> None:
    objective, given = objective_of(settings), asdict(settings)
    units = dict.fromkeys(("noise", "radius", "root_offset"), magnitude)
    units |= {"smoothing": objective.penalty.smoothing_unit(magnitude), "weight": objective.weight_unit(magnitude)}
    for name, unit in units.items():
        if given.get(name) is not None and not unit / _WIDEST_RATIO < given[name] < unit * _WIDEST_RATIO:
            raise UsageError(
                f"{flag_of(name)} {given[name]:g} is out of all proportion to this image, whose values "
                f"reach {magnitude:g}. Give it in the image's units, or leave it automatic."
            )


class _Tuner:
    """The models and the probes see the data divided by their spread."""

    def __init__(self, sample: Sample, settings: Settings, observer: Observer) -> None:
        self.sample, self.settings, self._observer = sample, settings, observer
        self.noise, self.channels = settings.noise, len(sample.survey[0].known)
        self.search: dict[str, Any] | None = None
        self.warnings: list[str] = []

    @property
    def rule_name(self) -> WeightRule:
        chosen = asdict(self.settings)
        name: WeightRule = chosen.get("weight_rule", "auto") if chosen.get("weight") is None else "auto"
        return name

    @property
    def modelled_noise(self) -> float:
        levels = [model.noise for model in self._models] or [LEAST_NOISE]
        return self.sample.spread * math.hypot(*levels) / math.sqrt(len(levels))

    def set(self, name: str, value: Any) -> None:
        self.settings = replace(self.settings, **{name: value})

    def find_ridge(self) -> float:
        self.warnings.append(
            f"--algorithm alternating needs a ridge, so the paper's --ridge {_ALTERNATING_RIDGE} is used. "
            "It darkens the picture by that share."
        )
        return _ALTERNATING_RIDGE

    def find_root_offset(self) -> float:
        return _ROOT_OFFSET * self.modelled_noise

    def find_smoothing(self) -> float:
        if self._objective().penalty.root:
            return _PHOTON_SMOOTHING * self.modelled_noise / self._root_slope()
        return _PHOTON_SMOOTHING * self.modelled_noise if self.sample.photons else _SMOOTHING * self.sample.spread

    def find_chroma(self) -> float:
        return rule.modelled_chroma(self._models) if self._models else 1.0

    def find_weight(self) -> float:
        objective, factor = self._objective(), method_of(self.settings).factor
        if objective.fit is Poisson and self.sample.photons:  # it is tuned as the weighted squares that it is near
            objective, factor = replace(objective, fit=Squares), factor / self.sample.photons.level
        weight, noise = self._search(objective, factor * objective.weight_unit(self.sample.spread))
        # An absolute fit expects outliers, which have no one level.
        if objective.fit.is_smooth:
            self.noise = noise
        return weight

    def find_noise(self) -> float:
        """The misfit of a well-tuned total-variation fit, which counts correlated noise and PSF error as noise too."""
        differences = self._objective().penalty.differences
        penalty = Penalty(weight=0, differences=differences, isotropic=True, smoothing=self.find_smoothing())
        noise = self._search(Objective(fit=Squares, penalty=penalty), self.sample.spread)[1]
        self.noise = _NOISE_MARGIN * max(noise, self.modelled_noise)
        return self.noise

    def find_strength(self) -> Strength | None:
        if self.sample.is_volume:
            raise UsageError("--refine is for 2-D pictures, and this PSF makes the input a volume. Leave it out.")
        if not self._models:
            return None
        spread, is_high_range = self.sample.spread, self._objective().penalty.root is not None
        return Strength(spread * self._models[0].ridge().noise, spread, self.settings.chroma or 1.0, is_high_range)

    def doubt_noise(self, noise: float) -> None:
        """A warning if a given level cannot be this picture's, as after a slip of the units."""
        spread = self.sample.spread
        roughest = spread * max(contrast_of(crop.outliers.cleaned / spread) for crop in self.sample.survey)
        if noise > min(spread / 2, _NOISE_OVER_CONTRAST * roughest):
            fault = "more than the picture's own detail, so the result is flat or nearly"
        elif noise < self.modelled_noise / _NOISE_UNDER_MODEL:
            fault = "far less than the picture seems to have, so the result may be mostly noise"
        else:
            return
        self.warnings.append(
            f"--noise {noise:g} is {fault}. Integer pixels count from 0 to 1 here: convert it, or give auto."
        )

    @cached_property
    def _explanation(self) -> Explanation:
        explanation = explain(self.sample, self._objective().penalty.differences)
        if explanation.narrower:
            self.warnings.append(
                f"The picture is sharper than this PSF allows, and fits one about {explanation.narrower:.0%} as wide. "
                "The weight is raised to limit the ringing. Check the PSF's size, or try --psf blind."
            )
        return explanation

    @property
    def _models(self) -> list[SceneModel]:
        return self._explanation.models

    def _objective(self) -> Objective:
        return objective_of(self.settings)

    def _root_slope(self) -> float:
        """The derivative of the light by its root, at a typical pixel."""
        sample, root = self.sample, self._objective().penalty.root
        assert root is not None
        mean = float(np.maximum(sample.values, 0).mean()) if sample.values.size else 0.0
        return 2 * math.sqrt(sample.photons.level if sample.photons else mean + root.offset)

    def _search(self, objective: Objective, unit: float) -> tuple[float, float]:
        """The weight, times `unit`, and the noise level."""
        spread, trials = self.sample.spread, Trials(unit, self._observer)
        if self._models:
            choice = self._choose(objective, trials)
        elif self.sample.is_sharp:
            choice = rule.WeightChoice(_SHARP_WEIGHT, "sharp", LEAST_NOISE)
        else:
            choice = rule.WeightChoice(_FLAT_WEIGHT, "flat", LEAST_NOISE)
        weight = float((rule.provable(choice.weight, objective) if self._models else choice.weight) * unit)
        self.search = {
            "rule": self.rule_name,
            "decided_by": choice.decided_by,
            "weight": weight,
            "trials": trials.record,
        }
        return weight, max(choice.noise, LEAST_NOISE) * spread

    def _choose(self, objective: Objective, trials: Trials) -> rule.WeightChoice:
        sample, models, penalty = self.sample, self._models, objective.penalty
        slope = self._root_slope() / math.sqrt(sample.spread) if penalty.root else 1.0
        scaled = replace(penalty, smoothing=slope * penalty.smoothing / penalty.smoothing_unit(sample.spread))
        components = self.channels * penalty.differences.count(is_volume=sample.is_volume)
        group_share = 1 if penalty.isotropic else 1 / components
        weight = slope * rule.modelled_weight(models, scaled, group_share, sample.photons)
        outliers = sample.outlier_share
        if not objective.fit.is_smooth:
            weight = rule.for_absolute_fit(weight, models[0], outliers, float(np.sum(sample.survey[0].psf[0] ** 2)))
        noise = self.modelled_noise / sample.spread
        if self.rule_name != "auto":
            given = self.settings.noise if self.rule_name == "discrepancy" else None
            level = given / sample.spread if given else noise
            return by_plain_rule(self.rule_name, weight, level, self._probe(objective, level), trials)
        # Validation is misled by a PSF that is too wide, or that was estimated and so fits its picture too well.
        is_dear, is_misled = sample.is_volume or penalty.root is not None, self._explanation.narrower or sample.is_blind
        if is_dear or is_misled or sample.photons or (not objective.fit.is_smooth and outliers < _FEW_OUTLIERS):
            return rule.WeightChoice(weight, "model", noise)
        choice = rule.validated(weight, models[0], self._probe(objective, noise), trials)
        # It also takes the stronger part of uneven noise for detail.
        least = uneven_noise(sample, models[0]) if objective.fit.is_smooth else None
        return choice._replace(weight=max(choice.weight, (least or 0.0) * weight))

    def _probe(self, objective: Objective, noise: float) -> Probe:
        sample = self.sample
        dtype = np.float32 if noise * sample.spread > 1e-4 * sample.magnitude else np.float64
        return Probe([problem.astype(dtype) for problem in sample.problems(objective) if problem.fit.count])
