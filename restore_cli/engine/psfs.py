"""The PSFs that depend on the picture: those from its optics, and those estimated from its pixels."""

from dataclasses import dataclass, field
from typing import Any

from restore_cli.engine.frames import middle_frame, unclipped_mean
from restore_cli.engine.progress import Progress
from restore_cli.engine.subject import Conditions, stacked
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.psf import Adjustments, Derived, prepare_psf
from restore_cli.model.psf.optics import optical_psf
from restore_cli.pixels.series import Series


@dataclass(frozen=True)
class FoundPsf:
    """One kernel, or one for each channel. `estimate` describes an estimate, for the log."""

    kernels: list[Array]
    warnings: list[str] = field(default_factory=list)
    estimate: dict[str, Any] | None = None

    @property
    def is_volume(self) -> bool:
        return self.kernels[0].ndim == 3

    @property
    def is_blind(self) -> bool:
        return self.estimate is not None and "sources" not in self.estimate

    @property
    def found_none(self) -> bool:
        return self.is_blind and all(kernel.size == 1 for kernel in self.kernels)

    @property
    def array(self) -> Array:
        return self.kernels[0] if len(self.kernels) == 1 else stacked([as_image(kernel) for kernel in self.kernels])


def derive_psf(
    spec: Derived, series: Series | None, conditions: Conditions, adjustments: Adjustments, progress: Progress
) -> FoundPsf:
    """Optics need no picture, if they are all given."""
    if spec.is_estimated:
        assert series is not None
        return _estimated(spec, series, conditions, adjustments, progress)
    recorded = (series and series.optics) or [{}]
    distinct = recorded[:1] if all(optics == recorded[0] for optics in recorded) else recorded
    voxel, kernels, warnings = conditions.voxel or (series.voxel if series else None), [], []
    stack = (series.depth, *series.stack.shape[1:]) if series else None
    for optics in distinct:
        psf, doubts = optical_psf(spec.name, optics | spec.values, voxel, stack)
        kernels.append(prepare_psf(psf, *adjustments).kernel)
        warnings += doubts
    return FoundPsf(kernels, list(dict.fromkeys(warnings)))


def _estimated(
    spec: Derived, series: Series, conditions: Conditions, adjustments: Adjustments, progress: Progress
) -> FoundPsf:
    """From the middle frame. A photograph's colours share their blur; otherwise each channel has its own."""
    from restore_cli.estimation.average import average_sources
    from restore_cli.estimation.blind import estimate_blur

    size, planes = (int(spec.values[key]) if key in spec.values else None for key in ("size", "planes"))
    is_deep = spec.name == "beads" and series.depth > 1
    channels = middle_frame(series, conditions, is_deep=is_deep)
    groups = [channels] if spec.name == "blind" and series.has_colours else [[channel] for channel in channels]
    progress.enter("estimating", len(groups))
    estimates = []
    for group in groups:
        image = unclipped_mean(group)
        if spec.name == "blind":
            estimates.append(estimate_blur(image[0], size, progress.advance))
        else:
            estimates.append(average_sources(image, spec.name, size, planes))
        progress.done += 1
        progress.advance(0)
    facts = estimates[0].facts | ({"channels": [each.facts for each in estimates]} if len(estimates) > 1 else {})
    warnings = dict.fromkeys(warning for each in estimates for warning in each.warnings)
    return FoundPsf([prepare_psf(each.kernel, *adjustments).kernel for each in estimates], list(warnings), facts)
