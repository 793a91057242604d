"""The default rule for the weight: the one with the least expected error, under a model of the scene and the noise.

1. `scene_model` explains the image's spectrum as a blurred scene, white noise and coloured noise.
2. That model gives the best quadratic penalty, strength * |Gx|^2 / 2, where G takes the differences of the image x and
   `strength` is a number. Its slope at a difference t is strength * t. The real penalty is weight * phi(t), where phi
   is about |t| for total variation. The two penalties are given the same slope at a typical t:

       weight = strength * t / phi'(t)

3. Where trial solves are cheap and the noise is not that of photons, cross-validation corrects that weight for what a
   spectrum cannot show, such as how sparse the edges are.

The weight from step 2 is the "modelled weight". A "probe" makes the trial solves, on a few crops. Colour images have a
model for the luminance and one for each component of chroma.

The formula is for a "squared fit", whose data term sums the squared residuals. An "absolute fit" sums their magnitudes.

Weights and noise levels are for the data divided by their spread, which is their range without the extremes. The
constants were fitted on scikit-image's images, simulated skies and four of Levin's photographs. docs/weight.md says how
well the rule does on other images.
"""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.model.camera import Photons
from restore_cli.model.penalty import Penalty
from restore_cli.model.problem import Objective
from restore_cli.stages.weight.probe import Probe, WeightedCrossValidation, WeightSearch, hold_out_validation
from restore_cli.stages.weight.scene_model import SceneModel

# The typical difference t, as a multiple of the root mean square of the differences in the best linear restoration.
_TYPICAL_DIFFERENCE = 1.8
# The factor on t under photon noise: skies and specimens are sparser than their spectra suggest.
_PHOTON_FACTOR = 0.5
# The factor on t for a tomogram, whose objects are uniform inside. Chosen by trial, on two simulated phantoms.
_TOMOGRAM_FACTOR = 1.5
# The least weight of a penalty on the root of x, as a fraction of the noise level.
_LEAST_ROOT_WEIGHT_PER_NOISE = 0.013
# The least weights at which an unsmoothed penalty's duality gap closes, under a squared fit and under an absolute one.
_LEAST_WEIGHT_FOR_SQUARES = 2e-5
_LEAST_WEIGHT_FOR_ABSOLUTE = 0.01
# The penalty's greatest factor on differences of chroma, where differences of luminance have the factor 1.
_MOST_CHROMA = 8
# To resist noise, an absolute fit needs  weight = 1.4 * (a squared fit's weight) / (the noise level).
_ABSOLUTE_FIT_FACTOR = 1.4
# To resist outliers, it needs  weight = 0.45 * sqrt(the outliers' fraction of the pixels * the PSF's sum of squares).
_OUTLIER_FACTOR = 0.45
# Cross-validation starts at this multiple of the modelled weight.
_VALIDATION_START = 2
# Validation stays within this factor of the modelled weight.
_VALIDATION_RANGE = 8
# The final weight is this fraction of the weight that minimises the score of generalised cross-validation (GCV).
_VALIDATION_BIAS = 0.75


class WeightChoice(NamedTuple):
    """A chosen weight, with the noise level that goes with it."""

    weight: float
    decided_by: str  # the name of the rule, for the log
    noise: float


def modelled_weight(
    models: list[SceneModel], penalty: Penalty, share_of_squared_norm: float, photons: Photons | None
) -> float:
    """Return the weight that the scene models call for, under a squared fit.

    `models` are for the luminance and then each chroma component. `photons` is None unless the noise is Poisson.
    The caller must have linearised a penalty on the root of x.

    `share_of_squared_norm` is t^2 / (the squared norm of a pixel's n differences). It is 1 for an isotropic penalty,
    where t is that norm. It is 1 / n for an anisotropic penalty, where t is a single difference.
    """
    restorations = [model.best_linear() for model in models]
    chroma_factors = penalty.differences.strengths(len(models))  # 1 for the luminance, and --chroma for the others
    rms_by_component = chroma_factors * [restoration.rms_difference for restoration in restorations]
    rms_difference = math.sqrt(share_of_squared_norm) * math.hypot(*rms_by_component)
    typical_difference = _TYPICAL_DIFFERENCE * rms_difference
    if models[0].is_tomogram:
        typical_difference *= _TOMOGRAM_FACTOR
    elif photons:
        typical_difference *= _PHOTON_FACTOR
    luminance = restorations[0]
    weight = luminance.strength * float(penalty.phi.norm(np.array(typical_difference)))  # norm(t) is t / phi'(t)
    if penalty.root:  # `hypot` serves as a smooth maximum
        return math.hypot(weight, _LEAST_ROOT_WEIGHT_PER_NOISE * luminance.noise)
    return weight


def certifiable_weight(weight: float, objective: Objective) -> float:
    """Raise the weight as far as a solver needs in order to certify its result.

    A result is certified by a small duality gap. Noiseless data call for hardly any weight, and the gap would then
    never close under a penalty whose corner at zero is not smoothed.
    """
    if objective.penalty.smoothing or not objective.penalty.preserves_edges:  # smoothed or quadratic: no corner
        return weight
    is_absolute_fit = not objective.fit.is_smooth
    return max(weight, _LEAST_WEIGHT_FOR_ABSOLUTE if is_absolute_fit else _LEAST_WEIGHT_FOR_SQUARES)


def modelled_chroma(models: list[SceneModel]) -> float:
    """Return the penalty's factor on differences of chroma, where differences of luminance have the factor 1.

    The factor is sqrt(strength for chroma / strength for luminance), since a strength multiplies squared differences.
    The strength for chroma is the geometric mean over its components.
    """
    log_luminance, *log_chroma = (math.log(model.best_linear().strength) for model in models)
    ratio = math.exp((np.mean(log_chroma) - log_luminance) / 2)
    return float(np.clip(ratio, 1, _MOST_CHROMA))


def for_absolute_fit(weight: float, model: SceneModel, outlier_share: float, psf_energy: float) -> float:
    """Convert a squared fit's weight into an absolute fit's, which must resist both the noise and the outliers.

    `outlier_share` is the fraction of the pixels that are outliers, and `psf_energy` is the PSF's sum of squares.
    """
    against_noise = _ABSOLUTE_FIT_FACTOR * weight / model.best_linear().noise
    against_outliers = _OUTLIER_FACTOR * math.sqrt(outlier_share * psf_energy)
    return math.hypot(against_noise, against_outliers)


def cross_validated(weight: float, model: SceneModel, probe: Probe, search: WeightSearch) -> WeightChoice:
    """Correct the modelled weight by cross-validation on trial solves.

    GCV squares the residuals, so outliers would dominate it. Under an absolute fit, a trial is scored instead by how
    well it predicts some pixels that were hidden from the solve.
    """
    limits = weight / _VALIDATION_RANGE, weight * _VALIDATION_RANGE
    # `walk` returns the weight at the score's nearest minimum. Its first argument names the score in the log.
    if probe.is_absolute:
        best = search.walk("hold-out", hold_out_validation(probe), weight, *limits)
        return WeightChoice(best, "hold-out", model.noise)
    validation = WeightedCrossValidation(probe, model)
    best = search.walk("gcv", validation, _VALIDATION_START * weight, *limits)
    return WeightChoice(_VALIDATION_BIAS * best, "gcv", validation.noise_at(best))
