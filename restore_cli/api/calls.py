"""The public calls. Each puts its arguments into a request, and runs the pipeline."""

import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from restore_cli.api.arguments import cores_of, image_and_request
from restore_cli.api.layout import ArrayLayout, pixels_of
from restore_cli.api.options import AutoOptions, Options, lists_options, require_known
from restore_cli.api.psfs import PsfLike, given_psf, load_any_psf
from restore_cli.data.stack import Stack
from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import lacks_compiled
from restore_cli.options.arguments import set_options
from restore_cli.options.values import one_of
from restore_cli.pipeline import preparing
from restore_cli.pipeline.machine import usable_memory
from restore_cli.pipeline.order import output_of, restore_image
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Result, Run
from restore_cli.pipeline.solve_log import worst_status
from restore_cli.pipeline.star_products import catalogue_of, without_stars
from restore_cli.pipeline.workers import Workers
from restore_cli.settings import Nncgm, Settings

_DEFAULT_METHOD = Nncgm()
_SLOW_KERNELS = (
    "The slow NumPy kernels are in use. If Python runs inside the checkout of restore, start it elsewhere; "
    "otherwise reinstall with a C compiler at hand."
)


@dataclass(frozen=True)
class Restoration:
    """What `restore` and `auto` return.

    Attributes:
        image: Floats of the input's shape and on its scale, neither rounded nor clamped. Under `crop`, they have
            the shape of the region's bounding box.
        method: The settings with their automatic values filled in. Pass them on to restore other frames alike.
        status: "converged", or how the worst solve fell short: "iteration-limit" or "stalled".
        warnings: What the command line would warn about.
        solves: One entry for each volume and tile, as in the JSON log.
        psf: The PSF as it was used; with a first axis for the channels if each has its own.
        choices: What `auto` chose, and why.
        review: The `verdict` on the result, which is "improved", "unchanged" or "doubtful", and its `reason`.
        psf_grid: The grid of a PSF that varies. `psf` then has a first axis for its nodes.
        arguments: The keywords with which `restore(image, **arguments)` gives this same result.
        flux_ratio: For each channel, the result's flux above the background over the input's; None if it has none.
        catalog: If stars were fitted, a structured array of `x`, `y`, `flux`, `flux_error`, `flags` and `plane`.
        starless: If stars were fitted, the image without them.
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
    arguments: dict[str, Any] = field(default_factory=dict)
    flux_ratio: list[float | None] = field(default_factory=list)
    catalog: NDArray[Any] | None = None
    starless: NDArray[np.floating[Any]] | None = None


@lists_options(is_auto=False)
def restore(
    image: ArrayLike,
    psf: PsfLike,
    method: Settings = _DEFAULT_METHOD,
    *,
    channel_axis: int | None = None,
    jobs: int | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Deblur a plane or a volume, or a stack of them that all share one weight.

    The options are those of the command line. Where that takes a file, `mask`, `variance`, `background` and `region`
    take an array with the shape of the image or of one plane, and a list of numbers is a tuple.

    Args:
        image: Its last axes are any depth, rows and columns, not counting `channel_axis`. Pixels that are not finite
            are left out of the fit, and are NaN in the result.
        psf: An array with its origin at index `size // 2`, a file, or a specification such as "gaussian:2" or "blind".
            With three axes it is a volume, or for a flat colour image a plane for each colour. With four, each
            channel has its own. Under a `psf_grid` it has a first axis for the nodes, in row order.
        method: The settings of one of the six methods.
        channel_axis: Where the colour channels are: -1 for the usual colour image.
        jobs: How many cores to use; by default, all that the process has.

    Returns:
        The restored image, with what was found and done.

    Raises:
        UsageError: An argument is malformed or out of range.
        DataError: The image, the PSF or another array cannot be used; or the result is doubtful, and `if_doubtful` is
            "fail".
        SolveError: The iteration left the range of floating-point numbers.

    Example:
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> restore(blurred_edge, "gaussian:1.5").image.shape
        (32, 32)
    """
    require_known(options, is_auto=False)
    if not isinstance(method, Settings):
        raise UsageError(
            f"method must be the settings of a method, such as Nncgm() or Lad(weight=0.1), not {method!r}."
        )
    if psf is None:
        raise DataError("The PSF is missing. Give an array, a file or a specification, or call auto.")
    return _restore(image, psf, method, channel_axis, jobs, options)


@lists_options(is_auto=True)
def auto(
    image: ArrayLike,
    psf: PsfLike | None = None,
    *,
    channel_axis: int | None = None,
    jobs: int | None = None,
    **options: Unpack[AutoOptions],
) -> Restoration:
    """Look at the image, choose how to restore it, and do so.

    The arguments and the errors are those of `restore`, but whatever is None is chosen, the PSF too. A last axis of
    length 3 is taken for colours. The result's `choices` say what was chosen and why, and its `arguments` repeat it.

    Example:
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> chosen = auto(blurred_edge, "gaussian:1.5")
        >>> np.array_equal(restore(blurred_edge, **chosen.arguments).image, chosen.image)
        True
    """
    require_known(options, is_auto=True)
    pixels = pixels_of(image)
    if channel_axis is None and pixels.ndim > 2 and pixels.shape[-1] == 3:
        channel_axis = -1
    return _restore(pixels, psf, None, channel_axis, jobs, options)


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
    """Estimate the PSF of a photograph, a star field or a stack of beads. Doubts about it become Python warnings.

    Args:
        image: A plane; for "beads", also a volume.
        source: What to estimate it from: the image's edges, or its point sources.
        size: The most pixels that the PSF may have a side.

    The other arguments and the errors are those of `restore`.

    Returns:
        The PSF as `restore` takes it.
    """
    one_of(Literal["blind", "stars", "beads"])("source", source)
    options = {"psf_grid": psf_grid, "mask": mask, "saturation": saturation, "gamma": gamma}
    planes, request = image_and_request(ArrayLayout.of(image, channel_axis), _DEFAULT_METHOD, options)
    if request.psf_grid == "auto":
        raise UsageError("estimate_psf returns only an array, so it must be told the psf_grid. auto() can choose one.")
    request = replace(request, psf=source if size is None else f"{source}:size={size}")
    with closing(Workers(cores_of(None), usable_memory())) as workers, workers.claim():
        run = Run(workers=workers, progress=Progress(), memory=workers.memory)
        found = preparing.find_psf(preparing.inspect(planes, request, None, run), request, run)
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found.array


def _restore(
    array: ArrayLike,
    psf: PsfLike | None,
    method: Settings | None,
    channel_axis: int | None,
    jobs: int | None,
    options: Mapping[str, Any],
) -> Restoration:
    """Run the pipeline for `restore`, or if there is no `method` for `auto`."""
    cores = cores_of(jobs)
    loaded = load_any_psf(psf, array, channel_axis, options)
    layout = ArrayLayout.of(array, channel_axis, psf=loaded)
    image, request = image_and_request(layout, method, options)
    request = replace(request, psf=loaded.spec)
    if lacks_compiled():
        warnings.warn(_SLOW_KERNELS, RuntimeWarning, stacklevel=3)
    progress = Progress()
    progress.warn(*request.settings.unused())

    def zeros(shape: tuple[int, ...]) -> NDArray[Any]:
        return np.zeros(shape, np.result_type(image.stack.dtype, np.float32))

    with closing(Workers(cores, usable_memory())) as workers, workers.claim():
        run = Run(workers=workers, progress=progress, memory=workers.memory, spare_pixels=zeros)
        result = restore_image(image, request, given_psf(loaded, image), None, run)
    if result.is_withheld:
        raise DataError(result.review.warning or f"The result is doubtful: {result.review.reason}.")
    catalog = starless = None
    if result.request.point_sources and not result.keeps_input:
        catalog = catalogue_of(result)
        if image.region and request.crop:
            catalog["y"] -= image.region.box.corner[0]
            catalog["x"] -= image.region.box.corner[1]
        if result.request.amount != "auto":
            starless = layout.shaped(_as_array(output_of(image, without_stars(result, zeros(result.pixels.shape)))))
    return Restoration(
        image=layout.shaped(_as_array(output_of(image, result))),
        method=_settings_as_solved(result),
        status=worst_status(result.solves).value,
        warnings=progress.warnings,
        solves=result.solves,
        psf=result.prepared.psf.array,
        choices=[str(choice) for choice in result.request.choices],
        review=result.review.entry(),
        psf_grid=result.prepared.psf.facts.get("psf_grid"),
        arguments=_arguments_that_repeat(result, psf, channel_axis, options),
        flux_ratio=list(result.flux_ratio),
        catalog=catalog,
        starless=starless,
    )


def _as_array(pixels: Stack) -> NDArray[Any]:
    if isinstance(pixels, np.ndarray):
        return pixels
    return np.stack([pixels[plane, :, :] for plane in range(len(pixels))])


def _settings_as_solved(result: Result) -> Settings:
    """Return the method's settings with the weight, the camera and every other automatic value filled in."""
    settings, cameras = result.tunings[0].settings, result.prepared.calibration.cameras
    if not cameras:
        return settings
    return replace(settings, gain=cameras[0].gain, read_noise=cameras[0].read_noise, offset=cameras[0].offset)


def _arguments_that_repeat(
    result: Result, psf: PsfLike | None, channel_axis: int | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the final request as keywords of `restore`. It is the Python form of the command that `auto` prints."""
    request = result.request
    arguments = {"psf": request.psf or psf, "method": request.settings, "channel_axis": channel_axis}
    for declared in set_options(request):
        if declared.option.in_python:
            arguments[declared.name] = getattr(request, declared.name)
    for name in ("mask", "variance", "background", "region"):  # a request holds no arrays
        if given.get(name) is not None:
            arguments.setdefault(name, given[name])
    return arguments
