"""A model of a picture's spectrum, fitted by Whittle's likelihood:

    power  =  gain * scene / bend^slope  +  white  +  coloured * exp(-grain * bend)

The last term is noise that neighbours share: a camera's processing, JPEG, and the scene's echo under an inexact PSF.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.weight.spectrum import PowerSpectrum

LEAST_NOISE = 1e-4  # of the spread: noiseless data are treated as having this much
_SLOPES, _GRAINS = (0, 0.5, 0.8, 1, 1.2, 1.4, 1.7, 2), (0, 0.2, 0.4, 0.7, 1.1)
_USUAL_SLOPE = 1.2
_MISMATCH = 0.03  # the relative variance of a bin about any such model: real scenes are not power laws
_COLOUR_COST = 12  # the evidence that coloured noise needs, in nats
_ROUNDS = 60
# A PSF is plainly too wide if one of these shares of its squared width cuts the model's misfit by this factor.
_NARROWER, _PLAINLY, _USUAL_MISFIT = (0.7, 0.5, 0.3), 1.45, 20


class Ridge(NamedTuple):
    """The best linear restoration: the one that minimises |Kx - b|^2 + strength |Gx|^2."""

    strength: float
    differences: float  # the root mean square of |Gx| that it gives
    noise: float  # at the frequencies that it amplifies


@dataclass(frozen=True)
class SceneModel:
    spectrum: PowerSpectrum
    scene: Array  # by bin
    white: float
    coloured: float
    grain: float
    misfit: float
    echo: Array | float = 0.0  # by bin: what a PSF that is too wide adds to the noise

    def noise_power(self, flat_bend: Array) -> Array:
        power: Array = self.white + self.coloured * np.exp(-self.grain * flat_bend)
        return power

    @property
    def noise(self) -> float:
        """Its standard deviation."""
        return math.sqrt(np.average(self.noise_power(self.spectrum.flat_bend), weights=self.spectrum.frequencies))

    @property
    def scene_in_finest_detail(self) -> float:
        """Its share of the power at the highest frequencies."""
        spectrum = self.spectrum
        weights = spectrum.frequencies * spectrum.flat_bend**4
        return float(weights @ (self.scene * spectrum.windowed_gain) / (weights @ spectrum.power))

    def ridge(self) -> Ridge:
        """Of least expected squared error."""
        gain, roughness, share = self.spectrum.gain, self.spectrum.roughness, self.spectrum.frequencies
        noise, strengths = self.noise_power(self.spectrum.flat_bend) + self.echo, np.geomspace(1e-9, 1e3, 280)[:, None]
        errors = ((strengths * roughness) ** 2 * self.scene + gain * noise) / (gain + strengths * roughness) ** 2
        strength = float(strengths[np.argmin(errors @ share), 0])
        passed = gain / (gain + strength * roughness)
        differences = np.average(roughness * self.scene * passed**2, weights=share)
        amplified = share * passed / (gain + strength * roughness) + 1e-300
        return Ridge(strength, math.sqrt(differences), math.sqrt(np.average(noise, weights=amplified)))


def fit_model(spectrum: PowerSpectrum, least_noise: float, most_noise: float = math.inf) -> SceneModel:
    """Every slope and grain at once, each with the three sizes that multiplicative updates find within the bounds."""
    slopes, grains = (values.ravel()[:, None] for values in np.meshgrid(_SLOPES, _GRAINS))
    scenes = spectrum.bend**-slopes
    coloured = np.exp(-grains * spectrum.flat_bend) * (grains > 0)
    terms = np.stack([spectrum.windowed_gain * scenes, np.ones_like(scenes), coloured], axis=1) / spectrum.power
    weights = 1 / (1 / spectrum.samples + _MISMATCH)
    sizes = np.array([0.5, 0.5, 0.15]) / np.maximum(np.quantile(terms, 0.9, axis=2), 1e-30)
    in_colour = np.average(coloured, axis=1, weights=spectrum.frequencies)
    for _ in range(_ROUNDS):
        ratio = 1 / (sizes[:, None] @ terms)  # of the power to the model's
        sizes *= np.sum(terms * (weights * ratio * ratio), axis=2) / (
            np.sum(terms * (weights * ratio), axis=2) + 1e-300
        )
        sizes[:, 1:] *= np.minimum(most_noise**2 / (sizes[:, 1] + sizes[:, 2] * in_colour + 1e-300), 1)[:, None]
    ratio = 1 / (sizes[:, None] @ terms)[:, 0]
    priors = _COLOUR_COST * (grains > 0) + 2 * (slopes - _USUAL_SLOPE) ** 2
    misfits = (ratio - np.log(ratio) - 1) @ weights + priors[:, 0]
    best = int(np.argmin(misfits))
    scene, white, colour = sizes[best].tolist()
    white, grain = max(white, least_noise**2 - colour * in_colour[best], LEAST_NOISE**2), float(grains[best, 0])
    # A scene that nowhere rises above the noise cannot be measured. Taken for nothing, it would get no weight at all.
    scene = max(scene, white / float(np.max(spectrum.windowed_gain * scenes[best])))
    return SceneModel(spectrum, scene * scenes[best], white, colour if grain else 0.0, grain, float(misfits[best]))


def under_narrower_psf(model: SceneModel) -> tuple[SceneModel, float] | None:
    """If the picture is plainly sharper than the PSF allows: the model that says so, and the ratio of the widths."""
    spectrum = model.spectrum
    if model.misfit < _PLAINLY * _USUAL_MISFIT:
        return None
    model = fit_model(spectrum, LEAST_NOISE)  # without bounds on its noise, like its rivals
    others = [
        (fit_model(spectrum._replace(windowed_gain=spectrum.windowed_gain**s), LEAST_NOISE), s) for s in _NARROWER
    ]
    other, share = min(others, key=lambda pair: pair[0].misfit)
    if model.misfit < _PLAINLY * (other.misfit + _USUAL_MISFIT):
        return None
    echo = other.scene * (spectrum.gain ** (share / 2) - spectrum.gain**0.5) ** 2
    return replace(other, spectrum=spectrum, echo=echo), math.sqrt(share)
