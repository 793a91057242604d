"""The automatic weight: the one with the least expected error, under a model of the scene and of the noise.

1. `scene_model` explains the picture's spectrum by a blurred scene, white noise and coloured noise.
2. That gives the best quadratic penalty in closed form. The weight is the one at which the real penalty pulls as hard
   on a typical difference.
3. Where trial solves are cheap and the noise is not that of photons, cross-validation corrects this for what a
   spectrum cannot show, such as how sparse the edges are. It is told the noise's colour, and counts each frequency
   by what it does to x.

docs/weight.md says what the constants were fitted on, and how they do on other pictures.
"""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.stages.weight.probe import Probe, Trials, WeightedCrossValidation, hold_out_validation
from restore_cli.stages.weight.sample import Photons
from restore_cli.stages.weight.scene_model import SceneModel

_TYPICAL_DIFFERENCE = 1.8  # times the root mean square of those in the linear restoration
_ON_PHOTONS, _LEAST_ON_ROOT = 0.5, 0.013  # skies and specimens are sparser than their spectra suggest
_LEAST_ON_SQUARES, _LEAST_ON_ABSOLUTE = 2e-5, 0.01
_ABSOLUTE_SLOPE = 1.4  # a residual of one sigma pulls this much more under an absolute fit
_PER_OUTLIER = 0.45  # the weight that holds x against outliers, for the root of their share and of the PSF's energy
_VALIDATION_BIAS, _VALIDATION_REACH = 0.75, 8


class WeightChoice(NamedTuple):
    weight: float
    decided_by: str
    noise: float


def modelled_weight(models: list[SceneModel], penalty: Penalty, group_share: float, photons: Photons | None) -> float:
    """For a squared fit and a penalty on x itself. There is a model for the channels' mean and for each contrast."""
    ridges = [model.ridge() for model in models]
    strengths = penalty.differences.strengths(len(models))
    differences = math.sqrt(group_share) * math.hypot(*(strengths * [ridge.differences for ridge in ridges]))
    typical = np.array(_TYPICAL_DIFFERENCE * differences * (_ON_PHOTONS if photons else 1))
    weight = ridges[0].strength * float(penalty.phi.norm(typical))
    return math.hypot(weight, _LEAST_ON_ROOT * ridges[0].noise) if penalty.root else weight


def provable(weight: float, objective: Objective) -> float:
    """Noiseless data call for hardly any weight. An unsmoothed penalty's duality gap would then never close."""
    if objective.penalty.smoothing or not objective.penalty.has_corner:
        return weight
    return max(weight, _LEAST_ON_SQUARES if objective.fit.is_smooth else _LEAST_ON_ABSOLUTE)


def modelled_chroma(models: list[SceneModel]) -> float:
    """How much more a difference of colour is to count than one of brightness."""
    luma, *contrasts = (math.log(model.ridge().strength) for model in models)
    return float(np.clip(math.exp((np.mean(contrasts) - luma) / 2), 1, 8))


def for_absolute_fit(weight: float, model: SceneModel, outlier_share: float, psf_energy: float) -> float:
    against_noise = _ABSOLUTE_SLOPE * weight / model.ridge().noise
    return math.hypot(against_noise, _PER_OUTLIER * math.sqrt(outlier_share * psf_energy))


def validated(weight: float, model: SceneModel, probe: Probe, trials: Trials) -> WeightChoice:
    """Outliers have no spectrum to speak of, so under an absolute fit the validation holds pixels out instead."""
    limits = weight / _VALIDATION_REACH, weight * _VALIDATION_REACH
    if not probe.is_smooth:
        best = trials.walk("hold-out", hold_out_validation(probe), weight, *limits)
        return WeightChoice(best, "hold-out", model.noise)
    validation = WeightedCrossValidation(probe, model)
    best = trials.walk("gcv", validation, 2 * weight, *limits)
    return WeightChoice(_VALIDATION_BIAS * best, "gcv", validation.noise_at(best))
