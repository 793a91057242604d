"""Measures how well a kernel explains an image's power spectrum, in which defocus and straight motion leave zeros.

At the frequency with the radius r and the angle phi, the model is

    power      =  |H|^2 scene  +  noise
    log scene  =  a0 + a1 log r + a2 cos 2 phi + a3 sin 2 phi + a4 cos 4 phi + a5 sin 4 phi
    log noise  =  b0 + b1 r^2

H is the kernel's transfer function. The coefficients a and b are fitted anew for each kernel, to the logarithm of the
measured power, under a pseudo-Huber loss. The power is measured by Welch's method: it is the mean periodogram of
overlapping, windowed blocks.

Frequencies are in cycles per pixel. Only a sample of them is fitted, so most arrays here are vectors with one value for
each frequency of that sample. The constants are heuristics.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from restore_cli.kernels import Array
from restore_cli.stages.inspect.neighbours import least
from restore_cli.stages.inspect.periodogram import LEAKAGE_SUM, hann_window, with_leakage, without_means

_SAMPLE_SIZE = 3000  # roughly the most frequencies that are fitted
_LEAST_RADIUS = 2.5  # cycles per block; lower frequencies are not fitted
# Frequencies this near to an axis are not fitted either. A JPEG's block borders and a scene's horizontal and vertical
# lines put their power there.
_AXIS_CLEARANCE = 1.5  # cycles per block
# A smooth trend has the terms sqrt(r)^0 to sqrt(r)^3, and their products with the cosines and sines of the model.
_TREND_POWERS = 4

_STARTING_SLOPE = -2.4  # a1 at the start of a fit
_LOW_FREQUENCY_SHARE = 0.15  # a0 starts from the power at the lowest 15% of the sampled frequencies
_NOISE_QUANTILE = 0.15  # b0 starts at this quantile of the log power
_GAUSS_NEWTON_STEPS = 5
_DAMPING = 0.5  # added to the diagonal of the normal equations
_MOST_SCENE_STEP = 2  # the most that one step may change log scene
_MOST_NOISE_STEP = 1  # the most that one step may change b0
_HUBER_SCALE = 0.7  # larger misfits of the log power count linearly, so that the peaks of a periodic pattern do no harm
_RIPPLE_WEIGHT = 3  # of the ripples' misfit, relative to that of the whole spectrum

_NEAREST_DIP = 4  # pixels; the cepstrum's dips that are nearer than this to its origin are ignored


class Misfits(NamedTuple):
    """How far a kernel's model is from the logarithm of the spectrum. Each figure is a robust mean square."""

    whole: float  # of the spectrum as it is
    ripple: float  # once any smooth trend is taken out, which leaves the ripples that a blur's zeros cause

    @property
    def combined(self) -> float:
        """The weighted sum of the two, by which discs and lines are fitted."""
        return self.whole + _RIPPLE_WEIGHT * self.ripple


class PowerSpectrum:
    """The power spectrum of a grey image. `side` is the side of its blocks in pixels, reduced in a small image."""

    def __init__(self, image: Array, side: int) -> None:
        self.side = min(side, *image.shape) // 2 * 2
        self._log_power = _log_power(image, self.side)

        down, across = np.meshgrid(np.fft.fftfreq(self.side), np.fft.rfftfreq(self.side), indexing="ij")
        is_sampled = _sample_frequencies(down, across, self.side)
        self._indices = np.nonzero(is_sampled)
        self._measured = self._log_power[is_sampled]
        radius = np.hypot(down, across)[is_sampled]
        angle = np.arctan2(down, across)[is_sampled]
        self._is_low = radius <= np.quantile(radius, _LOW_FREQUENCY_SHARE)

        # The terms of the model, as (coefficients, frequencies).
        constant = np.ones_like(radius)
        harmonics = [np.cos(2 * angle), np.sin(2 * angle), np.cos(4 * angle), np.sin(4 * angle)]
        self._scene_terms = np.array([constant, np.log(radius), *harmonics])
        self._noise_terms = np.array([constant, radius**2])

        # An orthonormal basis of all that counts as a smooth trend, as (frequencies, trends). It includes
        # the model's own log r and r^2.
        trends = [np.sqrt(radius) ** power * term for power in range(_TREND_POWERS) for term in (constant, *harmonics)]
        trends += [np.log(radius), radius**2, radius**3]
        self._trend_basis = np.linalg.qr(np.array(trends).T)[0]

    def misfits(self, kernel: Array) -> Misfits:
        """Fit the scene and the noise under this kernel, and return how much of the spectrum is left unexplained."""
        modelled = self._fit_log_power(self._transfer_power(kernel))
        measured_ripple = self._without_trends(self._measured)
        modelled_ripple = self._without_trends(modelled)
        # Real zeros may be shallower than the model's, so the ripples' depth is fitted too.
        depth = np.clip((measured_ripple @ modelled_ripple) / (modelled_ripple @ modelled_ripple + 1e-9), 0, 1)
        return Misfits(
            whole=_robust_mean_square(self._measured - modelled),
            ripple=_robust_mean_square(measured_ripple - depth * modelled_ripple),
        )

    @cached_property
    def unblurred_misfits(self) -> Misfits:
        """The misfits under no blur."""
        return self.misfits(np.ones((1, 1)))

    def cepstral_dips(self, count: int) -> list[tuple[float, float]]:
        """Return the distance in pixels and the angle in degrees of the cepstrum's `count` deepest dips.

        The cepstrum is the inverse transform of the log power. A straight blur leaves a dip at its length and angle.
        """
        cepstrum = np.fft.fftshift(np.fft.irfft2(self._log_power))
        down, across = np.indices(cepstrum.shape) - self.side // 2
        is_local_minimum = cepstrum == least(cepstrum)  # of 3x3 pixels
        is_dip = is_local_minimum & (np.hypot(down, across) >= _NEAREST_DIP)
        is_dip &= down <= 0  # the other half is a mirror image
        deepest = np.argsort(cepstrum[is_dip])[:count]
        offsets = zip(down[is_dip][deepest].tolist(), across[is_dip][deepest].tolist(), strict=True)
        # Angles run anticlockwise, whereas rows count downwards.
        return [(math.hypot(y, x), math.degrees(math.atan2(-y, x))) for y, x in offsets]

    def _without_trends(self, values: Array) -> Array:
        ripple: Array = values - self._trend_basis @ (values @ self._trend_basis)
        return ripple

    def _fit_log_power(self, transfer_power: Array) -> Array:
        """Fit the coefficients a and b by damped, reweighted Gauss-Newton steps, and return the model's log power."""
        scene_count = len(self._scene_terms)

        def scene_and_noise(coefficients: Array) -> tuple[Array, Array]:
            """Return the two terms of the modelled power."""
            blurred_scene = transfer_power * np.exp(coefficients[:scene_count] @ self._scene_terms)
            return blurred_scene, np.exp(coefficients[scene_count:] @ self._noise_terms)

        coefficients = self._starting_coefficients(transfer_power)
        scene, noise = scene_and_noise(coefficients)
        for _ in range(_GAUSS_NEWTON_STEPS):
            residual = self._measured - np.log(scene + noise)
            scene_share = scene / (scene + noise)
            jacobian = np.concatenate([scene_share * self._scene_terms, (1 - scene_share) * self._noise_terms])
            weighted = jacobian / np.hypot(1, residual / _HUBER_SCALE)
            step = np.linalg.solve(weighted @ jacobian.T + _DAMPING * np.eye(len(jacobian)), weighted @ residual)

            scene_change = np.abs(step[:scene_count] @ self._scene_terms).max()
            noise_change = abs(step[scene_count])
            step /= max(1, scene_change / _MOST_SCENE_STEP, noise_change / _MOST_NOISE_STEP)
            coefficients = coefficients + step
            scene, noise = scene_and_noise(coefficients)
        modelled: Array = np.log(scene + noise)
        return modelled

    def _starting_coefficients(self, transfer_power: Array) -> Array:
        """Return a and then b, for an isotropic scene with the usual slope under white noise."""
        log_radius = self._scene_terms[1]
        scene_levels = self._measured - np.log(transfer_power) - _STARTING_SLOPE * log_radius
        scene = [np.median(scene_levels[self._is_low]), _STARTING_SLOPE, 0.0, 0.0, 0.0, 0.0]
        noise = [np.quantile(self._measured, _NOISE_QUANTILE), 0.0]
        return np.array(scene + noise)

    def _transfer_power(self, kernel: Array) -> Array:
        """Return |H|^2 at the sampled frequencies, with the spectral leakage of the blocks' Hann window."""
        power = np.abs(np.fft.rfft2(kernel / kernel.sum(), (self.side, self.side))) ** 2
        # The leakage is a weighted sum of three neighbours: first across, and then down.
        power = with_leakage(power[:, :-2], power[:, 1:-1], power[:, 2:])
        rows = self._indices[0]
        columns = self._indices[1] - 1  # the first column has been dropped
        smeared = with_leakage(power[rows - 1, columns], power[rows, columns], power[rows + 1, columns])
        smeared /= LEAKAGE_SUM**2
        smeared += 1e-12  # prevents the logarithm of zero
        return smeared


def _log_power(image: Array, side: int) -> Array:
    """Return the logarithm of the mean periodogram of blocks that overlap by half or more, laid out as by `rfft2`."""
    row_stride, column_stride = (max(1, (length - side) // math.ceil(2 * length / side)) for length in image.shape)
    blocks = sliding_window_view(image, (side, side))[::row_stride, ::column_stride].reshape(-1, side, side)
    window = hann_window((side, side)).astype(np.float32)
    power = np.mean(np.abs(fft.rfft2(without_means(blocks, window) * window)) ** 2, axis=0)
    log_power: Array = np.log(power + 1e-12 * power.max())
    return log_power


def _sample_frequencies(down: Array, across: Array, side: int) -> NDArray[np.bool_]:
    """Mark the frequencies to fit. Each has a chance in proportion to 1 / r, so that every radius counts alike."""
    radius = np.hypot(down, across)
    is_off_axes = np.minimum(np.abs(down), across) > _AXIS_CLEARANCE / side
    is_usable = (radius > _LEAST_RADIUS / side) & (radius < 0.5) & is_off_axes
    chance = _SAMPLE_SIZE / np.sum(1 / radius[is_usable]) / np.maximum(radius, 1e-9)
    return np.asarray(is_usable & (np.random.default_rng(0).random(radius.shape) < chance))


def _robust_mean_square(residual: Array) -> float:
    """Return the mean pseudo-Huber loss, scaled so that it is the mean square of small residuals."""
    return float(2 * _HUBER_SCALE**2 * np.mean(np.hypot(1, residual / _HUBER_SCALE) - 1))
