"""Make a restored sky look as if a sharper telescope had recorded it: at a finite resolution, and with noise.

These are the last steps of CLEAN (Hogbom, "Aperture Synthesis with a Non-Regular Distribution of Interferometer
Baselines", 1974). The restored image is convolved with a Gaussian restoring beam (`at_target`), and the residual is
added back (`with_residual`). In between, `where_significant` keeps empty sky from being sharpened.

Throughout, `image` is the restored image with its background, and `explained` is the blurred solution with its
background. Both have the data's shape, (channels, depth, rows, columns). The "sharpening" is image - explained, and the
residual is the data less `explained`. The "power" of either is its local mean square.

`observed` holds the data. If stars were fitted as points, `observed.starlight` is their blurred image, which counts as
part of the background, and `observed.points` is the same stars drawn sharp. If the PSF is assumed to have an error,
`observed.confidence` is the fraction of each pixel's variance that is noise and not that error.

The constants are heuristics.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.noise import quantile, robust_sigma
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import FWHM_PER_SIGMA
from restore_cli.model.psf.shapes import gaussian
from restore_cli.stages.inspect.neighbours import smoothed

_POWER_SMOOTHING_STEPS = (1, 2, 4, 8)  # pixels between the taps of each filter; together they span 31 x 31 pixels
_EMPTY_SKY_QUANTILE = 0.15  # this quantile of the sharpening's power is taken as its power in empty sky
_NOISE_POWER_FACTOR = 2  # sharpening with up to this many times the power in empty sky is taken for noise
_MAX_DARK_RING_SIGMAS = 0.4  # how far the residual may lower the sky where the PSF's error dominates, in noise sigmas
_WING_ERROR = 1.0  # an error in the PSF's wings can cause a sharpening of this many times a star's local intensity
_SAMPLE_STEP = 3  # a median is taken over every third row and column, to save time
_MIN_INVERSE_VARIANCE = 1e-30  # avoids a division by zero at a pixel with no weight
_MIN_ERROR_SHARE = 1e-12  # avoids a division by zero where the PSF's error adds nothing to the variance


def at_target(image: Array, observed: Observation, fwhm: float) -> Array:
    """Convolve a restored image with a round Gaussian beam, whose full width at half maximum is `fwhm` pixels.

    The background is not convolved. Nor are the fitted stars, which have already been drawn sharp and are just added.
    """
    sigma = fwhm / FWHM_PER_SIGMA
    is_volume = image.shape[1] > 1
    # `scales[0]` is a pixel's width over the spacing of the slices, which converts `sigma` from pixels to slices.
    beam = gaussian(sigma, sigmaz=sigma * observed.scales[0] if is_volume else None)
    background = 0.0 if observed.background is None else observed.background
    smooth = Convolution(as_image(beam / beam.sum()), image.shape, "reflect").apply(image - background) + background
    if observed.points is None or observed.starlight is None:
        return smooth
    return smooth - observed.starlight + observed.points  # swap the background's blurred stars for sharp ones


def where_significant(image: Array, observed: Observation, explained: Array) -> Array:
    """Undo the sharpening of extended sources wherever it changes the image no more than it changes empty sky.

    There the sharpening would only mottle the noise, which the residual is about to bring back. As in a local Wiener
    filter, the fraction of the sharpening that is kept is max(0, 1 - (power of the noise) / (local power)).
    """
    sharpening = image - explained
    if observed.points is not None and observed.starlight is not None:
        sharpening += observed.starlight - observed.points  # leave out the fitted stars, so that they stay sharp
    inverse_variance = 1.0 if observed.inverse_variance is None else observed.inverse_variance
    power: Array = sharpening**2 * inverse_variance
    for step in _POWER_SMOOTHING_STEPS:
        power = smoothed(power, step)

    # In a frame with no empty sky the quantile is too high, so `noise_power` is capped at the residual's variance.
    noise = _residual_sigma(observed, explained)
    empty_sky_power = quantile(power, _EMPTY_SKY_QUANTILE)
    noise_power = min(_NOISE_POWER_FACTOR * empty_sky_power, noise**2)
    kept = (1 - _capped_ratio(noise_power, power)) * _trust_beside_stars(sharpening, observed)
    return image - sharpening * (1 - kept)


def with_residual(image: Array, observed: Observation, explained: Array) -> Array:
    """Add the residual of the fit to a restored image, which brings back the noise and whatever the model missed.

    Near bright sources the residual is mostly the PSF's error, which would draw rings. There the residual's low
    frequencies are damped, so that no dark ring forms. Its high frequencies are scaled down to the level of the noise
    but not removed, so that no unnaturally smooth disc is left around the source.
    """
    residual = np.nan_to_num(observed.values - explained)
    noise_share = observed.confidence  # of each pixel's variance; the rest is due to the PSF's error
    if noise_share is None:
        return image + residual
    noise = _noise_without_stars(observed, explained)
    if not np.all(noise):  # the steps below divide by the noise
        return image + residual * np.sqrt(noise_share)

    broad = _smoothed_twice(residual)
    fine = residual - broad
    power = _smoothed_twice((fine / noise) ** 2)
    noise_power = float(np.median(power[..., ::_SAMPLE_STEP, ::_SAMPLE_STEP]))
    to_noise_level = np.sqrt(_capped_ratio(noise_power, power))
    # The factor is 1 where all the variance is noise, and `to_noise_level` where all of it is the PSF's error.
    fine *= noise_share + (1 - noise_share) * to_noise_level

    # The limit on the depth of a dark ring grows without bound as the PSF's error vanishes.
    max_depth = _MAX_DARK_RING_SIGMAS * noise / np.sqrt(np.maximum(1 - noise_share, _MIN_ERROR_SHARE))
    return image + fine + np.maximum(broad * np.sqrt(noise_share), -max_depth)


def _capped_ratio(noise_power: float, power: Array) -> Array:
    """Return min(1, noise_power / power), or zeros if `noise_power` is 0."""
    ratio: Array = noise_power / np.maximum(power, noise_power or 1.0)
    return ratio


def _trust_beside_stars(sharpening: Array, observed: Observation) -> Array | float:
    """Return the fraction of the sharpening to keep at each pixel: 1 far from fitted stars, and less in their wings.

    A PSF's wings are known only roughly. So what the solver finds in a star's wings may be that star's own spikes and
    halo, and sharpening those makes wormlike artefacts and rings.
    """
    if observed.starlight is None or observed.confidence is None:
        return 1.0
    power = _smoothed_twice(sharpening**2)
    total = power + (_WING_ERROR * _smoothed_twice(observed.starlight)) ** 2
    trust: Array = np.divide(power, total, out=np.ones_like(total), where=total > 0)
    return trust


def _noise_without_stars(observed: Observation, explained: Array) -> Array | float:
    """Return the standard deviation that each pixel would have without the photons of the fitted stars."""
    typical = _residual_sigma(observed, explained)
    if observed.inverse_variance is None:
        return typical
    noise: Array = typical / np.sqrt(observed.inverse_variance + _MIN_INVERSE_VARIANCE)
    if observed.starlight is None:
        return noise
    # Photon noise has a variance in proportion to the intensity above the camera's dark level. Removing the stars thus
    # multiplies the variance by 1 - star_share. This correction never takes a pixel below the typical noise.
    intensity = np.maximum(explained - observed.dark, observed.starlight)
    star_share = np.divide(observed.starlight, intensity, out=np.zeros_like(intensity), where=intensity > 0)
    without_stars: Array = np.maximum(noise * np.sqrt(1 - star_share), np.minimum(noise, typical))
    return without_stars


def _smoothed_twice(image: Array) -> Array:
    """Smooth over 7 x 7 pixels."""
    return smoothed(smoothed(image), 2)


def _residual_sigma(observed: Observation, explained: Array) -> float:
    """Estimate the standard deviation of a typical pixel's noise from the residual of the fit."""
    # `whitened` rescales each pixel so that all have the noise of a typical pixel.
    return robust_sigma(observed.whitened(observed.values - explained))
