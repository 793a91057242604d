"""What is to be restored: a picture's volumes, and which of them share a weight or a camera."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import slabs
from restore_cli.data.volume import Volume
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source, VarianceMap
from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.differences import Scales
from restore_cli.model.psf import Psf, stacked
from restore_cli.model.psf.figures import width_of
from restore_cli.model.psf.optics import Voxel
from restore_cli.stages.inspect.flaws import Flaws

_SAMPLED_FWHM = 1.8  # a narrower Gaussian has over a twentieth of its contrast left at Nyquist's frequency
_MOST_FOR_MEDIAN = 2**22


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The sources have one shape. Those of a group share one weight, and those of a detector one camera.

    There is a detector for each channel, or one for all the colours.
    """

    series: Image
    sources: Sequence[Source]
    groups: Sequence[Sequence[int]]
    detectors: Sequence[Sequence[int]]
    warnings: Sequence[str] = ()


def subject_of(series: Image, psf: Psf, request: Request) -> Subject:
    """If the PSF is a volume, so are the sources."""
    settings, channels = request.settings, series.channels
    if series.variance is not None and settings.noise_model == "poisson":
        raise UsageError("--variance and --noise-model poisson both say how noisy each pixel is. Give one of them.")
    series = replace(series if psf.is_volume else series.flattened(), units=replace(series.units, gamma=request.gamma))
    is_joint = settings.channels == "joint" and series.has_colours and channels > 1
    kernels = [as_image(kernel) for kernel in psf.kernels] * (channels if len(psf.kernels) == 1 else 1)
    parts = [slice(None)] if is_joint else [slice(channel, channel + 1) for channel in range(channels)]
    kernels = [stacked(kernels)] if is_joint else kernels
    scales, warnings = _scales(series.voxel, psf.is_volume)
    if settings.channels == "joint" and not is_joint:
        warnings.append("--channels joint has no effect on this picture, which has no colours.")
    field = psf.field and psf.field.placed((series.depth, *series.stack.shape[1:]))
    if field and field.grid[0] > series.depth:
        raise DataError(f"The PSF's grid has {field.grid[0]} depths, more than the picture. Give ROWS,COLUMNS.")
    sources = [
        replace(
            _source(series, series.volume(frame, part), kernel, scales, request),
            psf_field=field and field.of_channels(part),
        )
        for frame in range(len(series.planes))
        for part, kernel in zip(parts, kernels, strict=True)
    ]
    everything, per_frame = range(len(sources)), len(parts) if series.has_colours else 1
    groups = [everything[start : start + per_frame] for start in everything[::per_frame]]
    detectors = [everything] if series.has_colours else [everything[start :: len(parts)] for start in range(len(parts))]
    if request.shared_weight:
        # A weight under photon noise is in units of one camera's gain.
        groups = detectors if settings.noise_model == "poisson" else [everything]
    error, target = psf.error_for(request.psf_error), _target(psf, request)
    sources = [replace(source, psf_error=error, target_fwhm=target) for source in sources]
    if series.variance is not None:
        for group in groups:
            median = _median_variance([sources[index].volume.over(series.variance) for index in group])
            for index in group:
                variance = VarianceMap(sources[index].volume.over(series.variance), median)
                sources[index] = replace(sources[index], variance=variance)
    return Subject(series=series, sources=sources, groups=groups, detectors=detectors, warnings=warnings)


def _source(series: Image, volume: Volume, psf: Array, scales: Scales, request: Request) -> Source:
    source = Source(
        volume=volume,
        psf=psf,
        scales=scales,
        mask=None if series.mask is None else volume.over(series.mask),
        opacity=None if series.opacity is None else volume.over(series.opacity),
        flaws=Flaws(request.saturation).in_units(series.units.level),
    )
    if isinstance(request.background, int | float):
        return replace(source, background=series.units.level(request.background))
    if series.background is not None:
        return replace(source, background=volume.over(series.background, series.units))
    return source


def _target(psf: Psf, request: Request) -> float | None:
    """One for all the channels, so that stars have no coloured fringes."""
    if request.target_fwhm != "auto" and (request.target_fwhm or not request.point_sources):
        return request.target_fwhm
    widths = [width_of(kernel) for kernel in psf.every_kernel]
    return min(max(max(widths) / 2, _SAMPLED_FWHM), *widths)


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
