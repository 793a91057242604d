"""Builds the catalogue of a plane: detect some stars, fit them together, drop the false ones, and look again.

Each round finds the stars that brighter neighbours hid in the one before, as in DAOPHOT (Stetson, "DAOPHOT: A Computer
Program for Crowded-Field Stellar Photometry", 1987, doi:10.1086/131977).

A source's "extent" is its spatial variance (second moment) less that of the PSF: about zero for a star, positive for a
galaxy, and negative for a cosmic ray. The "target" is the width at which the stars will be drawn in the result, and
FWHM is the PSF's full width at half maximum. The constants are heuristics.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array
from restore_cli.model.psf.figures import FWHM_PER_SIGMA
from restore_cli.stages.stars.catalogue import Profile, Stars
from restore_cli.stages.stars.detection import new_stars, saturated_stars
from restore_cli.stages.stars.photometry import Photometry

# Two stars within this many FWHM of each other count as one star.
MERGING_FWHMS = 0.4

# The most rounds of detection.
_MOST_ROUNDS = 4
# A round that lengthens the catalogue by no more than this fraction is the last.
_FEW_NEW_STARS = 0.01
# The number of rounds after the last detection, which only refit the stars and drop the false ones.
_FINAL_ROUNDS = 2
# The number of Gauss-Newton steps in each fit.
_STEPS_PER_FIT = 2
# A star is dropped if its flux falls to this many standard errors.
_LEAST_FLUX_SIGMAS = 3
# In `PlaneFit.measure`, a star's position is refitted only if its flux is at least this many standard errors.
_MOVABLE_FLUX_SIGMAS = 10
# This prevents a division by zero.
_LEAST_ERROR = 1e-30
# If a star's flux is above this many standard errors, its residual is due to the PSF's error and not to noise.
_BRIGHT_FLUX_SIGMAS = 100
# A star's "clutter" says how far structure in the background, such as a nebula, limits its fit. It rises from 0 to 1
# between these values of  the standard error of the star's flux / the standard error of a flux in empty sky.
_CLUTTERED_ERROR_RATIOS = (1.5, 4.0)

# A star's greatest extent, as a fraction of the target's variance. Properly restored, a source at this limit would be
# sqrt(1.5) times as wide as the target. Drawing it as a star makes it about a fifth too narrow.
_MOST_EXTENT = 0.5
# Along its longer axis a star may have this many times that extent.
_LONGER_AXIS_ALLOWANCE = 2
# A star's least extent, as a fraction of the PSF's variance. A narrower source is a cosmic ray.
_LEAST_EXTENT = -0.5
# With v the PSF's variance in square pixels, the uncertainty of  extent / v  is  1.5 / significance + 0.1 / v^2.  The
# first term is due to noise, and the second to aliasing. The significance is the star's flux in standard errors.
_EXTENT_ERROR = 1.5
_ALIASING_ERROR = 0.1


class FittedStars(NamedTuple):
    """The catalogue of a plane, and how well the PSF fits it."""

    stars: Stars
    misfits: Array  # for each bright star, (the norm of its residual) / (the norm of its image)
    drawn_places: Array  # the stars' positions in the result: as fitted, or averaged over the colours


def fit_stars(values: Array, profile: Profile, target_fwhm: float, clipped: Array | None = None) -> FittedStars:
    """Find and fit the stars of a plane. The arguments are those of `search_plane`."""
    return search_plane(values, profile, target_fwhm, clipped).result()


def search_plane(values: Array, profile: Profile, target_fwhm: float, clipped: Array | None) -> "PlaneFit":
    """Find and fit the stars of a plane, and return the `PlaneFit`, which the caller may refine further.

    `values` is NaN where a pixel is left out. `clipped` holds the saturated pixels' values, and NaN elsewhere.
    `target_fwhm` is the width in pixels at which the stars will be drawn, and so decides which sources count as points.
    """
    fit = PlaneFit(values, profile, target_fwhm, clipped)
    for round_number in range(_MOST_ROUNDS):
        count_before = len(fit.stars.fluxes)
        fit.detect()
        fit.refine()
        # The first round drops nothing, because a star in a cluster seems extended until its neighbours are found.
        # Later rounds test only the narrower axis, because a close pair seems elongated until both stars are found.
        if round_number > 0:
            fit.drop_extended(along_longer_axis=False)
        if len(fit.stars.fluxes) <= (1 + _FEW_NEW_STARS) * count_before:
            break
    for _ in range(_FINAL_ROUNDS):  # once a part of a galaxy is dropped, the other parts show their extent
        fit.refine()
        fit.drop_extended(along_longer_axis=True)
    return fit


class PlaneFit:
    """A catalogue that is being built, with the image of its stars and the residual. It starts with saturated stars."""

    def __init__(self, values: Array, profile: Profile, target_fwhm: float, clipped: Array | None) -> None:
        self._values = values
        self._profile = profile
        self.fwhm = profile.fwhm
        self._most_extent = _MOST_EXTENT * (target_fwhm / profile.fwhm) ** 2  # as a fraction of the PSF's variance
        self._flux_errors: Array = np.zeros(values.shape)
        self._least_flux_error = 0.0
        if clipped is None:
            clipped = np.full((1, 1), np.nan)  # no pixel is clipped, so the catalogue starts empty
        self._set_stars(saturated_stars(clipped, profile))
        self.refine()

    def detect(self) -> None:
        """Add the stars that the residual shows."""
        found, self._flux_errors = new_stars(self._residual, self._starlight, self._profile)
        self._least_flux_error = float(self._flux_errors.min())
        starlight = self._starlight + found.drawn(self._profile, self._values.shape)
        self._set_stars(Stars.joined([self.stars, found]), starlight)

    def refine(self) -> None:
        """Improve the fluxes and positions, and drop the stars that merge, fade or leave the plane."""
        for _ in range(_STEPS_PER_FIT):
            if not len(self.stars.fluxes):
                return
            # Take one Gauss-Newton step, and then drop the fainter of any two stars that have come too close.
            stars = self._photometry().stepped().apart(MERGING_FWHMS * self._profile.fwhm)
            is_inside = ((stars.places > -1) & (stars.places < self._values.shape)).all(axis=1)
            is_significant = stars.fluxes > _LEAST_FLUX_SIGMAS * self._flux_errors_of(stars)
            self._set_stars(stars.where(is_inside & is_significant))

    def measure(self, stars: Stars) -> None:
        """Fit exactly these stars. The faint ones keep their positions, and their fluxes may come out negative."""
        self._set_stars(stars)
        for _ in range(_STEPS_PER_FIT):
            self._set_stars(self._photometry().stepped(is_pinned=self.significances() < _MOVABLE_FLUX_SIGMAS))

    def keep(self, kept: NDArray[np.bool_]) -> None:
        """Drop all stars but those for which `kept` is true."""
        if not kept.all():
            starlight = self._starlight - self.stars.where(~kept).drawn(self._profile, self._values.shape)
            self._set_stars(self.stars.where(kept), starlight)

    def drop_extended(self, *, along_longer_axis: bool) -> None:
        """Drop the sources that are not points."""
        if len(self.stars.fluxes):
            self.keep(self.are_points(along_longer_axis=along_longer_axis))

    def significances(self) -> Array:
        """Return each star's flux in standard errors."""
        return self.stars.fluxes / np.maximum(self._flux_errors_of(self.stars), _LEAST_ERROR)

    def are_points(self, *, along_longer_axis: bool = True) -> NDArray[np.bool_]:
        """Mark the sources that are neither too narrow nor too wide for a star.

        The upper limit applies to the longer axis if `along_longer_axis`, and otherwise to the narrower axis.
        """
        stars = self.stars
        psf_variance = (self._profile.fwhm / FWHM_PER_SIGMA) ** 2
        narrower, longer = (self._photometry().extents() / psf_variance).T
        uncertainty = _EXTENT_ERROR / self.significances().clip(_LEAST_ERROR) + _ALIASING_ERROR / psf_variance**2
        if along_longer_axis:
            is_compact = longer < self._most_extent * _LONGER_AXIS_ALLOWANCE + uncertainty
        else:
            is_compact = narrower < self._most_extent + uncertainty
        is_wide_enough = narrower > _LEAST_EXTENT - uncertainty
        is_saturated = stars.clipped_radii > 0  # such a star has no core to judge it by, and is always kept
        are_points: NDArray[np.bool_] = (is_compact & is_wide_enough) | is_saturated
        return are_points

    def result(self) -> FittedStars:
        """Return the catalogue, with the misfits of the stars that are bright enough to show the PSF's error."""
        is_bright = self.significances() > _BRIGHT_FLUX_SIGMAS
        misfits = self._photometry().misfits()[is_bright] if is_bright.any() else np.zeros(0)
        return FittedStars(self.stars, misfits, self.stars.places)

    def _set_stars(self, stars: Stars, starlight: Array | None = None) -> None:
        """Replace the catalogue, and update the residual. `starlight` is the stars' image, if already drawn."""
        self.stars = stars
        self._starlight = stars.drawn(self._profile, self._values.shape) if starlight is None else starlight
        self._residual = self._values - self._starlight

    def _photometry(self) -> Photometry:
        """Linearise the fit at the present catalogue."""
        return Photometry(self.stars, self._profile, self._residual, self._clutter())

    def _clutter(self) -> Array:
        """Return each star's clutter: 1 if the background limits its fit, 0 if noise or the PSF's error does."""
        error_ratios = self._flux_errors_of(self.stars) / max(self._least_flux_error, _LEAST_ERROR)
        structure = np.interp(error_ratios, _CLUTTERED_ERROR_RATIOS, (0, 1))
        # A very bright star outshines the structure, and needs no narrower window.
        outshining = np.interp(self.significances(), (_BRIGHT_FLUX_SIGMAS / 2, _BRIGHT_FLUX_SIGMAS), (0, 1))
        clutter: Array = structure * (1 - outshining) * (self.stars.clipped_radii == 0)
        return clutter

    def _flux_errors_of(self, stars: Stars) -> Array:
        """Return the standard error of each star's flux."""
        rows, columns = stars.pixels_within(self._values.shape).T
        errors: Array = self._flux_errors[rows, columns]
        return errors
