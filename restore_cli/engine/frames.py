"""The part of a picture from which its PSF is estimated, and by which `auto` judges it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import slabs
from restore_cli.engine.inspection import Findings
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.subject import subject_of
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf
from restore_cli.settings import Nncgm
from restore_cli.stages.inspect.flaws import MOST_CLIPPED
from restore_cli.stages.inspect.survey import crop_windows

_MOST_VOXELS, FOR_STARS = 4096 * 4096, 2048 * 2048
_FEWEST_CLIPPED, _PATCH, _FEWEST_PATCHES = 4, 384, 9


def middle_frame(series: Image, request: Request, findings: Sequence[Findings], *, is_volume: bool) -> list[Source]:
    """One source for each channel, with a point for its PSF and its borders left out."""
    series = series if is_volume else series.flattened()
    middle = replace(series, planes=series.planes[None, len(series.planes) // 2], variance=None)
    sources = subject_of(middle, Psf.point(is_volume=is_volume), replace(request, settings=Nncgm())).sources
    found = [own.in_units(sources[0].volume.units) for own in findings] * (len(sources) // len(findings))
    return [
        replace(source, flaws=replace(own.flaws, ceiling=source.flaws.ceiling), noise=own.noise)
        for source, own in zip(sources, found, strict=True)
    ]


def unclipped_mean(sources: Sequence[Source], most: int = _MOST_VOXELS) -> Array:
    """By depth, row and column, with NaN where any of them is left out or clipped. Of a huge picture, its middle."""
    depth, rows, cols = sources[0].shape[1:]
    height = min(rows, max(math.isqrt(most // depth), most // depth // cols))
    width = min(cols, most // depth // height)
    top, left = (rows - height) // 2, (cols - width) // 2
    mean, own = np.zeros((2, depth, height, width), np.float32)
    for source in sources:
        for deep, down, _ in slabs(own.shape):
            window = deep, slice(top + down.start, top + down.stop), slice(left, left + width)
            own[deep, down] = source.unflawed(window)[0]
        at_top = own == np.fmax.reduce(own, axis=None)
        if _FEWEST_CLIPPED <= np.count_nonzero(at_top) < MOST_CLIPPED * own.size:
            own[at_top] = np.nan
        mean += own / len(sources)
    return _trimmed(mean)


def patches(source: Source, most: int) -> Iterator[tuple[Array, list[int]]]:
    """The whole frame, or parts from all over it, each with its corner."""
    size = source.shape[1:] if math.prod(source.shape) <= most else (source.shape[1], _PATCH, _PATCH)
    for window in crop_windows(source.shape, size, max(most // math.prod(size), _FEWEST_PATCHES)):
        yield source.unflawed(window)[0].astype(np.float32), [part.start for part in window]


def _trimmed(image: Array) -> Array:
    """Without the outer rows and columns in which no pixel is known."""
    known = np.asarray(np.isfinite(image).any(axis=0))
    if not known.any():
        return image
    down, across = (np.flatnonzero(known.any(axis=axis)) for axis in (1, 0))
    return image[:, down[0] : down[-1] + 1, across[0] : across[-1] + 1]
