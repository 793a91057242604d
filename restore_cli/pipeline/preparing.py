"""The stages that prepare an image, with the check of memory and the progress report of each.

The measurements themselves are in `restore_cli.stages`, and `order.py` says in which order they come.

A "recording" is one channel of one frame, or a frame's jointly solved colours, with its PSF and noise. A "derived" PSF
is estimated from the image or computed from optics. The "target" is the width to which a sky's stars are restored.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from restore_cli.data.image import Image
from restore_cli.data.tiles import Tile
from restore_cli.data.volume import Volume
from restore_cli.errors import UsageError
from restore_cli.model.psf import Psf, derived_spec, require_proportion, spread_of
from restore_cli.model.psf.doubts import sampling_warnings
from restore_cli.options.request import Request
from restore_cli.pipeline import memory, regions
from restore_cli.pipeline.auto.policy import is_astronomical
from restore_cli.pipeline.auto.traits import measure_traits
from restore_cli.pipeline.channels import select_channels
from restore_cli.pipeline.records import Inspection, Run
from restore_cli.pipeline.tile_sizes import Tiling, plan_tiles
from restore_cli.stages.inspect import calibration as calibration_stage
from restore_cli.stages.inspect.bad_lines import with_bad_lines
from restore_cli.stages.inspect.calibration import Calibration
from restore_cli.stages.inspect.extremes import with_extremes_noted
from restore_cli.stages.inspect.findings import inspect_image
from restore_cli.stages.inspect.frames import middle_frame, unclipped_mean
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.inspect.recordings import Recordings, recordings_of
from restore_cli.stages.psf.derive import derive_psf, ignored_grid_warnings

_GAMMA_IS_KNOWN = (
    "--gamma linear has no effect on this file, which is developed under the sRGB curve and always restored in linear "
    "light. To restore its values as they are stored, convert it to TIFF first."
)


def inspect(
    image: Image, request: Request, given_psf: Psf | None, run: Run, *, keeps_all_channels: bool = False
) -> Inspection:
    """Measure all that needs no PSF: the noise and the flaws, and under `auto` the traits by which it chooses.

    A channel is set aside, to be copied unrestored, if --only-channels leaves it out or if the optics give no PSF for
    it. `keeps_all_channels` turns this selection off.
    """
    run.progress.enter("inspecting")
    if image.is_srgb:
        if request.gamma == "linear":
            run.progress.warn(_GAMMA_IS_KNOWN)
        request = replace(request, gamma="srgb")
    image = regions.part_to_inspect(image, request, given_psf)
    # Note any huge values, such as 1e38, that stand for missing pixels, and a scale that keeps the rest within float32.
    image = with_extremes_noted(image)

    copied_channels: list[Volume] = []
    if not keeps_all_channels:
        image, given_psf, copied_channels, warnings = select_channels(image, request, given_psf)
        run.progress.warn(*warnings)
    # `perform` takes a list of calls and its length, and may hand the calls to workers.
    # The findings are each channel's noise and flaws.
    [findings] = run.perform([partial(inspect_image, image, seeks_clipping=request.saturation is None)], 1)

    traits = None
    if request.is_auto:
        traits = measure_traits(image, request, given_psf, findings, run.memory - run.scipy_bytes)
    if is_astronomical(request, traits):
        findings = with_bad_lines(image, findings)  # the detector's faulty rows and columns
    return Inspection(
        image=image,
        copied_channels=copied_channels,
        request=request,
        given_psf=given_psf,
        findings=findings,
        traits=traits,
    )


def find_psf(inspection: Inspection, request: Request, run: Run) -> Psf:
    """Return the PSF that was given, or else derive the one that the request names."""
    if inspection.given_psf:
        psf = inspection.given_psf
        run.progress.warn(*ignored_grid_warnings(psf, request))
    else:
        spec = derived_spec(request.psf)
        assert spec is not None
        image, findings = regions.part_that_shows_blur(inspection.image, inspection.findings, request)
        needed = memory.psf_bytes(spec, image)
        memory.require_memory(needed, run.memory_beside(inspection, request), f"Finding the PSF ({spec.name})")
        psf = derive_psf(image, request, findings, run.progress.watch("estimating"))
    run.progress.warn(*psf.warnings)
    return psf


def find_likeliest_blurs(inspection: Inspection, request: Request, run: Run) -> list[Psf]:
    """Return several blind estimates for a person to choose from, with the search's own choice first."""
    from restore_cli.stages.psf.blind.likeliest import likeliest_blurs  # imported late, because it loads SciPy

    spec = derived_spec(request.psf)
    assert spec is not None
    image, findings = regions.part_that_shows_blur(inspection.image, inspection.findings, request)
    memory.require_memory(memory.psf_bytes(spec, image), run.memory_beside(inspection, request), "Finding the blurs")
    # The search works on the mean of the middle frame's channels, without undoing any gamma curve.
    channels = middle_frame(image, replace(request, gamma=None), findings, is_volume=False)
    grey = unclipped_mean(channels)[0]
    size = int(spec.values["size"]) if "size" in spec.values else None
    return likeliest_blurs(grey, size, run.progress.watch("estimating"))


def plan(inspection: Inspection, psf: Psf, request: Request, run: Run) -> tuple[Recordings, Tiling]:
    """Divide the image into recordings and tiles. This step may refuse the run, so it comes before the slow ones."""
    if request.amount == "auto" and psf.is_volume:
        raise UsageError("--amount auto is for photographs, and this PSF makes the input a volume. Give a number.")
    recordings = recordings_of(inspection.image, psf, request, inspection.findings)
    # The channels and depth of a recording, and the rows and columns of the part that is solved.
    shape = (*recordings.items[0].shape[:2], *regions.part_to_solve(inspection.image, psf).shape)
    distinct_kernels = {id(item.psf): item.psf for item in recordings.items}  # recordings may share one array
    kernels = list(distinct_kernels.values())
    require_proportion(spread_of(kernels[0][0]), shape)  # refuses a PSF that is far too wide for the image
    if psf.field:  # a grid of PSFs, for a blur that varies over the frame
        kernels += list(psf.field.kernels)
    tiling = plan_tiles(
        shape,
        kernels,
        request.boundary,
        request.settings,
        request.tile,
        run.memory_beside(inspection, request),
        # An image's share of a batch's memory depends on the number of cores, and so must not affect the tiles.
        may_shrink=not run.memory_is_share,
        varies=psf.field is not None,
    )
    # Warn of settings that have no effect on the method that `auto` has chosen. Under a method's own command, such as
    # `restore nncgm`, the method was known from the start, and the caller has already warned.
    if request.choices:  # only `auto` makes choices
        run.progress.warn(*request.settings.idle_warnings())
    run.progress.warn(*recordings.warnings, *tiling.warnings)
    return recordings, tiling


def calibrate(inspection: Inspection, recordings: Recordings, request: Request, run: Run) -> Calibration:
    """Measure each recording's camera (its gain, read noise and offset), hot pixels and background."""
    run.progress.enter("inspecting")
    [calibration] = run.perform([partial(calibration_stage.calibrate, recordings, inspection.findings, request)], 1)
    run.progress.warn(*calibration.warnings)
    return calibration


def fit_stars(inspection: Inspection, calibration: Calibration, psf: Psf, request: Request, run: Run) -> Calibration:
    """Fit the stars of every recording as points, and return the calibration with them. Each tile is one task."""
    # The stars' module is imported late, here and below, because it loads SciPy, which most images do not need.
    from restore_cli.stages.stars.layer import fitting_task, sharing_groups, with_stars

    items = calibration.recordings.items
    # The recordings of a group, such as the colours of one frame, have their stars in the same places.
    groups = [[items[index] for index in group] for group in sharing_groups(calibration.recordings)]
    available = run.memory_beside(inspection, request)
    colour_count = len(groups[0])
    tiles, tile_bytes = _star_tiles(items, colour_count, available, may_shrink=not run.memory_is_share)

    run.progress.enter("fitting stars", len(groups) * len(tiles))
    tasks = (fitting_task(group, tile) for group in groups for tile in tiles)
    answers = list(run.workers.run(tasks, available // tile_bytes, run.progress))
    # fitted[group][tile][colour] holds the stars that were found there.
    fitted = [answers[first : first + len(tiles)] for first in range(0, len(answers), len(tiles))]
    run.progress.warn(*sampling_warnings(psf.kernels))

    if request.target_fwhm in (None, "auto"):
        stars_in_first_plane = sum(len(colours[0].drawn_places) for colours in fitted[0])
        groups = _with_wider_target_if_crowded(groups, stars_in_first_plane, run)

    with_fitted_stars = []
    for group, group_stars in zip(groups, fitted, strict=True):
        with_fitted_stars += with_stars(
            group,
            group_stars,
            request.star_fwhm,
            measures_error=psf.has_automatic_error(request.psf_error),  # the stars' misfits then give the PSF's error
            adds_residual=bool(request.add_residual),
        )
    return replace(calibration, recordings=replace(calibration.recordings, items=with_fitted_stars))


def _star_tiles(
    recordings: Sequence[Recording], colours: int, available: int, *, may_shrink: bool
) -> tuple[list[Tile], int]:
    """Return the tiles in which to fit stars, and the bytes that one tile needs.

    If `may_shrink` is true, the tiles are made smaller until one fits in `available` bytes. Raise if a tile cannot fit.
    """
    from restore_cli.stages.stars.layer import star_tilings

    for tiles in star_tilings(recordings):  # the usual size first, and then ever smaller ones
        needed = memory.star_tile_bytes(tiles, colours)
        if needed <= available or not may_shrink:
            break
    memory.require_memory(needed, available, "Fitting the stars")
    return tiles, needed


def _with_wider_target_if_crowded(groups: list[list[Recording]], star_count: int, run: Run) -> list[list[Recording]]:
    """Widen every recording's target, with a warning, if the stars are both trailed and crowded.

    The first recording decides for all, and `star_count` is the number of its stars.
    """
    from restore_cli.stages.stars.layer import target_if_confused

    wider_target = target_if_confused(groups[0][0], star_count)
    if not wider_target:
        return groups
    run.progress.warn(
        f"The stars are trailed and crowded, so they are restored only to {wider_target:.1f} pixels. A narrower "
        "--target-fwhm shows more of them, but some may then be false."
    )
    return [[replace(recording, target_fwhm=wider_target) for recording in group] for group in groups]
