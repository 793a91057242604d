"""The PSFs that depend on the picture: those from its optics, and those estimated from its pixels."""

from collections.abc import Sequence

from restore_cli.engine.frames import FOR_STARS, middle_frame, unclipped_mean
from restore_cli.engine.inspection import Findings
from restore_cli.engine.progress import Progress
from restore_cli.engine.request import Request
from restore_cli.model.psf import Derived, Psf, derived_spec, prepare_psf
from restore_cli.model.psf.optics import optical_psf
from restore_cli.pixels.series import Series
from restore_cli.pixels.units import Units


def derive_psf(series: Series | None, request: Request, findings: Sequence[Findings], progress: Progress) -> Psf:
    """The one that `request.psf` names. Optics need no picture, if they are all given."""
    spec = derived_spec(request.psf)
    assert spec is not None
    if spec.is_estimated:
        assert series is not None
        return _estimated(spec, series, request, findings, progress)
    recorded = (series and series.optics) or [{}]
    distinct = recorded[:1] if all(optics == recorded[0] for optics in recorded) else recorded
    voxel, kernels, warnings = series.voxel if series else request.voxel, [], []
    stack = (series.depth, *series.stack.shape[1:]) if series else None
    for optics in distinct:
        psf, doubts = optical_psf(spec.name, optics | spec.values, voxel, stack)
        kernels.append(prepare_psf(psf, *request.adjustments).array)
        warnings += doubts
    return Psf(kernels, list(dict.fromkeys(warnings)))


def _estimated(
    spec: Derived, series: Series, request: Request, findings: Sequence[Findings], progress: Progress
) -> Psf:
    """From the middle frame. A photograph's colours share their blur; otherwise each channel has its own."""
    from restore_cli.estimation.beads import psf_of_beads
    from restore_cli.estimation.blind import estimate_blur
    from restore_cli.estimation.stars import psf_of_stars

    size, planes = (int(spec.values[key]) if key in spec.values else None for key in ("size", "planes"))
    channels = middle_frame(series, request, findings, is_volume=spec.may_be_deep and series.depth > 1)
    groups = [channels] if spec.name == "blind" and series.has_colours else [[channel] for channel in channels]
    progress.enter("estimating", len(groups))
    estimates = []
    for group in groups:
        image = unclipped_mean(group, FOR_STARS) if spec.name == "stars" else unclipped_mean(group)
        if spec.name == "blind":
            light = None if request.gamma == "linear" else image[0]
            stored = image[0] if light is None else Units(gamma=request.gamma).to_stored(light)
            estimates.append(estimate_blur(stored, light, size, progress.advance))
        else:
            estimates.append(
                psf_of_stars(image[0], size) if spec.name == "stars" else psf_of_beads(image, size, planes)
            )
        progress.done += 1
        progress.advance(0)
    facts = [each.estimate or {} for each in estimates]
    return Psf(
        [prepare_psf(each.array, *request.adjustments).array for each in estimates],
        list(dict.fromkeys(warning for each in estimates for warning in each.warnings)),
        facts[0] | ({"channels": facts} if len(facts) > 1 else {}),
        max(each.error for each in estimates),
    )
