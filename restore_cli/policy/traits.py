"""What the policy asks about a picture. Each answer is measured on its middle frame, when it is first needed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import slabs
from restore_cli.data.units import Gamma, Units
from restore_cli.engine.calibration import Calibration, calibrate
from restore_cli.engine.frames import FOR_STARS, middle_frame, unclipped_mean
from restore_cli.engine.inspection import Findings, survey
from restore_cli.engine.request import Request
from restore_cli.engine.subject import subject_of
from restore_cli.methods import objective_of
from restore_cli.methods.first_order import iteration_for
from restore_cli.model.psf import Psf
from restore_cli.settings import Nncgm, Settings
from restore_cli.stages.inspect.background import find_background
from restore_cli.stages.inspect.faded_edges import DARK_BACKGROUND
from restore_cli.stages.inspect.noise import noise_line
from restore_cli.stages.weight import Sample, draw_sample, tune

if TYPE_CHECKING:  # it brings in SciPy, which most pictures do without
    from restore_cli.stages.psf.point_sources import Field

_SURVEY_PIXELS = 400 * 400
_NIGHT_MEDIAN, _NIGHT_LIGHTS = 0.2, 0.04
_EMPTY = 0.08  # the share of the blocks that lie on the floor
_GROWING = 1.5  # the ratio of the noise's variance in the bright parts to that in the dark
_STAR_SHARE = 0.3  # of a star field's clear peaks: those that are alike and alone
_LINEAR_LIGHT = 0.98  # the ratio of the costs below which linear light is taken. Blurred stored values give 1 or more.


class Traits:
    def __init__(self, series: Image, request: Request, findings: Sequence[Findings]) -> None:
        self._series, self._request = replace(series, background=None), replace(request, background=None)
        self._findings = findings
        self._channels = middle_frame(series, request, findings, is_volume=False)
        self._crops = [source.unflawed(window) for source, window in survey(self._channels, _SURVEY_PIXELS)]
        values = np.concatenate([crop[np.isfinite(crop)] for crop in self._crops])
        self._levels = np.quantile(values, [0.02, 0.5, 0.999]).tolist() if values.size else [0.0] * 3
        self._top_share = float(np.mean(values == values.max())) if values.size else 0.0
        self._bright_share = float(np.mean(values > 0.7)) if values.size else 0.0

    @property
    def has_dark_background(self) -> bool:
        """Most of it is far nearer black than white. A tenth at one white level is paper, or impulses."""
        low, median, high = self._levels
        return bool(median - low < DARK_BACKGROUND * (high - low)) and self._top_share < 0.1

    @property
    def has_empty_background(self) -> bool:
        """The dark part is a level floor, and not a dim scene."""
        source = self._channels[0]
        return find_background(source.unflawed, source.shape, source.psf, source.noise, None).sky_share > _EMPTY

    @property
    def is_night(self) -> bool:
        """Dark but for a few lights."""
        return self._levels[1] < _NIGHT_MEDIAN and self._bright_share < _NIGHT_LIGHTS

    @property
    def is_clipped(self) -> bool:
        return any(own.flaws.ceiling is not None for own in self._findings)

    @property
    def is_for_display(self) -> bool:
        return self._series.units.full_scale == 255 or self._series.instrument == "camera"

    @cached_property
    def has_photon_noise(self) -> bool:
        line, (low, _, high) = noise_line(self._crops, self._channels[0].noise), self._levels
        dark, bright = (line.variance + line.slope * (level - line.mean) for level in (low, high))
        return line.is_sure and bright > _GROWING * dark

    @property
    def point_count(self) -> int:
        """Of its like, isolated point sources."""
        return len(self._field.chosen)

    @property
    def is_mostly_points(self) -> bool:
        return self.point_count >= _STAR_SHARE * self._field.clear_peaks

    def exceeds(self, stored: float) -> bool:
        """Whether its brighter pixels reach this level, and its ordinary ones do not."""
        level = self._channels[0].volume.units.level(stored)
        tops = (
            np.fmax.reduce(each.unmasked(window), axis=None) for each in self._channels for window in slabs(each.shape)
        )
        return level > self._levels[1] and any(top >= level for top in tops)

    @cached_property
    def _field(self) -> "Field":
        from restore_cli.stages.psf.point_sources import find_sources

        return find_sources(unclipped_mean(self._channels, FOR_STARS))

    def flaws(self, psf: Psf, settings: Settings) -> set[str]:
        return self._calibrated(self._series, psf, replace(self._request, settings=settings)).flaws

    def outlier_share(self, psf: Psf) -> float:
        return self._sample(psf, "linear").outlier_share

    def blurred_in_linear_light(self, psf: Psf) -> bool:
        """Restore a sample both ways. The wrong one fits the stored values less well, or rings."""
        return self._cost(psf, "srgb") < _LINEAR_LIGHT * self._cost(psf, "linear")

    def _cost(self, psf: Psf, gamma: Gamma) -> float:
        """The mean misfit times the root of the mean step, both in stored values."""
        sample, units = self._sample(psf, gamma), Units(gamma=gamma)
        sample = replace(sample, survey=sample.survey[:: 1 + len(sample.survey) // 4])
        misfit = steps = 0.0
        for crop in sample.survey:
            one = replace(sample, survey=[crop])
            problem = one.problems(objective_of(tune(one, Nncgm()).settings))[0].astype(np.float32)
            iteration = iteration_for(problem)
            iteration.approach()
            x, known = iteration.guess().x, problem.fit.known
            blurred, data, sharp = (
                units.to_stored(problem.scale * image)
                for image in (problem.blur.apply(x), problem.fit.data, x[problem.blur.frame])
            )
            misfit += float(np.sum(np.abs(blurred - data) * known))
            steps += float(np.abs(np.diff(sharp)).sum() + np.abs(np.diff(sharp, axis=-2)).sum())
        return float(misfit * steps**0.5)

    def _sample(self, psf: Psf, gamma: Gamma) -> Sample:
        request = replace(self._request, gamma=gamma, settings=Nncgm())
        sound = self._calibrated(replace(self._series, variance=None), psf, request).for_tuning
        return draw_sample([sound[len(sound) // 2]], request.boundary)

    def _calibrated(self, series: Image, psf: Psf, request: Request) -> Calibration:
        return calibrate(subject_of(series, psf, request), self._findings, request)
