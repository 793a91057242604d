"""What is asked of every file in a run."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import median_low
from typing import Any, Literal

from restore_cli import kernels
from restore_cli.files import Psf
from restore_cli.methods import method_of
from restore_cli.model.psf.optics import Voxel
from restore_cli.pixels.units import Gamma
from restore_cli.policy.plan import Choice, Plan, Wishes
from restore_cli.settings import Boundary, Settings
from restore_cli.tiling import TileChoice
from restore_cli.tuning import Tuned


@dataclass(frozen=True, kw_only=True)
class Request:
    """`shared_searches` are the searches from which a whole batch has taken its weight.

    With `wishes`, `auto` has yet to choose: the settings are a stand-in, and the PSF may be missing. Once it has, its
    `choices` say why the request is as it is.
    """

    settings: Settings
    psf: Psf
    boundary: Boundary = "free"
    gamma: Gamma = "linear"
    mask: Path | Literal["auto"] | None = None
    saturation: float | None = None
    variance: Path | None = None
    background: Path | float | Literal["auto"] | None = None
    voxel: Voxel | None = None
    axes: str | None = None
    dtype: str | None = None
    tile: TileChoice = "auto"
    shared_weight: bool = False
    warnings: Sequence[str] = ()
    shared_searches: Sequence[dict[str, Any]] = ()
    wishes: Wishes | None = None
    choices: Sequence[Choice] = ()
    memory: str = "auto"  # as typed

    def following(self, plan: Plan) -> "Request":
        return replace(
            self,
            settings=plan.settings,
            psf=self.psf if plan.psf is None else self.psf.deriving(plan.psf),
            gamma=plan.gamma,
            mask=plan.mask or self.mask,
            saturation=plan.saturation or self.saturation,
            background=plan.background or self.background,
            wishes=None,
            choices=plan.choices,
        )

    def sharing(self, tunings: dict[Path, Tuned]) -> "Request":
        """The same request, with the median of what each of these files would choose for itself."""
        medians: dict[str, Any] = {}
        for name in (*method_of(self.settings).tuned(self.settings), "chroma"):
            chosen = [value for tuned in tunings.values() if (value := asdict(tuned.settings)[name])]
            if chosen and name != "ridge":
                medians[name] = median_low(chosen)
        searches = [{"input": path} | tuned.search for path, tuned in tunings.items() if tuned.search]
        return replace(self, settings=replace(self.settings, **medians), shared_searches=searches)


def warnings_for(settings: Settings, psf: Psf) -> list[str]:
    """Those that hold for the whole run, and are known before it starts."""
    warnings = [*settings.unused(), *([] if psf.other else psf.warnings)]
    if kernels.backend() == "numpy":
        warnings.append(
            "The slow NumPy kernels are in use. To get the compiled ones, reinstall with a C compiler at hand."
        )
    return warnings
