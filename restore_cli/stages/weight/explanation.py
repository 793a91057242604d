"""Explains a sample by a model of its scene and noise, with what else is known of that noise and of the PSF."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.differences import Differences, opponent_basis
from restore_cli.model.psf.figures import is_round
from restore_cli.stages.inspect.noise import concentration, measure_noise
from restore_cli.stages.inspect.survey import spread_over
from restore_cli.stages.weight.sample import Sample
from restore_cli.stages.weight.scene_model import SceneModel, fit_model, under_narrower_psf
from restore_cli.stages.weight.spectrum import PowerSpectrum, spectrum_of

_SLIGHT_BLUR = 0.1  # the sum of the squares of a PSF that leaves no frequency to the noise alone
_NOISE_PER_ERROR = 0.5  # of the spread: what an inexact PSF leaves unexplained all over, for each unit of its error
_MUCH_CLIPPED = 0.01  # the share that doubles that: lights beyond the range echo more
_CROPS_FOR_NOISE, _UNEVEN, _MOSTLY_NOISE = 8, 1.15, 0.08


class Explanation(NamedTuple):
    """In units of the spread."""

    models: list[SceneModel]  # for the channels' mean and each of their contrasts; none if the picture is flat or tiny
    narrower: float | None = None  # if the PSF is too wide, the share of its width that fits


def explain(sample: Sample, differences: Differences) -> Explanation:
    if sample.is_sharp:
        return Explanation([])
    first = sample.survey[0]
    differences, mixes = replace(differences, scales=first.observed.scales), opponent_basis(len(first.known))
    spectra = [spectrum_of(sample.survey, differences, mix, sample.spread) for mix in mixes]
    if spectra[0] is None:
        return Explanation([])
    models = [_fitted(sample, spectrum or spectra[0], mix) for spectrum, mix in zip(spectra, mixes, strict=True)]
    # Under a streak, a scene whose own edges run one way would look like a wrong PSF.
    may_be_too_wide = not (sample.is_volume or sample.is_blind) and is_round(first.psf[0, 0])
    if may_be_too_wide and (narrower := under_narrower_psf(models[0])):
        return Explanation([narrower[0], *models[1:]], narrower[1])
    return Explanation(models)


def uneven_noise(sample: Sample, model: SceneModel) -> float | None:
    """Its concentration, if it plainly lies in a part of the picture, as that of photons does in an object on black."""
    if model.scene_in_finest_detail > _MOSTLY_NOISE:
        return None
    crops = spread_over(sample.survey, _CROPS_FOR_NOISE)
    ratio = concentration([np.where(crop.known > 0, crop.outliers.cleaned / sample.spread, np.nan) for crop in crops])
    return ratio if ratio > _UNEVEN else None


def _fitted(sample: Sample, spectrum: PowerSpectrum, mix: Array) -> SceneModel:
    """Under a slight blur the spectrum takes dense stars or foliage for noise, and correlated noise for the scene."""
    least, most = 0.0, math.inf
    if np.sum(sample.survey[0].psf[0] ** 2) > _SLIGHT_BLUR:
        noise = measure_noise([np.tensordot(mix / sample.spread, crop.outliers.cleaned, 1) for crop in sample.survey])
        least, most = noise.least, noise.level or most
    if sample.photons:  # under one photon a pixel, evening out their noise also shrinks it
        least = max(least, sample.photons.noise / sample.spread)
    if sample.is_blind or sample.is_computed:
        error = _NOISE_PER_ERROR * sample.survey[0].observed.psf_error
        least = max(least, error * (1 + min(sample.clipped_share / _MUCH_CLIPPED, 2)))
    return fit_model(spectrum, least, most)
