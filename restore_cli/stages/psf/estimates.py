"""Estimates the PSF of each channel, and how it varies with position. Of a series, the middle frame is used.

A PSF that varies is held as a grid of cells, with one kernel at the centre of each. Those centres are the nodes.
`findings` are each channel's noise and flaws, and `watch` is called with the progress, from 0 to 1.

The estimators are imported only when they are used, because each brings in another part of SciPy.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Literal, cast

from restore_cli.data.image import Image
from restore_cli.data.units import Units
from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.psf import Derived, Psf, prepare_psf
from restore_cli.model.psf.field import Grid, node_places, whole_grid
from restore_cli.model.psf.figures import length_of
from restore_cli.model.psf.record import Origin
from restore_cli.options.request import Request
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.frames import MOST_PIXELS_FOR_STARS, middle_frame, patches, unclipped_mean
from restore_cli.stages.inspect.masked_volume import MaskedVolume

# The value of --psf-grid. A `Grid` is a tuple: the number of nodes along the depth, the rows and the columns.
AskedGrid = Grid | Literal["auto"] | None

# An automatic grid has  5 + 2 * degree  nodes a side, where the degree is that of the polynomial by which the PSF
# varies. The grid's cells are at least 32 pixels wide. The 5 and the 32 were chosen by trial.
_BASE_NODES = 5
_SMALLEST_CELL = 32

# Each colour gets its own PSF if  max(blurredness) >= 3 min(blurredness)  and  max(blurredness) >= 0.3.
# Blurredness is 0 for a sharp image: see `blind.contest.Contest.blurredness`. Chosen by trial.
_UNLIKE_COLOURS = 3
_BLURRED_COLOUR = 0.3
# A kernel that is shorter than this, in pixels, may be due to the lens, whatever its shape.
_SMALL_KERNEL = 9
# The blurredness is measured on this many pixels in the middle of the frame, which bounds the cost.
_PIXELS_TO_COMPARE = 512 * 512


def estimate_psf(
    spec: Derived, image: Image, request: Request, findings: Sequence[Findings], watch: Callable[[float], None]
) -> Psf:
    """Estimate a `blind`, `stars`, `beads` or `planet` PSF. A photograph's colours share one blur, as a rule."""
    channels = middle_frame(image, request, findings, is_volume=spec.may_be_volume and image.depth > 1)
    if spec.name == "planet":
        return _of_planet(spec, channels, request, are_colours=image.has_colours)
    shares_one_blur = spec.name == "blind" and image.has_colours
    groups = [channels] if shares_one_blur else [[channel] for channel in channels]
    grid = whole_grid(request.psf_grid) if isinstance(request.psf_grid, tuple) else request.psf_grid
    slice_count = channels[0].shape[1]
    if isinstance(grid, tuple) and grid[0] > slice_count:
        raise DataError(
            f"--psf-grid has {grid[0]} depths, more than the slices that the PSF is estimated from. Give ROWS,COLUMNS."
        )

    def watch_group(groups_done: int, share: float) -> None:
        watch((groups_done + share) / len(groups))

    estimates = []
    for groups_done, group in enumerate(groups):
        watch_group(groups_done, 0.0)
        estimates.append(_estimate_one(spec, group, request, grid, partial(watch_group, groups_done)))
    if shares_one_blur and len(channels) > 1 and not isinstance(grid, tuple):
        estimates = _by_colour(estimates[0], spec, channels, request, watch) or estimates
    psf = _joined(estimates, cast(Origin, spec.name), request)

    if grid and spec.name != "blind":  # stars or beads; a blind estimate has already fitted any grid itself
        mean_kernels = [estimate.array for estimate in estimates]
        return _with_grid_from_sources(psf, mean_kernels, channels, grid, request)
    return _with_grid_of_estimates(psf, estimates, request)


def _with_grid_of_estimates(psf: Psf, estimates: Sequence[Psf], request: Request) -> Psf:
    """Make the PSF vary if any channel's estimate varies. A uniform estimate repeats its kernel at every node."""
    # An estimate's `field` holds kernels with the axes (node, channel, depth, row, column), or is None.
    fields = [estimate.field for estimate in estimates if estimate.field]
    if not fields:
        return psf
    node_count = len(fields[0].kernels)
    by_channel = [each.field.kernels[:, 0, 0] if each.field else [each.array] * node_count for each in estimates]
    return psf.varying(_adjusted_by_node(by_channel, request), fields[0].grid)


def _of_planet(spec: Derived, channels: Sequence[MaskedVolume], request: Request, *, are_colours: bool) -> Psf:
    """Estimate each channel's seeing (the atmosphere's blur), which is the same over the whole frame."""
    from restore_cli.stages.psf.planet.estimate import psfs_of_planet

    if request.psf_grid is not None:
        raise UsageError("--psf planet gives one PSF for the whole frame. Leave out --psf-grid.")
    estimates = psfs_of_planet(channels, spec.values.get("size"), are_colours=are_colours)
    return _joined(estimates, "planet", request)


def _estimate_one(
    spec: Derived, channels: Sequence[MaskedVolume], request: Request, grid: AskedGrid, watch: Callable[[float], None]
) -> Psf:
    """Estimate the one PSF that these channels share."""
    size = spec.values.get("size")
    # `unclipped_mean` averages the channels into a volume with NaN at clipped pixels, and `[0]` takes its only slice.
    if spec.name == "stars":
        from restore_cli.stages.psf.stars import psf_of_stars

        return psf_of_stars(unclipped_mean(channels, MOST_PIXELS_FOR_STARS)[0], size)
    if spec.name == "beads":
        from restore_cli.stages.psf.beads import psf_of_beads

        return psf_of_beads(unclipped_mean(channels), size, spec.values.get("planes"))

    from restore_cli.stages.psf.blind.search import estimate_blur

    grey = unclipped_mean(channels)[0]
    if request.gamma != "srgb":
        return estimate_blur(grey, linear=None, size=size, grid=grid, watch=watch)
    # Here `grey` is in linear light. The search needs the gamma-encoded values too.
    return estimate_blur(Units(gamma="srgb").to_stored(grey), linear=grey, size=size, grid=grid, watch=watch)


def _by_colour(
    shared: Psf, spec: Derived, colours: Sequence[MaskedVolume], request: Request, watch: Callable[[float], None]
) -> list[Psf] | None:
    """Return a PSF for each colour if the lens has focused them differently, or None to keep the `shared` one."""
    from restore_cli.stages.psf.blind.search import blurredness_of

    if not _may_be_lens_blur(shared):  # motion blurs all colours alike
        return None
    blurredness = [blurredness_of(unclipped_mean([colour], _PIXELS_TO_COMPARE)[0]) for colour in colours]
    if max(blurredness) < max(_UNLIKE_COLOURS * min(blurredness), _BLURRED_COLOUR):
        return None
    estimates = [_estimate_one(spec, [colour], request, grid=None, watch=watch) for colour in colours]
    return estimates if all(map(_may_be_lens_blur, estimates)) else None


def _may_be_lens_blur(estimate: Psf) -> bool:
    """Tell whether a blind estimate could be the blur of a lens: a disc, a Gaussian, or any small kernel."""
    is_round = (estimate.estimate or {}).get("kind") in ("defocus", "Gaussian blur")
    return is_round or (estimate.field is None and length_of(estimate.kernels[0]) < _SMALL_KERNEL)


def _joined(estimates: Sequence[Psf], origin: Origin, request: Request) -> Psf:
    """Join the channels' estimates into one `Psf`, and apply --psf-center, --psf-background and --psf-scale."""
    # The attribute `estimate` holds what the log says about an estimated PSF.
    facts = [estimate.estimate or {} for estimate in estimates]
    # A colour with no blur has a kernel of one pixel. If other colours are blurred, its summary and warning are
    # dropped, since they say that no blur was found.
    blurred = [estimate for estimate in estimates if estimate.kernels[0].size > 1] or estimates
    leading_facts = blurred[0].estimate or {}
    warnings = [warning for estimate in blurred for warning in estimate.warnings]
    return Psf(
        kernels=[prepare_psf(estimate.kernels[0], *request.psf_adjustments).array for estimate in estimates],
        warnings=list(dict.fromkeys(warnings)),
        estimate=facts[0] if len(facts) == 1 else leading_facts | {"channels": facts},
        error=max(estimate.error for estimate in estimates),
        origin=origin,
        sources=blurred[0].sources,
        is_of_print=blurred[0].is_of_print,
    )


def _adjusted_by_node(by_channel: Sequence[Iterable[Array]], request: Request) -> list[list[Array]]:
    """Reorder kernels from [channel][node] to [node][channel], and apply the request's adjustments to each."""
    return [
        [prepare_psf(kernel, *request.psf_adjustments).array for kernel in node]
        for node in zip(*by_channel, strict=True)
    ]


def _with_grid_from_sources(
    psf: Psf, kernels: list[Array], channels: Sequence[MaskedVolume], asked: Grid | Literal["auto"], request: Request
) -> Psf:
    """Fit how each channel's stars or beads change over the frame.

    `kernels` are the channels' mean PSFs. Under `--psf-grid auto`, if the sources show no change, `psf` is returned.
    """
    from restore_cli.stages.psf.source_field import FEWEST_SOURCES, Patch, SourceField

    sides = channels[0].shape[1:]
    axes = [1, 2] if asked == "auto" else [axis for axis in range(3) if asked[axis] > 1]  # of the variation
    fits = []
    for kernel, channel in zip(kernels, channels, strict=True):
        parts = (Patch(values, corner) for values, corner in patches(channel, MOST_PIXELS_FOR_STARS // 2))
        kernel_3d = as_image(kernel)[0]
        fits.append(SourceField(kernel_3d, parts, axes))

    grid: Grid
    if asked == "auto":
        degree = max(fit.degree for fit in fits)
        if not degree:
            return psf
        wanted = 2 * degree + _BASE_NODES
        rows, columns = (max(2, min(wanted, side // _SMALLEST_CELL)) for side in sides[1:])
        grid = (1, rows, columns)
        least_degree = 0
    else:
        count = min(fit.count for fit in fits)
        if count < FEWEST_SOURCES:
            raise DataError(
                f"Found {count} isolated sources, and --psf-grid needs {FEWEST_SOURCES}. Leave it out, or give auto."
            )
        grid = asked
        least_degree = 1  # the user has asked for a variation, so at least a linear one is fitted
    by_channel = [fit.at(node_places(grid, sides), max(fit.degree, least_degree)) for fit in fits]
    return psf.varying(_adjusted_by_node(by_channel, request), grid)
