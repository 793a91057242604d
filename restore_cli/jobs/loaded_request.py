"""Pair a request with the PSF that it names, so that the PSF is read once for all the files of a run.

A request holds all the options that can change an image: see options/request.py.
"""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from restore_cli import files, kernels
from restore_cli.files import LoadedPsf
from restore_cli.model.psf import Adjustments, derived_spec
from restore_cli.model.psf.spec import Derived
from restore_cli.options.request import OPTIONS, Request

_SLOW_KERNELS = "The slow NumPy kernels are in use. To get the compiled ones, reinstall where there is a C compiler."


@dataclass(frozen=True)
class LoadedRequest:
    """The request that applies to every file of a run, with its PSF already read."""

    request: Request
    psf: LoadedPsf
    shared_searches: Sequence[dict[str, Any]] = ()  # the log's records of how `--shared-weight` chose the weight
    warnings: Sequence[str] = ()  # about what the user has typed, and so true of every file

    @classmethod
    def of(cls, request: Request, psf: LoadedPsf) -> "LoadedRequest":
        """Pair a request with its PSF, and gather the warnings about both."""
        warnings = request.settings.unused()
        # A PSF has an `other` reading if its planes may be channels or slices. Its warnings then depend on the image.
        if not psf.other:
            warnings += psf.warnings
        if kernels.backend() == "numpy":
            warnings.append(_SLOW_KERNELS)
        return cls(request, psf, warnings=warnings)

    @classmethod
    def read(cls, request: Request, frames: Iterable[tuple[int, ...]]) -> "LoadedRequest":
        """Read the request's PSF, and check that its other files exist.

        `frames` holds each input's numbers of rows and columns, against which a shape such as disk:900 is checked.
        """
        adjustments = Adjustments(*request.psf_adjustments)
        if request.is_auto and not request.psf:
            psf = LoadedPsf("", [], adjustments=adjustments)
        else:
            psf = files.load_psf(request.psf, adjustments, frames, request.psf_grid)
        for path in companions_of(request):
            files.require_file(path)  # checked here once, or every file of a batch would report it missing
        return cls.of(request, psf)

    def with_chosen_request(self, chosen: Request) -> "LoadedRequest":
        """Return a copy with the request that was filled in for one of the files, and its PSF if none was given."""
        psf = self.psf if self.psf.spec else self.psf.deriving(chosen.psf)
        return replace(self, request=chosen, psf=psf)


def derivation_of(psf: str) -> Derived | None:
    """Return how a value of `--psf` is to be estimated or computed, or None if it names a file, a store or a shape."""
    path = files.file_of(Path(psf))
    is_file = os.path.isfile(path)  # noqa: PTH113 (it does not raise on a text that cannot be a path)
    if is_file or files.is_store(path):
        return None
    return derived_spec(psf)


def companions_of(request: Request) -> list[Path]:
    """Return the files that the request names beside its PSF, such as a mask."""
    given = (getattr(request, declared.name) for declared in OPTIONS)
    return [value for value in given if isinstance(value, Path)]
