"""Gives each fitted star the standard error of its flux, and flags that say why it may be less reliable.

The variance of a flux F has four parts:

1. The noise of the pixels, carried through the joint fit, so that it includes what neighbours add.
2. The further variance of the matched filter's output near the star, from correlated noise, a nebula's structure, and
   unresolved stars.
3. (m F)^2, where m measures how much worse the PSF fits this star than noise explains. A nebula's structure also
   worsens the fit, so only the larger of parts 2 and 3 counts.
4. (e F)^2, where e is the error that the PSF gives to all stars alike, mostly through the flux in its wings.

A "recording" is one plane of the image with its PSF and noise, and its "layer" holds the stars that were fitted in it.
A star's "misfit" is the norm of its residual over the norm of its image. The PSF's "reach" is the radius of its array,
and FWHM is its full width at half maximum.
"""

import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from restore_cli.data.tiles import Tile
from restore_cli.kernels import Array
from restore_cli.model.noise import SIGMAS_PER_MEDIAN, robust_sigma
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.stars.catalogue import Profile, Stars, profile_for
from restore_cli.stages.stars.detection import block_side, local_scatter, matched_fluxes
from restore_cli.stages.stars.layer import FittedLayer, star_tilings
from restore_cli.stages.stars.photometry import Photometry, matched_filter

# A star is blended if another lies within this many FWHM. There two Moffat profiles overlap at a fifth of their height.
_BLEND_FWHMS = 2.0
# A star is incomplete if less than this share of its core's flux is on pixels that were fitted. A heuristic.
_LEAST_KNOWN_SHARE = 0.95
# A star is fitted poorly if its misfit beyond noise exceeds this. A heuristic.
_POOR_MISFIT = 0.1
# The squared misfit beyond noise is  misfit^2 - 1.5 (the misfit expected from noise)^2.  Noise alone seldom gives more.
_NOISE_MISFIT_ALLOWANCE = 1.5
# The m of part 3 is this factor times the misfit beyond noise. It is below 1 because most of a residual differs in
# shape from the star, and so does not change the flux.
_FLUX_ERROR_PER_MISFIT = 0.5
# A PSF's outer wings lie beyond this share of its reach.
_WING_RADIUS = 0.35
# If the outer wings hold the share s of the flux, the share beyond the reach is about 3.3 s^1.5. This was fitted to
# Moffat profiles with a beta of 2 and 3. `make bench ONLY=skies` measures how often the errors cover the truth.
_MISSED_FACTOR = 3.3
_MISSED_EXPONENT = 1.5
# If the PSF is measured from stars, its relative error is this factor / (the signal-to-noise ratio of those stars
# together). The factor is above 1 because the wings are far noisier than the core. Checked by the same benchmark.
_ERROR_OF_MEASURED_WINGS = 3
# This prevents a division by zero.
_LEAST_VARIANCE = 1e-300


class Flag(enum.IntFlag):
    """Why a star's flux may be less reliable. A catalogue's `flags` are the sum of those that apply."""

    SATURATED = 1
    BLENDED = 2
    INCOMPLETE = 4  # it is cut by the frame's edge, or has pixels that were left out
    POOR_FIT = 8


class Measures(NamedTuple):
    """One entry for each star of a layer."""

    flux_errors: Array
    flags: NDArray[np.intp]


def measure_stars(recording: Recording, psf_error: float, psf_sources: int) -> Measures:
    """Measure the stars that have been fitted in a recording, a tile at a time.

    `psf_error` is the PSF's relative error, and `psf_sources` is the number of stars that it was measured from, or 0.
    """
    layer = recording.stars
    assert isinstance(layer, FittedLayer)
    stars = layer.stars
    variances = np.zeros(layer.count)
    flags = np.zeros(layer.count, np.intp)
    if not layer.count:
        return Measures(variances, flags)

    pixels = stars.pixels_within(recording.shape[2:])
    tiles = next(star_tilings([recording]))  # the first tiling has the largest tiles
    for tile in tiles:
        # Along each axis, a tile owns the pixels start:stop. With its overlap, it begins `span.before` pixels earlier.
        spans = tile.spans[1:]
        first = np.array([span.start for span in spans])
        corner = first - [span.before for span in spans]
        # The stars in the overlap are fitted too, as neighbours. Only the results for the tile's own stars are kept.
        is_seen = ((pixels >= corner) & (pixels < corner + tile.shape[1:])).all(axis=1)
        is_owned = np.asarray(((pixels >= first) & (pixels < [span.stop for span in spans])).all(axis=1))
        if is_owned.any():
            seen_variances, seen_flags = _measure_tile(recording, tile, stars.where(is_seen).moved(-corner))
            variances[is_owned] = seen_variances[is_owned[is_seen]]
            flags[is_owned] = seen_flags[is_owned[is_seen]]

    # The fourth part of the variance, which is the same fraction of every star's flux.
    kernel = layer.psf[0, 0]
    common_variance = psf_error**2 + _missed_share(kernel) ** 2
    if psf_sources:
        # The PSF is taken to come from the most significant stars, whose signal-to-noise ratios add in quadrature.
        squared_significances = np.sort((stars.fluxes / recording.safe_unit) ** 2 / variances.clip(_LEAST_VARIANCE))
        common_variance += _ERROR_OF_MEASURED_WINGS**2 / max(squared_significances[-psf_sources:].sum(), 1)
    errors = np.hypot(recording.safe_unit * np.sqrt(variances), np.sqrt(common_variance) * stars.fluxes)

    distances = KDTree(stars.places).query(stars.places, k=2)[0][:, 1]  # to the nearest star other than itself
    flags[distances < _BLEND_FWHMS * Profile(kernel).fwhm] |= Flag.BLENDED
    flags[stars.clipped_radii > 0] |= Flag.SATURATED
    return Measures(errors, flags)


def _measure_tile(recording: Recording, tile: Tile, stars: Stars) -> tuple[Array, NDArray[np.intp]]:
    """Return each star's variance from parts 1 to 3, for fluxes in the recording's `safe_unit`, and its flags."""
    observed = tile.observe(recording.observe)
    # `excess` is the data less the background, which here includes the fitted stars. `safe_unit` is a power of two
    # that brings the values into single precision's range.
    residual = observed.excess[0, 0] / recording.safe_unit
    stars = stars._replace(fluxes=stars.fluxes / recording.safe_unit)
    profile = profile_for(recording.psf[0, 0], observed.field)
    pixel_variances = _pixel_variances(residual, observed.inverse_variance)
    photometry = Photometry(stars, profile, residual)

    noise_misfits = photometry.noise_misfits(pixel_variances)
    squared_misfits = (photometry.misfits() ** 2 - _NOISE_MISFIT_ALLOWANCE * noise_misfits**2).clip(0)
    rows, columns = stars.pixels_within(residual.shape).T
    variances = photometry.flux_variances(pixel_variances)
    further = _further_variance(residual, pixel_variances, profile)[rows, columns]
    variances += np.maximum(further, squared_misfits * (_FLUX_ERROR_PER_MISFIT * stars.fluxes) ** 2)

    flags = np.zeros(len(variances), np.intp)
    flags[photometry.known_shares() < _LEAST_KNOWN_SHARE] |= Flag.INCOMPLETE
    flags[(squared_misfits > _POOR_MISFIT**2) & (squared_misfits > noise_misfits**2)] |= Flag.POOR_FIT
    return variances, flags


def _pixel_variances(residual: Array, inverse_variance: Array | None) -> Array:
    """Return each pixel's variance: the noise model's, scaled to the differences between neighbouring pixels."""
    weights = np.ones_like(residual) if inverse_variance is None else inverse_variance[0, 0]
    # Two pixels' difference has about the variance 2 / weight, so this scales it to that of one pixel of weight 1.
    differences = np.diff(residual) * np.sqrt(np.minimum(weights[:, 1:], weights[:, :-1]) / 2)
    differences = differences[np.isfinite(differences)]
    unit_variance = robust_sigma(differences) ** 2 if differences.size else 0.0
    variances: Array = np.divide(unit_variance, weights, out=np.zeros_like(residual), where=weights > 0)
    return variances


def _further_variance(residual: Array, pixel_variances: Array, profile: Profile) -> Array:
    """Return, at each pixel, the local variance of the matched filter's output, less what white noise explains."""
    side = block_side(profile)
    is_known = np.isfinite(residual)
    measured = local_scatter(matched_fluxes(residual, profile), side, is_known)
    # `local_scatter` returns `SIGMAS_PER_MEDIAN` times each block's median, so the division leaves the plain median.
    median_sigmas = local_scatter(np.sqrt(pixel_variances), side, is_known) / SIGMAS_PER_MEDIAN
    further: Array = (measured**2 - median_sigmas**2 * np.sum(matched_filter(profile) ** 2)).clip(0)
    return further


def _missed_share(kernel: Array) -> float:
    """Estimate the share of a star's flux that lies beyond the PSF's reach, from the share in its outer wings."""
    offsets = np.indices(kernel.shape) - (np.array(kernel.shape) // 2)[:, None, None]
    radius = max(_WING_RADIUS * (max(kernel.shape) // 2), 2 * Profile(kernel).fwhm)
    wing_share = max(float(kernel[np.hypot(*offsets) > radius].sum() / kernel.sum()), 0.0)
    extrapolated = float(_MISSED_FACTOR * wing_share**_MISSED_EXPONENT)
    return min(extrapolated, wing_share)
