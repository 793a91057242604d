"""PSF photometry: fits all the stars of a plane together, each on a sloping background of its own.

A "plane" is a 2-D image. Each star has three parameters: its flux F, and F dy and F dx, where dy and dx are its moves
down and across. To first order, the star's image is linear in all three.

Let r be the residual, and let J hold the derivatives of the stars' images by their parameters. A Gauss-Newton step d
solves

    T' J d = T' r

T holds the "test functions". For a column j of J, the column of T is  w (j - ramp).  Here w is a Gaussian window
around the star, and the ramp is the linear function that fits j best under the weights w. Every linear background is
then orthogonal to T, so a nebula needs no model. The system couples the stars that overlap, so blends are solved
exactly.

A "stamp" is a small square image around one star. J and T are stored as stamps, with the shape (stars, parameters,
side, side). FWHM is the PSF's full width at half maximum. The constants are heuristics.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve
from scipy.spatial import KDTree

from restore_cli.kernels import Array
from restore_cli.kernels.stamps import stamp_products
from restore_cli.stages.stars.catalogue import Profile, Stars, squares_around

# The sigma of a star's window, in FWHM of the PSF.
_WINDOW_SIGMA_PER_FWHM = 0.9
# The same for a star on a structured nebula. In simulations this narrower window halves the errors of the position and
# the flux.
_CLUTTERED_SIGMA_PER_FWHM = 0.45
# The least sigma of any window, in pixels.
_LEAST_WINDOW_SIGMA = 1.6
# The window is cut off at this many sigmas.
_WINDOW_REACH_SIGMAS = 2.4
# The shift, in pixels, of the finite differences that give the derivatives by the position.
_DIFFERENCE_STEP = 0.01
# The most that a star moves along each axis in one step, in FWHM.
_LONGEST_MOVE = 0.4
# Marquardt's damping, as a fraction of the system's diagonal.
_DAMPING = 1e-3
# A ridge is added to the diagonal of each linear system, so that a star with no known pixels does not make it singular.
_STEP_RIDGE = 1e-12  # for the Gauss-Newton step, as a fraction of the PSF's squared peak
_EXTENT_RIDGE = 1e-9  # for the fit of a star's width in `extents`, in the same unit
_RAMP_RIDGE = 1e-9  # for the fit of a ramp
# `flux_variances` holds this many rows of inv(T'J) at once, which bounds its memory.
_FLUXES_AT_ONCE = 128
# These prevent a division by zero.
_LEAST_FLUX = 1e-30
_LEAST_ENERGY = 1e-300


class Photometry:
    """The fit of a catalogue, linearised at its present fluxes and positions. There must be at least one star.

    `residual` is the plane less the image of those stars, with NaN where a pixel is left out. `clutter` has a value
    for each star: 0 if noise limits the star's fit, and up to 1 if structure in the background does. The higher the
    value, the narrower the star's window, so that the background within it is more nearly a linear ramp.
    """

    def __init__(self, stars: Stars, profile: Profile, residual: Array, clutter: Array | None = None) -> None:
        self._stars = stars
        self._profile = profile
        # A saturated star is fitted to its wings, so its window is wider.
        sigmas = _window_sigma(profile) + stars.clipped_radii[:, None, None]
        if clutter is not None:
            narrowest = max(_CLUTTERED_SIGMA_PER_FWHM * profile.fwhm, _LEAST_WINDOW_SIGMA)
            sigmas -= (_window_sigma(profile) - narrowest) * clutter[:, None, None]
        # All the stamps share one radius. Twice the radius of the largest saturated core is added, so that even the
        # widest window extends to at least 2 of its sigmas.
        reach = math.ceil(_WINDOW_REACH_SIGMAS * _window_sigma(profile) + 2 * stars.clipped_radii.max())
        self._reach = reach

        pixels = stars.pixels_within(residual.shape)
        self._offsets = stars.places - pixels
        self._pixels = pixels

        cutouts = squares_around(residual, pixels, reach, outside=np.nan)
        is_known = np.isfinite(cutouts)
        gaussians = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigmas) ** 2)  # of the shape (stars, 1, side)
        self._windows = gaussians * gaussians.swapaxes(1, 2) * is_known
        self._residuals = np.where(is_known, cutouts, 0)
        self._stamps = profile.core(self._offsets, reach, stars.places)

    def stepped(self, is_pinned: NDArray[np.bool_] | None = None) -> Stars:
        """Return the stars after one damped Gauss-Newton step. A star that `is_pinned` changes only its flux."""
        stars = self._stars
        derivatives = self._derivatives()
        if is_pinned is not None:
            derivatives[is_pinned, 1:] = 0
        tests = _test_functions(derivatives, self._windows)
        steps = spsolve(self._system(tests, derivatives), self._residual_along(tests).ravel()).reshape(-1, 3)

        fluxes = stars.fluxes + steps[:, 0]
        # The other two steps are F dy and F dx.
        moves = steps[:, 1:] / np.maximum(np.abs(fluxes), _LEAST_FLUX)[:, None]
        longest = _LONGEST_MOVE * self._profile.fwhm
        return stars._replace(places=stars.places + np.clip(moves, -longest, longest), fluxes=fluxes)

    def extents(self) -> Array:
        """Return each star's second moments minus the PSF's, along its minor and major axes, in square pixels.

        A further blur of covariance C adds  F sum_ij(C_ij H_ij) / 2  to a star, where H is the PSF's Hessian. So each
        star is fitted on its own, with the entries of H as three more columns. Its extents are the eigenvalues of C.
        """
        # These three columns belong to C_yy, C_xy and C_xx. The mixed term occurs twice in the sum, so is not halved.
        down, across = (np.diff(self._stamps, n=2, axis=axis, prepend=0, append=0) / 2 for axis in (1, 2))
        mixed = np.gradient(np.gradient(self._stamps, axis=1), axis=2)
        derivatives = np.concatenate([self._derivatives(), np.stack([down, mixed, across], axis=1)], axis=1)
        tests = _test_functions(derivatives, self._windows)
        ridge = _EXTENT_RIDGE * self._profile.peak**2 * np.eye(derivatives.shape[1])
        flat_shape = (*tests.shape[:2], -1)
        matrices = tests.reshape(flat_shape) @ derivatives.reshape(flat_shape).swapaxes(1, 2) + ridge
        steps = np.linalg.solve(matrices, self._residual_along(tests)[..., None])[..., 0]

        # The new flux is kept to at least half of the old flux. Dividing by a tiny flux would inflate the extents.
        fluxes = np.maximum(self._stars.fluxes + steps[:, 0], self._stars.fluxes / 2).clip(_LEAST_FLUX)
        covariances_times_flux = steps[:, [[3, 4], [4, 5]]]  # F [[C_yy, C_xy], [C_xy, C_xx]]
        extents: Array = np.linalg.eigvalsh(covariances_times_flux) / fluxes[:, None]
        return extents

    def misfits(self) -> Array:
        """Return  norm(residual - its best ramp) / norm(star's image)  for each star, weighted by its window."""
        # `windowed` is w (r - ramp). It is orthogonal to the ramp, so its product with r is sum(w (r - ramp)^2).
        windowed = _test_functions(self._residuals[:, None], self._windows)[:, 0]
        return self._relative_norms(np.einsum("nyx,nyx->n", windowed, self._residuals).clip(0))

    def flux_variances(self, pixel_variances: Array) -> Array:
        """Return the variance of each fitted flux, if the plane's pixels have independent noise of these variances.

        That is the diagonal of inv(T'J) T'VT inv(J'T), where V holds the pixels' variances. It includes the
        uncertainty that a star's neighbours and its own position add.
        """
        derivatives = self._derivatives()
        tests = _test_functions(derivatives, self._windows)
        sigmas = np.sqrt(squares_around(np.nan_to_num(pixel_variances), self._pixels, self._reach, outside=0))
        noisy_tests = tests * sigmas[:, None]
        covariance = self._overlaps(noisy_tests, noisy_tests)
        factors = splu(self._system(tests, derivatives))

        count = len(self._stars.fluxes)
        variances = np.empty(count)
        for first in range(0, count, _FLUXES_AT_ONCE):
            stars = np.arange(first, min(first + _FLUXES_AT_ONCE, count))
            # Each column is a unit vector that picks one star's flux, which is the first of its three parameters.
            selectors = np.zeros((3 * count, len(stars)))
            selectors[3 * stars, stars - first] = 1
            rows_of_inverse = factors.solve(selectors, trans="T")
            variances[stars] = np.sum(rows_of_inverse * (covariance @ rows_of_inverse), axis=0)
        return variances

    def noise_misfits(self, pixel_variances: Array) -> Array:
        """Return what `misfits` would be if the residual were only noise of these variances."""
        variances = squares_around(np.nan_to_num(pixel_variances), self._pixels, self._reach, outside=0)
        return self._relative_norms(np.einsum("nyx,nyx->n", self._windows, variances))

    def known_shares(self) -> Array:
        """Return the share of each star's flux, within its window, that falls on pixels which are in the fit."""
        shares: Array = np.sum(self._stamps * (self._windows > 0), axis=(1, 2)) / self._stamps.sum(axis=(1, 2))
        return shares

    def _relative_norms(self, energies: Array) -> Array:
        """Return  sqrt(energy / the star's energy)  for each star. An energy is a windowed sum of squares."""
        star_energies = np.einsum("nyx,nyx->n", self._windows, self._stamps**2) * self._stars.fluxes**2
        norms: Array = np.sqrt(energies / np.maximum(star_energies, _LEAST_ENERGY))
        return norms

    def _system(self, tests: Array, derivatives: Array) -> sparse.csc_array:
        """Return T' J, damped."""
        matrix = self._overlaps(tests, derivatives)
        matrix += sparse.diags_array(_DAMPING * np.abs(matrix.diagonal()) + _STEP_RIDGE * self._profile.peak**2)
        return matrix.tocsc()

    def _derivatives(self) -> Array:
        """Return J: the derivatives of each star's image by F, F dy and F dx."""
        derivatives = [self._stamps]
        for shift in _DIFFERENCE_STEP * np.eye(2):
            moved = self._profile.core(self._offsets + shift, self._reach, self._stars.places)
            derivatives.append((moved - self._stamps) / _DIFFERENCE_STEP)
        return np.stack(derivatives, axis=1)

    def _residual_along(self, tests: Array) -> Array:
        """Return T' r, with the shape (stars, parameters)."""
        products: Array = np.einsum("nkyx,nyx->nk", tests, self._residuals)
        return products

    def _overlaps(self, left: Array, right: Array) -> sparse.csr_array:
        """Return L'R for two sets of stamps such as T and J. It has a block for each two stars whose stamps overlap."""
        count, parameters, side, _ = left.shape
        neighbours = KDTree(self._pixels).query_pairs(side - 1, p=np.inf, output_type="ndarray")
        each_with_itself = np.arange(count).repeat(2).reshape(count, 2)
        one, other = np.concatenate([each_with_itself, neighbours, neighbours[:, ::-1]]).T
        # Each row holds two stars, and the second's offset from the first in rows and columns.
        pairs = np.column_stack([one, other, self._pixels[other] - self._pixels[one]])
        blocks = np.empty((len(pairs), parameters, parameters))
        left, right = (np.ascontiguousarray(stamps, float) for stamps in (left, right))
        stamp_products(blocks, left, right, pairs.astype(np.int32, order="C"))

        within_row, within_column = np.indices((parameters, parameters))
        rows = (parameters * one[:, None, None] + within_row).ravel()
        columns = (parameters * other[:, None, None] + within_column).ravel()
        return sparse.csr_array((blocks.ravel(), (rows, columns)), (parameters * count,) * 2)


def matched_filter(profile: Profile) -> Array:
    """Return the filter whose correlation with a plane is the flux of a star at each pixel, on any sloping sky."""
    sigma = _window_sigma(profile)
    reach = math.ceil(_WINDOW_REACH_SIGMAS * sigma)
    gaussian = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    stamp = profile.core(np.zeros((1, 2)), reach)[0]
    taps: Array = _test_functions(stamp[None, None], np.outer(gaussian, gaussian)[None])[0, 0]
    taps /= np.sum(taps * stamp)
    return taps


def _window_sigma(profile: Profile) -> float:
    """Return the sigma of an unsaturated star's window, in pixels."""
    return max(_WINDOW_SIGMA_PER_FWHM * profile.fwhm, _LEAST_WINDOW_SIGMA)


def _test_functions(stamps: Array, windows: Array) -> Array:
    """Return each stamp less the linear ramp that fits it best in its star's window, times that window.

    `stamps` has the shape (stars, parameters, side, side), and `windows` has (stars, side, side).
    """
    count, _, side = windows.shape
    coordinates = np.indices((side, side)).reshape(2, -1) / side - 0.5
    ramp_terms = np.concatenate([np.ones((1, side * side)), coordinates])
    # Solve each star's 3x3 normal equations for the ramp's level and two slopes.
    term_products = (ramp_terms[:, None] * ramp_terms).reshape(9, -1)
    normal_matrices = (windows.reshape(count, -1) @ term_products.T).reshape(count, 3, 3) + _RAMP_RIDGE * np.eye(3)
    tests: Array = stamps * windows[:, None]
    moments = (tests.reshape(-1, side * side) @ ramp_terms.T).reshape(count, -1, 3)
    coefficients = np.linalg.solve(normal_matrices, moments.swapaxes(1, 2)).swapaxes(1, 2)
    ramps = (coefficients.reshape(-1, 3) @ ramp_terms).reshape(stamps.shape)
    ramps *= windows[:, None]
    tests -= ramps
    return tests
