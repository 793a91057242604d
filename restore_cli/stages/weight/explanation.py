"""Fits a scene model to a sample's luminance, and one to each of its chroma components.

A spectrum alone cannot always tell the scene from the noise. So each fit is bounded by what else is known: the noise in
the image's flattest blocks, the photon count, and the error of the PSF.

    sample         a few crops that stand for the whole image; `sample.survey` lists them
    scene model    a fit of the sample's power spectrum, as a blurred scene plus white and coloured noise
    misfit         the negative log-likelihood of such a fit
    spread         the range of the sample's values without their extremes
    mix            the proportions in which the channels make up the luminance or one chroma component
    finest detail  the highest frequencies, in which the noise is measured directly
    cleaned        a crop's values, with its outliers and its left-out pixels filled in
    known          a crop's mask, which is 0 at the pixels that are left out
    is_blind       the PSF was estimated from the image
    is_sharp       that estimate found no blur
    is_computed    the PSF was computed from ideal optics

A constant with no stated source is a heuristic.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.differences import Differences, opponent_basis
from restore_cli.model.noise import robust_sigma
from restore_cli.model.psf.figures import is_round
from restore_cli.stages.inspect.correlation import ScanFilter, find_scan_filter
from restore_cli.stages.inspect.noise import concentration, measure_noise
from restore_cli.stages.inspect.survey import spread_over
from restore_cli.stages.weight.sample import Sample
from restore_cli.stages.weight.scene_model import LEAST_NOISE, SceneModel, fit_model, under_narrower_psf
from restore_cli.stages.weight.spectrum import PowerSpectrum, spectrum_of

# A PSF whose sum of squares is above this blurs so slightly that no frequency holds noise alone.
_SLIGHT_BLUR_ENERGY = 0.1
# An inexact PSF counts as noise, whose level is this factor * the PSF's relative error * the spread.
_NOISE_PER_PSF_ERROR = 0.5
# Clipped highlights ring more under an inexact PSF, so the level of that noise is multiplied by
# 1 + min(fraction of clipped pixels / _MUCH_CLIPPED, _MOST_ADDED_BY_CLIPPING).
_MUCH_CLIPPED = 0.01
_MOST_ADDED_BY_CLIPPING = 2
# A volume is taken for a tomogram if a model whose noise is smoothed along all three axes has less than this fraction
# of the ordinary model's misfit.
_MOST_MISFIT_IF_TOMOGRAM = 0.8
# A tomogram's model is rejected if its noise level exceeds this many times the standard deviation of the voxels.
# The factor is above 1 to allow for a volume that is partly blank.
_MOST_NOISE_PER_SCATTER = 3

# The number of crops in which the evenness of the noise is measured.
_CROPS_FOR_EVENNESS = 8
# Noise is uneven if (the RMS of its local variances) / (their mean) is above this. Even noise gives about 1.
_UNEVEN_CONCENTRATION = 1.15
# The evenness is only measured if the scene has at most this fraction of the power in the finest detail.
_MOST_SCENE_IN_FINEST_DETAIL = 0.08


class Explanation(NamedTuple):
    """The scene models of a sample, for its values divided by their spread."""

    models: list[SceneModel]  # the luminance, then each chroma component; none if the image is sharp, flat or tiny
    narrower_psf_ratio: float | None = None  # if the PSF is too wide, (the width that fits) / (the PSF's width)


def explain(sample: Sample, differences: Differences) -> Explanation:
    """Fit the sample's scene models, for a penalty on these differences, and check that the PSF is not too wide."""
    if sample.is_sharp:
        return Explanation([])
    first_crop = sample.survey[0]
    differences = replace(differences, scales=first_crop.observed.scales)  # allows for voxels that are not cubes
    mixes = opponent_basis(sample.channels)  # a row for the luminance, and then a row for each chroma component
    scan = _scan_filter(sample)
    spectra = [spectrum_of(sample.survey, differences, mix, sample.spread, scan) for mix in mixes]
    luminance = spectra[0]
    if luminance is None:
        return Explanation([])
    # A grey image that is stored in colour has no chroma spectra, so the luminance's spectrum is used instead.
    spectra_and_mixes = zip(spectra, mixes, strict=True)
    models = [_bounded_fit(sample, spectrum or luminance, mix, scan) for spectrum, mix in spectra_and_mixes]

    # Only a round PSF is tested for its width. Under a motion streak, a scene whose own edges run one way would look
    # like a wrong PSF.
    if sample.is_volume or sample.is_blind or not is_round(first_crop.psf[0, 0]):
        return Explanation(models)
    narrower = under_narrower_psf(models[0])
    if narrower is None:
        return Explanation(models)
    luminance_model, width_ratio = narrower
    return Explanation([luminance_model, *models[1:]], width_ratio)


def uneven_noise(sample: Sample, model: SceneModel) -> float | None:
    """Return the ratio of the noise's level in its noisy parts to its mean level, or None if the noise is even.

    The ratio is sqrt(mean(v^2)) / mean(v), for the noise's variance v in each small block. Photon noise is uneven in
    a bright object on black, for example.
    """
    if model.scene_in_finest_detail > _MOST_SCENE_IN_FINEST_DETAIL:
        return None
    crops = spread_over(sample.survey, _CROPS_FOR_EVENNESS)
    ratio = concentration([np.where(crop.known > 0, crop.outliers.cleaned / sample.spread, np.nan) for crop in crops])
    return ratio if ratio > _UNEVEN_CONCENTRATION else None


def _scan_filter(sample: Sample) -> ScanFilter:
    """Measure how a scanning microscope's amplifier has smoothed the noise along the scan lines.

    This is only tried under photon noise and a round PSF, since a motion streak would itself look like such smoothing.
    """
    psf = sample.survey[0].psf[0]  # the first channel's
    middle_slice = psf[len(psf) // 2]
    if not (sample.photons and is_round(middle_slice)):
        return ScanFilter()
    return find_scan_filter([crop.outliers.cleaned for crop in sample.survey])


def _bounded_fit(sample: Sample, spectrum: PowerSpectrum, mix: Array, scan: ScanFilter) -> SceneModel:
    """Fit a scene model to the spectrum of one mix of the channels, within what else is known of the noise."""
    least_noise = 0.0
    most_noise = math.inf
    if sample.psf_energy > _SLIGHT_BLUR_ENERGY:
        # Under so slight a blur, an unbounded fit would take dense stars or foliage for noise, and correlated noise for
        # the scene. So the fit is bounded by a direct measurement of the noise.
        crops = [np.tensordot(mix / sample.spread, crop.outliers.cleaned, 1) for crop in sample.survey]
        noise = measure_noise(crops)
        least_noise = noise.least
        # A scanner's filter leaves the finest detail with `scan.excess` times less power than the low frequencies.
        most_noise = noise.level * math.sqrt(scan.excess)
        if not most_noise:  # no noise could be measured
            most_noise = math.inf
    if sample.photons:
        # The cleaned crops have been through the Anscombe transform, which shrinks the noise where there is less than
        # one photon a pixel. The fit would then find too little noise, so the camera's predicted level is its floor.
        least_noise = max(least_noise, sample.photons.noise / sample.spread)
    if sample.is_blind or sample.is_computed:
        psf_error_noise = _NOISE_PER_PSF_ERROR * sample.survey[0].observed.psf_error
        added_by_clipping = min(sample.clipped_share / _MUCH_CLIPPED, _MOST_ADDED_BY_CLIPPING)
        least_noise = max(least_noise, psf_error_noise * (1 + added_by_clipping))
    if sample.is_volume:
        tomogram = _tomogram_fit(spectrum)
        # A few smooth spots on a dark background have the spectrum of filtered noise too. Unlike noise, they leave most
        # voxels nearly constant, so the values scatter far less than the fitted noise level.
        if tomogram and tomogram.noise < _MOST_NOISE_PER_SCATTER * _greatest_scatter(sample):
            return tomogram
    return fit_model(spectrum, least_noise, most_noise)


def _greatest_scatter(sample: Sample) -> float:
    """Return the robust standard deviation of the most varied crop's values, as a fraction of the spread."""
    scatters = []
    for crop in sample.survey:
        values = crop.outliers.cleaned[crop.known > 0]
        if values.size:
            scatters.append(robust_sigma(values - np.median(values)))
    return max(scatters, default=0.0) / sample.spread


def _tomogram_fit(spectrum: PowerSpectrum) -> SceneModel | None:
    """Return the model of a tomogram, whose noise was smoothed along with the scene, or None for any other volume.

    Smoothed noise hardly reaches the finest detail, so the noise that was measured there cannot bound this fit.
    """
    ordinary = fit_model(spectrum, LEAST_NOISE)
    if not ordinary.has_smooth_noise:
        return None
    filtered = fit_model(spectrum, LEAST_NOISE, is_tomogram=True)
    is_much_better = filtered.misfit < _MOST_MISFIT_IF_TOMOGRAM * ordinary.misfit
    return filtered if is_much_better and filtered.has_smooth_noise else None
