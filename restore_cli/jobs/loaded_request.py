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
    warnings: Sequence[str] = ()  # about the options and the PSF, and therefore the same for every file

    @classmethod
    def of(cls, request: Request, psf: LoadedPsf) -> "LoadedRequest":
        """Pair a request with its PSF, and gather the warnings about both."""
        warnings = request.settings.idle_warnings()  # about typed settings that have no effect
        # If a PSF file's planes could be either channels or z-slices, `psf.other` holds the second interpretation.
        # The image decides between the two, so the warnings of such a PSF are given later, for each image.
        if not psf.other:
            warnings += psf.warnings
        if kernels.backend() == "numpy":
            warnings.append(_SLOW_KERNELS)
        return cls(request, psf, warnings=warnings)

    @classmethod
    def read(cls, request: Request, plane_shapes: Iterable[tuple[int, ...]]) -> "LoadedRequest":
        """Read the request's PSF, and check that its other files exist.

        `plane_shapes` holds each input's (rows, columns), so that an oversized PSF such as disk:900 can be refused.
        """
        adjustments = Adjustments(*request.psf_adjustments)
        if request.is_auto and not request.psf:  # an empty PSF stands for the one that `auto` will choose
            psf = LoadedPsf("", [], adjustments=adjustments)
        else:
            psf = files.load_psf(request.psf, adjustments, plane_shapes, request.psf_grid)
        for path in companions_of(request):
            files.require_file(path)  # checked here once, or every file of a batch would report it missing
        return cls.of(request, psf)

    def with_chosen_request(self, chosen: Request) -> "LoadedRequest":
        """Return a copy with the request `chosen`. If the user gave no PSF, take the one that `chosen` names."""
        psf = self.psf if self.psf.spec else self.psf.deriving(chosen.psf)
        return replace(self, request=chosen, psf=psf)


def derivation_of(psf: str) -> Derived | None:
    """Parse a value of `--psf` that asks for the PSF to be estimated or computed, such as "blind".

    Return None if the value names a file, an OME-Zarr store, or a fixed shape such as disk:5.
    """
    path = files.file_of(Path(psf))
    is_file = os.path.isfile(path)  # noqa: PTH113 (Path.is_file can raise on a text that is no valid path)
    if is_file or files.is_store(path):
        return None
    return derived_spec(psf)


def companions_of(request: Request) -> list[Path]:
    """Return the files that the request names beside its PSF, such as a mask."""
    given = (getattr(request, declared.name) for declared in OPTIONS)
    return [value for value in given if isinstance(value, Path)]
