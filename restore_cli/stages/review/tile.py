"""Gathers the `diagnostics` of one finished tile, with allowances for the method and the noise of this run."""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.methods import objective_of
from restore_cli.model.observation import Observation
from restore_cli.options.request import Request
from restore_cli.stages.review.diagnostics import SMOOTHED_NOISE, Diagnostics, dark_rims, measure

_BLOCK = 8  # pixels a side; the blocks whose means are compared with zero
_ROUNDING = 1e-3  # of the greatest absolute value; a block that is less negative counts as zero. A heuristic.


def review_tile(
    observed: Observation,
    fitted: Observation,
    result: Array,
    explained: Array,
    psf: Array,
    request: Request,
    noise: float | None,
    *,
    is_noise_smooth: bool = False,
    photon_noise: float = 0.0,
) -> Diagnostics:
    """Measure the diagnostics of a tile.

    `observed` is the tile's input, and `fitted` is the same with NaN at any further pixels that the solver left out.
    `result` is the restoration before any residual is added back, and `explained` is the restored scene blurred again
    by the PSF.

    `noise` is the noise's standard deviation, if one was found while the penalty's weight was chosen. `is_noise_smooth`
    says that a volume was smoothed after capture, along with its noise. `photon_noise` is the standard deviation that
    the camera's model predicts, or 0 if there is no such model.
    """
    objective = objective_of(request.settings)
    # `expected_misfit` is a lower bound on the residual's standard deviation; a residual within it is no fault.
    # Under --psf-error the fit is looser, so the residual should be at least as large as the noise.
    expected_misfit = noise if noise and observed.psf_error else 0.0
    if noise and is_noise_smooth:
        # `measure` multiplies by SMOOTHED_NOISE, as smoothing reduces white noise. This noise is smooth already.
        expected_misfit = noise / SMOOTHED_NOISE
    # Where most pixels count no photon, the typical residual is far below the noise.
    expected_misfit = max(expected_misfit, photon_noise)
    is_absolute_fit = not objective.fit.is_smooth  # a fit of absolute values ignores outliers
    diagnostics = measure(fitted, result, explained, has_outliers=is_absolute_fit, expected=expected_misfit)
    diagnostics = diagnostics._replace(psf_peak=float(psf.max()))
    if request.add_residual:  # whatever the model leaves unexplained is still in the result
        diagnostics = diagnostics._replace(unexplained=0.0)
    if not objective.nonneg:
        return diagnostics
    is_volume = observed.values.shape[1] > 1
    if noise and is_volume:
        diagnostics = diagnostics._replace(rims=dark_rims(fitted.whitened(explained - fitted.values), noise))
    above_background = observed.excess  # the input less its background
    return diagnostics._replace(below_floor=negative_share(above_background, noise or 0.0))


def negative_share(image: Array, noise: float = 0.0) -> float:
    """Return the share of the image that is below zero by more than noise explains. A noisy black sky gives 0."""
    if not np.fmin.reduce(image, axis=None) < 0:
        return 0.0
    height = min(_BLOCK, image.shape[-2])
    width = min(_BLOCK, image.shape[-1])
    rows = image.shape[-2] // height
    columns = image.shape[-1] // width
    magnitude = np.fmax.reduce(np.abs(image), axis=None)
    blocks = image[..., : rows * height, : columns * width].reshape(-1, height, columns, width) / magnitude
    # Correlated noise does not average out in a block, so the mean is allowed a whole pixel's standard deviation.
    allowance = np.maximum(blocks.std(axis=(1, 3)), noise / magnitude)
    return float(np.mean(blocks.mean(axis=(1, 3)) < -allowance - _ROUNDING))
