"""The public calls. Each puts its arguments into a request, and runs the pipeline."""

import warnings
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from restore_cli.api.inputs import ArrayLayout, jobs_of, pixels_of, require_choice, series_and_request
from restore_cli.api.psfs import PsfLike, given_psf, grid_of, load
from restore_cli.engine.inspection import inspect_picture
from restore_cli.engine.machine import usable_cores, usable_memory
from restore_cli.engine.progress import Progress
from restore_cli.engine.psfs import derive_psf
from restore_cli.engine.records import worst_status
from restore_cli.engine.request import AutoOptions
from restore_cli.engine.workers import Workers
from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import lacks_compiled, threads
from restore_cli.pipeline import Pipeline
from restore_cli.settings import Boundary, Nncgm, Scene, Settings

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
        review: The `verdict` on the result, which is "improved", "unchanged" or "doubtful", and its `reason`.
        psf_grid: The grid of a PSF that varies. `psf` then has a first axis for its nodes.
    """

    image: NDArray[np.floating[Any]]
    method: Settings
    status: str
    warnings: list[str]
    solves: list[dict[str, Any]]
    psf: NDArray[np.floating[Any]] | None = None
    choices: list[str] = field(default_factory=list)
    review: dict[str, str] = field(default_factory=dict)
    psf_grid: tuple[int, ...] | None = None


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
    psf_grid: tuple[int, ...] | Literal["auto"] | None = None,
    psf_error: float | Literal["auto"] | None = None,
    target_fwhm: float | Literal["auto"] | None = None,
    point_sources: bool = False,
    add_residual: bool = False,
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
        psf_grid: (rows, columns) or (depths, rows, columns), for a PSF that varies. An array then has a first axis
            for the nodes, in row order. "auto" lets an estimate vary if the picture shows that it does.
        psf_error: The PSF's relative error, which counts as noise near bright things. By default it is "auto" if the
            PSF is estimated, and otherwise 0.
        target_fwhm: Restore to a round Gaussian of this many pixels; "auto" is about half the PSF's width.
        point_sources: Fit the stars as points, and draw them at the target's width.
        add_residual: Add back what the model does not explain, so that the noise stays as it was.

    Raises:
        UsageError: An argument is malformed or out of range.
        DataError: The image, the PSF or another array cannot be used.
        SolveError: The iteration left the range of floating-point numbers.
    """
    if not isinstance(method, Settings):
        raise UsageError(
            f"method must be the settings of a method, such as Nncgm() or Lad(weight=0.1), not {method!r}."
        )
    if psf is None:
        raise DataError("The PSF is missing. Give an array, a file or a specification, or call auto.")
    return _run(None, **locals())


def auto(
    image: ArrayLike,
    psf: PsfLike | None = None,
    *,
    scene: Literal["photo", "sky", "fluorescence"] | None = None,
    boundary: Boundary = "free",
    mask: ArrayLike | Literal["auto"] | None = None,
    channel_axis: int | None = None,
    tile: Literal["auto", "off"] | int = "auto",
    jobs: int | None = None,
    variance: ArrayLike | None = None,
    background: ArrayLike | Literal["auto"] | None = None,
    saturation: float | None = None,
    voxel_size: tuple[float, float, float] | None = None,
    gamma: Literal["linear", "srgb"] | None = None,
    psf_scale: float | tuple[float, ...] | None = None,
    psf_grid: tuple[int, ...] | Literal["auto"] | None = None,
    psf_error: float | Literal["auto"] | None = None,
    target_fwhm: float | Literal["auto"] | None = None,
    point_sources: bool = False,
    add_residual: bool | None = None,
) -> Restoration:
    """Look at the image, choose how to restore it, and do so. The result's `choices` say what was chosen and why.

    The arguments and the errors are those of `restore`, but whatever is None is chosen: the PSF too. A last axis of
    length 3 is taken for colours. `scene` says what the image shows.
    """
    arguments: dict[str, Any] = locals() | {
        "method": _DEFAULT_METHOD,
        "gamma": gamma or "linear",
        "add_residual": False,
    }
    if arguments.pop("scene") is not None:
        require_choice("scene", scene, Scene)
    if channel_axis is None and (pixels := pixels_of(image)).ndim > 2 and pixels.shape[-1] == 3:
        arguments["channel_axis"] = -1
    return _run(AutoOptions(scene=scene, gamma=gamma, add_residual=add_residual), **arguments)


def estimate_psf(
    image: ArrayLike,
    source: Literal["blind", "stars", "beads"] = "blind",
    *,
    size: int | None = None,
    psf_grid: tuple[int, ...] | None = None,
    channel_axis: int | None = None,
    mask: ArrayLike | None = None,
    saturation: float | None = None,
    gamma: Literal["linear", "srgb"] = "linear",
) -> NDArray[np.floating[Any]]:
    """The PSF of a photograph, a star field or a stack of beads, as `restore` takes it. Doubts become `warnings`.

    Args:
        image: A plane; for "beads", also a volume.
        source: What to estimate it from: the picture's edges, or its point sources.
        size: The most pixels that the PSF may have a side.

    The other arguments and the errors are those of `restore`.
    """
    require_choice("source", source, Literal["blind", "stars", "beads"])
    series, request = series_and_request(
        ArrayLayout.of(image, channel_axis), mask=mask, saturation=saturation, gamma=gamma
    )
    if (grid := grid_of(psf_grid)) == "auto":
        raise UsageError("estimate_psf returns only an array, so it must be told the psf_grid. auto() can choose one.")
    request = replace(request, psf_grid=grid, psf=source if size is None else f"{source}:size={size}")
    with threads(usable_cores()):
        found = derive_psf(series, request, inspect_picture(series, request), Progress())
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found.array


def _run(
    auto: AutoOptions | None,
    image: ArrayLike,
    psf: PsfLike | None,
    method: Settings,
    channel_axis: int | None,
    psf_scale: float | tuple[float, ...] | None,
    psf_grid: Any,
    jobs: int | None,
    **options: Any,
) -> Restoration:
    cores, grid = jobs_of(jobs) or usable_cores(), grid_of(psf_grid)
    loaded = load(psf, psf_scale, image, channel_axis, grid)
    layout = ArrayLayout.of(image, channel_axis, psf=loaded)
    series, request = series_and_request(layout, psf_grid=grid, **options)
    request = replace(request, settings=method, psf=loaded.spec, adjustments=loaded.adjustments, auto=auto)
    if lacks_compiled():
        warnings.warn(_SLOW, RuntimeWarning, stacklevel=3)
    progress = Progress()
    progress.warn(*method.unused())

    def zeros() -> Any:
        return np.zeros(series.stack.shape, np.result_type(series.stack.dtype, np.float32))

    with closing(Workers(cores, usable_memory())) as workers, workers.claim():
        pipeline = Pipeline(series, request, given_psf(loaded, series), workers, workers.memory, progress)
        result: Any = pipeline.run(zeros(), spare=zeros)
    assert pipeline.solver is not None
    chosen, solves = pipeline.tunings[0].settings, pipeline.solver.solves
    for camera in pipeline.calibration.cameras[:1]:
        chosen = replace(chosen, gain=camera["gain"], read_noise=camera["read_noise"], offset=camera["offset"])
    return Restoration(
        image=layout.shaped(result),
        method=chosen,
        status=worst_status(solves).value,
        warnings=progress.warnings,
        solves=solves,
        psf=pipeline.psf.array,
        choices=[str(choice) for choice in pipeline.request.choices],
        review=pipeline.review.entry(),
        psf_grid=pipeline.psf.facts.get("psf_grid"),
    )
