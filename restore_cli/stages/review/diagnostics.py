"""Measures what a restoration has done to one tile. `verdict` turns these measurements into a judgement.

There is no sharp original to compare with. Three images are compared instead:

    given     the input
    result    the restored image
    blurred   the result, blurred again by the PSF; if the model is right, this is the input without its noise

Comparing `result` with `blurred` shows how the edges have changed. Comparing `given` with `blurred` shows what the
model has failed to explain: their difference is the residual. An image's detail is what heavy smoothing removes.

Only the middle of a tile is measured, on the mean of its channels, so these arrays have the shape (depth, rows,
columns). The constants are heuristics.
"""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.observation import Observation
from restore_cli.stages.inspect.abruptness import RISE, abruptness_of, strongest_rise
from restore_cli.stages.inspect.flaws import Mask, dilated
from restore_cli.stages.inspect.neighbours import finest_detail, greatest, smoothed
from restore_cli.stages.inspect.noise import measure_noise
from restore_cli.stages.inspect.survey import crop_windows

# The standard deviation that `smoothed` leaves of white noise of level 1: the sum of the squares of (1, 2, 1) / 4.
SMOOTHED_NOISE = 0.375

# The most of a tile that is measured, as (depth, rows, columns).
_PLANE_WINDOW = (1, 400, 400)
_VOLUME_WINDOW = (8, 160, 160)
_LEAST_SIDE = 16  # pixels; a smaller tile is not measured

_HOLE_MARGIN = 2  # pixels; nothing is measured this near to a pixel that was left out of the fit
_MOSTLY_KNOWN = 0.9  # `_HOLE_MARGIN` applies only if more than this share of the pixels is known

_CLEAR_SIGMAS = 4  # a value is "clear" of the noise if it exceeds this many standard deviations
_LEAST_DETAIL_POWER = 2  # edges are measured if the input's detail has more than this multiple of the noise's power
_BACKDROP_STEPS = (1, 2, 4, 8)  # pixels; detail is what smoothing with each of these steps in turn removes

# `blurred` may clearly exceed `given` in this share of a volume. Gaussian noise alone gives 1/60 of this share.
_ALLOWED_RIM_SHARE = 0.002

# Dark rings are sought around at most `_MOST_STARS` of the brightest stars, between two radii in pixels.
_MOST_STARS = 30
_LEAST_RING_RADIUS = 2
_MOST_RING_RADIUS = 12
# The allowed depth of a ring is  2 * the local noise + 0.005 * the star's peak.
_ALLOWED_RING_SIGMAS = 2
_ALLOWED_RING_PER_PEAK = 0.005
_RING_QUANTILE = 0.75  # of the stars' ring depths: a tile has rings only if one star in four does

_ECHO_REACH = 12  # pixels; an edge of the opposite sign within this distance counts as an echo, as in ringing
_NATURAL_ECHO = 0.2  # the greatest `_echo` that the thin lines of a sharp scene give

# For speed, the median level, the noise and the abruptness are measured only at every n-th pixel or line.
_LEVEL_STRIDE = 4
_NOISE_STRIDE = 5
_ABRUPTNESS_STRIDE = 3


class Diagnostics(NamedTuple):
    """The measurements of one tile. The defaults are those of a tile that shows nothing.

    Finished tiles store these by position, so the order of the fields must not change.
    """

    # The root mean square of the input's detail, or 0 if that is lost in the noise. Tiles are weighted by it.
    detail: float = 0.0
    # The root mean square of the result's gradients, over that of the blurred result's.
    sharpening: float = 1.0
    # How much sparser the gradients have become. Undoing a blur gathers them into edges, whereas ringing spreads them.
    concentration: float = 1.0
    # For the result's strongest edges, (the rise over one pixel) / (the rise over four). It is 1 for a step.
    abruptness: float = 1.0
    # The share of the input's detail that is left in the residual. Only residuals clear of the noise count.
    unexplained: float = 0.0
    # The strength of the new echoes beside edges:  _echo(result) - max(_echo(blurred), _NATURAL_ECHO),  or 0.
    ringing: float = 0.0
    # The noise in the plainest parts of the result, over that of the input.
    noise_gain: float = 1.0
    # The upper quartile of the depths of the dark rings around bright stars, each divided by its allowed depth.
    ring_depth: float = 0.0
    # The share of a volume where `blurred` clearly exceeds `given`, divided by the allowed share. See `dark_rims`.
    rims: float = 0.0
    # The share of the input that is clearly darker than the result is allowed to be.
    below_floor: float = 0.0
    # Whether the scene is one of bright sources on a background, as a sky or a fluorescent specimen is.
    is_emission: bool = False
    # The standard deviations of the smoothed input and result. Both are 0 if the input is only noise.
    input_contrast: float = 0.0
    result_contrast: float = 0.0
    # The fraction of the PSF's flux in its brightest pixel.
    psf_peak: float = 0.0


class _Comparison(NamedTuple):
    """The images that are compared, each as (image - the median of `blurred`) / `unit`, to suit single precision."""

    given: Array  # with `blurred` wherever a pixel is not known
    result: Array
    blurred: Array
    misfit: Array  # (given - blurred) / unit, scaled so that its noise is the same everywhere
    is_known: Mask  # the pixels that were fitted, and are no outliers
    is_measured: Mask  # the pixels over which means are taken
    unit: float  # the input's greatest distance from the median


def measure(
    observed: Observation, image: Array, explained: Array, *, has_outliers: bool, expected: float = 0.0
) -> Diagnostics:
    """Measure the restored `image` of a tile, whose blur is `explained`. Both are (channels, depth, rows, columns).

    `has_outliers` says that the fit ignores outliers, which must then not count as unexplained. `expected` is the
    standard deviation that the residual should have, in the image's units, or 0 if that is unknown.
    """
    if min(image.shape[2:]) < _LEAST_SIDE:
        return Diagnostics()
    size = _VOLUME_WINDOW if image.shape[1] > 1 else _PLANE_WINDOW
    window = crop_windows(image.shape, size, count=1)[0]  # the middle of the tile
    images = _comparison(observed, image, explained, window, has_outliers=has_outliers)
    if images is None:
        return Diagnostics()

    noise = robust_sigma(finest_detail(images.misfit)[images.is_known][::_NOISE_STRIDE])
    # A background is modelled only for a scene of bright sources.
    diagnostics = Diagnostics(noise_gain=_noise_gain(images), is_emission=observed.background is not None)
    if observed.points is not None:  # the image of the stars that were fitted as point sources
        stars = observed.points[:, *window][0, 0] / images.unit
        diagnostics = diagnostics._replace(ring_depth=_depth_of_dark_rings(images.result[0], stars))
    diagnostics = _with_contrasts(diagnostics, images, noise)
    return _with_edges(diagnostics, images, noise, expected)


def dark_rims(residual: Array, noise: float) -> float:
    """Return the share of a volume where `blurred` clearly exceeds `given`, divided by the allowed share.

    Here `residual` has the sign of blurred - given, and `noise` is its standard deviation.

    If a PSF spreads too much flux beside a bright body, the solver makes up for that with a dark rim. The rim cannot go
    below zero, so some of the excess remains, as a positive residual.
    """
    too_bright = float(np.mean(residual > _CLEAR_SIGMAS * noise))
    too_dark = float(np.mean(-residual > _CLEAR_SIGMAS * noise))
    return too_bright / (_ALLOWED_RIM_SHARE + 2 * too_dark)  # underestimated noise raises both shares alike


def _comparison(
    observed: Observation, image: Array, explained: Array, window: Window, *, has_outliers: bool
) -> _Comparison | None:
    """Cut out and scale the images to compare, or return None if the window is flat or wholly unknown."""
    # `whitened` scales each pixel so that all have the same noise.
    arrays = observed.values, image, explained, observed.whitened(observed.values - explained)
    given, result, blurred, misfit = (array[:, *window].mean(axis=0) for array in arrays)
    is_known = np.isfinite(given)
    level = float(np.median(blurred[..., ::_LEVEL_STRIDE, ::_LEVEL_STRIDE]))
    unit = float(np.abs(np.where(is_known, given - level, 0)).max())
    is_mostly_known = is_known.mean() > _MOSTLY_KNOWN
    # Unless `is_mostly_known`, `is_measured` is the same array as `is_known`, so the `&=` below changes both.
    is_measured = ~dilated(~is_known, _HOLE_MARGIN) if is_mostly_known else is_known
    if not (unit > 0 and is_measured.any()):
        return None

    given, result, blurred = (((array - level) / unit).astype(np.float32) for array in (given, result, blurred))
    misfit = np.nan_to_num(misfit / unit).astype(np.float32)
    if has_outliers:
        is_known &= np.abs(misfit) < _CLEAR_SIGMAS * robust_sigma(misfit[is_known])
        misfit *= is_known
    return _Comparison(np.where(is_known, given, blurred), result, blurred, misfit, is_known, is_measured, unit)


def _noise_gain(images: _Comparison) -> float:
    """Return the result's noise over the input's, or 0 if the input has none."""
    is_near_data = dilated(images.is_known)  # where data are missing, the result is too smooth to show its noise
    before = measure_noise([np.where(is_near_data, images.given, np.nan)]).level
    after = measure_noise([np.where(is_near_data, images.result, np.nan)]).level
    return after / (before or math.inf)


def _with_contrasts(diagnostics: Diagnostics, images: _Comparison, noise: float) -> Diagnostics:
    """Add the contrasts of the input and the result, if the input's contrast stands clear of the noise."""
    before = float(smoothed(images.given)[images.is_measured].std())
    if not before > _CLEAR_SIGMAS * SMOOTHED_NOISE * noise:
        return diagnostics
    after = float(smoothed(images.result)[images.is_measured].std())
    return diagnostics._replace(input_contrast=images.unit * before, result_contrast=images.unit * after)


def _with_edges(diagnostics: Diagnostics, images: _Comparison, noise: float, expected: float) -> Diagnostics:
    """Add the measurements of the edges and of the residual, if the input has detail beyond its noise."""
    is_measured = images.is_measured
    detail = smoothed(images.given - _backdrop(images.given))
    detail_power = float(np.mean(detail[is_measured] ** 2, dtype=np.float64))
    before = _gradient_lengths(smoothed(images.blurred), is_measured)
    after = _gradient_lengths(smoothed(images.result), is_measured)
    if detail_power <= _LEAST_DETAIL_POWER * (SMOOTHED_NOISE * noise) ** 2 or not (before.any() and after.any()):
        return diagnostics

    # The unexplained share is  sum(residual * detail) / sum(detail^2),  counting only residuals clear of the noise.
    residual = smoothed(images.given - images.blurred)
    least_clear_misfit = _CLEAR_SIGMAS * SMOOTHED_NOISE * max(noise, expected / images.unit)
    is_clear = is_measured & (np.abs(smoothed(images.misfit)) > least_clear_misfit)
    overlap = float(np.sum(residual[is_clear] * detail[is_clear]))

    # Sparser gradients have a greater L2 norm for the same L1/2 norm, so concentration = L2 growth / L1/2 growth.
    l2_growth = math.sqrt(np.mean(after**2) / np.mean(before**2))
    l_half_growth = float(np.sqrt(after).mean() / np.sqrt(before).mean()) ** 2

    ringing = 0.0
    if not diagnostics.is_emission:  # a point or a filament is itself two opposite edges
        ringing = max(_echo(images.result) - max(_echo(images.blurred), _NATURAL_ECHO), 0.0)
    return diagnostics._replace(
        detail=images.unit * math.sqrt(detail_power),
        sharpening=l2_growth,
        concentration=l2_growth / l_half_growth,
        abruptness=_abruptness(images.result),
        unexplained=overlap / (detail_power * np.count_nonzero(is_measured)),
        ringing=ringing,
    )


def _depth_of_dark_rings(plane: Array, stars: Array) -> float:
    """Return the upper quartile of the depths of the rings around bright stars, each divided by its allowed depth.

    `stars` is an image of the fitted stars alone. A ring is measured by the medians on circles around the star, which
    are robust to a sloping background and to neighbouring stars.
    """
    reach = _MOST_RING_RADIUS
    side = 2 * reach + 1
    radii = np.rint(np.hypot(*np.indices((side, side)) - reach))
    # Cutting off a border of `reach` pixels turns a peak's index into the top left corner of the square around it.
    peaks = np.where(stars == greatest(stars), stars, 0)[reach:-reach, reach:-reach]  # `greatest` is a 3x3 maximum
    brightest = np.argsort(-peaks, axis=None)[:_MOST_STARS]

    depths = []
    for top, left in zip(*np.unravel_index(brightest, peaks.shape), strict=True):
        peak = peaks[top, left]
        if not peak:
            continue
        around = plane[top : top + side, left : left + side]
        darkest_level = min(np.median(around[radii == radius]) for radius in range(_LEAST_RING_RADIUS, reach))
        outermost = around[radii == reach]
        outer_level = np.median(outermost)
        allowed = _ALLOWED_RING_SIGMAS * robust_sigma(outermost - outer_level) + _ALLOWED_RING_PER_PEAK * peak
        depths.append((outer_level - darkest_level) / allowed)
    return float(np.quantile(depths, _RING_QUANTILE)) if depths else 0.0


def _backdrop(image: Array) -> Array:
    """Return the image smoothed so much that it has no detail left."""
    for step in _BACKDROP_STEPS:
        image = smoothed(image, step)
    return image


def _gradient_lengths(image: Array, where: Mask) -> Array:
    """Return the magnitude of the in-plane gradient at each pixel that `where` marks, as a 1-D array."""
    down = np.diff(image, axis=-2)[..., :-1]
    across = np.diff(image)[..., :-1, :]
    lengths: Array = np.sqrt(down * down + across * across)[where[..., :-1, :-1]]
    return lengths


def _echo(image: Array) -> float:
    """Return the depth of the deepest dip in the gradients' normalised autocorrelation, within `_ECHO_REACH`."""
    gradients = np.array(np.gradient(smoothed(image), axis=(-2, -1)))
    power = np.abs(np.fft.rfft2(gradients - gradients.mean(axis=(-2, -1), keepdims=True))) ** 2
    autocorrelation = np.fft.irfft2(power.sum(axis=(0, 1)), image.shape[-2:])
    side = 2 * _ECHO_REACH + 1
    nearby = np.roll(autocorrelation, _ECHO_REACH, (0, 1))[:side, :side]  # the shifts from -reach to reach
    return float(-nearby.min() / (autocorrelation.max() or 1.0))


def _abruptness(image: Array) -> float:
    """Return the abruptness of the strongest edges along the rows or along the columns, whichever is less."""
    rows = image[..., ::_ABRUPTNESS_STRIDE, :]
    columns = image.swapaxes(-1, -2)[..., ::_ABRUPTNESS_STRIDE, :]

    def rises_over(pixels: int) -> list[float]:
        return [float(strongest_rise(np.abs(lines[..., pixels:] - lines[..., :-pixels]))) for lines in (rows, columns)]

    return abruptness_of(rises_over(1), rises_over(RISE))
