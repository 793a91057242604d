"""How well a kernel explains a picture's power spectrum. Defocus and straight motion leave zeros in it.

    power  =  |transfer|^2 scene  +  noise

The logarithms of the scene and of the noise are smooth functions of the frequency, fitted anew for each kernel.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from restore_cli.kernels import Array
from restore_cli.stages.inspect.neighbours import least
from restore_cli.stages.inspect.periodogram import LEAKAGE_SUM, hann_window, with_leakage, without_means

_MOST_FREQUENCIES, _ROUNDS, _USUAL_SLOPE = 3000, 5, -2.4
_OUTLYING = 0.7  # a misfit of the logarithm beyond which it counts less than its square, as for a row of print


class Misfits(NamedTuple):
    """Each is about the mean square of what is left of the spectrum's logarithm."""

    whole: float
    ripple: float  # once any smooth trend is taken out, so that only a blur's zeros explain anything

    @property
    def score(self) -> float:
        return self.whole + 3 * self.ripple


class Evidence:
    """From overlapping blocks of this side."""

    def __init__(self, image: Array, side: int) -> None:
        self.side = side = min(side, *image.shape) // 2 * 2
        strides = [max(1, (length - side) // math.ceil(2 * length / side)) for length in image.shape]
        blocks = sliding_window_view(image, (side, side))[:: strides[0], :: strides[1]].reshape(-1, side, side)
        window = hann_window((side, side)).astype(np.float32)
        power = np.mean(np.abs(fft.rfft2(without_means(blocks, window) * window)) ** 2, axis=0)
        self._log_power = np.log(power + 1e-12 * power.max())

        down, across = np.meshgrid(np.fft.fftfreq(side), np.fft.rfftfreq(side), indexing="ij")
        radius, angle = np.hypot(down, across), np.arctan2(down, across)
        # The axes hold a JPEG's blocks and a scene's verticals. Of the many high frequencies a sample will do.
        usable = (radius > 2.5 / side) & (radius < 0.5) & (np.minimum(np.abs(down), across) > 1.5 / side)
        chance = _MOST_FREQUENCIES / np.sum(1 / radius[usable]) / np.maximum(radius, 1e-9)
        self._used = usable & (np.random.default_rng(0).random(radius.shape) < chance)
        self._places = np.nonzero(self._used)
        radius, angle = radius[self._used], angle[self._used]
        harmonics = [wave(turns * angle) for turns in (2, 4) for wave in (np.cos, np.sin)]
        self._scene_terms = np.array([np.ones_like(radius), np.log(radius), *harmonics])
        self._noise_terms = np.array([np.ones_like(radius), radius**2])
        trends = [np.sqrt(radius) ** power * term for power in range(4) for term in self._scene_terms[[0, 2, 3, 4, 5]]]
        self._trends = np.linalg.qr(np.array([*trends, np.log(radius), radius**2, radius**3]).T)[0]
        self._measured, self._low = self._log_power[self._used], radius <= np.quantile(radius, 0.15)

    def misfits(self, kernel: Array) -> Misfits:
        modelled = self._fit(self._gain(kernel))
        measured, ripple = (values - self._trends @ (values @ self._trends) for values in (self._measured, modelled))
        depth = np.clip((measured @ ripple) / (ripple @ ripple + 1e-9), 0, 1)
        return Misfits(_cost(self._measured - modelled), _cost(measured - depth * ripple))

    def echoes(self, count: int) -> list[tuple[float, float]]:
        """The lengths and the angles of the cepstrum's deepest dips. A straight streak leaves one where it ends."""
        cepstrum = np.fft.fftshift(np.fft.irfft2(self._log_power))
        down, right = np.indices(cepstrum.shape) - self.side // 2
        is_dip = (cepstrum == least(cepstrum)) & (np.hypot(down, right) >= 4) & (down <= 0)
        deepest = np.argsort(cepstrum[is_dip])[:count]
        places = zip(down[is_dip][deepest].tolist(), right[is_dip][deepest].tolist(), strict=True)
        return [(math.hypot(y, x), math.degrees(math.atan2(-y, x))) for y, x in places]

    def _fit(self, gain: Array) -> Array:
        """The logarithm of the modelled power, by damped Gauss-Newton steps."""
        measured, count = self._measured, len(self._scene_terms)

        def parts(fit: Array) -> tuple[Array, Array]:
            return gain * np.exp(fit[:count] @ self._scene_terms), np.exp(fit[count:] @ self._noise_terms)

        level = np.median((measured - np.log(gain) - _USUAL_SLOPE * self._scene_terms[1])[self._low])
        fit = np.array([level, _USUAL_SLOPE, *[0.0] * (count - 2), np.quantile(measured, 0.15), 0.0])
        scene, noise = parts(fit)
        for _ in range(_ROUNDS):
            misses, share = measured - np.log(scene + noise), scene / (scene + noise)
            slopes = np.concatenate([share * self._scene_terms, (1 - share) * self._noise_terms])
            weighted = slopes / np.hypot(1, misses / _OUTLYING)
            step = np.linalg.solve(weighted @ slopes.T + np.eye(len(slopes)) / 2, weighted @ misses)
            step /= max(1, np.abs(step[:count] @ self._scene_terms).max() / 2, abs(step[count]))
            scene, noise = parts(fit := fit + step)
        modelled: Array = np.log(scene + noise)
        return modelled

    def _gain(self, kernel: Array) -> Array:
        """|transfer|^2, as smeared by the blocks' window."""
        gain, (down, across) = np.abs(np.fft.rfft2(kernel / kernel.sum(), (self.side, self.side))) ** 2, self._places
        gain = with_leakage(gain[:, :-2], gain[:, 1:-1], gain[:, 2:])
        smeared = with_leakage(gain[down - 1, across - 1], gain[down, across - 1], gain[down + 1, across - 1])
        smeared /= LEAKAGE_SUM**2
        smeared += 1e-12
        return smeared


def _cost(misses: Array) -> float:
    return float(2 * _OUTLYING**2 * np.mean(np.hypot(1, misses / _OUTLYING) - 1))
