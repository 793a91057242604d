"""Measures the PSF from the stars of a plane.

1. The isolated stars are cut out, sky-subtracted, centred, divided by their fluxes, and averaged robustly.
2. Where that average is lost in the noise, a fitted elliptical Moffat profile takes over (Moffat, "A Theoretical
   Investigation of Focal Stellar Images in the Photographic Emulsion and Application to Photographic Photometry",
   Astronomy and Astrophysics 3, 455, 1969). At the scaled elliptical radius r it is

       amplitude (1 + r^2 / beta)^-beta

3. The stars and their neighbours are fitted with this PSF, and the average of the residuals corrects the PSF.

The reach is the PSF's radius in pixels. Cut-outs are squares of side 2 reach + 1, with NaN where a pixel is unknown.
FWHM is the full width at half maximum. A constant with no stated source is a heuristic.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.psf import Psf
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.psf.cutouts import clipped_mean, cut_out, median_of
from restore_cli.stages.psf.point_sources import PointSources, psf_record
from restore_cli.stages.psf.star_choice import ENOUGH_STARS, find_stars
from restore_cli.stages.stars.catalogue import Profile
from restore_cli.stages.stars.plane_fit import fit_stars

_GIVE_A_PSF = (
    "Give --psf with a file, which `restore psf stars --from` makes of another frame, or with the seeing in pixels, "
    "as in --psf moffat:3."
)

# With fewer than `ENOUGH_STARS` (3) stars, the peak of their mean must be this many sigmas of its noise. At one FWHM
# from the centre, the profile is then still about 2.5 sigmas high. Without such visible wings, a star cannot be told
# from a small galaxy.
_LEAST_PEAK_SIGMAS = 25
# The relative error of a PSF from one or two stars, which are too few for a bad star to stand out as an outlier.
_ERROR_OF_FEW_STARS = 0.03
# The most stars that are cut out.
_MOST_STARS = 80
# The most pixels in all cut-outs together, which bounds the time.
_MOST_PIXELS = 400 * 400
# This many stars are tried even if their cut-outs exceed `_MOST_PIXELS`.
_FEWEST_STARS_TRIED = 12
# The number of times that the PSF is corrected by the residuals.
_CORRECTIONS = 2

# The automatic reach is  FWHM / 2 + 5.5 thickness.  The thickness is the FWHM of a round star, the width across the
# trail of a trailed star, or the width of the band of a ring-shaped (defocused) star.
_REACH_THICKNESSES = 5.5
# The limits of the automatic reach, in pixels.
_LEAST_REACH = 9
_MOST_REACH = 64
# The least reach when the size is given, in pixels.
_LEAST_GIVEN_REACH = 2

# `_lowered_to_zero` measures the slope of the wings between this fraction of the reach and the reach itself.
_SLOPE_RADIUS = 0.85

# The sky is measured beyond this fraction of the reach.
_SKY_RADIUS = 0.6
# The fit of the sky leaves out the pixels whose residual is more than this many sigmas.
_SKY_CLIPPING_SIGMAS = 3
# The number of rounds of that fit.
_SKY_ROUNDS = 3
# A curved sky is used in place of a linear one if it cuts the scatter to this fraction.
_CLEARLY_BETTER = 0.9

# How much one star differs from the next, as a fraction of its intensity.
_STAR_VARIETY = 0.03
# The least uncertainty of a value, as a fraction of the peak. It keeps the weights of noiseless stars finite.
_LEAST_UNCERTAINTY = 1e-6
# This prevents a division by zero.
_LEAST_FLUX = 1e-30

# A star is flat-topped if (area above half its height) / (area above a tenth) exceeds this. A Gaussian has 0.3.
_FLAT_TOP_AREA_RATIO = 0.45
# How much a real PSF differs from a Moffat profile, as a fraction of its intensity.
_MOFFAT_MISFIT = 0.1
# The average replaces the Moffat profile only where they differ by more than this many standard errors.
_SIGNIFICANT_SIGMAS = 3
# The average fades into the Moffat profile. Its share is  clip(5 (_SKY_RADIUS - radius / reach), 0, 1),  which falls
# from 1 at 0.4 of the reach to 0 at 0.6.
_FADE_SLOPE = 5
# The lower and upper bound of each parameter of the Moffat profile, in the order in which `_fit_moffat` unpacks them.
_MOFFAT_BOUNDS = (
    (-2, 12),  # the logarithm of the amplitude over the average's peak
    (-9, 9),  # the scale of the rows, in 1 / pixels
    (-9, 9),  # the shear, in 1 / pixels
    (-9, 9),  # the scale of the columns, in 1 / pixels
    (-2, 2),  # the centre's row, in pixels from the middle
    (-2, 2),  # the centre's column
    (0.02, 0.7),  # 1 / beta
)
# The fit starts from this value of 1 / beta.
_STARTING_INVERSE_BETA = 0.3

# A warning is given if the bright stars are more than this many times as wide as the faint ones.
_STRETCHED_WIDTH_RATIO = 1.3
# The warning is given only above this FWHM in pixels, because the widths of narrower stars are too uncertain.
_WELL_SAMPLED_FWHM = 2.5


def psf_of_stars(image: Array, size: int | None) -> Psf:
    """Return the PSF that the stars of a plane show.

    `image` is NaN where a pixel is left out or clipped. `size` is the PSF's side in pixels, and is rounded up to an
    odd number of at least 5. If it is None, the side follows from the stars' width.
    """
    sources = find_stars(image)
    if not sources.chosen:
        raise DataError(
            f"Found no isolated, unsaturated star to take the PSF from. {_GIVE_A_PSF} For a planet, the Moon or the "
            "Sun, use --scene planet or --psf planet."
        )
    reach = _reach(sources, image.shape, size)
    cutouts, offsets = _brightest_cutouts(image, sources, reach)
    if len(cutouts) < ENOUGH_STARS and _peak_significance(cutouts) < _LEAST_PEAK_SIGMAS:
        raise DataError(f"The only isolated stars are too faint to take the PSF from. {_GIVE_A_PSF}")
    kernel = _first_estimate(cutouts, offsets, _longest_fwhm(sources))
    count = len(cutouts)
    for _ in range(_CORRECTIONS):
        corrected = _corrected(kernel, cutouts)
        if corrected is None:
            break
        kernel, count = corrected

    kernel = _centred(kernel)
    if size is None:
        kernel = _lowered_to_zero(kernel)
    psf = psf_record(kernel / kernel.sum(), "stars", count, list(cutouts))
    if count < ENOUGH_STARS:
        psf = replace(psf, error=_ERROR_OF_FEW_STARS)
    width_ratio = sources.bright_to_faint_width
    if width_ratio > _STRETCHED_WIDTH_RATIO and width_of(kernel) > _WELL_SAMPLED_FWHM:
        psf.warnings.append(
            f"The bright stars are {width_ratio:.1f} times as wide as the faint ones, as in a stretched image or "
            "on a photographic plate. One PSF cannot fit both: restore the linear data, if you have them."
        )
    return psf


def _longest_fwhm(sources: PointSources) -> float:
    """Return the stars' usual FWHM in pixels, along the axis on which it is greatest."""
    return float(sources.fwhm.max())


def _reach(sources: PointSources, shape: tuple[int, ...], size: int | None) -> int:
    """Return the PSF's radius in pixels, for an image of this shape."""
    if size is not None:
        return max(size // 2, _LEAST_GIVEN_REACH)
    wanted = math.ceil(_longest_fwhm(sources) / 2 + _REACH_THICKNESSES * sources.thickness)
    return int(min(max(wanted, _LEAST_REACH), _MOST_REACH, min(shape) // 2))


def _brightest_cutouts(image: Array, sources: PointSources, reach: int) -> tuple[Array, Array]:
    """Return the cut-outs of the brightest stars, and each star's offset from the middle pixel of its cut-out."""
    side = 2 * reach + 1
    count = min(_MOST_STARS, max(_MOST_PIXELS // side**2, _FEWEST_STARS_TRIED))
    brightest = sources.chosen[:count]  # the stars' indices, which run from the brightest down
    centres = sources.peaks[brightest, 1:]  # a peak is (depth, row, column), and the depth is dropped
    pixels = np.rint(centres).astype(int)
    return np.array([cut_out(image, pixel, reach) for pixel in pixels]), centres - pixels


def _peak_significance(cutouts: Array) -> float:
    """Return the peak of these stars' weighted mean, in sigmas of its noise."""
    middle = cutouts.shape[-1] // 2
    core = np.s_[middle - 1 : middle + 2, middle - 1 : middle + 2]
    ratios = [np.nanmax(signal[core]) / max(scatter, _LEAST_FLUX) for signal, scatter in map(_without_sky, cutouts)]
    return math.hypot(*ratios)  # under the best weights, signal-to-noise ratios add in quadrature


def _first_estimate(cutouts: Array, offsets: Array, fwhm: float) -> Array:
    """Return a PSF from the average of the stars, each divided by its flux within one FWHM of its middle."""
    reach = cutouts.shape[-1] // 2
    is_core = _relative_radii(reach) * reach <= fwhm
    signals, scatters = zip(*(_without_sky(cutout) for cutout in cutouts), strict=True)
    fluxes = np.array([max(np.nansum(signal[is_core]), _LEAST_FLUX) for signal in signals])
    stack = np.array([_shifted(signal, -offset) for signal, offset in zip(signals, offsets, strict=True)])
    stack /= fluxes[:, None, None]
    average, errors = _average(stack, np.array(scatters) / fluxes, median_of(stack))
    return _with_moffat_wings(average, errors)


def _corrected(kernel: Array, cutouts: Array) -> tuple[Array, int] | None:
    """Return the PSF corrected by the residuals of its fit to the stars, and the number of stars that were used.

    A double star is fitted as two, and is not used. The result is None if too few stars are left.
    """
    count, side, _ = cutouts.shape
    reach = side // 2
    profile = Profile(kernel)
    # All the cut-outs are fitted at once, as one tall mosaic. Between them lie `reach` rows of NaN, so that a star in
    # one cut-out cannot affect the next.
    pitch = side + reach
    mosaic = np.pad(cutouts, ((0, 0), (0, reach), (0, 0)), constant_values=np.nan).reshape(-1, side)
    sky_levels = np.nan_to_num(np.nanmedian(cutouts, axis=(1, 2)))
    mosaic -= sky_levels.repeat(pitch)[:, None]
    # The smaller `target_fwhm` is, the more strictly `fit_stars` rejects sources that are wider than the PSF. The PSF's
    # own FWHM is a lenient value.
    stars = fit_stars(mosaic, profile, target_fwhm=profile.fwhm).stars
    residuals = (mosaic - stars.drawn(profile, mosaic.shape)).reshape(count, pitch, side)[:, :side]

    corrections = []
    noise_levels = []
    for number, residual in enumerate(residuals):
        from_middle = stars.moved((-number * pitch - reach, -reach))  # positions relative to this cut-out's middle
        central = from_middle.where(np.hypot(*from_middle.places.T) < profile.fwhm)
        if len(central.fluxes) == 1:
            signal, scatter = _without_sky(residual)
            corrections.append(_shifted(signal, -central.places[0]) / central.fluxes[0])
            noise_levels.append(scatter / central.fluxes[0])
    if len(corrections) < min(ENOUGH_STARS, count):
        return None
    # Subtracting the sky lowers a real star by the median of its outer wings. `_with_moffat_wings` expects an average
    # that has been lowered like that, so the kernel is lowered too before the residuals are added to it.
    wing_level = np.median(kernel[_relative_radii(reach) > _SKY_RADIUS])
    average, errors = _average(np.array(corrections) + kernel - wing_level, np.array(noise_levels), kernel)
    return _with_moffat_wings(average, errors), len(corrections)


def _lowered_to_zero(kernel: Array) -> Array:
    """Lower the PSF to zero at its reach, by subtracting a paraboloid with the level and slope of its wings there.

    Light that the PSF lacks stays in the restored image, as a halo around each very bright star. If the wings were
    simply cut off at the array's edge, that halo would outline a square. With the paraboloid subtracted, the halo
    fades smoothly outwards, and does not look like a ring or a flat disc either.
    """
    radii = _relative_radii(len(kernel) // 2)
    # The PSF falls outwards, so its maximum beyond a radius is its level at that radius.
    rim_level = kernel[radii > 1].max()
    inner_level = kernel[radii > _SLOPE_RADIUS].max()
    rise = (inner_level - rim_level) * (1 - radii**2) / (1 - _SLOPE_RADIUS**2)
    lowered: Array = np.maximum(kernel - rim_level - rise.clip(0), 0)
    return lowered


def _centred(kernel: Array) -> Array:
    """Shift the PSF so that stars keep their places: the centroid of its bright core moves towards the middle."""
    core = np.maximum(kernel - kernel.max() / 10, 0)
    centroid = np.array(ndimage.center_of_mass(core)) - len(kernel) // 2
    shifts = -centroid[None].clip(-0.5, 0.5)  # a single shift, of at most half a pixel along each axis
    centred: Array = Profile(kernel)(shifts)[0].astype(float)  # a `Profile` returns the shifted PSF for each shift
    return centred


def _without_sky(cutout: Array) -> tuple[Array, float]:
    """Return a cut-out less its sky, and the sky's scatter. The sky is linear, or quadratic if it clearly curves."""
    less_linear, linear_scatter = _without_polynomial(cutout, degree=1)
    less_quadratic, quadratic_scatter = _without_polynomial(cutout, degree=2)
    if quadratic_scatter < _CLEARLY_BETTER * linear_scatter:
        return less_quadratic, quadratic_scatter
    return less_linear, linear_scatter


def _without_polynomial(cutout: Array, degree: int) -> tuple[Array, float]:
    """Return a cut-out less a polynomial that is fitted robustly to its outer part, and the scatter that is left."""
    down, across = np.indices(cutout.shape) / len(cutout) - 0.5
    terms = np.array([down**i * across**j for i in range(degree + 1) for j in range(degree + 1 - i)])
    is_sky = (_relative_radii(len(cutout) // 2) > _SKY_RADIUS) & np.isfinite(cutout)
    signal = cutout
    if is_sky.any():
        for _ in range(_SKY_ROUNDS):
            signal = signal - np.median(signal[is_sky])
            is_fitted = is_sky & (np.abs(signal) <= _SKY_CLIPPING_SIGMAS * robust_sigma(signal[is_sky]))
            coefficients = np.linalg.lstsq(terms[:, is_fitted].T, signal[is_fitted])[0]
            signal = signal - np.tensordot(coefficients, terms, 1)
    return signal, robust_sigma(signal[is_sky])


def _shifted(cutout: Array, shift: Array) -> Array:
    """Shift a cut-out by a cubic spline. A pixel that overlaps an unknown one becomes unknown."""
    is_unknown = ndimage.shift(np.isnan(cutout).astype(float), shift, order=1, mode="nearest") > 0
    return np.where(is_unknown, np.nan, ndimage.shift(np.nan_to_num(cutout), shift, mode="nearest"))


def _average(stack: Array, noise_levels: Array, expected: Array) -> tuple[Array, Array]:
    """Return the sigma-clipped, inverse-variance mean of the normalised stars, and its standard error at each pixel.

    `expected` is a rough PSF on the same scale. Beyond their noise, the stars are taken to differ in proportion to it.
    """
    least_variance = (_LEAST_UNCERTAINTY * expected.max()) ** 2
    variances = noise_levels[:, None, None] ** 2 + (_STAR_VARIETY * expected) ** 2 + least_variance
    median = median_of(stack)
    # The variance of (value - median) is taken as the sum of the value's own variance, a typical value's variance, and
    # the square of the stars' median absolute deviation.
    sigmas = np.sqrt(variances + np.median(variances, axis=0) + median_of(np.abs(stack - median)) ** 2)
    mean, total_weight = clipped_mean(stack, median, sigmas, weights=1 / variances, least_weight=1 / variances.max())
    return mean, total_weight**-0.5


def _with_moffat_wings(average: Array, errors: Array) -> Array:
    """Return a PSF of sum 1: a Moffat profile, plus the average's significant departures from it near the star."""
    radii = _relative_radii(len(average) // 2)
    is_sky = radii > _SKY_RADIUS
    is_bright = average > average.max() / 10
    # A flat or hollow top, as out of focus, is nothing like a Moffat profile. Such a top is kept as it is
    # measured, and its infinite tolerance leaves it out of the fit.
    is_top = ndimage.binary_fill_holes(average > average.max() / 2)
    has_flat_top = is_top.sum() > _FLAT_TOP_AREA_RATIO * np.count_nonzero(is_bright)
    is_flat_top = is_top & has_flat_top
    tolerances = np.hypot(errors, _MOFFAT_MISFIT * ndimage.gaussian_filter(average, sigma=1))
    moffat = _fit_moffat(average, np.where(is_flat_top, np.inf, tolerances), is_sky)

    # Subtracting the sky took the level of the outer wings from the average, so that level is added back.
    departure = average + np.median(moffat[is_sky]) - moffat
    squared_z_scores = ndimage.gaussian_filter((departure / errors) ** 2, sigma=1)
    # The share of the departure that is kept: 0 up to 3 standard errors, 3/4 at 6, and nearly 1 far beyond.
    trust = 1 - _SIGNIFICANT_SIGMAS**2 / np.maximum(squared_z_scores, _SIGNIFICANT_SIGMAS**2)
    islands, _ = ndimage.label((trust != 0) | is_bright)
    is_attached = islands == islands.flat[average.argmax()]  # a departure detached from the peak is another star
    fade = np.clip(_FADE_SLOPE * (_SKY_RADIUS - radii), 0, 1)
    trust *= is_attached * fade

    kernel: Array = np.maximum(moffat + departure * np.where(is_flat_top, 1, trust), 0)
    kernel /= kernel.sum()
    return kernel


def _fit_moffat(average: Array, tolerances: Array, is_sky: Mask) -> Array:
    """Return the image of the elliptical Moffat profile that best fits the average, with weights 1 / `tolerances`.

    Subtracting the sky has also taken the level of the outer wings from the average. The profile's own median over
    `is_sky` is therefore subtracted before the two are compared.
    """
    peak = average.max()
    rows, columns = np.indices(average.shape) - len(average) // 2

    def moffat(parameters: Array) -> Array:
        """Draw the profile. `_MOFFAT_BOUNDS` explains the parameters."""
        log_amplitude, row_scale, shear, column_scale, centre_row, centre_column, inverse_beta = parameters
        down = rows - centre_row
        across = columns - centre_column
        squared_radii = (row_scale * down + shear * across) ** 2 + (column_scale * across) ** 2
        profile: Array = peak * np.exp(log_amplitude) * (1 + squared_radii * inverse_beta) ** (-1 / inverse_beta)
        return profile

    def misfit(parameters: Array) -> Array:
        profile = moffat(parameters)
        return np.ravel((profile - np.median(profile[is_sky]) - average) / tolerances)

    scale = min(2 / width_of(average), 2)  # in 1 / pixels: r is 1 at half the FWHM
    start = [0, scale, 0, scale, 0, 0, _STARTING_INVERSE_BETA]
    lower, upper = np.transpose(_MOFFAT_BOUNDS)
    fit = optimize.least_squares(misfit, start, bounds=(lower, upper), loss="soft_l1", ftol=1e-3, max_nfev=40)
    return moffat(fit.x)


def _relative_radii(reach: int) -> Array:
    """Return each pixel's distance from the middle of a cut-out, as a fraction of its reach."""
    radii: Array = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) / reach
    return radii
