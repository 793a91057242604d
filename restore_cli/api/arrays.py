"""`restore`, and the stages that `auto` shares with it."""

import warnings
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from restore_cli.api.inputs import Layout, conditions_of, resources_of
from restore_cli.api.psfs import PsfLike, find_psf, psf_of
from restore_cli.engine.engine import Engine
from restore_cli.engine.machine import usable_cores, usable_memory
from restore_cli.engine.progress import Progress
from restore_cli.engine.psfs import FoundPsf
from restore_cli.engine.subject import Conditions, subject_of
from restore_cli.engine.workers import Workers
from restore_cli.errors import UsageError
from restore_cli.kernels import lacks_compiled, threads
from restore_cli.pixels.series import Series
from restore_cli.settings import Boundary, Nncgm, Settings

_DEFAULT_METHOD = Nncgm()
_SLOW = (
    "The slow NumPy kernels are in use. If Python runs inside the checkout of restore, start it elsewhere; "
    "otherwise reinstall with a C compiler at hand."
)


@dataclass(frozen=True)
class Restoration:
    """What `restore` returns.

    Attributes:
        image: Floats of the input's shape and on its scale, neither rounded nor clamped.
        method: The settings with their automatic values filled in. Pass them on to restore other frames alike.
        status: "converged", or how the worst solve fell short: "iteration-limit" or "stalled".
        warnings: What the command line would warn about.
        solves: One entry for each volume and tile, as in the JSON log.
        psf: The PSF as it was used; with a first axis for the channels if each has its own.
        choices: What `auto` chose, and why.
    """

    image: NDArray[np.floating[Any]]
    method: Settings
    status: str
    warnings: list[str]
    solves: list[dict[str, Any]]
    psf: NDArray[np.floating[Any]] | None = None
    choices: list[str] = field(default_factory=list)


def restore(
    image: ArrayLike,
    psf: PsfLike,
    method: Settings = _DEFAULT_METHOD,
    *,
    boundary: Boundary = "free",
    mask: ArrayLike | Literal["auto"] | None = None,
    channel_axis: int | None = None,
    tile: Literal["auto", "off"] | int = "auto",
    jobs: int | None = None,
    variance: ArrayLike | None = None,
    background: ArrayLike | Literal["auto"] | None = None,
    saturation: float | None = None,
    voxel_size: tuple[float, float, float] | None = None,
    gamma: Literal["linear", "srgb"] = "linear",
    psf_scale: float | tuple[float, ...] | None = None,
) -> Restoration:
    """Deblur a plane or a volume, or a stack of them that all share one weight.

    Args:
        image: Its last axes are any depth, rows and columns, not counting `channel_axis`. Pixels that are not finite
            are left out of the fit, and are NaN in the result.
        psf: An array with its origin at index `size // 2`, a file, or a specification such as "gaussian:2" or "blind".
            With three axes it is a volume, or for a flat colour picture a plane for each colour. With four, each
            channel has its own.
        method: The settings of one of the six methods.
        boundary: What lies outside the frame.
        mask: True where a pixel is to be filled in instead of fitted, or "auto" to find such flaws.
        channel_axis: Where the colour channels are: -1 for the usual colour picture.
        tile: The side of the tiles in which a large image is solved.
        jobs: How many cores to use; by default, all that the process has.
        variance: Each pixel's noise variance. Like `mask`, it has the shape of the image or of one plane.
        background: The sky or the floor: a value, such an array, or "auto".
        saturation: Pixels at or above this value are known only to be at least as bright.
        voxel_size: Z, Y and X in micrometres.
        gamma: "srgb" to work in linear light on a photograph.
        psf_scale: Resample the PSF by this factor, or by one for each axis.

    Raises:
        UsageError: An argument is malformed or out of range.
        DataError: The image, the PSF or another array cannot be used.
        SolveError: The iteration left the range of floating-point numbers.
    """
    if not isinstance(method, Settings):
        raise UsageError(
            f"method must be the settings of a method, such as Nncgm() or Lad(weight=0.1), not {method!r}."
        )
    tile, jobs = resources_of(tile, jobs)
    blur = psf_of(psf, psf_scale, image, channel_axis)
    layout = Layout.of(image, channel_axis, psf=blur)
    conditions = conditions_of(layout, boundary, mask, saturation, variance, background, voxel_size)
    series, progress = layout.series(gamma), Progress()
    with threads(jobs or usable_cores()):
        found = find_psf(blur, series, conditions, progress)
    return restore_series(layout, series, found, conditions, method, tile, jobs, progress)


def restore_series(
    layout: Layout,
    series: Series,
    psf: FoundPsf,
    conditions: Conditions,
    method: Settings,
    tile: Literal["auto", "off"] | int,
    jobs: int | None,
    progress: Progress,
) -> Restoration:
    if lacks_compiled():
        warnings.warn(_SLOW, RuntimeWarning, stacklevel=3)
    progress.warn(*method.unused(), *psf.warnings)
    result = np.zeros(series.stack.shape, np.result_type(series.stack.dtype, np.float32))
    subject = subject_of(series, psf.kernels, replace(conditions, is_blind=psf.is_blind), method)
    with closing(Workers(jobs or usable_cores(), usable_memory())) as workers:
        engine = Engine(subject, workers, workers.memory, progress)
        engine.run(method, tile, result)
    chosen = engine.tunings[0].settings
    for camera in engine.inspection.cameras[:1]:
        chosen = replace(chosen, gain=camera["gain"], read_noise=camera["read_noise"], offset=camera["offset"])
    return Restoration(layout.shaped(result), chosen, engine.status.value, progress.warnings, engine.solves, psf.array)
