"""Read the `psf` argument of the Python calls: an array, a file, or a specification such as "gaussian:2"."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from restore_cli.api.arguments import grid_of, scale_of
from restore_cli.api.layout import array_of, can_be_channel_axis, pixels_of
from restore_cli.data.image import Image
from restore_cli.data.stack import Stored
from restore_cli.files import LoadedPsf, load_psf
from restore_cli.files.metadata import Metadata
from restore_cli.files.psf_grids import field_of
from restore_cli.model.psf import Adjustments, Psf, prepare_psf
from restore_cli.stages.psf.derive import require_suited

PsfLike = ArrayLike | str | os.PathLike[str]


def load_any_psf(
    psf: PsfLike | None, image: ArrayLike, channel_axis: int | None, options: Mapping[str, Any]
) -> LoadedPsf:
    """Load and normalise the PSF for this image.

    The result's `kernels` are the PSF's arrays: one for each channel, or one for all channels. There are none if `psf`
    is None, or is yet to be estimated or computed. The result's `spec` is the file's name or the specification, and is
    empty for an array.

    A PSF with three axes is that of a volume, unless the image is a 2-D colour image and one of the PSF's axes is as
    long as the number of colours.
    """
    grid = grid_of(options.get("psf_grid"))
    pixels = pixels_of(image)
    adjustments = Adjustments(scale=scale_of(options.get("psf_scale")))
    axis = channel_axis if can_be_channel_axis(pixels, channel_axis) else None
    colours = pixels.shape[axis] if axis is not None and pixels.ndim == 3 else 0  # 0 unless a 2-D colour image
    if psf is None:
        return LoadedPsf("", [], adjustments=adjustments)
    if isinstance(psf, str | os.PathLike):
        loaded = load_psf(os.fspath(psf), adjustments, [pixels.shape], grid)
        # A file's planes may be channels or the slices of a volume. Take the interpretation that suits the image.
        return loaded.reading_for(colours, is_stack=not colours)

    array = array_of(psf, "PSF")
    if isinstance(grid, tuple):  # the PSF varies over the frame, and the array lists one for each cell of the grid
        varying = field_of(array, axes="", metadata=Metadata(), asked=grid, adjustments=adjustments)
        return LoadedPsf("", varying.kernels, varying.warnings, field=varying.field)
    channels = [prepare_psf(kernel, *adjustments) for kernel in _by_channel(array, colours, axis or 0)]
    kernels = [channel.array for channel in channels]
    warnings = [text for channel in channels for text in channel.warnings]
    return LoadedPsf("", kernels, warnings)


def given_psf(loaded: LoadedPsf, image: Image) -> Psf | None:
    """Return the PSF as the pipeline takes it, or None if it is yet to be estimated or computed."""
    if not loaded.kernels:
        return None
    psf = Psf(loaded.kernels, loaded.warnings, field=loaded.field)
    # The texts are for the error messages: what to call the PSF, and the advice if it is 3-D and the image is not.
    require_suited(psf, image, "The PSF", "Give a 2-D PSF.")
    return psf


def _by_channel(array: Stored, colours: int, channel_axis: int) -> list[Stored]:
    """Split an array into a kernel for each channel, if it has an axis for them."""
    if array.ndim == 4:
        return list(array)
    if array.ndim == 3 and colours > 1:
        for axis in (channel_axis, -1, 0):  # the image's own channel axis is preferred
            if array.shape[axis] == colours:
                return list(np.moveaxis(array, axis, 0))
    return [array]
