"""All the stars of a plane: find some, fit them together, drop what is no star, and look again in what is left."""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf.figures import FWHM_PER_SIGMA
from restore_cli.stages.stars.catalogue import Profile, Stars
from restore_cli.stages.stars.detection import new_stars, saturated_stars
from restore_cli.stages.stars.photometry import Photometry

_ROUNDS, _STEPS, _FEW = 4, 2, 0.01  # the last is the share of new stars that is not worth another round
_LEAST_SIGMAS = 3
NEAREST = 0.4  # widths of the PSF, within which two stars are one
_EXTENT = 0.5  # of the target's variance: a source that has less of its own is drawn at most a fifth too narrow
_NARROWNESS, _EXTENT_ERROR = 0.5, 1.5  # of the PSF's: what a cosmic ray lacks; and the doubt in an extent at one sigma
_ALIASING = 0.1  # the doubt that the pixels add, for a PSF whose variance is one square pixel
_CLEAR_SIGMAS = 100  # from here on, what is left of a star is the PSF's error and not noise


class FittedStars(NamedTuple):
    stars: Stars
    misfits: Array  # of the clear ones: what is left of each, as a share


def fit_stars(values: Array, profile: Profile, target_fwhm: float, clipped: Array | None = None) -> FittedStars:
    """`values` are NaN where a pixel is left out, and `clipped` where it is not clipped."""
    field = _Field(values, profile, target_fwhm, clipped)
    for number in range(_ROUNDS):
        before = len(field.stars.fluxes)
        field.add_stars()
        field.fit()
        if number:  # until its neighbours are found, a star in a cluster seems extended; and a pair seems long
            field.drop_extended(axis=0)
        if len(field.stars.fluxes) <= (1 + _FEW) * before:
            break
    for _ in range(2):  # once a part of a galaxy is dropped, the other parts show their extent
        field.fit()
        field.drop_extended(axis=1)
    return FittedStars(field.stars, field.misfits())


class _Field:
    def __init__(self, values: Array, profile: Profile, target_fwhm: float, clipped: Array | None) -> None:
        self._values, self._profile = values, profile
        self._most_extent = _EXTENT * (target_fwhm / profile.fwhm) ** 2
        self._errors: Array = np.zeros(values.shape)
        self._take(saturated_stars(np.full((1, 1), np.nan) if clipped is None else clipped, profile))
        self.fit()

    def add_stars(self) -> None:
        found, self._errors = new_stars(self._residual, self._starlight, self._profile)
        self._take(Stars.joined([self.stars, found]))

    def fit(self) -> None:
        for _ in range(_STEPS):
            if len(self.stars.fluxes):
                stars = self._photometry().stepped().apart(NEAREST * self._profile.fwhm)
                is_inside = ((stars.places > -1) & (stars.places < self._values.shape)).all(axis=1)
                self._take(stars.where(is_inside & (stars.fluxes > _LEAST_SIGMAS * self._errors_of(stars))))

    def drop_extended(self, axis: int) -> None:
        """By their extent along the narrower axis, or the longer. A saturated star has no core to tell it by."""
        if len((stars := self.stars).fluxes):
            variance = (self._profile.fwhm / FWHM_PER_SIGMA) ** 2
            shares = self._photometry().extents() / variance
            doubt = _EXTENT_ERROR * self._errors_of(stars) / stars.fluxes + _ALIASING / variance**2
            is_star = (shares[:, axis] < self._most_extent * (1 + axis) + doubt) & (shares[:, 0] > -_NARROWNESS - doubt)
            self._take(stars.where(is_star | (stars.clipped_radii > 0)))

    def misfits(self) -> Array:
        is_clear = self.stars.fluxes > _CLEAR_SIGMAS * self._errors_of(self.stars)
        return self._photometry().misfits()[is_clear] if is_clear.any() else np.zeros(0)

    def _take(self, stars: Stars) -> None:
        self.stars, self._starlight = stars, stars.drawn(self._profile, self._values.shape)
        self._residual = self._values - self._starlight

    def _photometry(self) -> Photometry:
        return Photometry(self.stars, self._profile, self._residual)

    def _errors_of(self, stars: Stars) -> Array:
        errors: Array = self._errors[*np.clip(stars.pixels, 0, np.subtract(self._values.shape, 1)).T]
        return errors
