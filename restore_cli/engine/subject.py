"""What is to be restored: a picture's volumes, and which of them share a weight or a camera."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from restore_cli.engine.source import Source, VarianceMap
from restore_cli.errors import DataError, UsageError
from restore_cli.inspection.flaws import Flaws
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.differences import Scales
from restore_cli.model.psf.optics import Voxel
from restore_cli.pixels.quality import Reference
from restore_cli.pixels.series import Series
from restore_cli.pixels.stack import Stack, slabs
from restore_cli.pixels.volume import Volume
from restore_cli.settings import Boundary, Settings

_MOST_FOR_MEDIAN = 2**22


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What the user says of a picture. Levels are stored values, and a stack has one plane or as many."""

    boundary: Boundary = "free"
    mask: Stack | Literal["auto"] | None = None
    saturation: float | None = None
    variance: Stack | None = None
    background: Stack | float | Literal["auto"] | None = None
    voxel: Voxel | None = None
    shares_weight: bool = False
    is_blind: bool = False  # the PSF is a blind estimate

    @property
    def finds_flaws(self) -> bool:
        return isinstance(self.mask, str)

    @property
    def finds_background(self) -> bool:
        return isinstance(self.background, str)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The sources have one shape. Those of a group share one weight, and those of a detector one camera."""

    series: Series
    conditions: Conditions
    sources: Sequence[Source]
    groups: Sequence[Sequence[int]]
    detectors: Sequence[Sequence[int]]
    warnings: Sequence[str] = ()
    reference: Reference | None = None


def subject_of(series: Series, kernels: Sequence[Array], conditions: Conditions, settings: Settings) -> Subject:
    """`kernels` are the PSF, or one for each channel. If they are volumes, so are the sources."""
    if conditions.variance is not None and settings.noise_model == "poisson":
        raise UsageError("--variance and --noise-model poisson both say how noisy each pixel is. Give one of them.")
    is_deep, channels = kernels[0].ndim == 3, series.channels
    series = series if is_deep else series.flattened()
    is_joint = settings.channels == "joint" and series.has_colours and channels > 1
    psfs = [as_image(kernel) for kernel in kernels] * (channels if len(kernels) == 1 else 1)
    parts = [slice(None)] if is_joint else [slice(channel, channel + 1) for channel in range(channels)]
    psfs = [stacked(psfs)] if is_joint else psfs
    scales, warnings = _scales(conditions.voxel or series.voxel, is_deep)
    if settings.channels == "joint" and not is_joint:
        warnings.append("--channels joint has no effect on this picture, which has no colours.")
    sources = [
        _source(series, series.volume(frame, part), psf, scales, conditions)
        for frame in range(len(series.planes))
        for part, psf in zip(parts, psfs, strict=True)
    ]
    everything, per_frame = range(len(sources)), len(parts) if series.has_colours else 1
    groups = [everything[start : start + per_frame] for start in everything[::per_frame]]
    detectors = [everything] if series.has_colours else [everything[start :: len(parts)] for start in range(len(parts))]
    if conditions.shares_weight:
        # A weight under photon noise is in units of one camera's gain.
        groups = detectors if settings.noise_model == "poisson" else [everything]
    if conditions.variance is not None:
        for group in groups:
            median = _median_variance([sources[index].volume.over(conditions.variance) for index in group])
            for index in group:
                variance = VarianceMap(sources[index].volume.over(conditions.variance), median)
                sources[index] = replace(sources[index], variance=variance)
    return Subject(
        series=series, conditions=conditions, sources=sources, groups=groups, detectors=detectors, warnings=warnings
    )


def stacked(psfs: Sequence[Array]) -> Array:
    """One PSF with a channel for each of these, padded to one size about their origins."""
    shape = np.max([psf.shape[1:] for psf in psfs], axis=0)
    before = [shape // 2 - np.array(psf.shape[1:]) // 2 for psf in psfs]
    pads = [
        [(0, 0), *zip(first, shape - psf.shape[1:] - first, strict=True)]
        for psf, first in zip(psfs, before, strict=True)
    ]
    return np.concatenate([np.pad(psf, pad) for psf, pad in zip(psfs, pads, strict=True)])


def _source(series: Series, volume: Volume, psf: Array, scales: Scales, conditions: Conditions) -> Source:
    mask, background, saturation = conditions.mask, conditions.background, conditions.saturation
    source = Source(
        volume=volume,
        psf=psf,
        scales=scales,
        mask=None if isinstance(mask, str | None) else volume.over(mask),
        opacity=None if series.opacity is None else volume.over(series.opacity),
        flaws=Flaws(None if saturation is None else series.units.level(saturation)),
    )
    if isinstance(background, str | None):
        return source
    if isinstance(background, int | float):
        return replace(source, background=series.units.level(background))
    return replace(source, background=volume.over(background, series.units))


def _scales(voxel: Voxel | None, is_deep: bool) -> tuple[Scales, list[str]]:
    if is_deep and voxel:
        return (voxel[2] / voxel[0], voxel[2] / voxel[1], 1.0), []
    warnings = []
    if is_deep:
        warnings.append("The voxels' size is not recorded, so they are taken for cubes. Give --voxel-size Z,Y,X.")
    return (1.0, 1.0, 1.0), warnings


def _median_variance(volumes: list[Volume]) -> float:
    """Of a regular sample, if they are very large."""
    stride = 1 + len(volumes) * math.prod(volumes[0].shape) // _MOST_FOR_MEDIAN * 2
    pieces = (volume[window].ravel()[::stride] for volume in volumes for window in slabs(volume.shape))
    values = np.concatenate([piece[piece > 0] for piece in pieces])
    if not values.size:
        raise DataError("No value of the --variance is positive and finite, so nothing is left to fit. Check the file.")
    return float(np.median(values))
