"""Fills in the settings that are left automatic: the weight, the smoothing, the noise level and a few more.

`tune` is the entry point. The weight starts from a model of the sample's spectrum (explanation.py, rule.py), and
trial solves correct it where they are cheap and can be trusted (probe.py). docs/weight.md describes this for users.

    sample         a few crops that stand for the whole image
    spread         the range of the sample's values without their extremes
    weight         the factor on the penalty
    smoothing      the width over which the penalty's corner at zero is rounded off
    scene model    a fit of the sample's power spectrum, as a blurred scene plus noise
    explanation    the scene models of the luminance and the chroma, and whether the PSF was found to be too wide
    photons        the model of photon noise: a camera's gain and a typical intensity `level`; None for Gaussian noise
    contrast       the mean absolute difference between neighbouring pixels
    squared fit    a data term that sums squared residuals
    absolute fit   a data term that sums absolute residuals, which makes it robust to outliers
    root           a penalty with a `root` acts on sqrt(x + offset) instead of on the image x itself

Models and trial solves see the data divided by the spread, so no choice depends on the data's units. A constant with no
stated source is a heuristic.
"""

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
from restore_cli.stages.weight.probe import Probe, WeightSearch
from restore_cli.stages.weight.sample import Sample
from restore_cli.stages.weight.scene_model import LEAST_NOISE, SceneModel

# Total-variation smoothing, as a fraction of the spread. The result hardly changes from 0.001 to 0.012, and a smaller
# value makes the solve slower.
_SMOOTHING_PER_SPREAD = 0.006
# The smoothing under photon noise, as a fraction of the noise level. The spread would be a poor unit for such images,
# because a few bright stars can determine it.
_SMOOTHING_PER_NOISE = 0.14
# The offset c of a penalty on sqrt(x + c), as a fraction of the noise level.
_ROOT_OFFSET_PER_NOISE = 0.3
# The weight for an image that is too flat or too small to have a spectrum, as a fraction of the spread.
_FLAT_WEIGHT = 1e-3
# The weight for an image in which no blur was found, as a fraction of the spread. Such a weak penalty changes no
# pixel by as much as one 8-bit grey level.
_SHARP_WEIGHT = 1e-5
# The factor on the noise level at which the `trust-region` command stops. A level that is slightly too high costs
# little, whereas one that is slightly too low can ruin the image.
_NOISE_MARGIN = 1.02
# Beyond this ratio between a given setting and the data's magnitude, squares overflow or vanish.
_WIDEST_RATIO = 1e15
# The ridge, or factor on the squared norm of the image x, that --algorithm alternating needs. It is from the NNCGM
# paper by Krishnan, Lin and Yip.
_ALTERNATING_RIDGE = 0.008
# A given noise level is doubted if it is above this many times the contrast. Noise alone, even if it is correlated,
# gives a contrast of at least a quarter of the noise level.
_MOST_NOISE_PER_CONTRAST = 4
# A given noise level is also doubted if the modelled level is this many times higher. The factor is large, because the
# model may mistake a sharp scene for noise.
_MOST_MODELLED_PER_GIVEN_NOISE = 10
# Up to this fraction of the pixels, outliers are too few to affect the choice of the weight.
_FEW_OUTLIERS = 0.003
# Trial solves use single precision if the noise is above this fraction of the data's magnitude.
_LEAST_NOISE_FOR_FLOAT32 = 1e-4


@dataclass(frozen=True)
class Tuned:
    """Settings whose automatic values are filled in, with what was learned on the way."""

    settings: Settings
    noise: float | None = None  # the noise's standard deviation, if it was given or measured
    search: dict[str, Any] | None = None  # the record of the search for the weight, for the log
    warnings: list[str] = field(default_factory=list)
    strength: Strength | None = None  # how strongly to denoise, if --refine was given
    is_noise_smooth: bool = False  # the volume was smoothed after capture, so its noise is correlated


def tune(sample: Sample, settings: Settings, observer: Observer | None = None) -> Tuned:
    """Fill in the automatic settings, with one deterministic choice for the whole sample.

    The observer is told of each weight that is tried.
    """
    _require_computable_settings(settings, sample.magnitude)
    if _outliers_count_as_noise(sample, settings):
        sample = sample.with_outliers_as_noise()
    tuner = _Tuner(sample, settings, observer or Observer())
    wanted = method_of(settings).tuned(settings)  # the names of the settings that this method needs
    weight_setting = smoothness_setting(settings)  # "weight", or the setting that the method has in place of a weight
    # The discrepancy rule chooses the weight at which the residual is as large as the noise.
    uses_noise_level = weight_setting == "noise" or tuner.rule_name == "discrepancy"
    if settings.noise and uses_noise_level:
        tuner.warn_of_implausible_noise(settings.noise)

    fields = asdict(settings)  # every setting that the method has; the automatic ones are None
    if "smoothing" in fields and "smoothing" not in wanted:
        tuner.set("smoothing", None)  # this solve uses no smoothing, so drop any value that the user gave
    # The order matters: each finder may use the settings that were found before it.
    finders = {
        "ridge": tuner.find_ridge,
        "root_offset": tuner.find_root_offset,
        "smoothing": tuner.find_smoothing,
        "chroma": tuner.find_chroma,
        "weight": tuner.find_weight,
        "noise": tuner.find_noise,
    }
    for name, find in finders.items():
        is_needed = name in wanted or (name == "chroma" and sample.channels > 1)
        if is_needed and fields[name] is None:
            tuner.set(name, find())

    strength = tuner.find_strength() if settings.refine else None
    return Tuned(tuner.settings, tuner.noise, tuner.search_record, tuner.warnings, strength, tuner.is_noise_smooth)


def _is_absolute(objective: Objective) -> bool:
    """Return whether the objective has an absolute fit, which is the only kind that is not differentiable."""
    return not objective.fit.is_smooth


def _outliers_count_as_noise(sample: Sample, settings: Settings) -> bool:
    """Return whether a squared fit will include many outliers, which its automatic weight must then treat as noise."""
    if _is_absolute(objective_of(settings)) or sample.masks_outliers:
        return False
    is_given = asdict(settings)[smoothness_setting(settings)] is not None  # the weight, or what the method has instead
    return not is_given and sample.outlier_share > _FEW_OUTLIERS


def _require_computable_settings(settings: Settings, magnitude: float) -> None:
    """Refuse a given setting that is too large or too small to compute with, for data of this magnitude."""
    objective = objective_of(settings)
    fields = asdict(settings)
    natural_sizes = {
        "noise": magnitude,
        "radius": magnitude,
        "root_offset": magnitude,
        "smoothing": objective.penalty.smoothing_unit(magnitude),
        "weight": objective.weight_unit(magnitude),
    }
    for name, natural_size in natural_sizes.items():
        value = fields.get(name)
        if value is not None and not natural_size / _WIDEST_RATIO < value < natural_size * _WIDEST_RATIO:
            raise UsageError(
                f"{flag_of(name)} {value:g} is out of all proportion to this image, whose values "
                f"reach {magnitude:g}. Give it in the image's units, or leave it automatic."
            )


class _Tuner:
    """Finds one setting at a time, in the data's units. `settings` holds those that are known so far."""

    def __init__(self, sample: Sample, settings: Settings, observer: Observer) -> None:
        self.sample = sample
        self.settings = settings
        self.noise = settings.noise
        self.is_noise_smooth = False
        self.search_record: dict[str, Any] | None = None
        self.warnings: list[str] = []
        self._observer = observer

    @property
    def rule_name(self) -> WeightRule:
        """The --weight-rule, or "auto" if the weight is already set, since the option then has no effect."""
        fields = asdict(self.settings)
        if fields.get("weight") is not None:
            return "auto"
        name: WeightRule = fields.get("weight_rule", "auto")
        return name

    @property
    def modelled_noise(self) -> float:
        """The root mean square of the scene models' noise levels, in the data's units."""
        levels = [model.noise for model in self._models] or [LEAST_NOISE]
        return self.sample.spread * math.hypot(*levels) / math.sqrt(len(levels))

    def set(self, name: str, value: Any) -> None:
        """Fill in one setting, by its field's name."""
        self.settings = replace(self.settings, **{name: value})

    def find_ridge(self) -> float:
        """Return the ridge of the NNCGM paper, and warn that a ridge darkens the result."""
        self.warnings.append(
            f"--algorithm alternating needs a ridge, so the paper's --ridge {_ALTERNATING_RIDGE} is used. "
            "It darkens the image by that fraction."
        )
        return _ALTERNATING_RIDGE

    def find_root_offset(self) -> float:
        """Return the offset c of a penalty on sqrt(x + c)."""
        return _ROOT_OFFSET_PER_NOISE * self.modelled_noise

    def find_smoothing(self) -> float:
        """Return the penalty's smoothing, in the units of what is penalised: x, or its root."""
        if self._objective().penalty.root:
            return _SMOOTHING_PER_NOISE * self.modelled_noise / self._root_slope()
        if self.sample.photons:
            return _SMOOTHING_PER_NOISE * self.modelled_noise
        return _SMOOTHING_PER_SPREAD * self.sample.spread

    def find_chroma(self) -> float:
        """Return the penalty's factor on differences of chroma, where differences of luminance have the factor 1."""
        return rule.modelled_chroma(self._models) if self._models else 1.0

    def find_weight(self) -> float:
        """Return the penalty's weight, and store in `self.noise` the noise level that the search implies."""
        objective = self._objective()
        # The search assumes the data term |Kx - b|^2 / 2. A method that uses |Kx - b|^2 needs twice the weight, so its
        # `factor` is 2. For other methods it is 1.
        data_term_factor = method_of(self.settings).factor
        if objective.fit is Poisson and self.sample.photons:
            # A Poisson fit is tuned as the weighted least squares that approximate it. Near the typical intensity
            # `level`, the Poisson term is that squared term divided by `level`, so the weight is divided likewise.
            objective = replace(objective, fit=Squares)
            data_term_factor = data_term_factor / self.sample.photons.level
        weight, noise = self._search(objective, data_term_factor * objective.weight_unit(self.sample.spread))
        if not _is_absolute(objective):  # an absolute fit expects outliers, which no one noise level describes
            self.noise = noise
        return weight

    def find_noise(self) -> float:
        """Return the noise level that a total-variation fit implies, once its weight has been tuned.

        This level includes correlated noise, and the residual that the PSF's error leaves.
        """
        differences = self._objective().penalty.differences
        # The weight of 0 is a placeholder, which the search replaces.
        penalty = Penalty(weight=0, differences=differences, isotropic=True, smoothing=self.find_smoothing())
        _, noise = self._search(Objective(fit=Squares, penalty=penalty), unit=self.sample.spread)
        self.noise = _NOISE_MARGIN * max(noise, self.modelled_noise)
        return self.noise

    def find_strength(self) -> Strength | None:
        """Return how strongly --refine is to denoise, or None if the image has no scene model."""
        if self.sample.is_volume:
            raise UsageError("--refine is for 2-D images, and this PSF makes the input a volume. Leave it out.")
        if not self._models:
            return None
        spread = self.sample.spread
        objective = self._objective()
        method = method_of(self.settings)
        modelled_weight = None
        if objective.fit is Squares and "weight" in method.tuned(self.settings):
            modelled_weight = self._modelled_weight(objective) * method.factor * objective.weight_unit(spread)
        # What the denoiser must remove is amplified noise. `best_linear().noise` is the noise level at the frequencies
        # that a restoration amplifies, whereas `modelled_noise` is the mean over all frequencies.
        luminance = self._models[0]
        return Strength(
            noise=spread * luminance.best_linear().noise,
            spread=spread,
            chroma=self.settings.chroma or 1.0,
            is_high_range=objective.penalty.root is not None,
            modelled_weight=modelled_weight,
        )

    def warn_of_implausible_noise(self, noise: float) -> None:
        """Warn if a given noise level is implausible for this image, as when it was given in the wrong units."""
        spread = self.sample.spread
        # `outliers.cleaned` is a crop's values with its outliers filled in.
        highest_contrast = spread * max(contrast_of(crop.outliers.cleaned / spread) for crop in self.sample.survey)
        if noise > min(spread / 2, _MOST_NOISE_PER_CONTRAST * highest_contrast):
            fault = "more than the image's own detail, so the result will be nearly flat"
        elif noise < self.modelled_noise / _MOST_MODELLED_PER_GIVEN_NOISE:
            fault = "far less than the image seems to have, so the result may be mostly noise"
        else:
            return
        self.warnings.append(
            f"--noise {noise:g} is {fault}. Integer pixels are scaled to run from 0 to 1, so give the level "
            "on that scale, or give --noise auto."
        )

    @cached_property
    def _explanation(self) -> Explanation:
        """The sample's scene models. They are fitted at first use, which also warns of a PSF that is too wide."""
        explanation = explain(self.sample, self._objective().penalty.differences)
        width_ratio = explanation.narrower_psf_ratio
        if width_ratio:
            self.warnings.append(
                f"The image is sharper than this PSF allows, and fits one about {width_ratio:.0%} as wide. "
                "The weight is raised to limit the ringing. Check the PSF's size, or try --psf blind."
            )
        return explanation

    @property
    def _models(self) -> list[SceneModel]:
        """The models of the luminance and then of each chroma component; none if the image is sharp, flat or tiny."""
        return self._explanation.models

    def _objective(self) -> Objective:
        return objective_of(self.settings)

    def _root_slope(self) -> float:
        """Return dx/dr = 2r for the root r = sqrt(x + offset), at a typical pixel."""
        sample = self.sample
        root = self._objective().penalty.root
        assert root is not None
        if sample.photons:
            return 2 * math.sqrt(sample.photons.level)
        mean = float(np.maximum(sample.values, 0).mean()) if sample.values.size else 0.0
        return 2 * math.sqrt(mean + root.offset)

    def _search(self, objective: Objective, unit: float) -> tuple[float, float]:
        """Return the weight and the noise level, and record the search for the log.

        `unit` converts a weight for the data divided by their spread into the user's weight.
        """
        search = WeightSearch(unit, self._observer)
        if self._models:
            self.is_noise_smooth = self.sample.is_volume and self._models[0].has_smooth_noise
            choice = self._choose(objective, search)
            # Under an unsmoothed penalty, a tiny weight is raised far enough for the solver's duality gap to close.
            choice = choice._replace(weight=rule.certifiable_weight(choice.weight, objective))
        elif self.sample.is_sharp:
            choice = rule.WeightChoice(_SHARP_WEIGHT, "sharp", LEAST_NOISE)
        else:
            choice = rule.WeightChoice(_FLAT_WEIGHT, "flat", LEAST_NOISE)
        weight = float(choice.weight * unit)
        self.search_record = {
            "rule": self.rule_name,
            "decided_by": choice.decided_by,
            "weight": weight,
            "trials": search.trials,
        }
        return weight, max(choice.noise, LEAST_NOISE) * self.sample.spread

    def _choose(self, objective: Objective, search: WeightSearch) -> rule.WeightChoice:
        """Choose the weight for the data divided by their spread: the modelled one, or a rule's correction of it."""
        sample = self.sample
        weight = self._modelled_weight(objective)
        noise = self.modelled_noise / sample.spread
        if self.rule_name != "auto":
            if self.rule_name == "discrepancy" and self.settings.noise:
                noise = self.settings.noise / sample.spread
            return by_plain_rule(self.rule_name, weight, noise, self._probe(objective, noise), search)
        if not self._is_worth_validating(objective):
            return rule.WeightChoice(weight, "model", noise)

        luminance = self._models[0]
        choice = rule.cross_validated(weight, luminance, self._probe(objective, noise), search)
        # If the noise is uneven, cross-validation mistakes the noisiest areas for detail, and chooses too low a weight.
        # The modelled weight, scaled up to the noise of those areas, is then a lower bound.
        noisiest_over_mean = None if _is_absolute(objective) else uneven_noise(sample, luminance)
        if noisiest_over_mean:
            return choice._replace(weight=max(choice.weight, noisiest_over_mean * weight))
        return choice

    def _modelled_weight(self, objective: Objective) -> float:
        """Return the weight that the scene models call for, for the data divided by their spread."""
        sample = self.sample
        penalty = objective.penalty
        # `rule.modelled_weight` assumes a penalty on v = x / spread. A penalty with a root acts instead on
        # u = sqrt((x + offset) / spread), so it is linearised at a typical pixel, with slope = dv/du. With no root,
        # u = v.
        slope = self._root_slope() / math.sqrt(sample.spread) if penalty.root else 1.0
        # Convert the smoothing from the user's units to those of u, and then to those of v.
        user_units_per_u = penalty.smoothing_unit(sample.spread)  # sqrt(spread) under a root, and otherwise the spread
        scaled = replace(penalty, smoothing=slope * penalty.smoothing / user_units_per_u)
        # The rule needs the typical size of what is penalised. An isotropic penalty acts on the norm of all of a
        # pixel's differences. An anisotropic penalty acts on each difference alone, which has only a share of that
        # squared norm.
        differences_per_pixel = sample.channels * penalty.differences.count(is_volume=sample.is_volume)
        share_of_squared_norm = 1 if penalty.isotropic else 1 / differences_per_pixel
        # The penalty on u is about (the penalty on v) / slope, so its weight must be `slope` times the rule's.
        weight = slope * rule.modelled_weight(self._models, scaled, share_of_squared_norm, sample.photons)
        if not _is_absolute(objective):
            return weight
        return rule.for_absolute_fit(weight, self._models[0], sample.outlier_share, sample.psf_energy)

    def _is_worth_validating(self, objective: Objective) -> bool:
        """Return whether cross-validation is cheap here, and likely to improve on the modelled weight."""
        sample = self.sample
        is_costly = sample.is_volume or objective.penalty.root is not None
        # Validation is misled by a PSF that is too wide, and by a blind estimate, which is overfitted to this image.
        is_misled = self._explanation.narrower_psf_ratio or sample.is_blind
        if is_costly or is_misled or sample.photons:
            return False
        if _is_absolute(objective):  # the model suffices unless there are outliers, which it does not describe
            return sample.outlier_share >= _FEW_OUTLIERS
        return True

    def _probe(self, objective: Objective, noise: float) -> Probe:
        """Set up trial solves of the sample. `noise` is a fraction of the spread, and decides their precision."""
        sample = self.sample
        dtype = np.float32 if noise * sample.spread > _LEAST_NOISE_FOR_FLOAT32 * sample.magnitude else np.float64
        # `fit.count` is the number of pixels that are fitted, which is 0 for a wholly masked crop.
        return Probe([problem.astype(dtype) for problem in sample.problems(objective) if problem.fit.count])
