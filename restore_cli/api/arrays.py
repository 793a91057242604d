"""The public call: an array in, an array out."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from restore_cli.api.engine import Engine, Subject
from restore_cli.api.machine import usable_cores, usable_memory
from restore_cli.api.planes import DataPlane, Stored, Units
from restore_cli.api.progress import Progress
from restore_cli.api.workers import Workers
from restore_cli.errors import DataError, UsageError
from restore_cli.model.psf import least_spread_of, parse_spec, prepare_psf, require_proportion
from restore_cli.settings import Boundary, Nncgm, Settings

_DEFAULT_METHOD = Nncgm()


@dataclass(frozen=True)
class Restoration:
    """What `restore` returns.

    Attributes:
        image: Floats of the input's shape and on its scale, neither rounded nor clamped.
        method: The settings with their automatic values filled in. Pass them on to restore other frames alike.
        status: "converged", or how the worst solve fell short: "iteration-limit" or "stalled".
        warnings: What the command line would warn about.
        solves: One entry for each plane and tile, as in the JSON log.
    """

    image: NDArray[np.floating[Any]]
    method: Settings
    status: str
    warnings: list[str]
    solves: list[dict[str, Any]]


def restore(
    image: ArrayLike,
    psf: ArrayLike | str,
    method: Settings = _DEFAULT_METHOD,
    *,
    boundary: Boundary = "free",
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    tile: Literal["auto", "off"] | int = "auto",
    jobs: int | None = None,
) -> Restoration:
    """Deblur a plane, or a stack of planes that all share one weight.

    Args:
        image: Its last two axes are rows and columns, not counting `channel_axis`. Pixels that are not finite are
            left out of the fit, and are NaN in the result.
        psf: A 2-D array with its origin at index `size // 2`, or a specification such as "gaussian:2".
        method: The settings of one of the six methods.
        boundary: What lies outside the frame.
        mask: True where a pixel is to be filled in instead of fitted. It has the shape of the image or of one plane.
        channel_axis: Where the colour channels are, if not in front: -1 for the usual colour picture.
        tile: The side of the tiles in which a large plane is solved.
        jobs: How many cores to use; by default, all that the process has.

    Raises:
        UsageError: An argument is malformed or out of range.
        DataError: The image, the PSF or the mask cannot be used.
        SolveError: The iteration left the range of floating-point numbers.
    """
    _check_choices(method, boundary, tile, jobs)
    if np.ma.is_masked(image):
        raise UsageError("The mask of a masked array would be lost. Pass image.data, and mask=image.mask.")
    pixels = np.asarray(image)
    moved = _planes_last(pixels, channel_axis)
    stack = moved.reshape(-1, *moved.shape[-2:])
    masks = None if mask is None else _mask_stack(np.asarray(mask), pixels.shape, stack.shape, channel_axis)
    if isinstance(psf, str):
        require_proportion(least_spread_of(psf), stack.shape[1:])
    prepared = prepare_psf(parse_spec(psf) if isinstance(psf, str) else np.asarray(psf))

    units = Units(float(np.iinfo(stack.dtype).max) if stack.dtype.kind in "iu" else 1.0)
    subject = Subject(
        planes=[DataPlane(stack, index, units, mask=masks) for index in range(len(stack))],
        psfs=[prepared.kernel] * len(stack),
        groups=[range(len(stack))],
        boundary=boundary,
    )
    result, progress = np.zeros(stack.shape, np.result_type(stack.dtype, np.float32)), Progress()
    progress.warn(*method.unused(), *prepared.warnings)
    with closing(Workers(jobs or usable_cores(), usable_memory())) as workers:
        engine = Engine(subject, workers, workers.memory, progress)
        engine.run(method, tile, result)
    restored = result.reshape(moved.shape)
    if channel_axis is not None:
        restored = np.moveaxis(restored, 0, channel_axis)
    return Restoration(restored, engine.tunings[0].settings, engine.status.value, progress.warnings, engine.solves)


def _check_choices(method: object, boundary: object, tile: object, jobs: object) -> None:
    if not isinstance(method, Settings):
        raise UsageError(
            f"method must be the settings of a method, such as Nncgm() or Lad(weight=0.1), not {method!r}."
        )
    if boundary not in get_args(Boundary):
        raise UsageError(f"boundary must be one of {', '.join(get_args(Boundary))}, not {boundary!r}.")
    if tile not in ("auto", "off") and not (isinstance(tile, int) and tile > 0):
        raise UsageError(f'tile must be "auto", "off" or a side in pixels, not {tile!r}.')
    if jobs is not None and not (isinstance(jobs, int) and jobs > 0):
        raise UsageError(f"jobs must be 1 or more, or None, not {jobs!r}.")


def _planes_last(pixels: Stored, channel_axis: int | None) -> Stored:
    if pixels.dtype.kind not in "buif" or pixels.ndim < 2 or not pixels.size:
        raise DataError(
            f"The image must be real numbers in rows and columns, not {pixels.dtype} of shape {pixels.shape}."
        )
    if channel_axis is None:
        if pixels.ndim > 2 and pixels.shape[-1] in (3, 4):
            raise UsageError(
                f"An image of shape {pixels.shape} looks like a colour picture. "
                "If it is, pass channel_axis=-1; if it is a stack, channel_axis=0."
            )
        return pixels
    if pixels.ndim < 3 or channel_axis not in range(-pixels.ndim, pixels.ndim):
        raise UsageError(
            f"An image of shape {pixels.shape} has no channel axis {channel_axis}. Leave it out for one plane."
        )
    return np.moveaxis(pixels, channel_axis, 0)


def _mask_stack(
    mask: Stored, image_shape: tuple[int, ...], stack_shape: tuple[int, ...], channel_axis: int | None
) -> Stored:
    if mask.shape == stack_shape[1:]:
        return mask[None]
    if mask.shape != image_shape:
        raise DataError(f"The mask's shape is {mask.shape}. It must be the image's, {image_shape}, or one plane's.")
    return _planes_last(mask, channel_axis).reshape(stack_shape)
