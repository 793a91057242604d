"""Measures how the PSF varies over the frame, from its stars or beads.

The core is the PSF's middle, out to a radius of 3 FWHM. Each pixel of the core is a polynomial in the position, fitted
to the sources by weighted least squares. The degree is chosen by leave-one-out cross-validation. Where the sources do
not show the variation clearly, as in the wings, the frame's mean PSF is used, stretched to the shape of the local core.

PSFs have the shape (depth, rows, columns), and positions are in pixels along those axes. FWHM is the full width at half
maximum. A constant with no stated source is a heuristic.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.psf.figures import covariance, describe
from restore_cli.stages.psf.cutouts import cut_out, focal_rim
from restore_cli.stages.psf.point_sources import find_sources

# The number of sources that each term of a polynomial needs.
_SOURCES_PER_TERM = 4
# The fewest sources that show a variation: enough for the three terms of a linear one over a plane.
FEWEST_SOURCES = 3 * _SOURCES_PER_TERM
# The highest degree that is tried.
_HIGHEST_DEGREE = 4
# The radius of the core, in FWHM.
_CORE_FWHMS = 3.0
# A source is used only if all its pixels are known wherever the PSF is above this fraction of its peak.
_REQUIRED_LEVEL = 0.02
# How much one source differs from the next, as a fraction of the core's root mean square.
_SOURCE_VARIETY = 0.02

# A source's prediction error is its RMS difference from what a fit to all the other sources predicts at its position.
# A source is dropped if that error is over this many times the median error.
_OUTLYING_ERROR = 3.0
# The number of rounds in which sources are dropped.
_REJECTION_ROUNDS = 3
# In those rounds, polynomials of up to this degree are tried, and each source is judged by its smallest error.
_REJECTION_DEGREE = 2
# The cap on a source's leverage (its diagonal entry in the hat matrix), which keeps its prediction error finite.
_MOST_LEVERAGE = 0.999
# A higher degree is taken if it cuts the squared prediction error to this fraction.
_CLEARLY_BETTER = 0.8
# The PSF's variation over the frame is ignored unless  RMS(variation) > this * RMS(core).
_LEAST_VARIATION = 0.04
# The polynomial corrects the stretched mean PSF only where they differ by more than this many standard errors.
_SIGNIFICANT_SIGMAS = 3
# The variance of a uniform distribution over one pixel, in square pixels.
_PIXEL_VARIANCE = 1 / 12
# These prevent a division by zero.
_LEAST_SPAN = 1e-9
_LEAST_ERROR = 1e-30


class Patch(NamedTuple):
    """A part of the frame in which to look for sources."""

    image: Array  # by depth, row and column, with NaN where a pixel is left out
    corner: Sequence[int]  # the position of its first pixel in the frame


class _Source(NamedTuple):
    """One star or bead, as a measurement of the PSF's core."""

    place: Array  # its position in the frame
    core: Array  # less its background, centred, and scaled to match the mean PSF
    noise: float  # the standard deviation of a pixel of `core`


class SourceField:
    """A model of the PSF at any position, fitted to the sources in the patches.

    `kernel` is the frame's mean PSF, and `axes` are those along which it may vary. `count` is the number of sources
    that were found. `degree` is that of the best polynomial, or 0 if the sources show no variation.
    """

    def __init__(self, kernel: Array, patches: Iterable[Patch], axes: Sequence[int]) -> None:
        self._kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])  # to odd sides
        self._axes = list(axes)
        self._core_window = _core_window(self._kernel)
        self._mean_core = self._kernel[self._core_window]

        sources = [source for patch in patches for source in _sources(patch, _above_rim(self._mean_core))]
        self.count = len(sources)
        self.degree = 0
        if self.count < FEWEST_SOURCES:
            return
        self._places = np.array([source.place for source in sources])
        self._cores = np.array([source.core for source in sources])
        variety = _SOURCE_VARIETY * np.sqrt(np.mean(self._mean_core**2))
        self._weights = 1 / np.hypot([source.noise for source in sources], variety)

        degrees = [degree for degree in range(_HIGHEST_DEGREE + 1) if self._has_sources_for(degree)]
        self._drop_outliers([degree for degree in degrees if degree <= _REJECTION_DEGREE])
        self.degree = self._best_degree(degrees)

    def at(self, places: Array, degree: int) -> list[Array]:
        """Return the PSF at each of the `places`, of shape (count, 3), by polynomials of this degree."""
        if not degree:
            return [self._kernel] * len(places)
        design, cores = self._weighted_system(degree)
        inverse = np.linalg.pinv(design)
        # The root mean square of the weighted residuals, at each pixel of the core.
        scatter = np.sqrt(np.mean((cores - design @ inverse @ cores) ** 2, axis=0)).reshape(self._mean_core.shape)
        kernels = []
        # The fitted core at a place is a linear combination of the sources' weighted cores, with these coefficients.
        for source_shares in self._terms(places, degree) @ inverse:
            local_core = (source_shares @ cores).reshape(self._mean_core.shape)
            standard_errors = np.linalg.norm(source_shares) * scatter
            kernels.append(self._whole_psf(local_core, standard_errors))
        return kernels

    def _whole_psf(self, local_core: Array, errors: Array) -> Array:
        """Stretch the mean PSF to the shape of this core, and correct it where the two still differ significantly.

        `errors` holds the standard error of each pixel of `local_core`.
        """
        # This matrix maps an offset in the local core to the matching offset in the mean core.
        stretch = _covariance_root(_above_rim(self._mean_core)) @ np.linalg.inv(_covariance_root(local_core))
        kernel = _stretched(self._kernel, stretch)
        stretched_core = _above_rim(kernel[self._core_window])
        # This scale makes the correction orthogonal to the stretched core, so that only their shapes are compared.
        scale = np.sum(stretched_core**2) / np.sum(local_core * stretched_core)
        correction = local_core * scale - stretched_core
        squared_z_scores = ndimage.gaussian_filter((correction / (errors + _LEAST_ERROR)) ** 2, sigma=1)
        # The share of the correction that is kept: 0 up to 3 standard errors, 3/4 at 6, and nearly 1 far beyond.
        trust = 1 - _SIGNIFICANT_SIGMAS**2 / np.maximum(squared_z_scores, _SIGNIFICANT_SIGMAS**2)
        kernel[self._core_window] += trust * correction
        return np.maximum(kernel, 0)

    def _has_sources_for(self, degree: int) -> bool:
        """Tell whether there are enough sources to try this degree. A linear variation is always tried."""
        return degree <= 1 or _SOURCES_PER_TERM * len(self._exponents(degree)) <= self.count

    def _drop_outliers(self, degrees: list[int]) -> None:
        """Drop the sources that none of these degrees predicts, such as galaxies and blends."""
        for _ in range(_REJECTION_ROUNDS):
            squared_errors = np.min([self._squared_prediction_errors(degree) for degree in degrees], axis=0)
            kept = squared_errors <= _OUTLYING_ERROR**2 * np.median(squared_errors)
            self._places = self._places[kept]
            self._cores = self._cores[kept]
            self._weights = self._weights[kept]

    def _best_degree(self, degrees: list[int]) -> int:
        """Return the degree that predicts the sources clearly best, or 0 if the variation is too small to matter."""
        losses = {degree: float(self._squared_prediction_errors(degree).mean()) for degree in degrees}
        best = 0
        for degree in degrees[1:]:
            if losses[degree] < _CLEARLY_BETTER * losses[best]:
                best = degree
        # Degree 0 is a constant PSF, so losses[0] - losses[best] is the weighted mean square of the variation. The two
        # divisions remove the weights, and make the result relative to the core's mean square.
        squared_variation = (losses[0] - losses[best]) / np.mean(self._weights**2) / np.mean(self._mean_core**2)
        return best if squared_variation > _LEAST_VARIATION**2 else 0

    def _squared_prediction_errors(self, degree: int) -> Array:
        """Return the weighted mean square by which each source differs from what the others predict.

        A leave-one-out residual is  (the ordinary residual) / (1 - leverage),  so one fit gives them all.
        """
        design, cores = self._weighted_system(degree)
        inverse = np.linalg.pinv(design)
        leverage = np.einsum("nk,kn->n", design, inverse).clip(max=_MOST_LEVERAGE)
        errors: Array = np.mean((cores - design @ (inverse @ cores)) ** 2, axis=1) / (1 - leverage) ** 2
        return errors

    def _weighted_system(self, degree: int) -> tuple[Array, Array]:
        """Return the design matrix, as (sources, terms), and the cores, as (sources, pixels), times the weights."""
        weights = self._weights[:, None]
        return weights * self._terms(self._places, degree), weights * self._cores.reshape(len(weights), -1)

    def _exponents(self, degree: int) -> list[tuple[int, ...]]:
        """Return the exponent along each axis, for every term of a polynomial of this degree."""
        combinations = itertools.product(range(degree + 1), repeat=len(self._axes))
        return [exponents for exponents in combinations if sum(exponents) <= degree]

    def _terms(self, places: Array, degree: int) -> Array:
        """Return the polynomial's terms, as (places, terms).

        Positions are scaled to run from -1 to 1 over the sources, and are clipped there to avoid extrapolation.
        """
        low = self._places.min(axis=0)
        span = np.ptp(self._places, axis=0) + _LEAST_SPAN
        scaled = (2 * (places - low) / span - 1).clip(-1, 1)[:, self._axes]
        return np.transpose([np.prod(scaled**exponents, axis=1) for exponents in np.array(self._exponents(degree))])


def _core_window(kernel: Array) -> tuple[slice, ...]:
    """Return the slices that cut the core out of a PSF with odd sides."""
    axial_fwhm, *lateral_fwhms = describe(kernel)["fwhm"]
    fwhm = np.array([axial_fwhm, max(lateral_fwhms), max(lateral_fwhms)])
    middle = np.array(kernel.shape) // 2
    reach = np.minimum(np.ceil(_CORE_FWHMS * fwhm).astype(int), middle)
    return tuple(map(slice, middle - reach, middle + reach + 1))


def _sources(patch: Patch, mean_core: Array) -> Iterator[_Source]:
    """Yield the isolated sources of a patch, each centred and scaled to match `mean_core`."""
    found = find_sources(patch.image)
    reach = np.array(mean_core.shape) // 2
    # A fit by the mean core and its gradients gives a source's flux, and any shift that remains after centring.
    gradients = [np.gradient(mean_core, axis=axis) for axis in range(3) if mean_core.shape[axis] > 2]
    basis = np.reshape([mean_core, *gradients], (-1, mean_core.size))
    inverse = np.linalg.pinv(basis.T)
    is_required = mean_core > _REQUIRED_LEVEL * mean_core.max()

    for place in found.peaks[list(found.loosely_chosen)]:  # isolated, and within a factor of 2 of the usual width
        pixel = np.rint(place).astype(int)
        cutout = cut_out(patch.image, pixel, reach)
        if np.isnan(cutout[is_required]).any():
            continue
        background, noise = _rim_level_and_noise(cutout)
        rough_flux = np.nansum((cutout - background) * mean_core) / np.sum(mean_core**2)
        # Unknown pixels are filled in from the mean core.
        signal = np.where(np.isnan(cutout), rough_flux * mean_core, cutout - background)
        shift = (pixel - place)[reach > 0]  # without the axes of length 1, which `squeeze` drops
        centred = np.reshape(ndimage.shift(signal.squeeze(), shift, mode="nearest"), mean_core.shape)
        flux, *gradient_coefficients = inverse @ centred.ravel()
        if flux > 0:
            miscentring = (gradient_coefficients @ basis[1:]).reshape(mean_core.shape)
            yield _Source(place + patch.corner, (centred - miscentring) / flux, noise / flux)


def _covariance_root(core: Array) -> Array:
    """Return the 2x2 square root of the lateral covariance of what lies above a tenth of a core's peak."""
    projection = np.maximum(core - core.max() / 10, 0).sum(axis=0)
    variances, axes = np.linalg.eigh(covariance(projection) + _PIXEL_VARIANCE * np.eye(2))
    root: Array = axes * np.sqrt(variances) @ axes.T
    return root


def _stretched(kernel: Array, matrix: Array) -> Array:
    """Resample each slice of a PSF about its middle. `matrix` maps an offset in the result to one in `kernel`."""
    middle = np.array(kernel.shape[1:]) // 2
    offset = middle - matrix @ middle
    return np.array([ndimage.affine_transform(plane, matrix, offset) for plane in kernel]).clip(0)


def _above_rim(core: Array) -> Array:
    """Return a PSF's core less the level of its rim, which makes it comparable with a source less its background."""
    level, _ = _rim_level_and_noise(core)
    return core - level


def _rim_level_and_noise(cutout: Array) -> tuple[float, float]:
    """Return the median and the robust standard deviation of the rim of a cut-out's middle slice."""
    rim = focal_rim(cutout)
    level = float(np.nanmedian(rim)) if np.isfinite(rim).any() else 0.0
    return level, robust_sigma(rim - level)
