"""A model of an image's power spectrum, and the best linear restoration under it.

    power  =  |K|^2 amplitude / L^slope  +  white  +  coloured exp(-grain L')

`amplitude`, `slope`, `white`, `coloured` and `grain` are fitted. The other symbols are:

    |K|^2   the blur's power. A spectrum holds it as `blur_power`. The data were measured through a window, which smears
            their spectrum, so the fit uses `windowed_blur_power`, which is smeared in the same way.
    L       the eigenvalue of the Laplacian, which is about the squared frequency
    L'      the eigenvalue of the 2-D Laplacian, which leaves out the depth

The first term is the blurred scene, which follows a power law. The last term is noise that neighbouring pixels share:
it comes from a camera's processing, from JPEG, and from the residual of an inexact PSF. It is modelled as white noise
under a Gaussian blur, whose variance is about `grain`. A tomogram's noise has been smoothed along the depth too, so for
a tomogram L' is the squared frequency along all three axes.

The fit maximises Whittle's likelihood (Whittle, "Estimation and Information in Stationary Time Series", 1953,
doi:10.1007/BF02590998). With q = measured power / modelled power, it minimises the sum over the spectrum's bins of

    samples (q - log q - 1)

where `samples` counts the independent values in the bin. The "misfit" is this sum, plus the costs of an unusual slope
and of coloured noise.

Powers are for the data divided by their spread, which is their range without the extremes. A constant with no stated
source is a heuristic.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.weight.spectrum import PowerSpectrum

# Noiseless data are treated as having this much noise, as a fraction of the spread.
LEAST_NOISE = 1e-4

# The slopes that are tried. At 0 the scene is white, like a field of points; at 1 its power falls as 1 / frequency^2.
_SLOPES = (0, 0.5, 0.8, 1, 1.2, 1.4, 1.7, 2)
# The grains that are tried, in square pixels. 0 stands for no coloured noise.
_GRAINS = (0, 0.2, 0.4, 0.7, 1.1)
# The grains that are tried for a tomogram. Each is the variance of its Gaussian filter, in square voxels.
_TOMOGRAM_GRAINS = tuple(np.geomspace(0.15, 3, 20).tolist())
# The slopes that are tried for a tomogram. A flatter scene under the blur looks just like filtered noise, whereas
# objects with sharp surfaces have the slope 2 (Porod's law).
_TOMOGRAM_SLOPES = (1.7, 2)
# Noise is smooth if its white part has under this fraction of the coloured power. Simulated tomograms have under 0.002,
# and real widefield stacks over 0.07.
_MOST_WHITE_IF_SMOOTH = 0.01
# A slope costs _SLOPE_COST * (slope - _USUAL_SLOPE)^2 nats. This steadies the fit if the spectrum says little about it.
_USUAL_SLOPE = 1.2
_SLOPE_COST = 2
# The cost of having any coloured noise, in nats. Coloured noise is only kept if it lowers the misfit by more than this.
_COLOUR_COST = 12
# Real scenes are not exact power laws, so a bin's q has at least this variance, however many samples the bin has.
_MODEL_VARIANCE = 0.03
# The scene, the white noise and the coloured noise start the fit with these shares of the measured power.
_STARTING_SHARES = (0.5, 0.5, 0.15)
# A term's share differs from bin to bin. Each term is scaled so that this quantile of its shares is its starting share.
_STRONGEST_QUANTILE = 0.9
# The number of multiplicative updates.
_ROUNDS = 60

# The strengths of a quadratic penalty that are tried: the least, the greatest, and how many, at steps of about 10%.
_STRENGTH_GRID = (1e-9, 1e3, 280)
# The highest frequencies are picked out by weighting each bin by L' to this exponent.
_FINEST_DETAIL_EXPONENT = 4

# The narrower PSFs that are tried, each as (its variance) / (the given PSF's variance).
_NARROWER_VARIANCES = (0.7, 0.5, 0.3)
# A PSF is too wide if a narrower one cuts the misfit by this factor.
_LEAST_MISFIT_RATIO = 1.45
# The misfit that a right PSF leaves, in nats. It is added to the narrower PSF's misfit as a margin, so that a large
# ratio between two small misfits does not count.
_USUAL_MISFIT = 20

# These prevent a division by zero.
_TINY = 1e-300
_LEAST_TERM = 1e-30


class LinearRestoration(NamedTuple):
    """The best linear restoration of the data b: the x that minimises |Kx - b|^2 + strength |Gx|^2.

    K is the blur, and G takes the differences between neighbouring pixels.
    """

    strength: float  # the factor on the quadratic penalty
    rms_difference: float  # the root mean square of |Gx| in the restored scene, without the noise
    noise: float  # the noise level at the frequencies that the restoration amplifies


@dataclass(frozen=True)
class SceneModel:
    """The fitted powers of the scene and of the noise. Arrays have one value for each bin of the `spectrum`."""

    spectrum: PowerSpectrum
    scene: Array  # the scene's power before the blur
    white: float  # the power of white noise
    coloured: float  # the power of coloured noise at frequency zero
    grain: float  # how quickly the coloured power falls with the frequency, in square pixels
    misfit: float  # the negative log-likelihood plus the costs of the slope and the colour, in nats
    psf_error_power: Array | float = 0.0  # the power that a PSF which is too wide adds to the noise
    is_tomogram: bool = False  # the coloured noise has been smoothed along the depth too, by a Gaussian

    def noise_power(self, plane_laplacian: Array) -> Array:
        """Return the noise's power at the frequencies that have these eigenvalues L', in a 2-D image."""
        power: Array = self.white + self.coloured * np.exp(-self.grain * plane_laplacian)
        return power

    @property
    def binned_noise_power(self) -> Array:
        """The noise's power in each bin of the spectrum."""
        return self.noise_power(_noise_laplacian(self.spectrum, is_tomogram=self.is_tomogram))

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, white and coloured together."""
        return math.sqrt(np.average(self.binned_noise_power, weights=self.spectrum.shares))

    @property
    def has_smooth_noise(self) -> bool:
        """Whether nearly all the noise is coloured, as it is after a smoothing filter."""
        return self.white < _MOST_WHITE_IF_SMOOTH * self.coloured

    @property
    def scene_in_finest_detail(self) -> float:
        """The blurred scene's fraction of the measured power at the highest frequencies."""
        spectrum = self.spectrum
        weights = spectrum.shares * spectrum.plane_laplacian**_FINEST_DETAIL_EXPONENT
        return float(weights @ (self.scene * spectrum.windowed_blur_power) / (weights @ spectrum.power))

    def best_linear(self) -> LinearRestoration:
        """Return the linear restoration with the least expected squared error.

        With the strength s, the error at one frequency is (s^2 |G|^4 scene + |K|^2 noise) / (|K|^2 + s |G|^2)^2.
        """
        blur_power = self.spectrum.blur_power
        roughness = self.spectrum.roughness  # |G|^2
        shares = self.spectrum.shares  # each bin's fraction of all the frequencies
        noise = self.binned_noise_power + self.psf_error_power

        strengths = np.geomspace(*_STRENGTH_GRID)
        penalties = strengths[:, None] * roughness
        errors = (penalties**2 * self.scene + blur_power * noise) / (blur_power + penalties) ** 2
        strength = float(strengths[np.argmin(errors @ shares)])

        denominator = blur_power + strength * roughness
        scene_gain = blur_power / denominator  # the fraction of the scene's amplitude that is restored
        squared_differences = np.average(roughness * self.scene * scene_gain**2, weights=shares)
        # The restoration multiplies the noise's power by |K|^2 / denominator^2, which is scene_gain / denominator.
        amplification = shares * scene_gain / denominator + _TINY
        noise_variance = np.average(noise, weights=amplification)
        return LinearRestoration(strength, math.sqrt(squared_differences), math.sqrt(noise_variance))


def _noise_laplacian(spectrum: PowerSpectrum, *, is_tomogram: bool) -> Array:
    """Return L' for each bin, where the power of coloured noise falls as exp(-grain L')."""
    return spectrum.squared_frequency if is_tomogram else spectrum.plane_laplacian


def fit_model(
    spectrum: PowerSpectrum, least_noise: float, most_noise: float = math.inf, *, is_tomogram: bool = False
) -> SceneModel:
    """Fit the model to a spectrum, with the noise's standard deviation between these bounds.

    Every pair of a slope and a grain is a candidate. All are fitted at once, and the likeliest is returned.
    `is_tomogram` selects the candidates for a tomogram.
    """
    candidates = np.meshgrid(_TOMOGRAM_SLOPES, _TOMOGRAM_GRAINS) if is_tomogram else np.meshgrid(_SLOPES, _GRAINS)
    # `slopes` and `grains` have the shape (candidates, 1). The powers are for an amplitude of 1, as (candidates, bins).
    slopes, grains = (values.ravel()[:, None] for values in candidates)
    scene_powers = spectrum.laplacian**-slopes
    coloured_powers = np.where(grains > 0, np.exp(-grains * _noise_laplacian(spectrum, is_tomogram=is_tomogram)), 0)
    coloured_variances = np.average(coloured_powers, axis=1, weights=spectrum.shares)
    blurred_powers = spectrum.windowed_blur_power * scene_powers
    terms = np.stack([blurred_powers, np.ones_like(scene_powers), coloured_powers], axis=1) / spectrum.power
    effective_samples = 1 / (1 / spectrum.samples + _MODEL_VARIANCE)

    amplitudes = _fit_amplitudes(terms, effective_samples, coloured_variances, most_noise)
    ratios = 1 / (amplitudes[:, None] @ terms)[:, 0]  # q, as (candidates, bins)
    costs = np.where(grains > 0, _COLOUR_COST, 0) + _SLOPE_COST * (slopes - _USUAL_SLOPE) ** 2
    misfits = (ratios - np.log(ratios) - 1) @ effective_samples + costs[:, 0]

    best = int(np.argmin(misfits))
    grain = float(grains[best, 0])
    amplitude, white, coloured = amplitudes[best].tolist()
    # White noise is added until the total variance reaches least_noise^2.
    white = max(white, least_noise**2 - coloured * coloured_variances[best], LEAST_NOISE**2)
    # A scene that is everywhere below the noise cannot be measured, and may get the amplitude zero. The best strength
    # of the penalty would then be infinite. To prevent that, raise the scene until its peak reaches the white noise.
    amplitude = max(amplitude, white / float(np.max(blurred_powers[best])))
    scene = amplitude * scene_powers[best]
    return SceneModel(
        spectrum, scene, white, coloured if grain else 0.0, grain, float(misfits[best]), is_tomogram=is_tomogram
    )


def _fit_amplitudes(terms: Array, samples: Array, coloured_variances: Array, most_noise: float) -> Array:
    """Return each candidate's amplitudes of the scene, the white noise and the coloured noise, as (candidates, 3).

    `terms` has the shape (candidates, 3, bins), and is divided by the measured power. The updates are multiplicative,
    which keeps the amplitudes positive (Fevotte, Bertin and Durrieu, "Nonnegative Matrix Factorization with the
    Itakura-Saito Divergence", 2009, doi:10.1162/neco.2008.04-08-771). After each update, the noise is scaled down if
    its standard deviation is above `most_noise`. `coloured_variances` has the variance of each candidate's coloured
    noise at an amplitude of 1.
    """
    strongest = np.quantile(terms, _STRONGEST_QUANTILE, axis=2)
    amplitudes: Array = np.array(_STARTING_SHARES) / np.maximum(strongest, _LEAST_TERM)
    for _ in range(_ROUNDS):
        ratios = 1 / (amplitudes[:, None] @ terms)  # of the measured power to the model's
        # The misfit's gradient is pull_down - pull_up, and both parts are positive.
        pull_up = np.sum(terms * (samples * ratios * ratios), axis=2)
        pull_down = np.sum(terms * (samples * ratios), axis=2)
        amplitudes *= pull_up / (pull_down + _TINY)
        noise_variances = amplitudes[:, 1] + amplitudes[:, 2] * coloured_variances
        amplitudes[:, 1:] *= np.minimum(most_noise**2 / (noise_variances + _TINY), 1)[:, None]
    return amplitudes


def under_narrower_psf(model: SceneModel) -> tuple[SceneModel, float] | None:
    """Test whether the image is clearly sharper than its PSF allows, and return None if it is not.

    Otherwise return the model under the narrower PSF that fits best, and the ratio of the two widths. That model keeps
    the given PSF's spectrum, since the solve will use it, and counts the difference between the two blurs as noise.
    """
    spectrum = model.spectrum
    if model.misfit < _LEAST_MISFIT_RATIO * _USUAL_MISFIT:  # too good a fit for any narrower PSF to win
        return None
    given = fit_model(spectrum, LEAST_NOISE)  # refitted without the bounds on its noise, for a fair comparison
    narrower_models = {}
    for variance in _NARROWER_VARIANCES:
        # Raising a Gaussian's transfer function to a power multiplies its variance by that power.
        narrowed = spectrum._replace(windowed_blur_power=spectrum.windowed_blur_power**variance)
        narrower_models[variance] = fit_model(narrowed, LEAST_NOISE)
    variance, best = min(narrower_models.items(), key=lambda item: item[1].misfit)
    if given.misfit < _LEAST_MISFIT_RATIO * (best.misfit + _USUAL_MISFIT):
        return None
    transfer_error = spectrum.blur_power ** (variance / 2) - spectrum.blur_power**0.5
    return replace(best, spectrum=spectrum, psf_error_power=best.scene * transfer_error**2), math.sqrt(variance)
