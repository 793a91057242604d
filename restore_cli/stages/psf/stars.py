"""The PSF from a field's stars: their average, with a Moffat profile where that is lost in the noise.

The stars are then fitted with it, neighbours and all, and the average of what they leave corrects it.
"""

import math

import numpy as np
from scipy import ndimage, optimize

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.psf import Psf
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.psf.cutouts import cut_out, median_of
from restore_cli.stages.psf.point_sources import Field, described, find_sources, require_enough
from restore_cli.stages.stars.catalogue import Profile
from restore_cli.stages.stars.field import fit_stars

FEWEST_STARS = 3
_MOST_STARS, _MOST_PIXELS, _ROUNDS = 80, 400 * 400, 2
_REACH, _LEAST_REACH, _MOST_REACH = 5.5, 9, 64  # in thicknesses beyond its outline, and in pixels
_SKY = 0.6  # the share of the reach, from which on the background is measured
_VARIETY, _OUTLYING = 0.03, 4  # how much one star differs from the next, as a share; sigmas
_CLEAR = 3  # sigmas, by which the average must differ from the Moffat profile to be believed
_STEEP = 0.45  # the area above half the height, over that above a tenth. A Gaussian has 0.3.
_PLAINLY = 0.9  # the ratio of the scatters
_MOFFAT_MISFIT = 0.1
_STRETCHED, _WELL_SAMPLED = 1.3, 2.5  # how much wider the bright stars may be than the faint ones; from this width on


def psf_of_stars(image: Array, size: int | None) -> Psf:
    """`image` is a plane, with NaN where a pixel is left out or clipped."""
    field = find_sources(image[None])
    require_enough(len(field.chosen), FEWEST_STARS, "stars")
    reach = math.ceil(field.fwhm.max() / 2 + _REACH * field.thickness)
    reach = min(max(reach, _LEAST_REACH), _MOST_REACH, min(image.shape) // 2)
    reach = reach if size is None else max(size // 2, 2)
    cutouts, offsets = _cutouts(image, field, reach)
    kernel, count = _first_guess(cutouts, offsets, float(field.fwhm.max())), len(cutouts)
    for _ in range(_ROUNDS):
        kernel, count = _corrected(kernel, cutouts) or (kernel, count)
    # The centroid of its core goes to the origin, so that the stars keep their places.
    centroid = np.array(ndimage.center_of_mass(np.maximum(kernel - kernel.max() / 10, 0))) - reach
    kernel = Profile(kernel)(-centroid[None].clip(-0.5, 0.5))[0].astype(float)
    if size is None:  # what a very bright star then leaves is a level halo, and not a ring or a square
        kernel = np.maximum(kernel - kernel[_radii(reach) > 1].max(), 0)
    psf = described(kernel / kernel.sum(), "stars", count)
    if field.growth > _STRETCHED and width_of(kernel) > _WELL_SAMPLED:
        psf.warnings.append(
            f"The bright stars are {field.growth:.1f} times as wide as the faint ones, as in a stretched picture or on "
            "a photographic plate. One PSF cannot fit both: restore the linear data, if you have them."
        )
    return psf


def _cutouts(image: Array, field: Field, reach: int) -> tuple[Array, Array]:
    """The brightest stars, and where each lies from its middle pixel."""
    side = 2 * reach + 1
    centres = field.peaks[field.chosen[: min(_MOST_STARS, max(_MOST_PIXELS // side**2, 12))], 1:]
    pixels = np.rint(centres).astype(int)
    return np.array([cut_out(image, pixel, reach) for pixel in pixels]), centres - pixels


def _first_guess(cutouts: Array, offsets: Array, fwhm: float) -> Array:
    is_core = _radii(cutouts.shape[-1] // 2) * (cutouts.shape[-1] // 2) <= fwhm
    lights, scatters = zip(*map(_above_sky, cutouts), strict=True)
    fluxes = np.array([max(np.nansum(light[is_core]), 1e-30) for light in lights])
    shapes = np.array([_moved(light, -offset) for light, offset in zip(lights, offsets, strict=True)])
    shapes /= fluxes[:, None, None]
    return _with_wings(*_average(shapes, np.array(scatters) / fluxes, median_of(shapes)))


def _corrected(kernel: Array, cutouts: Array) -> tuple[Array, int] | None:
    """With the number of stars that it rests on. A double star is fitted as two, and is none of them."""
    (count, side, _), profile = cutouts.shape, Profile(kernel)
    step = side + side // 2  # one above the other, and beyond each other's reach
    column = np.pad(cutouts, ((0, 0), (0, step - side), (0, 0)), constant_values=np.nan).reshape(-1, side)
    column -= np.nan_to_num(np.nanmedian(cutouts, axis=(1, 2))).repeat(step)[:, None]
    stars = fit_stars(column, profile, profile.fwhm).stars
    residuals = (column - stars.drawn(profile, column.shape)).reshape(count, step, side)[:, :side]
    shapes, errors = [], []
    for number, residual in enumerate(residuals):
        near = stars.moved((-number * step - side // 2, -(side // 2)))
        near = near.where(np.hypot(*near.places.T) < profile.fwhm)
        if len(near.fluxes) == 1:
            light, scatter = _above_sky(residual)
            shapes.append(_moved(light, -near.places[0]) / near.fluxes[0])
            errors.append(scatter / near.fluxes[0])
    if len(shapes) < FEWEST_STARS:
        return None
    level = np.median(kernel[_radii(side // 2) > _SKY])  # which each star's sky has taken off it
    return _with_wings(*_average(np.array(shapes) + kernel - level, np.array(errors), kernel)), len(shapes)


def _above_sky(cutout: Array) -> tuple[Array, float]:
    """Less the plane through its outer part, or a quadric if a glow plainly curves there; and the scatter."""
    flat, curved = (_less_polynomial(cutout, degree) for degree in (1, 2))
    return curved if curved[1] < _PLAINLY * flat[1] else flat


def _less_polynomial(cutout: Array, degree: int) -> tuple[Array, float]:
    down, across = np.indices(cutout.shape) / len(cutout) - 0.5
    terms = np.array([down**a * across**b for a in range(degree + 1) for b in range(degree + 1 - a)])
    is_sky, light = (_radii(len(cutout) // 2) > _SKY) & np.isfinite(cutout), cutout
    for _ in range(3 * bool(is_sky.any())):
        light = light - np.median(light[is_sky])
        is_plain = is_sky & (np.abs(light) <= 3 * robust_sigma(light[is_sky]))
        light = light - np.tensordot(np.linalg.lstsq(terms[:, is_plain].T, light[is_plain])[0], terms, 1)
    return light, robust_sigma(light[is_sky])


def _moved(light: Array, by: Array) -> Array:
    is_unknown = ndimage.shift(np.isnan(light) * 1.0, by, order=1, mode="nearest") > 0
    return np.where(is_unknown, np.nan, ndimage.shift(np.nan_to_num(light), by, mode="nearest"))


def _average(shapes: Array, errors: Array, usual: Array) -> tuple[Array, Array]:
    """Each by its certainty, without the values that stray from the median; and the standard error."""
    variances = errors[:, None, None] ** 2 + (_VARIETY * usual) ** 2 + (1e-6 * usual.max()) ** 2
    median = median_of(shapes)
    doubt = variances + np.median(variances, axis=0) + median_of(np.abs(shapes - median)) ** 2
    weights = ((shapes - median) ** 2 <= _OUTLYING**2 * doubt) / variances
    total = np.maximum(weights.sum(axis=0), 1 / variances.max())
    return np.sum(weights * np.nan_to_num(shapes), axis=0) / total, total**-0.5


def _with_wings(average: Array, errors: Array) -> Array:
    """An elliptical Moffat profile, and whatever stands clear of that short of the sky."""
    reach, peak = len(average) // 2, average.max()
    (down, across), is_sky = np.indices(average.shape) - reach, _radii(reach) > _SKY
    is_core = ndimage.binary_fill_holes(average > peak / 2)
    is_core &= is_core.sum() > _STEEP * np.count_nonzero(average > peak / 10)  # as out of focus: only its rim is fitted
    scales = np.where(is_core, np.inf, np.hypot(errors, _MOFFAT_MISFIT * ndimage.gaussian_filter(average, 1)))

    def moffat(p: Array) -> Array:
        squares = (p[1] * (down - p[4]) + p[2] * (across - p[5])) ** 2 + (p[3] * (across - p[5])) ** 2
        profile: Array = peak * np.exp(p[0]) * (1 + squares * p[6]) ** (-1 / p[6])
        return profile

    def misfit(p: Array) -> Array:
        profile = moffat(p)
        return np.ravel((profile - np.median(profile[is_sky]) - average) / scales)

    steepness = min(2 / width_of(average), 2)
    start, bounds = [0, steepness, 0, steepness, 0, 0, 0.3], ([-2, -9, -9, -9, -2, -2, 0.02], [12, 9, 9, 9, 2, 2, 0.7])
    wings = moffat(optimize.least_squares(misfit, start, bounds=bounds, loss="soft_l1", ftol=1e-3, max_nfev=40).x)
    rest = average + np.median(wings[is_sky]) - wings
    believed = 1 - _CLEAR**2 / np.maximum(ndimage.gaussian_filter((rest / errors) ** 2, 1), _CLEAR**2)
    islands = ndimage.label(believed + (average > peak / 10))[0]  # one that lies apart is a neighbour's
    believed *= (islands == islands.flat[average.argmax()]) * np.clip(5 * (_SKY - _radii(reach)), 0, 1)
    kernel: Array = np.maximum(wings + rest * np.where(is_core, 1, believed), 0)
    kernel /= kernel.sum()
    return kernel


def _radii(reach: int) -> Array:
    """As shares of the reach."""
    radii: Array = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) / reach
    return radii
