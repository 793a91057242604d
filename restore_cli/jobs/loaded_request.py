"""What is asked of every file in a run."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import median_low
from typing import Any

from restore_cli import kernels
from restore_cli.engine.request import Request
from restore_cli.files import LoadedPsf
from restore_cli.methods import method_of
from restore_cli.stages.weight import Tuned


@dataclass(frozen=True)
class LoadedRequest:
    """The request, with its PSF read once. `shared_searches` are those from which a batch has taken its weight."""

    request: Request
    psf: LoadedPsf
    shared_searches: Sequence[dict[str, Any]] = ()
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, request: Request, psf: LoadedPsf) -> "LoadedRequest":
        """With the warnings about what the user has typed, which hold for the whole run."""
        warnings = [*request.settings.unused(), *([] if psf.other else psf.warnings)]
        if kernels.backend() == "numpy":
            warnings.append(
                "The slow NumPy kernels are in use. To get the compiled ones, reinstall with a C compiler at hand."
            )
        return cls(request, psf, warnings=warnings)

    def following(self, chosen: Request) -> "LoadedRequest":
        """With what `auto` has chosen."""
        return replace(self, request=chosen, psf=self.psf if self.psf.spec else self.psf.deriving(chosen.psf))

    def sharing(self, tunings: dict[Path, Tuned]) -> "LoadedRequest":
        """With the median of what each of these files would choose for itself."""
        settings = self.request.settings
        medians: dict[str, Any] = {}
        for name in (*method_of(settings).tuned(settings), "chroma"):
            chosen = [value for tuned in tunings.values() if (value := asdict(tuned.settings)[name])]
            if chosen and name != "ridge":
                medians[name] = median_low(chosen)
        searches = [{"input": path} | tuned.search for path, tuned in tunings.items() if tuned.search]
        request = replace(self.request, settings=replace(settings, **medians))
        return replace(self, request=request, shared_searches=searches)
