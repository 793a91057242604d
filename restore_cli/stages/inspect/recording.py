"""A recording: one volume with its PSF and all that is known about how it was recorded.

A volume has the axes (channel, depth, row, column), and a 2-D frame is a volume of depth 1. It is read a window at a
time. `observe` turns any window into the `Observation` that a solver fits: the values, their background, and each
pixel's inverse variance. The "flaws" are pixels to leave out, such as those at or above the clipping level, `ceiling`.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.data.views import Box
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.model.camera import Photons
from restore_cli.model.differences import Scales
from restore_cli.model.observation import Observation, inpainted
from restore_cli.model.psf.field import PsfField
from restore_cli.model.psf_error import psf_error_sigma
from restore_cli.stages.inspect.background import BackgroundSurface
from restore_cli.stages.inspect.flaws import Mask, outliers_in
from restore_cli.stages.inspect.masked_volume import MaskedVolume
from restore_cli.stages.inspect.photons import photon_weights, stabilised

# The noise that is assumed in data that have none, as a fraction of their range: about ten times float32's precision.
_LEAST_NOISE = 1e-6


class StarLayer(Protocol):
    """The stars that have been fitted as points in a recording."""

    @property
    def count(self) -> int:
        """The number of fitted stars."""

    def added_to(self, observed: Observation, window: Window) -> Observation:
        """Return the observation of a window with the stars' flux as part of its background."""


@dataclass(frozen=True)
class VarianceMap:
    """The user's variance for each pixel, and its median."""

    volume: Volume
    median: float

    def inverse_variance(self, window: Window) -> Array:
        """Return median / variance for each pixel, or zero where its variance is not positive and finite."""
        variance = self.volume[window]
        return np.divide(self.median, variance, out=np.zeros_like(variance), where=variance > 0)


@dataclass(frozen=True)
class CroppedBackground:
    """A box of a background that was fitted to the whole frame."""

    surface: "BackgroundSurface | CroppedBackground"
    box: Box

    def __getitem__(self, window: Window, /) -> Array:
        """Evaluate the background in a window, whose rows and columns count from the box's corner."""
        depths, rows, columns = window
        in_frame = self.box.part(rows, columns)  # the same ranges in the frame's coordinates, without their steps
        return self.surface[depths, *in_frame][..., :: rows.step, :: columns.step]


@dataclass(frozen=True, kw_only=True)
class Recording(MaskedVolume):
    """One volume that is solved as a whole: a channel of a frame, or all its colours if they are solved jointly."""

    psf: Array
    psf_field: PsfField | None = None  # if the PSF varies over the frame
    psf_error: float = 0.0  # how far the true blur may differ from the PSF, as a fraction of the PSF's norm
    scales: Scales = (1.0, 1.0, 1.0)  # (dx / dz, dx / dy, 1), for a voxel of the size (dz, dy, dx)
    target_fwhm: float | None = None  # the width, in pixels, of the Gaussian with which the result is to be smoothed
    variance: VarianceMap | None = None
    photons: Photons | None = None  # the camera, under photon noise
    background: Volume | BackgroundSurface | CroppedBackground | float | None = None
    stars: StarLayer | None = None

    def observe(self, window: Window) -> Observation:
        """Read a window, with NaN for each pixel that is left out of the fit, and each pixel's inverse variance."""
        values = self.unmasked(window)
        clipped = None  # the values of the clipped pixels, with NaN at all the others
        if self.flaws.ceiling is not None:
            clipped = np.where(values >= self.flaws.ceiling, values, np.nan)
        self.blank_flaws(values, window)  # writes NaN into `values`

        outliers = None
        if self.flaws.has_outliers:
            outliers = self.outliers(values)
            values[outliers] = np.nan

        inverse_variance = None
        if self.variance:
            inverse_variance = self.variance.inverse_variance(window)
            values[inverse_variance == 0] = np.nan
        elif self.photons:
            # `photons` unpacks into the camera and a typical intensity.
            inverse_variance = photon_weights(_with_clipped(values, clipped), *self.photons)

        background = self.background if isinstance(self.background, float | None) else self.background[window]
        if isinstance(background, np.ndarray):
            values += np.where(np.isfinite(background), 0, np.nan)  # a pixel with no known background is left out
            background = np.nan_to_num(np.broadcast_to(background, values.shape), posinf=0, neginf=0)

        corner = [span.start or 0 for span in window]
        observed = Observation(
            values=values,
            inverse_variance=inverse_variance,
            background=background,
            dark=self.photons.camera.dark if self.photons else 0.0,
            clipped=clipped,
            scales=self.scales,
            field=self.psf_field and self.psf_field.moved(corner),
            psf_error=self.psf_error,
            outliers=outliers,
        )
        if self.stars is not None:
            observed = self.stars.added_to(observed, window)
        if self.psf_error:
            # `confidence` is a further factor on each pixel's weight in the fit.
            observed = replace(observed, confidence=self._noise_share(observed))
        return observed

    def within(self, box: Box) -> "Recording":
        """Return a box of this recording, which keeps the camera, the background and the PSFs of the whole."""
        assert self.stars is None, "stars are fitted to the box itself"
        background = self.background
        if isinstance(background, Volume):
            background = background.within(box)
        elif isinstance(background, BackgroundSurface | CroppedBackground):
            background = CroppedBackground(background, box)
        return replace(
            self,
            volume=self.volume.within(box),
            mask=self.mask and self.mask.within(box),
            opacity=self.opacity and self.opacity.within(box),
            flaws=self.flaws.within(box, self.shape),
            psf_field=self.psf_field and self.psf_field.moved((0, *box.corner)),
            variance=self.variance and replace(self.variance, volume=self.variance.volume.within(box)),
            background=background,
        )

    def outliers(self, values: Array) -> Mask:
        """Mark the hot and dead pixels among some of this recording's values."""
        if self.photons:  # the Anscombe transform makes photon noise uniform, as the test needs
            return outliers_in(stabilised(values, *self.photons), self.psf, self.photons.noise)
        return outliers_in(values, self.psf)

    def _noise_share(self, observed: Observation) -> Array:
        """Return noise variance / (noise variance + the variance due to the PSF's error), at each pixel."""
        if observed.starlight is not None and observed.background is not None:  # stars have been fitted
            # `excess` is the values less the background, and `inpainted` fills in its NaNs. The background
            # includes the fitted stars, which supply the intensity that clipping hides.
            intensity = inpainted(observed.excess) + observed.background
        else:
            intensity = inpainted(_with_clipped(observed.values, observed.clipped))
        measured_noise = self.photons.noise if self.photons else self.noise.level
        noise = max(measured_noise, _LEAST_NOISE * float(np.ptp(intensity))) or 1.0
        # At each pixel, (the standard deviation due to the PSF's error) / (the standard deviation of the noise).
        error = observed.whitened(self.psf_error / noise * psf_error_sigma(intensity, self.psf))
        return 1 / (1 + error * error)


def _with_clipped(values: Array, clipped: Array | None) -> Array:
    """Put the clipped pixels back among the values from which they were left out."""
    return values if clipped is None else np.fmin(values, clipped)  # `fmin` takes whichever is not NaN
