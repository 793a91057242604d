"""What the policy asks about a picture. Each answer is measured on its middle frame, when it is first needed."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from restore_cli.engine.frames import middle_frame, unclipped_mean
from restore_cli.engine.inspect import inspect, survey
from restore_cli.engine.subject import Conditions, subject_of
from restore_cli.inspection.background import find_background
from restore_cli.inspection.camera import noise_line
from restore_cli.kernels import Array
from restore_cli.methods import objective_of
from restore_cli.methods.first_order import iteration_for
from restore_cli.pixels.series import Series
from restore_cli.pixels.units import Gamma, Units
from restore_cli.settings import Nncgm, Settings
from restore_cli.tuning import Sample, draw_sample, tune

if TYPE_CHECKING:  # it brings in SciPy, which most pictures do without
    from restore_cli.estimation.point_sources import Field

_SURVEY_PIXELS = 400 * 400
_DARK_GROUND = 0.15  # how far the median may lie from the darkest towards the brightest
_NIGHT_MEDIAN, _NIGHT_LIGHTS = 0.2, 0.04
_EMPTY = 0.08  # the share of the blocks that lie on the floor
_GROWING = 1.5  # the ratio of the noise's variance in the bright parts to that in the dark
_STARS, _STAR_SHARE = 5, 0.3  # the fewest point sources of a star field, and their least share of its clear peaks
_LINEAR_LIGHT = 0.95  # the ratio of the costs below which linear light explains the picture better


class Traits:
    def __init__(self, series: Series, conditions: Conditions) -> None:
        self._series, self._conditions = series, conditions
        self._channels = middle_frame(series, conditions, is_deep=False)
        self._crops = [source.sound(window) for source, window in survey(self._channels, _SURVEY_PIXELS)]
        values = np.concatenate([crop[np.isfinite(crop)] for crop in self._crops])
        self._levels = np.quantile(values, [0.02, 0.5, 0.999]).tolist() if values.size else [0.0] * 3
        self._top_share = float(np.mean(values == values.max())) if values.size else 0.0
        self._bright_share = float(np.mean(values > 0.7)) if values.size else 0.0

    @property
    def has_dark_ground(self) -> bool:
        """Most of it is far nearer black than white. A tenth at one white level is paper, or impulses."""
        low, median, high = self._levels
        return bool(median - low < _DARK_GROUND * (high - low)) and self._top_share < 0.1

    @property
    def has_empty_ground(self) -> bool:
        """The dark part is a level floor, and not a dim scene."""
        source = self._channels[0]
        return find_background(source.sound, source.shape, source.psf, None).sky_share > _EMPTY

    @property
    def is_night(self) -> bool:
        """Dark but for a few lights."""
        return self._levels[1] < _NIGHT_MEDIAN and self._bright_share < _NIGHT_LIGHTS

    @property
    def is_clipped(self) -> bool:
        return "clipped" in self.flaws([np.ones((1, 1))], Nncgm())

    @property
    def is_for_display(self) -> bool:
        return self._series.units.full_scale == 255 or self._series.instrument == "camera"

    @cached_property
    def has_photon_noise(self) -> bool:
        line, (low, _, high) = noise_line(self._crops), self._levels
        dark, bright = (line.variance + line.slope * (level - line.mean) for level in (low, high))
        return line.is_sure and bright > _GROWING * dark

    @property
    def point_count(self) -> int:
        """Of its like, isolated point sources; or 0 if they are too few to make a PSF of."""
        return len(self._field.chosen) if len(self._field.chosen) >= _STARS else 0

    @property
    def is_mostly_points(self) -> bool:
        return self.point_count > 0 and self.point_count >= _STAR_SHARE * self._field.clear_peaks

    @cached_property
    def _field(self) -> "Field":
        from restore_cli.estimation.point_sources import find_sources

        return find_sources(unclipped_mean(self._channels))

    def flaws(self, kernels: list[Array], settings: Settings) -> set[str]:
        subject = subject_of(self._series, kernels, replace(self._conditions, background=None), settings)
        return inspect(subject, settings).flaws

    def outlier_share(self, kernels: list[Array]) -> float:
        return self._sample(kernels, "linear").outlier_share

    def blurred_in_linear_light(self, kernels: list[Array]) -> bool:
        """Restore a sample both ways. The wrong one fits the stored values less well, or rings."""
        return self._cost(kernels, "srgb") < _LINEAR_LIGHT * self._cost(kernels, "linear")

    def _cost(self, kernels: list[Array], gamma: Gamma) -> float:
        """The mean misfit times the root of the mean step, both in stored values."""
        sample, units = self._sample(kernels, gamma), Units(gamma=gamma)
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

    def _sample(self, kernels: list[Array], gamma: Gamma) -> Sample:
        series = replace(self._series, units=replace(self._series.units, gamma=gamma))
        conditions = replace(self._conditions, background=None, variance=None)
        subject = subject_of(series, kernels, conditions, Nncgm())
        sound = inspect(subject, Nncgm()).sound
        return draw_sample([sound[len(sound) // 2]], conditions.boundary)
