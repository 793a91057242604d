"""A result as a telescope with a finer beam would record it: at a finite width, and with its noise."""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.noise import robust_sigma
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import FWHM_PER_SIGMA
from restore_cli.model.psf.shapes import gaussian
from restore_cli.stages.inspect.neighbours import smoothed

_HOLE_SIGMAS = 2
_PLAINEST, _MOTTLE = 0.15, 2  # a quantile of the change's power, and how much more than that is still noise


def at_target(image: Array, observed: Observation, fwhm: float) -> Array:
    """The restored light through a round Gaussian, on its background; and any stars as they have been drawn."""
    sigma, background = fwhm / FWHM_PER_SIGMA, 0.0 if observed.background is None else observed.background
    beam = gaussian(sigma, sigmaz=sigma * observed.scales[0] if image.shape[1] > 1 else None)
    smooth = Convolution(as_image(beam / beam.sum()), image.shape, "reflect").apply(image - background) + background
    return (
        smooth
        if observed.points is None or observed.starlight is None
        else smooth - observed.starlight + observed.points
    )


def where_significant(image: Array, observed: Observation, explained: Array) -> Array:
    """The extended light is sharpened only where that changes it more than it does the plainest sky.

    There it would only mottle the noise, which the residual is about to bring back.
    """
    change = image - explained
    if observed.points is not None and observed.starlight is not None:
        change += observed.starlight - observed.points
    power: Array = change**2 * (1.0 if observed.inverse_variance is None else observed.inverse_variance)
    for step in (1, 2, 4, 8):
        power = smoothed(power, step)
    noise = robust_sigma(observed.whitened(observed.values - explained))
    mottle = _MOTTLE * min(float(np.quantile(power, _PLAINEST)), noise**2 / 2)
    return image - change * (mottle / np.maximum(power, mottle or 1.0))


def with_residual(image: Array, observed: Observation, explained: Array) -> Array:
    """As CLEAN does. Near bright things only the noise's share comes back, or the PSF's error would ring them."""
    residual = np.nan_to_num(observed.values - explained)
    if observed.confidence is None:
        return image + residual
    # Where that error is greater than was thought, as beside a bleeding star, it must still dig no hole.
    residual *= np.sqrt(observed.confidence)
    noise = robust_sigma(observed.whitened(observed.values - explained))
    sigmas = noise if observed.inverse_variance is None else noise / np.sqrt(observed.inverse_variance + 1e-30)
    deepest = _HOLE_SIGMAS * sigmas / np.sqrt(np.maximum(1 - observed.confidence, 1e-12))
    return image + np.fmax(residual, -deepest)
