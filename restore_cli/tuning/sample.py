"""A small problem that stands for all the planes, so that tuning costs the same for any image size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import Sides
from restore_cli.model.problem import Problem, contrast_of
from restore_cli.settings import Boundary

_WHOLE_PIXELS = 300 * 300  # planes that together have no more are used whole
_CROP_SIDE, _CROP_PSFS, _LARGEST_CROP = 136, 4, 512
_CANDIDATES = 36
_MANY_PIXELS = 1500 * 1500  # from here on, nine crops cost as little as four do at 512x512

# Crops are drawn from this range of the candidates, ranked by contrast. The blandest say little about the weight.
_BLANDEST, _BUSIEST = 0.25, 0.97


class Plane(Protocol):
    """Floats, not finite where a pixel is left out of the fit. It may be far larger than memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, window: tuple[slice, slice], /) -> Array: ...


@dataclass(frozen=True)
class Crop:
    data: Array
    psf: Array


@dataclass(frozen=True)
class Sample:
    """`chosen` are to be solved. `survey` covers the planes more widely, for statistics."""

    chosen: list[Crop]
    survey: list[Crop]
    boundary: Boundary | Sides

    def spread(self) -> tuple[float, float]:
        """The range of the values without their extreme hundredth, and their greatest magnitude."""
        values = np.concatenate([crop.data.ravel()[:: 1 + crop.data.size // 4000 * 2] for crop in self.survey])
        values = np.sort(values[np.isfinite(values)])
        if not values.size:
            return 1.0, 1.0
        magnitude, tail = float(max(values[-1], -values[0])) or 1.0, values.size // 200
        spans = float(values[-1 - tail] - values[tail]), float(values[-1] - values[0])
        return next((span for span in spans if span > 1e-12 * magnitude), magnitude), magnitude

    def problems(self, scale: float) -> list[Problem]:
        """The data divided by `scale`. Crops with one PSF lie side by side, as one problem is quicker than several."""
        groups: dict[tuple[object, ...], list[Crop]] = {}
        for number, crop in enumerate(self.chosen):
            key = (crop.data.shape, crop.psf.shape, crop.psf.tobytes()) if self.boundary == "free" else (number,)
            groups.setdefault(key, []).append(crop)
        problems = [Problem.of(_mosaic(crops), crops[0].psf, self.boundary) for crops in groups.values()]
        return [replace(problem, data=problem.data * (problem.scale / scale), scale=scale) for problem in problems]


def draw_sample(planes: Sequence[Plane], psfs: Sequence[Array], boundary: Boundary | Sides) -> Sample:
    pixels = sum(math.prod(plane.shape) for plane in planes)
    if pixels <= _WHOLE_PIXELS and len(planes) <= _CANDIDATES:
        whole = [Crop(np.asarray(plane[:, :], np.float64), psf) for plane, psf in zip(planes, psfs, strict=True)]
        return Sample(whole, whole, boundary)
    picked = np.unique(np.linspace(0, len(planes) - 1, _CANDIDATES).round().astype(int)).tolist()
    per_plane = math.ceil(_CANDIDATES / len(picked))
    survey = [crop for index in picked for crop in _crops(planes[index], psfs[index], per_plane)]
    known = [float(np.isfinite(crop.data).mean()) for crop in survey]
    usable = [crop for crop, share in zip(survey, known, strict=True) if share >= max(known) / 2]
    contrasts = [contrast_of(Problem.of(crop.data, crop.psf, "zero").data) * _magnitude(crop) for crop in usable]
    ranked = [usable[i] for i in np.argsort(contrasts, kind="stable") if contrasts[i] >= 1e-6 * max(contrasts)]
    wanted = (9 if pixels >= _MANY_PIXELS else 4) * _CROP_SIDE**2 / ranked[-1].data.size
    ranks = np.linspace(_BUSIEST, _BLANDEST, max(1, round(wanted))) * (len(ranked) - 1)
    chosen = [ranked[rank] for rank in np.unique(ranks.round().astype(int))]
    uncut = {plane.shape for plane in planes} == {crop.data.shape for crop in chosen}
    return Sample(chosen, usable, boundary if uncut else "free")


def _magnitude(crop: Crop) -> float:
    return float(np.max(np.abs(crop.data), where=np.isfinite(crop.data), initial=0))


def _crops(plane: Plane, psf: Array, count: int) -> list[Crop]:
    """About `count` crops on an even grid."""
    rows, cols = plane.shape
    height, width = (
        min(side, _LARGEST_CROP, max(_CROP_SIDE, _CROP_PSFS * reach))
        for side, reach in zip(plane.shape, psf.shape, strict=True)
    )
    down = min(math.ceil(rows / height), count, max(1, round(math.sqrt(count * rows / cols))))
    across = min(math.ceil(cols / width), math.ceil(count / down))

    def starts(side: int, size: int, number: int) -> list[int]:
        return [min(max(round((k + 0.5) * side / number - size / 2), 0), side - size) for k in range(number)]

    return [
        Crop(np.asarray(plane[top : top + height, left : left + width], np.float64), psf)
        for top in starts(rows, height, down)
        for left in starts(cols, width, across)
    ]


def _mosaic(crops: list[Crop]) -> Array:
    """Gaps of left-out pixels keep the crops beyond each other's reach."""
    (height, width), across = crops[0].data.shape, math.isqrt(len(crops) - 1) + 1
    down, (step_down, step_across) = math.ceil(len(crops) / across), np.add(crops[0].data.shape, crops[0].psf.shape)
    mosaic = np.full(((down - 1) * step_down + height, (across - 1) * step_across + width), np.nan)
    for number, crop in enumerate(crops):
        top, left = number // across * step_down, number % across * step_across
        mosaic[top : top + height, left : left + width] = crop.data
    return mosaic
