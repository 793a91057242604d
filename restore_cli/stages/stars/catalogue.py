"""A list of stars, and their light on any part of the frame."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from restore_cli.kernels import Array
from restore_cli.model.psf.field import PsfField
from restore_cli.model.psf.figures import FWHM_PER_SIGMA, width_of

_SOFTNESS = 3e-3  # of the peak: below it a profile is interpolated as it is, and above it as its logarithm
_TAPS = np.arange(-2, 3)
_AT_ONCE = 2**21  # pixels of stamps

Stamps = Callable[[Array, Array], Array]  # a square of light for each offset from its middle pixel, and each place


class Stars(NamedTuple):
    places: Array  # a row and a column for each
    fluxes: Array
    clipped_radii: Array  # of the saturated core, or zero

    @classmethod
    def joined(cls, parts: Sequence["Stars"]) -> "Stars":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def pixels(self) -> NDArray[np.intp]:
        return np.rint(self.places).astype(np.intp)

    def where(self, kept: NDArray[np.bool_]) -> "Stars":
        return Stars(*(values[kept] for values in self))

    def moved(self, by: Sequence[float]) -> "Stars":
        return self._replace(places=self.places + by)

    def apart(self, distance: float) -> "Stars":
        """Without the fainter of any two that are nearer than this."""
        one, other = KDTree(self.places).query_pairs(distance, output_type="ndarray").T
        kept = np.ones(len(self.fluxes), bool)
        kept[np.where(self.fluxes[one] < self.fluxes[other], one, other)] = False
        return self.where(kept)

    def drawn(self, stamps: Stamps, shape: tuple[int, ...]) -> Array:
        """On the plane of this shape whose first pixel is at 0, 0."""
        side = stamps(*np.zeros((2, 1, 2))).shape[-1]
        near = self.where(((self.pixels >= -(side // 2)) & (self.pixels < np.add(shape, side // 2))).all(axis=1))
        canvas, corners = np.zeros(np.add(shape, 2 * side)), near.pixels + side - side // 2
        offsets, count = near.places - near.pixels, max(1, _AT_ONCE // side**2)
        for some in (slice(first, first + count) for first in range(0, len(corners), count)):
            lights = stamps(offsets[some], near.places[some]) * near.fluxes[some, None, None]
            for (top, left), light in zip(corners[some].tolist(), lights, strict=True):
                canvas[top : top + side, left : left + side] += light
        return canvas[side:-side, side:-side]


class Profile:
    """A PSF between its pixels. A spline through its logarithm does not ring, even where a star is one pixel wide."""

    def __init__(self, kernel: Array) -> None:
        self.reach, self.fwhm, self.peak = max(kernel.shape) // 2, width_of(kernel), float(kernel.max())
        room = self.reach + _TAPS[-1]
        padded = np.pad(kernel, [(room - side // 2, room + side // 2 + 1 - side) for side in kernel.shape])
        self._coefficients = ndimage.spline_filter(np.arcsinh(padded / (_SOFTNESS * self.peak)))

    def __call__(self, offsets: Array, places: Array | None = None) -> Array:
        """Each sums to 1."""
        stamps = self.core(offsets, self.reach, places)
        stamps /= stamps.sum(axis=(1, 2), keepdims=True)
        return stamps

    def core(self, offsets: Array, reach: int, places: Array | None = None) -> Array:
        side, first = 2 * reach + 1, self.reach - reach
        around = np.pad(self._coefficients, max(-first, 0))[max(first, 0) :, max(first, 0) :]
        shifted = np.lib.stride_tricks.sliding_window_view(around, (side, side))[: len(_TAPS), : len(_TAPS)]
        down, across = (_cubic_spline(offsets[:, axis, None] + _TAPS) for axis in (0, 1))
        shares = (down[:, :, None] * across[:, None]).reshape(-1, len(_TAPS) ** 2).astype(np.float32)
        levels = shares @ shifted.reshape(len(_TAPS) ** 2, -1).astype(np.float32)
        stamps: Array = _SOFTNESS * self.peak * np.sinh(levels).reshape(-1, side, side)
        return stamps


class VaryingProfile(Profile):
    """At each place, the mix of the nodes around it. With no place, their mean."""

    def __init__(self, field: PsfField) -> None:
        super().__init__(field.kernels[:, 0, 0].mean(axis=0))
        self._field, self._node = field, functools.cache(lambda node: Profile(field.kernels[node, 0, 0]))

    def core(self, offsets: Array, reach: int, places: Array | None = None) -> Array:
        if places is None:
            return super().core(offsets, reach)
        stamps = np.zeros((len(places), 2 * reach + 1, 2 * reach + 1), np.float32)
        for node, shares in enumerate(self._field.shares_at(np.insert(places, 0, 0, axis=1))):
            if (near := np.flatnonzero(shares)).size:
                stamps[near] += shares[near, None, None] * self._node(node).core(offsets[near], reach)
        return stamps


def profile_for(kernel: Array, field: PsfField | None) -> Profile:
    return Profile(kernel) if field is None else VaryingProfile(field)


def gaussian_stamps(fwhm: float) -> Stamps:
    def stamps(offsets: Array, _places: Array) -> Array:
        squares = (np.arange(-reach, reach + 1) - offsets[:, :, None]) ** 2
        lines = np.exp(-0.5 * (squares - squares.min(axis=2, keepdims=True)) * (FWHM_PER_SIGMA / fwhm) ** 2)
        lines /= lines.sum(axis=2, keepdims=True)
        light: Array = lines[:, 0, :, None] * lines[:, 1, None]
        return light

    reach = math.ceil(2.5 * fwhm)
    return stamps


def _cubic_spline(distances: Array) -> Array:
    outer, inner = (np.maximum(reach - np.abs(distances), 0) ** 3 for reach in (2, 1))
    shares: Array = (outer - 4 * inner) / 6
    return shares
