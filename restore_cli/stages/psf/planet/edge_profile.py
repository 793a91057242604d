"""Fits the seeing, which is the atmosphere's blur, to the profile across a limb: the outer edge of a planet's disc.

Beyond the limb the true scene is empty. At the depth t within it, the scene is taken to be

    a + b sqrt(t) + c t,    a, b >= 0

The Moon's limb is a step, a. A limb that darkens, as Jupiter's does, follows the square root.

The PSF is a Moffat function (1 + r^2 / w^2)^-beta, where r is the distance from its centre and w is the radius of its
core. At the distance x from a straight line, its line spread function is (1 + x^2 / w^2)^(1/2 - beta). The limb is
curved, so the flux that spreads from the disc's radius R1 to the radius R2 is also multiplied by sqrt(R1 / R2).

All lengths are in pixels, and FWHM is the full width at half maximum. The constants are heuristics.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from restore_cli.kernels import Array
from restore_cli.stages.psf.planet.limb import Limb

# The most profiles that are taken across the limb.
_MOST_PROFILES = 96
# Each profile is the mean of lines at these distances along the limb, in pixels.
_LINES = (-1.0, 0.0, 1.0)
# The distance between a profile's samples, in pixels.
_STEP = 0.25
# The edge is first sought within  clip(0.4 * the disc's radius, 8, 48)  pixels of the limb's points.
_SEARCH_RADII = 0.4
_LEAST_SEARCH = 8
_MOST_SEARCH = 48
# The share of the profiles that is used: the steepest. The others may cross a cloud belt, a ring, or the
# terminator (the soft boundary between day and night).
_STEEPEST_SHARE = 0.4
# The fewest profiles that are worth a fit.
_FEWEST_PROFILES = 6
# The fit extends this many widths of the edge inwards, and this many outwards. A profile's fall is its negated slope,
# and the width of the edge is the FWHM of that fall.
_INWARD_WIDTHS = 2.0
_OUTWARD_WIDTHS = 4.0
# The limits of beta. Heavier wings cannot be told from the sky, and lighter ones hardly differ from a Gaussian's.
_LEAST_BETA = 1.8
_MOST_BETA = 8.0
# The profile is scaled to run from 0 (the sky) to 1, and a sample's error is taken as proportional to its value + this.
# Brighter samples are less certain because of the markings on the disc.
_ERROR_OFFSET = 0.4
# The fitted FWHM is reduced by this share if the limb darkens to black. On simulated discs with markings, such a limb
# gives a FWHM that is about a fifth too great. Restoring with that FWHM would draw a bright rim.
_BIAS_OF_DARKENED_LIMB = 0.15
# The narrowest FWHM that is fitted, in pixels.
_LEAST_FWHM = 0.8
# The fit has two starts, each a (FWHM, position of the limb) in widths of the edge. The position is counted outwards
# from the steepest fall. The first start suits a step. The second suits a darkened limb, whose fall lies inside the
# limb and is wider than the PSF.
_STARTS = ((0.9, 0.0), (0.5, 0.3))
_STARTING_BETA = 3


class Seeing(NamedTuple):
    """A round Moffat PSF."""

    fwhm: float  # pixels
    beta: float

    @property
    def core(self) -> float:
        """The radius w in (1 + r^2 / w^2)^-beta, in pixels."""
        return self.fwhm / (2 * math.sqrt(2 ** (1 / self.beta) - 1))


def seeing_at_limb(plane: Array, limb: Limb) -> Seeing | None:
    """Return the seeing that the limb of a plane shows, or None if too little of it can be measured."""
    search = min(max(_SEARCH_RADII * limb.radius, _LEAST_SEARCH), _MOST_SEARCH)
    stride = math.ceil(len(limb.points) / _MOST_PROFILES)
    points = limb.points[::stride]
    normals = limb.normals[::stride]
    distances = np.arange(-search, search, _STEP)
    profiles = _profiles(plane, points, normals, distances)
    is_whole = np.isfinite(profiles).all(axis=1)
    if is_whole.sum() < _FEWEST_PROFILES:
        return None

    # Each profile is centred on its own steepest fall, since no limb is exactly an ellipse.
    falls = -ndimage.gaussian_filter1d(profiles[is_whole], sigma=1 / _STEP, order=1, mode="nearest")
    count = max(round(_STEEPEST_SHARE * len(falls)), _FEWEST_PROFILES)
    steepest = np.argsort(-falls.max(axis=1))[:count]
    falls = falls[steepest]
    points = points[is_whole][steepest]
    normals = normals[is_whole][steepest]
    every_profile_falls = (falls.max(axis=1) > 0).all()
    if not every_profile_falls:
        return None
    tops = np.array([_top_of(fall) for fall in falls])  # zero wherever a fall is below half its peak
    centres = tops @ distances / tops.sum(axis=1)
    width = _STEP * float(np.median(np.count_nonzero(tops, axis=1)))  # the typical FWHM of a fall

    # The profiles are taken again about those centres. A distance is kept if at least half of the profiles are known
    # there, and then a profile is kept if it is known at all the remaining distances.
    distances = np.arange(-min(_INWARD_WIDTHS * width, limb.radius / 2), _OUTWARD_WIDTHS * width, _STEP)
    profiles = _profiles(plane, points + centres[:, None] * normals, normals, distances)
    is_known = np.isfinite(profiles).mean(axis=0) >= 1 / 2
    profiles = profiles[:, is_known]
    profiles = profiles[np.isfinite(profiles).all(axis=1)]
    if not profiles.size or not np.ptp(profiles.mean(axis=0)):
        return None
    return _fit(distances[is_known], profiles.mean(axis=0, dtype=float), width, limb.radius)


def _profiles(plane: Array, points: Array, normals: Array, distances: Array) -> Array:
    """Sample the plane at these distances outwards from each point, as (points, distances). NaN is beyond the frame."""
    tangents = normals[:, ::-1] * (1, -1)
    lines = points[:, None] + np.array(_LINES)[:, None] * tangents[:, None]
    places = lines[:, :, None] + distances[:, None] * normals[:, None, None]  # by point, line, distance and axis
    values: Array = ndimage.map_coordinates(plane, np.moveaxis(places, -1, 0), order=1, cval=np.nan).mean(axis=1)
    return values


def _top_of(fall: Array) -> Array:
    """Return max(fall - its maximum / 2, 0) around the highest peak, and 0 at any other peak."""
    excess = (fall - fall.max() / 2).clip(0)
    islands, _ = ndimage.label(excess)
    top: Array = excess * (islands == islands[fall.argmax()])
    return top


def _fit(distances: Array, profile: Array, width: float, radius: float) -> Seeing:
    """Fit the FWHM, beta and the limb's position to the mean profile, whose fall is `width` pixels wide.

    The scene's terms and the sky's level enter linearly, so each trial solves for them by non-negative least squares.
    A term that may have either sign appears twice, once negated.
    """
    profile = (profile - profile.min()) / np.ptp(profile)
    errors = profile + _ERROR_OFFSET
    depths = np.arange(_STEP / 2, min(radius, 2 * _OUTWARD_WIDTHS * width), _STEP)
    deepest_measured = -distances.min()
    relative_depths = np.minimum(depths / deepest_measured, 1)  # deeper than that, the scene is taken to be constant
    # The columns belong to a, b, c and -c in the module's formula.
    scene_terms = np.transpose([np.ones_like(depths), np.sqrt(relative_depths), relative_depths, -relative_depths])
    curvature = np.sqrt((radius - depths) / (radius + distances[:, None]))
    # Linear interpolation has blurred the profile by a triangle, so the model is blurred by the same triangle.
    triangle = np.bartlett(2 * round(1 / _STEP) + 1)

    def solved(parameters: Array) -> tuple[Array, Array]:
        """Return the coefficients of the scene's terms, and the weighted residual."""
        fwhm, inverse_beta, limb_position = parameters
        seeing = Seeing(fwhm, 1 / inverse_beta)
        # The line spread function from each depth to each measured distance, as (distances, depths).
        spread = (1 + ((distances[:, None] - limb_position + depths) / seeing.core) ** 2) ** (0.5 - seeing.beta)
        blurred = ndimage.convolve1d((spread * curvature) @ scene_terms, triangle, axis=0, mode="nearest")
        sky = np.ones((len(distances), 1))
        terms = np.hstack([blurred / blurred.max(), sky, -sky]) / errors[:, None]
        coefficients = optimize.nnls(terms, profile / errors, maxiter=100)[0]
        return coefficients[: scene_terms.shape[1]], terms @ coefficients - profile / errors

    def misfit(parameters: Array) -> Array:
        return solved(parameters)[1]

    most_fwhm = max(2 * width, 2 * _LEAST_FWHM)
    lower = [_LEAST_FWHM, 1 / _MOST_BETA, -width]
    upper = [most_fwhm, 1 / _LEAST_BETA, width]
    fits = []
    for fwhm_share, position_share in _STARTS:
        start = [max(fwhm_share * width, _LEAST_FWHM), 1 / _STARTING_BETA, position_share * width]
        fits.append(optimize.least_squares(misfit, start, bounds=(lower, upper)))
    best = min(fits, key=lambda fit: fit.cost).x
    fwhm, inverse_beta, _ = best
    coefficients = solved(best)[0]
    level_at_limb = coefficients[0]  # a in the module's formula
    inner_level = scene_terms[-1] @ coefficients
    # 0 for a limb that is as bright as the inside of the disc, and 1 for one that darkens to black.
    darkening = 1 - level_at_limb / inner_level if inner_level > level_at_limb else 0.0
    return Seeing(float(fwhm * (1 - _BIAS_OF_DARKENED_LIMB * darkening)), float(1 / inverse_beta))
