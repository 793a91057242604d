"""The `psf` argument of the public calls: an array, a file or a specification."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from restore_cli.api.inputs import array_of, has_axis, pixels_of
from restore_cli.data.image import Image
from restore_cli.errors import DataError, UsageError
from restore_cli.files import LoadedPsf, load_psf
from restore_cli.files.metadata import Metadata
from restore_cli.files.psf_grids import AskedGrid, field_of
from restore_cli.model.psf import Adjustments, Psf, prepare_psf
from restore_cli.settings import require_grid

PsfLike = ArrayLike | str | os.PathLike[str]


def load(psf: PsfLike | None, scale: Any, image: ArrayLike, channel_axis: int | None, grid: AskedGrid) -> LoadedPsf:
    """Three axes are a volume's, unless the image is a flat picture with that many channels."""
    pixels, adjustments = pixels_of(image), Adjustments(scale=_factors(scale))
    axis = channel_axis if has_axis(pixels, channel_axis) else None
    channels = pixels.shape[axis] if axis is not None and pixels.ndim == 3 else 0
    if psf is None:
        return LoadedPsf("", [], adjustments=adjustments)
    if isinstance(psf, str | os.PathLike):
        return load_psf(os.fspath(psf), adjustments, [pixels.shape], grid).reading_for(channels, is_stack=not channels)
    array = array_of(psf, "PSF")
    if isinstance(grid, tuple):
        found = field_of(array, "", Metadata(), grid, adjustments)
        return LoadedPsf("", found.kernels, found.warnings, field=found.field)
    arrays = list(array) if array.ndim == 4 else [array]
    for place in (axis or 0, -1, 0) if array.ndim == 3 and channels > 1 else ():
        if array.shape[place] == channels:
            arrays = list(np.moveaxis(array, place, 0))
            break
    prepared = [prepare_psf(each, *adjustments) for each in arrays]
    return LoadedPsf("", [each.array for each in prepared], [text for each in prepared for text in each.warnings])


def given_psf(psf: LoadedPsf, series: Image) -> Psf | None:
    if not psf.kernels:
        return None
    if len(psf.kernels) not in (1, series.channels):
        raise DataError(
            f"The PSF has {len(psf.kernels)} channels and the image has {series.channels}. They must match."
        )
    if psf.is_volume and series.depth == 1:
        raise DataError(f"The PSF has shape {psf.kernels[0].shape}, but the image has no depth. Give a 2-D PSF.")
    return Psf(psf.kernels, psf.warnings, field=psf.field)


def grid_of(grid: Any) -> AskedGrid:
    grid = tuple(grid) if isinstance(grid, list | np.ndarray) else grid
    require_grid(grid)
    return tuple(map(int, grid)) if isinstance(grid, tuple) else grid and "auto"


def _factors(scale: Any) -> tuple[float, ...] | None:
    if scale is None:
        return None
    try:
        factors = tuple(float(factor) for factor in np.atleast_1d(scale).tolist())
    except (TypeError, ValueError):
        factors = ()
    if not (1 <= len(factors) <= 3 and all(1e-3 <= factor <= 1e3 for factor in factors)):
        raise UsageError(f"psf_scale must be a factor from 0.001 to 1000, or one for each axis, not {scale!r}.")
    return factors
