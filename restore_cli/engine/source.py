"""One volume as the stages see it: its pixels, its PSF, and all that is known about how it was recorded."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.differences import Scales
from restore_cli.model.observation import Observation, filled
from restore_cli.model.psf.field import PsfField
from restore_cli.model.psf_error import error_per_share
from restore_cli.stages.inspect.background import Surface
from restore_cli.stages.inspect.flaws import Flaws, Mask, grown, outliers_in
from restore_cli.stages.inspect.noise import Noise
from restore_cli.stages.inspect.photons import photon_weights, stabilised
from restore_cli.stages.weight.sample import Photons

if TYPE_CHECKING:  # it brings in SciPy, which most pictures do without
    from restore_cli.stages.stars.catalogue import Stars

_LEAST_NOISE = 1e-6  # of the range, in data that have none


@dataclass(frozen=True)
class VarianceMap:
    volume: Volume
    median: float

    def inverse_variance(self, window: Window) -> Array:
        """Zero where the variance is not positive and finite."""
        variance = self.volume[window]
        return np.divide(self.median, variance, out=np.zeros_like(variance), where=variance > 0)


@dataclass(frozen=True, kw_only=True)
class Source:
    """It may be far larger than memory. `flaws` are those that are left out of the fit."""

    volume: Volume
    psf: Array
    psf_field: PsfField | None = None
    scales: Scales = (1.0, 1.0, 1.0)
    mask: Volume | None = None
    opacity: Volume | None = None
    flaws: Flaws = field(default_factory=Flaws)
    noise: Noise = field(default_factory=Noise)
    psf_error: float = 0.0
    target_fwhm: float | None = None
    stars: "Stars | None" = None
    variance: VarianceMap | None = None
    photons: Photons | None = None
    background: Volume | Surface | float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.volume.shape

    def unmasked(self, window: Window) -> Array:
        """The values, with NaN where the file or the user leaves a pixel out."""
        values = self.volume[window]
        if self.flaws.lost:
            values[np.isin(self.volume.planes[:, window[0]], list(self.flaws.lost))] = np.nan
        if self.mask is not None:
            values[self.mask.stored(window) != 0] = np.nan
        if self.opacity is not None:
            values[self.opacity.stored(window) == 0] = np.nan
        return values

    def unflawed(self, window: Window) -> Array:
        """The same, with NaN in clipped pixels and margins too."""
        values = self.unmasked(window)
        for marks in self._broad_flaws(values, window):
            values[marks] = np.nan
        return values

    def observe(self, window: Window) -> Observation:
        values, clipped, inverse_variance = self.unmasked(window), None, None
        if self.flaws.ceiling is not None:
            clipped = np.where(values >= self.flaws.ceiling, values, np.nan)
        for marks in self._broad_flaws(values, window):
            values[marks] = np.nan
        if (outliers := self.outliers(values) if self.flaws.has_outliers else None) is not None:
            values[outliers] = np.nan
        if self.variance:
            inverse_variance = self.variance.inverse_variance(window)
            values[inverse_variance == 0] = np.nan
        elif self.photons:
            inverse_variance = photon_weights(values if clipped is None else np.fmin(values, clipped), *self.photons)
        background = self.background if isinstance(self.background, float | None) else self.background[window]
        if isinstance(background, np.ndarray):
            values += np.where(np.isfinite(background), 0, np.nan)
            background = np.nan_to_num(np.broadcast_to(background, values.shape), posinf=0, neginf=0)
        dark = self.photons.camera.dark if self.photons else 0.0
        own = self.psf_field and self.psf_field.moved([part.start or 0 for part in window])
        observed = Observation(values, inverse_variance, background, dark, clipped, self.scales, own, self.psf_error)
        observed = replace(observed, outliers=outliers)
        observed = observed if self.stars is None else self._with_stars(observed, window)
        return replace(observed, confidence=self._confidence(observed)) if self.psf_error else observed

    def outliers(self, values: Array) -> Mask:
        return outliers_in(stabilised(values, *self.photons) if self.photons else values, self.psf)

    def as_result(self, restored: Array, window: Window) -> Array:
        """Stored values again, with NaN where there are no data. Margins and transparent pixels are as they were."""
        values, stored = self.volume.units.to_stored(restored), self.volume.stored(window)
        if self.opacity is not None:
            values = np.where(self.opacity.stored(window) == 0, stored, values)
        if self.flaws.has_border:
            values = np.where(self.border(self.volume.values_of(stored), window), stored, values)
        if (missing := self.volume.missing(stored)) is not None:
            values[missing] = np.nan
        return values

    def border(self, values: Array, window: Window) -> Mask:
        """The margins and the faded edges."""
        marks, (top, bottom, left, right) = self.flaws.margins(values), self.flaws.faded
        rows, cols = (np.arange(side)[part] for side, part in zip(self.shape[2:], window[1:], strict=True))
        marks[..., (rows < top) | (rows >= self.shape[2] - bottom), :] = True
        marks[..., (cols < left) | (cols >= self.shape[3] - right)] = True
        return marks

    def _with_stars(self, observed: Observation, window: Window) -> Observation:
        from restore_cli.stages.stars.catalogue import gaussian_stamps, profile_for

        assert self.stars is not None and self.target_fwhm
        stars, plane = self.stars.moved([-(part.start or 0) for part in window[1:]]), observed.values.shape[2:]
        starlight, points = (
            as_image(stars.drawn(stamps, plane))
            for stamps in (profile_for(self.psf[0, 0], observed.field), gaussian_stamps(self.target_fwhm))
        )
        sky = 0.0 if observed.background is None else observed.background
        return replace(observed, background=sky + starlight, starlight=starlight, points=points)

    def _confidence(self, observed: Observation) -> Array:
        light = filled(observed.values if observed.clipped is None else np.fmin(observed.values, observed.clipped))
        if observed.starlight is not None and observed.background is not None:  # which shows what clipping hides
            light = filled(observed.excess) + observed.background
        noise = (
            max(self.photons.noise if self.photons else self.noise.level, _LEAST_NOISE * float(np.ptp(light))) or 1.0
        )
        error = observed.whitened(self.psf_error / noise * error_per_share(light, self.psf))
        return 1 / (1 + error * error)

    def _broad_flaws(self, values: Array, window: Window) -> list[Mask]:
        """A margin's edge may have been interpolated, so the next pixel goes with it."""
        flaws = [] if self.flaws.ceiling is None else [values >= self.flaws.ceiling]
        return [*flaws, grown(self.border(values, window))] if self.flaws.has_border else flaws
