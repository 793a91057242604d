"""How the PSF varies over the frame, from its stars or beads: each of its pixels is a polynomial in the place.

The degree is the one that best predicts each source from the others. Where they do not show it clearly, as in the
wings, the one PSF serves, stretched to the shape of the core.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.psf.figures import covariance, describe
from restore_cli.stages.psf.cutouts import cut_out, focal_rim
from restore_cli.stages.psf.point_sources import find_sources

FEWEST_SOURCES = 12
_PER_TERM, _HIGHEST_DEGREE = 4, 4  # sources for each term of a polynomial
_CORE, _VARIETY = 3.0, 0.02  # in widths; and how much one source differs from the next
_OUTLYING = 3.0  # times the usual misfit
_PLAINLY, _LEAST_CHANGE = 0.8, 0.04  # the ratio of the errors for which a degree is worth having; a share of the PSF
_CLEAR = 3  # sigmas


class Patch(NamedTuple):
    image: Array  # by depth, row and column, with NaN where a pixel is left out
    corner: Sequence[int]


class SourceField:
    """`kernel` is the one PSF, as a volume. The polynomials run along the `axes`. A degree of 0 is no variation."""

    def __init__(self, kernel: Array, patches: Iterable[Patch], axes: Sequence[int]) -> None:
        self._kernel = kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])
        self._axes, widths = list(axes), np.array(describe(kernel)["fwhm"])
        reach = np.minimum(
            np.ceil(_CORE * np.r_[widths[0], [widths[1:].max()] * 2]).astype(int), np.array(kernel.shape) // 2
        )
        self._core = tuple(
            slice(side // 2 - half, side // 2 + half + 1) for side, half in zip(kernel.shape, reach, strict=True)
        )
        self._usual = kernel[self._core]
        self._rim = _rim(self._usual)[0]
        found = [source for patch in patches for source in _sources(patch, self._usual - self._rim)]
        self.count, self.degree = len(found), 0
        if self.count < FEWEST_SOURCES:
            return
        self._places, self._shapes, errors = map(np.array, zip(*found, strict=True))
        self._weights = 1 / np.hypot(errors, _VARIETY * np.sqrt(np.mean(self._usual**2)))
        degrees = [n for n in range(_HIGHEST_DEGREE + 1) if n < 2 or _PER_TERM * len(self._powers(n)) <= self.count]
        for _ in range(3):  # galaxies and blends go
            misses = np.min([self._misses(degree) for degree in degrees[:3]], axis=0)
            kept = misses <= _OUTLYING**2 * np.median(misses)
            self._places, self._shapes, self._weights = self._places[kept], self._shapes[kept], self._weights[kept]
        losses = [float(self._misses(degree).mean()) for degree in degrees]
        for degree in degrees[1:]:
            self.degree = degree if losses[degree] < _PLAINLY * losses[self.degree] else self.degree
        change = (losses[0] - losses[self.degree]) / np.mean(self._weights**2) / np.mean(self._usual**2)
        self.degree = self.degree if change > _LEAST_CHANGE**2 else 0

    def at(self, places: Array, degree: int) -> list[Array]:
        """The PSF at each of these rows of a depth, a row and a column."""
        if not degree:
            return [self._kernel] * len(places)
        design, shapes = self._weighted(degree)
        fitting = self._terms(places, degree) @ np.linalg.pinv(design)
        scatter = np.sqrt(np.mean((shapes - design @ np.linalg.pinv(design) @ shapes) ** 2, axis=0))
        kernels = []
        for shares in fitting:
            own = (shares @ shapes).reshape(self._usual.shape)
            kernel = _stretched(self._kernel, _spread_of(self._usual - self._rim) @ np.linalg.inv(_spread_of(own)))
            usual = kernel[self._core] - _rim(kernel[self._core])[0]
            change = own * (np.sum(usual**2) / np.sum(own * usual)) - usual
            sigmas = change / (np.linalg.norm(shares) * scatter.reshape(usual.shape) + 1e-30)
            believed = 1 - _CLEAR**2 / np.maximum(ndimage.gaussian_filter(sigmas**2, 1), _CLEAR**2)
            kernel[self._core] += believed * change
            kernels.append(np.maximum(kernel, 0))
        return kernels

    def _misses(self, degree: int) -> Array:
        """The mean square by which each source differs from what the others predict."""
        design, shapes = self._weighted(degree)
        inverse = np.linalg.pinv(design)
        leverage = np.einsum("nk,kn->n", design, inverse).clip(max=0.999)
        misses: Array = np.mean((shapes - design @ (inverse @ shapes)) ** 2, axis=1) / (1 - leverage) ** 2
        return misses

    def _weighted(self, degree: int) -> tuple[Array, Array]:
        weights = self._weights[:, None]
        return weights * self._terms(self._places, degree), weights * self._shapes.reshape(len(weights), -1)

    def _powers(self, degree: int) -> list[tuple[int, ...]]:
        return [
            powers for powers in itertools.product(range(degree + 1), repeat=len(self._axes)) if sum(powers) <= degree
        ]

    def _terms(self, places: Array, degree: int) -> Array:
        """Beyond the outermost sources nothing changes."""
        low, span = self._places.min(axis=0), np.ptp(self._places, axis=0) + 1e-9
        within = (2 * (places - low) / span - 1).clip(-1, 1)[:, self._axes]
        return np.transpose([np.prod(within**powers, axis=1) for powers in np.array(self._powers(degree))])


def _sources(patch: Patch, usual: Array) -> Iterable[tuple[Array, Array, float]]:
    """The place of each; its light, moved to the middle and scaled like the `usual`; and the noise of that."""
    field, reach = find_sources(patch.image), np.array(usual.shape) // 2
    slopes = [np.gradient(usual, axis=axis) for axis in range(3) if usual.shape[axis] > 2]
    parts = np.reshape([usual, *slopes], (-1, usual.size))
    fitting = np.linalg.pinv(parts.T)
    for place in field.peaks[list(field.lone)]:
        pixel = np.rint(place).astype(int)
        light = cut_out(patch.image, pixel, reach)
        if np.isnan(light[usual > 0.02 * usual.max()]).any():
            continue
        level, noise = _rim(light)
        flux = np.nansum((light - level) * usual) / np.sum(usual**2)
        light = np.where(np.isnan(light), flux * usual, light - level)
        moved = np.reshape(ndimage.shift(light.squeeze(), (pixel - place)[reach > 0], mode="nearest"), usual.shape)
        flux, *shifts = fitting @ moved.ravel()
        if flux > 0:
            yield place + patch.corner, (moved - (shifts @ parts[1:]).reshape(usual.shape)) / flux, noise / flux


def _spread_of(light: Array) -> Array:
    """The root of its core's covariance within a slice."""
    variances, axes = np.linalg.eigh(covariance(np.maximum(light - light.max() / 10, 0).sum(axis=0)) + np.eye(2) / 12)
    root: Array = axes * np.sqrt(variances) @ axes.T
    return root


def _stretched(kernel: Array, matrix: Array) -> Array:
    middle = np.array(kernel.shape[1:]) // 2
    return np.array([ndimage.affine_transform(plane, matrix, middle - matrix @ middle) for plane in kernel]).clip(0)


def _rim(light: Array) -> tuple[float, float]:
    ring = focal_rim(light)
    level = float(np.nanmedian(ring)) if np.isfinite(ring).any() else 0.0
    return level, robust_sigma(ring - level)
