"""What power spectra say about noise: how much is white, and how white a residual is."""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.problem import Problem
from restore_cli.tuning.sample import Crop

_STOP_BAND = 0.2  # the share of the frequencies taken to hold nothing but noise
_NEAR = 4  # lags


def stop_band_noise(crop: Crop) -> float:
    """The standard deviation of white noise with the crop's median power where the blur passes least of a scene.

    For correlated noise, which is weak there, it is several times too low.
    """
    problem = Problem.of(crop.data, crop.psf, "zero")
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in crop.data.shape))
    shape = _padded(np.maximum(crop.data.shape, crop.psf.shape).tolist())
    power = _power(window * (problem.data - problem.data.mean()), shape)
    frequency_squared = np.add.outer(np.fft.fftfreq(shape[0]) ** 2, np.fft.rfftfreq(shape[1]) ** 2)
    passed = _power(crop.psf, shape) / np.maximum(frequency_squared, 1e-12)
    # Rounded, so that ties (a blur that passes nothing) fall the same way at any intensity scale.
    stopped = np.sort(
        power.ravel()[np.argsort(passed.ravel().astype(np.float32), kind="stable")][
            : math.ceil(_STOP_BAND * power.size)
        ]
    )
    energy = np.sum(window**2 if problem.fitted is None else window**2 * problem.fitted)
    return problem.scale * math.sqrt(stopped[len(stopped) // 2] / (math.log(2) * energy)) if energy else 0.0


class Colour(NamedTuple):
    """Of a residual. White noise has unevenness 2 and no correlation."""

    unevenness: float  # mean(P^2) / mean(P)^2 of the power spectrum P
    correlation: float  # the sum of the squared autocorrelations at near lags, less what chance gives
    neighbours: float  # the autocorrelation at lag 1


def colour_of(residuals: list[tuple[Array, Array | None]]) -> Colour:
    """From residuals that are zero where their masks are, each counting by its energy."""
    figures, energies = [], []
    for residual, fitted in residuals:
        count = residual.size if fitted is None else max(float(fitted.sum()), 1)
        centred = residual - float(residual.sum()) / count * (1 if fitted is None else fitted)
        if (peak := float(np.abs(centred).max())) == 0:
            continue
        shape = _padded(list(residual.shape))
        power = _power(centred / peak, shape)
        autocorrelation = np.fft.irfft2(power, shape)
        lags = np.arange(-_NEAR, _NEAR + 1)
        near = autocorrelation[np.ix_(lags, lags)] / autocorrelation[0, 0]
        correlation = np.sum(near**2) - 1 - near.size / count
        neighbours = (near[_NEAR + 1, _NEAR] + near[_NEAR, _NEAR + 1]) / 2
        figures.append([np.mean((power / power.mean()) ** 2), correlation, neighbours])
        energies.append(float(autocorrelation[0, 0]) * peak * peak)
    return Colour(*np.average(figures, 0, energies).tolist()) if figures else Colour(2.0, 0.0, 0.0)


def _padded(shape: list[int]) -> tuple[int, ...]:
    """Multiples of 32 transform quickly."""
    return tuple(-(-side // 32) * 32 for side in shape)


def _power(plane: Array, shape: tuple[int, ...]) -> Array:
    spectrum = np.fft.rfft2(plane, shape, (0, 1))
    power: Array = spectrum.real**2 + spectrum.imag**2
    return power
