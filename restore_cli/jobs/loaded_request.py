"""A request together with the PSF that it names, which is read once for all the files of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from restore_cli import kernels
from restore_cli.files import LoadedPsf
from restore_cli.options.request import Request

_SLOW_KERNELS = "The slow NumPy kernels are in use. To get the compiled ones, reinstall with a C compiler at hand."


@dataclass(frozen=True)
class LoadedRequest:
    """What is asked of every file in a run."""

    request: Request
    psf: LoadedPsf
    shared_searches: Sequence[dict[str, Any]] = ()  # the searches from which a batch has taken its weight
    warnings: Sequence[str] = ()  # about what the user has typed, and so true of every file

    @classmethod
    def of(cls, request: Request, psf: LoadedPsf) -> "LoadedRequest":
        """Pair a request with its PSF, and gather the warnings about both."""
        warnings = request.settings.unused()
        if not psf.other:  # the warnings of a file with two readings depend on the image
            warnings += psf.warnings
        if kernels.backend() == "numpy":
            warnings.append(_SLOW_KERNELS)
        return cls(request, psf, warnings=warnings)

    def following(self, chosen: Request) -> "LoadedRequest":
        """Return this with the request that `auto` has filled in for one of the files."""
        psf = self.psf if self.psf.spec else self.psf.deriving(chosen.psf)
        return replace(self, request=chosen, psf=psf)
