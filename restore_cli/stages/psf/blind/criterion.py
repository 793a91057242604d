"""The one criterion by which blurs are compared: how much likelier the picture is under a kernel than under none.

Its edges give one part. A filter W undoes the kernel's phase and whitens its spectrum, and the sharp gradients are
taken to be sparse. By the rule for a change of variables,

    cost  =  mean of log(floor + |W gradient|^2) / 2  -  mean of log |W|

W also flattens those trends of the spectrum that may be the scene's own. So it hardly sees a round blur, and the other
part is how well the kernel explains the ripples of the spectrum: see `evidence`.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from restore_cli.kernels import Array
from restore_cli.model.psf.figures import length_of
from restore_cli.stages.psf.blind.evidence import Evidence
from restore_cli.stages.psf.blind.pyramid import DIRECTIONS, RISE, SPREAD, Pyramid, shrunk

_KERNEL_ERROR = 0.01  # of the squared transfer function: a real kernel's zeros are no deeper
_FLOOR = 0.2  # of the mean square: smaller gradients are all alike
_TAPER = 0.15  # of a side
_RINGS, _AXIS_BANDS = 12, 60
_LEAST_LENGTH, _SMALLEST_VIEW = 5, 80  # in the pixels of the coarser octave
_BLOCK, _ON_SPECTRUM, _PER_LENGTH = 128, 0.3, 0.15  # the last for a kernel as long as the picture is wide
_MOST_CONTRAST, _PER_CONTRAST = 1.3, 0.6  # of the sharp edges that a kernel implies, over the picture's range


class Criterion:
    """A gain is in nats a pixel. Each kernel's pixels are `zoom` of the picture's."""

    def __init__(self, picture: Pyramid) -> None:
        self._picture = picture
        self._views: dict[float, View] = {}
        self._spectra: dict[float, tuple[Evidence, float]] = {}

    def gain(self, kernel: Array, zoom: float = 1.0, *, is_free: bool = True) -> float:
        """A free kernel can follow the scene itself. So it pays for its length, and for edges too steep for it."""
        step = max(self._coarse_step(kernel, zoom) // 4, 1)
        evidence, unblurred = self.spectrum(zoom * step)
        misfit = evidence.misfits(shrunk(np.pad(kernel, step), step) if step > 1 else kernel).ripple
        in_edges, in_spectrum = self.gain_in_edges(kernel, zoom), _ON_SPECTRUM * math.log(unblurred / misfit)
        if not is_free:  # the blocks of a JPEG are sparse too, and any kernel smears them
            return in_spectrum + max(in_edges, 0)
        contrast = self.log_contrast(kernel, zoom)
        price: float = _PER_LENGTH * zoom * length_of(kernel) / min(self._picture.shape)
        return in_spectrum + in_edges - price - _PER_CONTRAST * max(contrast - math.log(_MOST_CONTRAST), 0)

    def log_contrast(self, kernel: Array, zoom: float = 1.0) -> float:
        """Return the logarithm of the step, over the image's range, that this kernel blurs to its steepest edges."""
        return float(np.log(self._picture.rises(zoom, RISE) / _greatest_rises(kernel) / SPREAD + 1e-9).mean())

    def gain_in_edges(self, kernel: Array, zoom: float) -> float:
        """At the two octaves that show the kernel best."""
        coarse, gains = self._coarse_step(kernel, zoom), []
        for step in {coarse, max(coarse // 2, 1)}:
            if (scale := round(zoom * step, 6)) not in self._views:
                self._views[scale] = View(*self._picture.richest_crop(scale, 0), self._picture.noise / scale)
            gains.append(self._views[scale].gain(kernel, step))
        return float(np.mean(gains))

    def spectrum(self, zoom: float) -> tuple[Evidence, float]:
        """With its misfit under no blur."""
        if (zoom := round(zoom, 6)) not in self._spectra:
            evidence = Evidence(self._picture.richest_crop(zoom, _BLOCK)[0], _BLOCK)
            self._spectra[zoom] = evidence, evidence.misfits(np.ones((1, 1))).ripple
        return self._spectra[zoom]

    def _coarse_step(self, kernel: Array, zoom: float) -> int:
        most = max(1.0, min(self._picture.shape) / zoom / _SMALLEST_VIEW)
        return 1 << int(math.log2(np.clip(length_of(kernel) / _LEAST_LENGTH, 1, most)))


def _greatest_rises(kernel: Array) -> Array:
    """What it leaves of a step of 1, in each direction."""
    rises = []
    for way in DIRECTIONS:
        across = np.tensordot(way, np.indices(kernel.shape), 1).ravel()
        profile = np.bincount(across - across.min(), kernel.ravel() / kernel.sum())
        rises.append(np.convolve(profile, np.ones(RISE * np.dot(way, way))).max())
    return np.array(rises)


class View:
    """A part of the picture, as the edges' share of the criterion sees it."""

    def __init__(self, image: Array, known: Array, noise: float) -> None:
        lines = (np.minimum(np.linspace(0, 1, side - 1), np.linspace(1, 0, side - 1)) / _TAPER for side in image.shape)
        taper = np.outer(*(np.sin(np.pi / 2 * line.clip(max=1)) ** 2 for line in lines))
        taper = (taper * known[1:, :-1] * known[:-1, 1:] * known[:-1, :-1]).astype(np.float32)
        self._shape = [fft.next_fast_len(side + side // 6, True) for side in taper.shape]
        gradients = np.array([np.diff(image, axis=0)[:, :-1], np.diff(image)[:-1]], np.float32)
        self._spectra = fft.rfft2(gradients * taper, self._shape)
        self._shares = taper**2 / (float(np.sum(taper**2)) or 1)
        self._power = (np.abs(self._spectra) ** 2).sum(axis=0)
        down, across = np.abs(fft.fftfreq(self._shape[0]))[:, None], fft.rfftfreq(self._shape[1])[None]
        radii = np.hypot(down, across).clip(max=0.5)
        # Those that may be the scene's own: a round one, and those of its verticals and horizontals.
        self._trends = [_Trend(2 * _RINGS * radii), *(_Trend(np.log2(1 + _AXIS_BANDS * at)) for at in (down, across))]
        scene, bends = float(self._power[2 * _RINGS * radii < 1].mean()) + 1e-30, (2 * np.sin(np.pi * radii)) ** 2
        self._noise = (bends * noise**2 * np.sum(taper**2) / scene).astype(np.float32)
        self._unblurred = self._cost(np.ones(self._power.shape, np.complex64))

    def gain(self, kernel: Array, step: int) -> float:
        """For a kernel whose pixels are `step` times as fine."""
        frequencies = fft.fftfreq(self._shape[0]), fft.rfftfreq(self._shape[1])
        down, across = (
            np.exp(-2j * np.pi / step * np.outer(waves, np.arange(side) - centre)).astype(np.complex64)
            for waves, side, centre in zip(frequencies, kernel.shape, ndimage.center_of_mass(kernel), strict=True)
        )
        transfer = down @ (kernel / kernel.sum()).astype(np.complex64) @ across.T
        return self._unblurred - self._cost(transfer)

    def _cost(self, transfer: NDArray[np.complex64]) -> float:
        size = np.abs(transfer)
        gains = 1 / np.sqrt(size * size + _KERNEL_ERROR + self._noise)
        for trend in self._trends:
            gains *= trend.flattening(self._power * gains * gains)
        sharp = fft.irfft2(self._spectra * (gains / (size + 1e-12) * transfer.conj()), self._shape, overwrite_x=True)
        # A long kernel pushes some of the gradients out of the frame, so their mean square is taken over all of them.
        squares = sharp[0] ** 2 + sharp[1] ** 2
        inside = squares[: len(self._shares), : self._shares.shape[1]]
        spread = np.sum(self._shares * np.log(inside / (np.sum(self._shares * inside) + 1e-30) + _FLOOR))
        return float((spread + np.log(squares.mean() + 1e-30)) / 2 - np.log(gains).mean())


class _Trend:
    """The mean power in each unit of `places`, which have one row or column if they are the same in all."""

    def __init__(self, places: Array) -> None:
        self._level_axes = tuple(axis for axis in (0, 1) if places.shape[axis] == 1)
        self._bins = places.astype(int).ravel()
        self._counts = np.bincount(self._bins).clip(1)
        below, share = np.divmod((places - 0.5).clip(0, len(self._counts) - 1), 1)
        self._below, self._share = below.astype(int), share.astype(np.float32)

    def flattening(self, power: Array) -> Array:
        """The gains that take it out."""
        lines = power.mean(self._level_axes) if self._level_axes else power
        logs = (np.log(np.bincount(self._bins, lines.ravel()) / self._counts + 1e-30) / -2).astype(np.float32)
        gains: Array = np.exp(logs[self._below] + self._share * np.diff(logs, append=logs[-1])[self._below])
        return gains
