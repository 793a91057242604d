"""Finds the peaks that stand clear of the noise, of a nebula's own structure, and of a brighter star's errors."""

import numpy as np
from scipy import ndimage

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.noise import SIGMAS_PER_MEDIAN
from restore_cli.model.observation import filled
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.stars.catalogue import Profile, Stars
from restore_cli.stages.stars.photometry import matched_filter

_SIGMAS, _STRUCTURE_SIGMAS = 5, 4  # of the plainest parts, and of the structure around a star
_BESIDE_A_STAR = 0.15  # of its light there, which an error of the PSF might leave over
_BLOCK_WIDTHS, _LEAST_BLOCK = 7, 20
_SUMMIT_SMOOTHING = 3
_ROUNDING = 1e-5  # of the strongest response


def new_stars(residual: Array, starlight: Array, profile: Profile) -> tuple[Stars, Array]:
    """With the standard error of a flux at each pixel."""
    values = filled(as_image(residual))
    correlation = Convolution(as_image(np.flip(matched_filter(profile))), values.shape, "reflect")
    fluxes = correlation.apply(kernels.copy(values - values.mean(), np.float32))[0, 0]
    errors = local_scatter(fluxes, max(round(_BLOCK_WIDTHS * profile.fwhm), _LEAST_BLOCK), np.isfinite(residual))
    side = 2 * round(profile.fwhm / 2) + 1
    least = np.maximum(_SIGMAS * errors.min(), _STRUCTURE_SIGMAS * errors)
    least += _BESIDE_A_STAR / profile.peak * ndimage.maximum_filter(starlight, side)
    # A ring's or a trail's own parts also match the filter, so a peak must be the greatest for a width around.
    is_peak = (fluxes > least) & (fluxes == ndimage.maximum_filter(fluxes, 2 * side + 1)) & np.isfinite(residual)
    # The rim of a flat top and the crest of a ridge match it too, but the light itself has no summit there.
    smooth = ndimage.gaussian_filter(values[0, 0], profile.fwhm / _SUMMIT_SMOOTHING)
    is_peak &= ndimage.maximum_filter(smooth, side) == ndimage.maximum_filter(smooth, 2 * side + 1)
    places = np.argwhere(is_peak).astype(float)
    return Stars(places, fluxes[is_peak].astype(float), np.zeros(len(places))), errors


def saturated_stars(clipped: Array, profile: Profile) -> Stars:
    """One for each island of clipped pixels that the PSF's wings reach beyond. Their light is yet to be fitted."""
    marks = np.isfinite(clipped)
    islands, count = ndimage.label(marks, np.ones((3, 3)))
    # The point furthest from the shore is the star's, even where its charge has bled along a column.
    depths, labels = ndimage.gaussian_filter(ndimage.distance_transform_edt(marks), 0.7), np.arange(1, count + 1)
    places = np.reshape(ndimage.center_of_mass(depths**4, islands, labels), (-1, 2))
    radii = np.ravel(ndimage.maximum(depths, islands, labels)) + 0.5 if count else np.zeros(0)
    return Stars(places, np.zeros(count), radii).where(radii < profile.reach / 2)


def local_scatter(image: Array, side: int, known: Mask) -> Array:
    """The robust standard deviation about zero, in blocks of about this side. None is below their lower quartile."""
    cuts = [np.linspace(0, length, max(1, length // side) + 1).astype(int) for length in image.shape]
    sizes, levels = np.abs(image), np.zeros([len(each) - 1 for each in cuts])
    for row, col in np.ndindex(levels.shape):
        block = np.s_[cuts[0][row] : cuts[0][row + 1], cuts[1][col] : cuts[1][col + 1]]
        if (seen := sizes[block][known[block]]).size:
            levels[row, col] = SIGMAS_PER_MEDIAN * np.partition(seen, seen.size // 2)[seen.size // 2]
    typical = max(float(np.quantile(levels[levels > 0], 0.25)) if levels.any() else 0.0, _ROUNDING * float(sizes.max()))
    return np.maximum(levels, typical).repeat(np.diff(cuts[0]), 0).repeat(np.diff(cuts[1]), 1)
