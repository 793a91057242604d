"""Finds the limb of a planet, the Moon or the Sun: the part of a bright body's outline that lies on an ellipse.

Part of the outline may be off the ellipse: a terminator (the boundary between day and night), or Saturn's globe where
it sticks out of the rings. The ellipse is therefore fitted by RANSAC (Fischler and Bolles, "Random Sample Consensus",
1981, doi:10.1145/358669.358692).

Points are arrays of shape (count, 2): a row and a column. `brightness` is a smoothed copy of the image, scaled so that
the sky is 0 and the body's brightest part is 1. The constants are heuristics.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.kernels import Array
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.psf.planet.recognition import EMPTY_LEVEL, OUTLINE_LEVEL, OVERVIEW_PIXELS, relative_to_body

# The body holds at least this share of the bright pixels. The rest are moons, and peaks beyond the terminator.
_BODY_SHARE = 0.95
# The most points of the outline that are fitted.
_MOST_POINTS = 400
# The number of random samples from which a circle, and then an ellipse, is tried.
_TRIALS = 150
# A point is on the limb if its distance from the ellipse is under this share of the radius, or under one pixel of the
# subsampled image in which the limb is sought.
_TOLERANCE = 0.015
# The least share of the outline that lies on a circle. About half of a crescent's outline does.
_SHARE_ON_CIRCLE = 0.4
# The least share of the outline that lies on an ellipse, which fits more shapes by chance.
_SHARE_ON_ELLIPSE = 0.6
# The least ratio of the ellipse's shorter axis to its longer one. Saturn's open rings have about 0.4.
_FLATTEST = 0.25
# The least angle, in radians, through which the limb turns. A straight horizon is no limb.
_LEAST_TURN = 0.5
# The least share of the body that lies within the limb.
_SHARE_WITHIN = 0.9
# This far beyond the limb, in radii, the sky must be empty. Around a galaxy or a star the light fades more slowly.
_EMPTY_BEYOND = 0.25


class Limb(NamedTuple):
    """Points along a limb, in the order of their angle."""

    points: Array
    normals: Array  # of unit length, pointing outwards
    radius: float  # the geometric mean of the semi-axes, in pixels


class _Ellipse(NamedTuple):
    """The points p with (p - centre)' form (p - centre) = 1, where `form` is a symmetric 2x2 matrix."""

    centre: Array
    form: Array

    @property
    def radius(self) -> float:
        """The geometric mean of the semi-axes."""
        return float(np.linalg.det(self.form) ** -0.25)

    def distances(self, points: Array) -> Array:
        """Return about how far outside the ellipse each point lies, in pixels."""
        offsets = points - self.centre
        slopes = offsets @ self.form
        scaled_radii = np.sqrt(np.sum(slopes * offsets, axis=1))
        # The scaled radius s is 1 on the ellipse. To first order the distance is (s - 1) / |grad s|, and
        # grad s = slopes / s.
        distances: Array = (scaled_radii - 1) * scaled_radii / np.hypot(*slopes.T).clip(1e-12)
        return distances

    def tolerance(self, points: Array) -> float:
        """Return how far from the ellipse a point of this outline may lie, in pixels.

        The tolerance is a share of the radius. A nearly straight arc has a huge radius, so its extent is used instead.
        """
        return max(_TOLERANCE * min(self.radius, float(np.ptp(points, axis=0).max())), 1.0)


def find_limb(plane: Array) -> Limb | None:
    """Return the limb that a plane shows, if any. The plane is NaN where a pixel is left out."""
    step = math.ceil(math.sqrt(plane.size / OVERVIEW_PIXELS))
    brightness = relative_to_body(plane[::step, ::step])
    if brightness is None:
        return None
    body = _body(brightness)
    if body is None:
        return None
    # With `border_value=1`, the frame's own edge does not count as a part of the outline.
    outline = np.argwhere(body & ~ndimage.binary_erosion(body, border_value=1)).astype(float)
    outline = outline[:: 1 + len(outline) // _MOST_POINTS]

    ellipse = _best_ellipse(outline, is_circle=True) or _best_ellipse(outline, is_circle=False)
    if ellipse is None:
        return None
    points = outline[np.abs(ellipse.distances(outline)) < ellipse.tolerance(outline)]
    normals = (points - ellipse.centre) @ ellipse.form
    normals /= np.hypot(*normals.T)[:, None]
    cosine_of_widest_turn = np.min(normals @ normals.T)  # the widest angle between any two normals
    if cosine_of_widest_turn > math.cos(_LEAST_TURN):
        return None

    if not _separates_body_from_sky(ellipse, ellipse.tolerance(outline), body, brightness):
        return None
    order = np.argsort(np.arctan2(*normals.T))
    return Limb(step * points[order], normals[order], step * ellipse.radius)


def _body(brightness: Array) -> Mask | None:
    """Return the largest bright region with its holes filled, or None if too many bright pixels lie elsewhere."""
    islands, _ = ndimage.label(brightness > OUTLINE_LEVEL)
    areas = np.bincount(islands.ravel())[1:]
    if areas.max() < _BODY_SHARE * areas.sum():
        return None
    body: Mask = ndimage.binary_fill_holes(islands == 1 + areas.argmax())
    return body


def _separates_body_from_sky(ellipse: _Ellipse, tolerance: float, body: Mask, brightness: Array) -> bool:
    """Tell whether the body lies within the ellipse, and the sky just beyond it is empty."""
    sample = np.s_[::2, ::2]
    sampled_points = np.indices(body.shape, float)[:, *sample].reshape(2, -1).T
    distances = ellipse.distances(sampled_points)
    if np.mean(distances[body[sample].ravel()] < 2 * tolerance) < _SHARE_WITHIN:
        return False
    # The sky is sampled at distances of 0.8 to 1.2 times `beyond` outside the ellipse. In a tight frame, `beyond` is
    # limited to half the distance of the furthest pixel.
    beyond = min(_EMPTY_BEYOND * ellipse.radius, distances.max() / 2)
    is_just_beyond = np.abs(distances - beyond) < max(beyond / 5, 1)
    if not is_just_beyond.any():
        return False
    return bool(np.median(brightness[sample].ravel()[is_just_beyond]) <= EMPTY_LEVEL)


def _best_ellipse(outline: Array, *, is_circle: bool) -> _Ellipse | None:
    """Return the circle or the ellipse on which most of the outline lies, if enough of it does."""
    sample_size = 3 if is_circle else 5  # the number of points that determine one
    least_share = _SHARE_ON_CIRCLE if is_circle else _SHARE_ON_ELLIPSE
    if len(outline) < 2 * sample_size:
        return None
    random = np.random.default_rng(0)
    inliers = np.zeros(len(outline), bool)  # marks the points on the best ellipse so far
    for _ in range(_TRIALS):
        ellipse = _fitted(random.choice(outline, sample_size, replace=False), is_circle=is_circle)
        if ellipse is not None:
            is_on_it = np.abs(ellipse.distances(outline)) < ellipse.tolerance(outline)
            inliers = max(inliers, is_on_it, key=np.count_nonzero)
    return _fitted(outline[inliers], is_circle=is_circle) if inliers.mean() >= least_share else None


def _fitted(points: Array, *, is_circle: bool) -> _Ellipse | None:
    """Fit a conic by linear least squares. The result is None unless it is a plausible ellipse.

    With y and x measured down and across from the points' mean, the conic is

        y^2 + x^2 + stretch (y^2 - x^2) + 2 shear x y + a y + b x + c  =  0

    For a circle, stretch and shear are 0.
    """
    middle = points.mean(axis=0)
    down, across = (points - middle).T
    terms = [down, across, np.ones(len(points))]
    if not is_circle:
        terms += [down**2 - across**2, 2 * down * across]
    coefficients = np.linalg.lstsq(np.transpose(terms), -(down**2 + across**2))[0]
    stretch, shear = (0.0, 0.0) if is_circle else coefficients[3:]
    # The form's eigenvalues are 1 - h and 1 + h, with h = hypot(stretch, shear). The squared ratio of the ellipse's
    # axes is therefore (1 - h) / (1 + h).
    if math.hypot(stretch, shear) >= (1 - _FLATTEST**2) / (1 + _FLATTEST**2):
        return None
    form = np.array([[1 + stretch, shear], [shear, 1 - stretch]])
    centre = -np.linalg.solve(form, coefficients[:2]) / 2
    # Completing the square gives  (p - centre)' form (p - centre) = size.
    size = centre @ form @ centre - coefficients[2]
    return _Ellipse(centre + middle, form / size) if size > 0 else None
