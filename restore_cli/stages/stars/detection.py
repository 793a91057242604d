"""Detects stars as peaks of a matched filter, and saturated stars as islands of clipped pixels.

A peak must stand clear of the noise, of a nebula's own structure, and of the errors in a brighter star's fit.
Images are 2-D, with NaN where a pixel is left out. "Scatter" is a robust standard deviation of the filtered image, and
FWHM is the PSF's full width at half maximum. The constants are heuristics.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution, gaussian_smoothed
from restore_cli.model.noise import SIGMAS_PER_MEDIAN
from restore_cli.model.observation import inpainted
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.neighbours import greatest
from restore_cli.stages.stars.catalogue import Profile, Stars, squares_around
from restore_cli.stages.stars.photometry import matched_filter

# A star's flux must be this many times the scatter in the emptiest parts of the image.
_NOISE_SIGMAS = 5
# A star's flux must also be this many times the scatter around the star, which includes a nebula's structure.
_STRUCTURE_SIGMAS = 4
# An error of the PSF may leave this fraction of a fitted star in the residual. The threshold near the star rises by it.
_LEFT_BY_PSF_ERROR = 0.15
# The side of the blocks in which the scatter is measured, in FWHM.
_BLOCK_FWHMS = 7
# The least side of such a block, in pixels.
_LEAST_BLOCK = 20
# A star must also be a local maximum of the image after a Gaussian smoothing with  sigma = FWHM / this.
_FWHM_PER_SMOOTHING = 3
# No scatter is below this fraction of the greatest value, which allows for rounding in a noiseless image.
_ROUNDING = 1e-5
# A clipped pixel's depth is its distance from the edge of its island. This sigma, in pixels, smooths the depths.
_DEPTH_SMOOTHING = 0.7
# An island's centroid is weighted by this power of the depth, so that its deepest part decides.
_DEPTH_POWER = 4


def new_stars(residual: Array, starlight: Array, profile: Profile) -> tuple[Stars, Array]:
    """Return the stars that are left in the residual, on whole pixels, and the standard error of a flux at each pixel.

    `starlight` is the image of the stars that are already known, and `residual` is the plane less that image.
    """
    values = inpainted(as_image(residual))  # with values in place of the NaNs
    fluxes = matched_fluxes(values[0, 0], profile)
    errors = local_scatter(fluxes, block_side(profile), np.isfinite(residual))

    core_reach = round(profile.fwhm / 2)
    surround_reach = 2 * core_reach + 1  # about one FWHM
    threshold = np.maximum(_NOISE_SIGMAS * errors.min(), _STRUCTURE_SIGMAS * errors)
    # `greatest` gives the maximum of each pixel's neighbourhood, so the candidates are the local maxima.
    candidates = np.argwhere((fluxes > threshold) & (fluxes == greatest(fluxes)) & np.isfinite(residual))
    rows, columns = candidates.T
    peak_fluxes = fluxes[rows, columns]

    # Dividing by the PSF's peak turns an intensity into the flux of a star that has that intensity at its peak.
    left_over = _LEFT_BY_PSF_ERROR / profile.peak * _greatest_near(starlight, candidates, core_reach)
    is_star = peak_fluxes > threshold[rows, columns] + left_over
    # Parts of a ring-shaped or trailed star also match the filter, so a peak must be the greatest for a FWHM around.
    is_star &= peak_fluxes == _greatest_near(fluxes, candidates, surround_reach)
    # The rim of a flat top and the crest of a ridge also match the filter, but the image itself has no maximum there.
    # So the smoothed image's greatest value in the surround must lie within the core.
    smooth = gaussian_smoothed(values[0], profile.fwhm / _FWHM_PER_SMOOTHING)[0]
    is_star &= _greatest_near(smooth, candidates, core_reach) == _greatest_near(smooth, candidates, surround_reach)

    places = candidates[is_star].astype(float)
    return Stars(places, peak_fluxes[is_star].astype(float), clipped_radii=np.zeros(len(places))), errors


def _greatest_near(image: Array, pixels: NDArray[np.intp], reach: int) -> Array:
    """Return the image's greatest value within `reach` rows and columns of each of these pixels."""
    greatest_values: Array = squares_around(image, pixels, reach, outside=-np.inf).max(axis=(1, 2))
    return greatest_values


def matched_fluxes(plane: Array, profile: Profile) -> Array:
    """Return the flux that a star would be found to have at each pixel of a plane."""
    values = inpainted(as_image(plane))
    correlation = Convolution(as_image(np.flip(matched_filter(profile))), values.shape, "reflect")
    # The filter ignores a constant, so subtracting the mean only lessens the rounding in single precision.
    fluxes: Array = correlation.apply(kernels.copy(values - values.mean(), np.float32))[0, 0]
    return fluxes


def block_side(profile: Profile) -> int:
    """Return the side, in pixels, of the blocks in which the matched filter's scatter is measured."""
    return max(round(_BLOCK_FWHMS * profile.fwhm), _LEAST_BLOCK)


def saturated_stars(clipped: Array, profile: Profile) -> Stars:
    """Return a star of flux 0 for each small island of clipped pixels.

    An island is small if its radius is under half of `profile.reach`, the radius to which the PSF is known. A larger
    island leaves too little of the wings to fit. `clipped` holds the clipped pixels' values, and NaN elsewhere.
    """
    is_clipped = np.isfinite(clipped)
    islands, count = ndimage.label(is_clipped, np.ones((3, 3)))
    labels = np.arange(1, count + 1)
    # The star lies furthest from the island's edge, even where its charge has bled along a column.
    depths = ndimage.gaussian_filter(ndimage.distance_transform_edt(is_clipped), _DEPTH_SMOOTHING)
    places = np.reshape(ndimage.center_of_mass(depths**_DEPTH_POWER, islands, labels), (-1, 2))
    radii = np.ravel(ndimage.maximum(depths, islands, labels)) + 0.5 if count else np.zeros(0)
    return Stars(places, fluxes=np.zeros(count), clipped_radii=radii).where(radii < profile.reach / 2)


def local_scatter(image: Array, side: int, known: Mask) -> Array:
    """Return, at each pixel, the robust standard deviation about zero of the `known` pixels in its block.

    The blocks are about `side` pixels wide. The lower quartile of the blocks' values serves as a floor for all blocks.
    """
    row_edges, column_edges = (np.linspace(0, length, max(1, length // side) + 1).astype(int) for length in image.shape)
    magnitudes = np.abs(image)
    scatters = np.zeros((len(row_edges) - 1, len(column_edges) - 1))
    for row, column in np.ndindex(scatters.shape):
        block = np.s_[row_edges[row] : row_edges[row + 1], column_edges[column] : column_edges[column + 1]]
        values = magnitudes[block][known[block]]
        if values.size:
            middle = values.size // 2
            scatters[row, column] = SIGMAS_PER_MEDIAN * np.partition(values, middle)[middle]
    lower_quartile = float(np.quantile(scatters[scatters > 0], 0.25)) if scatters.any() else 0.0
    floor = max(lower_quartile, _ROUNDING * float(magnitudes.max()))
    return np.maximum(scatters, floor).repeat(np.diff(row_edges), 0).repeat(np.diff(column_edges), 1)
