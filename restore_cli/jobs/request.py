"""What is asked of every file in a run."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import median_low
from typing import Any

from restore_cli import kernels
from restore_cli.api.planes import Gamma
from restore_cli.files import Psf
from restore_cli.jobs.log import digest
from restore_cli.settings import Boundary, Settings, TrustRegion
from restore_cli.tiling import TileChoice
from restore_cli.tuning import Tuned


@dataclass(frozen=True, kw_only=True)
class Request:
    """`shared_searches` are the searches from which a whole batch has taken its weight."""

    settings: Settings
    psf: Psf
    boundary: Boundary
    gamma: Gamma
    mask: Path | None
    saturation: float | None
    axes: str | None
    dtype: str | None
    tile: TileChoice
    shared_weight: bool
    warnings: Sequence[str]
    shared_searches: Sequence[dict[str, Any]] = ()

    @cached_property
    def fingerprint(self) -> str:
        """Differs whenever the same input would give another picture."""
        choices = self.settings, self.boundary, self.gamma, self.saturation, self.axes, self.dtype, self.tile
        blur = [(kernel.shape, kernel.tobytes()) for kernel in self.psf.kernels]
        mask = self.mask and digest(self.mask)
        return hashlib.sha256(repr((choices, self.shared_weight, blur, mask)).encode()).hexdigest()

    def sharing(self, tunings: dict[Path, Tuned]) -> "Request":
        """The same request, with the median of what each of these files would choose for itself."""
        medians: dict[str, Any] = {}
        for name in ["noise"] if isinstance(self.settings, TrustRegion) else ["weight", "smoothing"]:
            if chosen := [value for tuned in tunings.values() if (value := getattr(tuned.settings, name, None))]:
                medians[name] = median_low(chosen)
        searches = [{"input": path} | tuned.search for path, tuned in tunings.items() if tuned.search]
        return replace(self, settings=replace(self.settings, **medians), shared_searches=searches)


def warnings_for(settings: Settings, psf: Psf) -> list[str]:
    """Those that hold for the whole run, and are known before it starts."""
    warnings = [*settings.unused(), *psf.warnings]
    if kernels.backend() == "numpy":
        warnings.append(
            "The slow NumPy kernels are in use. To get the compiled ones, reinstall with a C compiler at hand."
        )
    return warnings
