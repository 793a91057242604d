"""A small problem that stands for all of a picture, so that tuning costs the same for any size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from restore_cli.data.stack import WHOLE, Window
from restore_cli.kernels import Array
from restore_cli.model.camera import Camera
from restore_cli.model.observation import Observation, contrast_of, filled
from restore_cli.model.problem import Objective, Problem, magnitude_of
from restore_cli.model.varying import blur_for
from restore_cli.settings import Boundary
from restore_cli.stages.finish.clipped import without_rim
from restore_cli.stages.inspect import neighbours
from restore_cli.stages.inspect.outliers import Outliers, find_outliers
from restore_cli.stages.inspect.photons import stabilised
from restore_cli.stages.inspect.survey import crop_windows, spread_over

_WHOLE_PIXELS = 300 * 300  # images that together have no more are used whole
_CROP_SIDE, _CROP_PSFS, _LARGEST_CROP = 136, 4, 512
_CANDIDATES, _VOLUME_CANDIDATES, _VOLUME_CROP = 36, 4, (32, 64, 64)
_BRIGHT_STAR = 20  # times the difference between neighbours
_FILLING_ROUNDS = 4
_MANY_PIXELS = 1500 * 1500  # from here on, nine crops cost as little as four do at 512x512

# Crops to solve are drawn from this range of the candidates, ranked by contrast. The blandest say little.
_BLANDEST, _BUSIEST = 0.25, 0.97


class Photons(NamedTuple):
    camera: Camera
    level: float  # above the camera's dark level: that of a pixel whose weight is 1

    @property
    def noise(self) -> float:
        """At that level."""
        return math.sqrt(self.level / self.camera.gain)


class Observable(Protocol):
    """It may be far larger than memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def psf(self) -> Array: ...

    def observe(self, window: Window) -> Observation: ...


@dataclass(frozen=True)
class Crop:
    observed: Observation
    psf: Array
    photons: Photons | None = None
    removes_outliers: bool = True  # or its outliers count as noise

    @cached_property
    def known(self) -> Array:
        return np.isfinite(self.observed.values).astype(np.float32)

    @property
    def blur_key(self) -> tuple[object, ...]:
        """Equal for crops of one shape under one blur."""
        return self.known.shape, self.psf.shape, self.psf.tobytes(), self.observed.field

    @cached_property
    def outliers(self) -> Outliers:
        """Its `cleaned` is finite, and has noise of one strength even if that is photon noise."""
        values = filled(self.observed.values)
        for _ in range(0 if self.known.all() else _FILLING_ROUNDS):  # or scattered holes would pass for noise
            values = np.where(self.known > 0, values, neighbours.smoothed(values))
        even = stabilised(values, *self.photons) if self.photons else values
        return find_outliers(even, self.psf) if self.removes_outliers else Outliers(np.zeros(even.shape, bool), even)


@dataclass(frozen=True)
class Sample:
    """`survey` covers the picture, for statistics. `boundary` is what lies beyond a crop."""

    survey: list[Crop]
    boundary: Boundary
    pixels: int  # of the whole picture
    is_blind: bool = False  # the PSF is a blind estimate
    is_computed: bool = False  # the PSF is that of ideal optics
    masks_outliers: bool = False  # the solve will leave them out

    @property
    def is_sharp(self) -> bool:
        """Whether no blur has been found in it, so that it is to be left alone."""
        return self.is_blind and self.survey[0].psf.size == 1

    @property
    def photons(self) -> Photons | None:
        return self.survey[0].photons

    @property
    def is_volume(self) -> bool:
        return len(self.survey[0].known[0]) > 1

    @property
    def outlier_share(self) -> float:
        return float(np.mean([crop.outliers.where.mean() for crop in self.survey]))

    def with_outliers(self) -> "Sample":
        return replace(self, survey=[replace(crop, removes_outliers=False) for crop in self.survey])

    @property
    def clipped_share(self) -> float:
        marks = (crop.observed.clipped for crop in self.survey)
        return float(np.mean([0 if values is None else np.isfinite(values).mean() for values in marks]))

    @cached_property
    def values(self) -> Array:
        """Some of those above the background, in order."""
        crops = (crop.observed.excess.ravel() for crop in self.survey)
        values = np.concatenate([crop[:: 1 + crop.size // 4000 * 2] for crop in crops])
        return np.sort(values[np.isfinite(values)])

    @cached_property
    def magnitude(self) -> float:
        return (magnitude_of(self.values) if self.values.size else 0.0) or 1.0

    @cached_property
    def spread(self) -> float:
        """The range of the values without their extreme hundredth."""
        values, tail = self.values, self.values.size // 200
        spans = [float(values[-1 - tail] - values[tail]), float(values[-1] - values[0])] if values.size else []
        return next((span for span in spans if span > 1e-12 * self.magnitude), self.magnitude)

    def problems(self, objective: Objective) -> list[Problem]:
        """A few crops, divided by the spread. Those with one PSF lie side by side, as one problem is quickest."""
        groups: dict[tuple[object, ...], list[Crop]] = {}
        for number, crop in enumerate(self._chosen()):
            groups.setdefault(crop.blur_key if self.boundary == "free" else (number,), []).append(crop)
        keeps_outliers = not objective.fit.is_smooth
        mosaics = [(_mosaic(crops, keeps_outliers), crops[0].psf) for crops in groups.values()]
        return [
            Problem.of(own, blur_for(psf, own.field, own.values.shape, self.boundary), objective, self.spread)
            for own, psf in mosaics
        ]

    def _chosen(self) -> list[Crop]:
        if sum(crop.known.size for crop in self.survey) <= _WHOLE_PIXELS:
            return self.survey
        contrasts = [contrast_of(crop.outliers.cleaned / self.spread) for crop in self.survey]
        order = np.argsort(np.array(contrasts, np.float32), kind="stable")
        ranked = [self.survey[i] for i in order if contrasts[i] >= 1e-6 * max(contrasts)]
        wanted = (9 if self.pixels >= _MANY_PIXELS else 4) * _CROP_SIDE**2 / ranked[-1].known[0].size
        ranks = np.linspace(_BUSIEST, _BLANDEST, max(1, round(wanted))) * (len(ranked) - 1)
        return [ranked[rank] for rank in np.unique(ranks.round().astype(int))]


def draw_sample(images: Sequence[Observable], boundary: Boundary, photons: Photons | None = None) -> Sample:
    pixels = sum(math.prod(image.shape) for image in images)
    if pixels <= _WHOLE_PIXELS and len(images) <= _CANDIDATES:
        return Sample([_crop(image, WHOLE, photons) for image in images], boundary, pixels)
    candidates = _VOLUME_CANDIDATES if images[0].shape[1] > 1 else _CANDIDATES
    picked = spread_over(images, candidates)
    survey = [
        _crop(image, window, photons)
        for image in picked
        for window in crop_windows(image.shape, _crop_size(image), math.ceil(candidates / len(picked)))
    ]
    known = [float(crop.known.mean()) for crop in survey]
    usable = [crop for crop, share in zip(survey, known, strict=True) if share >= max(known) / 2]
    return Sample(usable, boundary if usable[0].known.shape == images[0].shape else "free", pixels)


def _crop(image: Observable, window: Window, photons: Photons | None) -> Crop:
    """The steep rim of clipped light would pass for noise all over."""
    return Crop(_without_stars(without_rim(image.observe(window))), image.psf, photons)


def _without_stars(observed: Observation) -> Observation:
    """Fitted stars say nothing of the weight, and the bright ones leave their noise and their errors behind."""
    if observed.starlight is None or observed.background is None:
        return observed
    values = observed.values - observed.starlight
    values[observed.starlight > _BRIGHT_STAR * contrast_of(filled(values))] = np.nan
    return replace(observed, values=values, background=observed.background - observed.starlight)


def _crop_size(image: Observable) -> tuple[int, ...]:
    if image.shape[1] > 1:
        return _VOLUME_CROP
    return 1, *(min(_LARGEST_CROP, max(_CROP_SIDE, _CROP_PSFS * taps)) for taps in image.psf.shape[2:])


def _mosaic(crops: list[Crop], keeps_outliers: bool) -> Observation:
    """Gaps of left-out pixels keep the crops beyond each other's reach."""
    first, across = crops[0].observed, math.isqrt(len(crops) - 1) + 1
    *layers, height, width = first.values.shape
    down = math.ceil(len(crops) / across)
    step_down, step_across = height + crops[0].psf.shape[2], width + crops[0].psf.shape[3]
    shape = (*layers, (down - 1) * step_down + height, (across - 1) * step_across + width)
    values, inverse_variance = np.full(shape, np.nan), None if first.weights is None else np.ones(shape)
    for number, crop in enumerate(crops):
        top, left = number // across * step_down, number % across * step_across
        place = np.s_[..., top : top + height, left : left + width]
        values[place] = (
            crop.observed.excess if keeps_outliers else np.where(crop.outliers.where, np.nan, crop.observed.excess)
        )
        if inverse_variance is not None:
            inverse_variance[place] = crop.observed.weights
    return Observation(values, inverse_variance, dark=first.dark, scales=first.scales, field=first.field)
