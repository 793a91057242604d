"""A catalogue of stars, and how to draw them on any part of the frame.

A "stamp" is a small square image of one star of flux 1, with an odd side. Its "offset" is the star's position
relative to the stamp's middle pixel, and its "reach" is its radius. Positions ("places") and offsets are arrays of
shape (stars, 2): a row and a column, in pixels. FWHM is the full width at half maximum.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from restore_cli.kernels import Array
from restore_cli.kernels.stamps import add_stamps
from restore_cli.model.psf.field import PsfField
from restore_cli.model.psf.figures import FWHM_PER_SIGMA, width_of

# A PSF is shifted by a spline through arcsinh(value / (this * peak)). That function is linear for small values, and
# logarithmic for large values. A heuristic.
_LINEAR_BELOW = 3e-3
# The positions, relative to a pixel, of the spline coefficients that are needed to shift it by up to one pixel.
_SPLINE_TAPS = np.arange(-2, 3)
# The most pixels of stamps that are made at once, which bounds the memory of drawing.
_STAMP_PIXELS_AT_ONCE = 2**21
# The radius of a Gaussian stamp, in FWHM. There the Gaussian has fallen to 2^-25 of its peak.
_GAUSSIAN_REACH = 2.5

# A function from the stars' offsets and positions to their stamps, of shape (stars, side, side).
Stamps = Callable[[Array, Array], Array]


class Stars(NamedTuple):
    """A catalogue of stars. Each array has one entry for each star."""

    places: Array  # the row and the column, in pixels
    fluxes: Array
    clipped_radii: Array  # the radius of the saturated core in pixels, or zero

    @classmethod
    def joined(cls, parts: Sequence["Stars"]) -> "Stars":
        """Return one catalogue with the stars of all these."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def pixels(self) -> NDArray[np.intp]:
        """The row and the column of the pixel that is nearest to each star."""
        return np.rint(self.places).astype(np.intp)

    def pixels_within(self, shape: tuple[int, ...]) -> NDArray[np.intp]:
        """Return the row and the column of each star's nearest pixel, clipped to a plane of this shape."""
        pixels: NDArray[np.intp] = np.clip(self.pixels, 0, np.subtract(shape, 1))
        return pixels

    def where(self, kept: NDArray[np.bool_]) -> "Stars":
        """Return the stars for which `kept` is true."""
        return Stars(*(values[kept] for values in self))

    def moved(self, by: Sequence[float] | Array) -> "Stars":
        """Return the stars shifted by these rows and columns."""
        return self._replace(places=self.places + by)

    def apart(self, distance: float) -> "Stars":
        """Return the stars without the fainter of any two that are within this many pixels of each other."""
        return self.where(self.are_apart(distance))

    def are_apart(self, distance: float) -> NDArray[np.bool_]:
        """Mark the stars that have no brighter one within this many pixels."""
        one, other = KDTree(self.places).query_pairs(distance, output_type="ndarray").T
        fainter = np.where(self.fluxes[one] < self.fluxes[other], one, other)
        kept = np.ones(len(self.fluxes), bool)
        kept[fainter] = False
        return kept

    def drawn(self, stamps: Stamps, shape: tuple[int, ...]) -> Array:
        """Return an image of the stars, on a plane of this shape whose first pixel is at (0, 0)."""
        origin = np.zeros((1, 2))
        side = stamps(origin, origin).shape[-1]  # one stamp is made only to learn its size
        reach = side // 2
        visible = self.where(((self.pixels >= -reach) & (self.pixels < np.add(shape, reach))).all(axis=1))

        plane = np.zeros(shape)
        corners = (visible.pixels - reach).astype(np.int32, order="C")
        offsets = visible.places - visible.pixels
        batch_size = max(1, _STAMP_PIXELS_AT_ONCE // side**2)
        for first in range(0, len(corners), batch_size):
            batch = slice(first, first + batch_size)
            images = stamps(offsets[batch], visible.places[batch]) * visible.fluxes[batch, None, None]
            add_stamps(plane, np.ascontiguousarray(images, float), corners[batch])
        return plane


class Profile:
    """A PSF that can be shifted by any fraction of a pixel. Calling it gives stamps.

    It is a cubic spline through the PSF's arcsinh, which is like the logarithm in the core and linear in the wings.
    Such a spline does not ring, even where a star is one pixel wide.
    """

    def __init__(self, kernel: Array) -> None:
        self.reach = max(kernel.shape) // 2  # the radius of a whole stamp, in pixels
        self.fwhm = width_of(kernel)
        self.peak = float(kernel.max())
        padded_reach = self.reach + _SPLINE_TAPS[-1]
        # Pad to a square of side 2 padded_reach + 1, with the kernel's origin (at side // 2) in the middle.
        padding = [(padded_reach - side // 2, padded_reach + side // 2 + 1 - side) for side in kernel.shape]
        compressed = np.arcsinh(np.pad(kernel, padding) / (_LINEAR_BELOW * self.peak))
        self._coefficients = ndimage.spline_filter(compressed)

    def __call__(self, offsets: Array, places: Array | None = None) -> Array:
        """Return a whole stamp for each offset, normalised to a sum of 1."""
        stamps = self.core(offsets, self.reach, places)
        stamps /= stamps.sum(axis=(1, 2), keepdims=True)
        return stamps

    def core(self, offsets: Array, reach: int, places: Array | None = None) -> Array:
        """Return a stamp of radius `reach` for each offset, not normalised. Only a varying PSF needs the `places`."""
        side = 2 * reach + 1
        taps = len(_SPLINE_TAPS)
        # The coefficients are padded for a stamp that is larger than the PSF, and cropped for one that is smaller.
        padding = max(reach - self.reach, 0)
        skipped = max(self.reach - reach, 0)
        coefficients = np.pad(self._coefficients, padding)[skipped:, skipped:]
        # Every stamp is a mix of the same few whole-pixel shifts of the coefficients, so one product makes them all.
        shifted = sliding_window_view(coefficients, (side, side))[:taps, :taps]
        down, across = (_cubic_b_spline(offsets[:, axis, None] + _SPLINE_TAPS) for axis in (0, 1))
        weights = (down[:, :, None] * across[:, None]).reshape(-1, taps**2).astype(np.float32)
        compressed = weights @ shifted.reshape(taps**2, -1).astype(np.float32)
        stamps: Array = _LINEAR_BELOW * self.peak * np.sinh(compressed).reshape(-1, side, side)
        return stamps


class VaryingProfile(Profile):
    """The profile of a PSF that varies over the frame.

    The PSF is known at the nodes of a grid. A star's stamp is a weighted mean of the stamps of the nodes around the
    star. If no positions are given, the mean PSF of all the nodes is used.
    """

    def __init__(self, field: PsfField) -> None:
        # The kernels have the axes (node, channel, depth, row, column), with one channel and one slice.
        super().__init__(field.kernels[:, 0, 0].mean(axis=0))
        self._field = field
        self._profile_of_node = functools.cache(lambda node: Profile(field.kernels[node, 0, 0]))

    def core(self, offsets: Array, reach: int, places: Array | None = None) -> Array:
        """Return a stamp of radius `reach` for each offset, mixed from the nodes around each of the `places`."""
        if places is None:
            return super().core(offsets, reach)
        stamps = np.zeros((len(places), 2 * reach + 1, 2 * reach + 1), np.float32)
        places_with_depth = np.insert(places, 0, values=0, axis=1)
        for node, shares in enumerate(self._field.shares_at(places_with_depth)):
            near = np.flatnonzero(shares)
            if near.size:
                stamps[near] += shares[near, None, None] * self._profile_of_node(node).core(offsets[near], reach)
        return stamps


def profile_for(kernel: Array, field: PsfField | None) -> Profile:
    """Return the profile of the varying PSF `field` if there is one, and otherwise that of the 2-D `kernel`."""
    return Profile(kernel) if field is None else VaryingProfile(field)


def gaussian_stamps(fwhm: float) -> Stamps:
    """Return a function that draws each star as a round Gaussian of this FWHM in pixels, and conserves its flux."""
    reach = math.ceil(_GAUSSIAN_REACH * fwhm)

    def stamps(offsets: Array, _places: Array) -> Array:
        """Return a Gaussian stamp of flux 1 for each offset."""
        squares = (np.arange(-reach, reach + 1) - offsets[:, :, None]) ** 2  # by star, axis and pixel
        beyond_nearest = squares - squares.min(axis=2, keepdims=True)  # keeps a narrow Gaussian from underflowing
        lines = np.exp(-0.5 * beyond_nearest * (FWHM_PER_SIGMA / fwhm) ** 2)
        lines /= lines.sum(axis=2, keepdims=True)
        images: Array = lines[:, 0, :, None] * lines[:, 1, None]
        return images

    return stamps


def squares_around(plane: Array, pixels: NDArray[np.intp], reach: int, *, outside: float) -> Array:
    """Cut out a square of side 2 `reach` + 1 around each of a plane's `pixels`, which are rows and columns.

    The result has the shape (pixels, side, side), and holds the value `outside` beyond the plane's edges.
    """
    side = 2 * reach + 1
    every_square = sliding_window_view(np.pad(plane, reach, constant_values=outside), (side, side))
    squares: Array = every_square[pixels[:, 0], pixels[:, 1]]
    return squares


def _cubic_b_spline(distances: Array) -> Array:
    """Return the cubic B-spline at these distances from its centre, in pixels."""
    outer = np.maximum(2 - np.abs(distances), 0) ** 3
    inner = np.maximum(1 - np.abs(distances), 0) ** 3
    weights: Array = (outer - 4 * inner) / 6
    return weights
