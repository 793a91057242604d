"""The public functions `restore`, `auto` and `estimate_psf`.

Each function gathers its options in a `Request`, and runs the pipeline on that request.
The decorator `lists_options` appends the list of options to a function's docstring.
"""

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
from restore_cli.data.image import Image
from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import lacks_compiled
from restore_cli.options.arguments import options_set_in
from restore_cli.options.values import one_of
from restore_cli.pipeline import preparing
from restore_cli.pipeline.machine import usable_memory
from restore_cli.pipeline.order import output_of, restore_image
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Result, Run
from restore_cli.pipeline.solve_log import worst_status
from restore_cli.pipeline.star_products import catalogue_of, in_output_coordinates, without_stars
from restore_cli.pipeline.workers import Workers
from restore_cli.settings import Nncgm, Settings

_DEFAULT_METHOD = Nncgm()
_SLOW_KERNELS = (
    "The slow NumPy kernels are in use. Inside the checkout of restore, its uncompiled source hides the installed "
    "package, so start Python elsewhere. Otherwise, reinstall with a C compiler at hand."
)


@dataclass(frozen=True)
class Restoration:
    """A restored image with the record of how it was made, as `restore` and `auto` return it.

    Attributes:
        image: The result, as floats with the input's shape and scale, neither rounded nor clipped. Under `crop`, it
            has the shape of the region's bounding box.
        method: The method's settings with their automatic values filled in. Pass them to `restore` to treat other
            frames in the same way.
        status: "converged", or how the worst solve fell short: "iteration-limit" or "stalled".
        warnings: The warnings that the command line would print.
        solves: A dictionary for each solve, as in the JSON log. Each plane or volume is one solve, or several if it is
            large enough to be split into tiles.
        psf: The PSF that was used. It has a first axis for the channels if each has its own PSF.
        choices: A sentence for each choice that `auto` made, with its reason.
        review: The `verdict` on the result, which is "improved", "unchanged" or "doubtful", and its `reason`.
        psf_grid: If the PSF varies over the frame, the number of PSFs along each axis. The first axis of `psf` then
            lists them.
        arguments: The keywords with which `restore(image, **arguments)` gives this same result.
        flux_ratio: For each channel, the result's flux above the background divided by the input's. It is None for
            a channel that has no measurable flux.
        catalog: If stars were fitted, a structured array of `x`, `y`, `flux`, `flux_error`, `flags` and `plane`.
        starless: If stars were fitted, the result without them. It is None under `amount="auto"`, which blends the
            input into the result, so that the stars no longer match their fitted models.

    Example:
        >>> import numpy as np
        >>> from restore_cli import restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> result = restore(image, "gaussian:1.5")
        >>> result.image.shape, result.status, result.method.name
        ((32, 32), 'converged', 'nncgm')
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
    """Deblur an image or a volume with a given point-spread function (PSF) and method.

    The weight, which is the factor on the method's penalty, is the same for all channels and frames.

    The options are those of the command line, and `help(restore)` lists them. In place of a file, `mask`, `variance`,
    `background` and `region` take an array with the shape of the image or of one plane. In place of a list of numbers,
    pass a tuple.

    Args:
        image: The blurred image. Apart from `channel_axis`, its axes are (rows, columns), (depth, rows, columns) or
            (frames, ..., depth, rows, columns). A 2-D PSF restores each plane separately. NaN and infinite pixels are
            left out of the fit, and become NaN.
        psf: An array with its origin at index `size // 2`, a file, or a specification such as "gaussian:2" or "blind".
            An array has the shape (rows, columns), or (depth, rows, columns) for a volume, or (channels, depth, rows,
            columns). A 2-D colour image may also take a PSF with one plane for each colour, such as (rows, columns, 3)
            if `channel_axis` is -1. With `psf_grid`, an extra first axis lists the grid's PSFs row by row.
        method: The settings of a method: `Nncgm`, `Lad`, `Lmn`, `Halfquad`, `TvSaddle` or `TrustRegion`. Besides their
            own arguments, all six take `tol` and `max_iter` for the outer iteration, `inner_tol` and `max_inner` for
            the linear solves, `noise`, `noise_model`, `gain`, `read_noise` and `offset` for the noise, and `channels`,
            `chroma` and `refine` for photographs. All but `TrustRegion` take `weight_rule` and `warm_start`. Each
            means the same as the command-line option of that name.
        channel_axis: The axis of the channels, which is -1 for the usual colour image. None means that there is none.
        jobs: The number of cores to use. None means all that are available to the process.

    Returns:
        A `Restoration`, whose `image` is the result.

    Raises:
        UsageError: An argument is malformed or out of range.
        DataError: The image, the PSF or another array cannot be used; or the result is doubtful, and `if_doubtful` is
            "fail".
        SolveError: The iteration produced numbers that are not finite.

    Example:
        >>> import numpy as np
        >>> from restore_cli import restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> result = restore(image, "gaussian:1.5")
        >>> bool(np.diff(result.image).max() > 1.5 * np.diff(image).max())  # the edge is steeper
        True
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
    """Inspect an image, choose the PSF, the method and the settings that suit it, and deblur it.

    Any option that is left as None is chosen. `help(auto)` lists the options, which take arrays as in `restore`.

    Args:
        image: The blurred image, as for `restore`.
        psf: The point-spread function, as for `restore`. If it is None, it is estimated from the image.
        channel_axis: The axis of the channels. If it is None, a last axis of length 3 is taken to hold colours.
        jobs: The number of cores to use. None means all that are available to the process.

    Returns:
        A `Restoration`. Its `choices` say what was chosen and why, and its `arguments` make `restore` repeat it.

    Raises:
        UsageError: An argument is malformed or out of range.
        DataError: An array cannot be used, or no PSF can be estimated from the image; or the result is doubtful, and
            `if_doubtful` is "fail".
        SolveError: The iteration produced numbers that are not finite.

    Example:
        >>> import numpy as np
        >>> from restore_cli import auto, restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> result = auto(image, "gaussian:1.5")
        >>> np.array_equal(restore(image, **result.arguments).image, result.image)
        True
    """
    require_known(options, is_auto=True)
    pixels = pixels_of(image)
    if channel_axis is None and pixels.ndim > 2 and pixels.shape[-1] == 3:
        channel_axis = -1
    return _restore(pixels, psf, method=None, channel_axis=channel_axis, jobs=jobs, options=options)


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
    """Estimate the point-spread function (PSF) of a photograph, a star field or a stack of beads.

    Any doubt about the estimate is issued as a Python warning.

    Args:
        image: A 2-D image, or for "beads" also a volume.
        source: "blind" estimates the PSF from the image's edges. "stars" and "beads" estimate it from point sources.
        size: The PSF's width in pixels, or None to choose it from the image. For "blind", it is only an upper limit.
            For "stars" and "beads", it is rounded up to an odd number. For "stars", a width below 5 is raised to 5.
        psf_grid: The rows and columns of a grid with one PSF for each cell, for a blur that varies over the frame.
        channel_axis: The axis of the channels, which is -1 for the usual colour image. None means that there is none.
        mask: An array that is true at the pixels to ignore, with the shape of the image or of one plane.
        saturation: Pixels of this value or more are treated as clipped.
        gamma: "srgb" converts the values to linear intensity first.

    Returns:
        The PSF, as an array that `restore` takes. Under a `psf_grid`, its first axis lists the PSFs row by row.

    Raises:
        UsageError: An argument is malformed or out of range.
        DataError: The image cannot be used, or holds too little from which to estimate a PSF.

    Example:
        >>> import numpy as np
        >>> from restore_cli import estimate_psf
        >>> rows, columns = np.mgrid[:32, :32] - 16
        >>> star = 1000 * np.exp(-(rows**2 + columns**2) / (2 * 1.5**2))
        >>> sky = np.tile(star, (4, 4)) + np.random.default_rng(0).normal(100, 1, (128, 128))
        >>> psf = estimate_psf(sky, "stars", size=15)
        >>> psf.ndim, round(float(psf.sum()), 3)
        (2, 1.0)
    """
    check_source = one_of(Literal["blind", "stars", "beads"])
    check_source("source", source)
    options = {"psf_grid": psf_grid, "mask": mask, "saturation": saturation, "gamma": gamma}
    # Nothing is solved here. A method is passed only because None would mean `auto`.
    pipeline_image, request = image_and_request(ArrayLayout.of(image, channel_axis), _DEFAULT_METHOD, options)
    if request.psf_grid == "auto":
        raise UsageError("estimate_psf returns only an array, so it must be told the psf_grid. auto() can choose one.")
    request = replace(request, psf=source if size is None else f"{source}:size={size}")
    # `claim` limits the threads of the compiled kernels to the workers' cores.
    with closing(Workers(cores_of(jobs=None), usable_memory())) as workers, workers.claim():
        run = Run(workers=workers, progress=Progress(), memory=workers.memory)
        inspection = preparing.inspect(pipeline_image, request, given_psf=None, run=run)
        found = preparing.find_psf(inspection, request, run)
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
    """Run the pipeline and gather its result. `method` is None under `auto`."""
    cores = cores_of(jobs)
    loaded = load_any_psf(psf, array, channel_axis, options)
    layout = ArrayLayout.of(array, channel_axis, psf=loaded)
    image, request = image_and_request(layout, method, options)
    request = replace(request, psf=loaded.spec)  # the PSF's file or specification, or "" for an array
    if lacks_compiled():
        warnings.warn(_SLOW_KERNELS, RuntimeWarning, stacklevel=3)
    progress = Progress()
    progress.warn(*request.settings.idle_warnings())

    def zeros(shape: tuple[int, ...]) -> NDArray[Any]:
        """Allocate pixels for a result, in the narrowest floating-point type that holds the input's values."""
        return np.zeros(shape, np.result_type(image.stack.dtype, np.float32))

    with closing(Workers(cores, usable_memory())) as workers, workers.claim():
        run = Run(workers=workers, progress=progress, memory=workers.memory, allocate_pixels=zeros)
        # With pixels=None, the pipeline calls `allocate_pixels` for the result's array.
        result = restore_image(image, request, given_psf(loaded, image), pixels=None, run=run)
    if result.is_withheld:  # the result is doubtful, and if_doubtful is "fail"
        raise DataError(result.review.warning or f"The result is doubtful: {result.review.reason}.")
    catalog = None
    starless = None
    # Under if_doubtful="keep-input", a doubtful result is replaced by the input, and its stars are not reported.
    if result.request.point_sources and not result.keeps_input:
        catalog = in_output_coordinates(catalogue_of(result), result)
        # amount="auto" blends the input into each star, so subtracting the fitted model would not remove the star.
        if result.request.amount != "auto":
            starless = _output_array(without_stars(result, zeros(result.pixels.shape)), image, layout)
    return Restoration(
        image=_output_array(result, image, layout),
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


def _output_array(result: Result, image: Image, layout: ArrayLayout) -> NDArray[Any]:
    """Return the output pixels of a result as one array in the caller's layout."""
    pixels = output_of(image, result)
    if isinstance(pixels, np.ndarray):
        return layout.unstacked(pixels)
    return layout.unstacked(np.stack([pixels[plane, :, :] for plane in range(len(pixels))]))


def _settings_as_solved(result: Result) -> Settings:
    """Return the method's settings with every automatic value filled in, such as the weight and the camera's gain."""
    settings = result.tunings[0].settings  # a tuning holds a chosen weight, and all the planes share that weight
    cameras = result.prepared.calibration.cameras
    if not cameras:
        return settings
    return replace(settings, gain=cameras[0].gain, read_noise=cameras[0].read_noise, offset=cameras[0].offset)


def _arguments_that_repeat(
    result: Result, psf: PsfLike | None, channel_axis: int | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keywords with which `restore` repeats this result. `given` holds the caller's own options."""
    request = result.request
    # `request.psf` is a file's name or a specification. It is empty if the caller passed an array.
    arguments = {"psf": request.psf or psf, "method": request.settings, "channel_axis": channel_axis}
    for declared in options_set_in(request):
        if declared.option.in_python:
            arguments[declared.name] = getattr(request, declared.name)
    for name in ("mask", "variance", "background", "region"):  # a request holds no arrays, so take the caller's
        if given.get(name) is not None:
            arguments.setdefault(name, given[name])
    return arguments
