"""The PSFs that depend on the picture: those from its optics, and those estimated from its pixels."""

from dataclasses import dataclass, field
from typing import Any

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
    def array(self) -> Array:
        return self.kernels[0] if len(self.kernels) == 1 else stacked([as_image(kernel) for kernel in self.kernels])


def derive_psf(
    spec: Derived, series: Series | None, conditions: Conditions, adjustments: Adjustments, progress: Progress
) -> FoundPsf:
    """Optics need no picture, if they are all given."""
    recorded = (series and series.optics) or [{}]
    distinct = recorded[:1] if all(optics == recorded[0] for optics in recorded) else recorded
    voxel, kernels, warnings = conditions.voxel or (series.voxel if series else None), [], []
    for optics in distinct:
        psf, doubts = optical_psf(spec.name, optics | spec.values, voxel, series.depth if series else None)
        kernels.append(prepare_psf(psf, *adjustments).kernel)
        warnings += doubts
    return FoundPsf(kernels, list(dict.fromkeys(warnings)))
