"""The PSFs that depend on the picture: those from its optics, and those estimated from its pixels."""

from collections.abc import Iterable, Sequence

from restore_cli.data.image import Image
from restore_cli.data.units import Units
from restore_cli.engine.frames import FOR_STARS, middle_frame, patches, unclipped_mean
from restore_cli.engine.inspection import Findings
from restore_cli.engine.optical_psfs import psf_of_optics
from restore_cli.engine.progress import Progress
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.psf import Derived, Psf, derived_spec, prepare_psf
from restore_cli.model.psf.field import node_places, whole_grid

_LEAST_NODES, _SMALLEST_CELL = 5, 32


def derive_psf(series: Image | None, request: Request, findings: Sequence[Findings], progress: Progress) -> Psf:
    """The one that `request.psf` names. Optics need no picture, if they are all given."""
    spec = derived_spec(request.psf)
    assert spec is not None
    if not spec.is_estimated:
        return psf_of_optics(spec, series, request, findings, progress)
    assert series is not None
    return _estimated(spec, series, request, findings, progress)


def _estimated(spec: Derived, series: Image, request: Request, findings: Sequence[Findings], progress: Progress) -> Psf:
    """From the middle frame. A photograph's colours share their blur; otherwise each channel has its own."""
    size, planes = (int(spec.values[key]) if key in spec.values else None for key in ("size", "planes"))
    channels = middle_frame(series, request, findings, is_volume=spec.may_be_deep and series.depth > 1)
    groups = [channels] if spec.name == "blind" and series.has_colours else [[channel] for channel in channels]
    progress.enter("estimating", len(groups))
    estimates, grid = [], whole_grid(asked) if isinstance(asked := request.psf_grid, tuple) else asked
    if isinstance(grid, tuple) and grid[0] > channels[0].shape[1]:
        raise DataError(f"--psf-grid has {grid[0]} depths, more than this estimate. Give ROWS,COLUMNS.")
    for group in groups:
        if spec.name == "blind":  # each estimate imports only its own part of SciPy
            from restore_cli.stages.psf.blind.search import estimate_blur

            image = unclipped_mean(group)[0]
            light = None if request.gamma == "linear" else image
            stored = image if light is None else Units(gamma=request.gamma).to_stored(light)
            estimates.append(estimate_blur(stored, light, size, grid, progress.advance))
        elif spec.name == "stars":
            from restore_cli.stages.psf.stars import psf_of_stars

            estimates.append(psf_of_stars(unclipped_mean(group, FOR_STARS)[0], size))
        else:
            from restore_cli.stages.psf.beads import psf_of_beads

            estimates.append(psf_of_beads(unclipped_mean(group), size, planes))
        progress.done += 1
        progress.advance(0)
    facts = [each.estimate or {} for each in estimates]
    psf = Psf(
        [prepare_psf(each.kernels[0], *request.adjustments).array for each in estimates],
        list(dict.fromkeys(warning for each in estimates for warning in each.warnings)),
        facts[0] | ({"channels": facts} if len(facts) > 1 else {}),
        max(each.error for each in estimates),
    )
    if grid and spec.name != "blind":
        return _varying_by_sources(psf, [each.array for each in estimates], channels, request)
    if fields := [each.field for each in estimates if each.field]:
        count = len(fields[0].kernels)
        by_channel = [each.field.kernels[:, 0, 0] if each.field else [each.array] * count for each in estimates]
        return psf.varying(_adjusted(by_channel, request), fields[0].grid)
    return psf


def _adjusted(by_channel: Sequence[Iterable[Array]], request: Request) -> list[list[Array]]:
    """By node."""
    return [[prepare_psf(each, *request.adjustments).array for each in node] for node in zip(*by_channel, strict=True)]


def _varying_by_sources(psf: Psf, kernels: list[Array], channels: list[Source], request: Request) -> Psf:
    from restore_cli.stages.psf.source_field import FEWEST_SOURCES, Patch, SourceField

    asked, sides = request.psf_grid, channels[0].shape[1:]
    grid = whole_grid(asked) if isinstance(asked, tuple) else None
    axes = [axis for axis in range(3) if grid[axis] > 1] if grid else [1, 2]
    fields = [
        SourceField(as_image(kernel)[0], (Patch(*each) for each in patches(source, FOR_STARS // 2)), axes)
        for kernel, source in zip(kernels, channels, strict=True)
    ]
    if grid and (count := min(field.count for field in fields)) < FEWEST_SOURCES:
        raise DataError(
            f"Found {count} isolated sources, and --psf-grid needs {FEWEST_SOURCES}. Leave it out, or give auto."
        )
    if not (grid or (degree := max(field.degree for field in fields))):
        return psf
    grid = grid or (1, *(max(2, min(2 * degree + _LEAST_NODES, side // _SMALLEST_CELL)) for side in sides[1:]))
    by_channel = [field.at(node_places(grid, sides), field.degree or int(asked != "auto")) for field in fields]
    return psf.varying(_adjusted(by_channel, request), grid)
