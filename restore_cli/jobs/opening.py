"""From a file and a request to the engine's subject."""

from dataclasses import dataclass, replace
from pathlib import Path

from restore_cli import files
from restore_cli.engine.progress import Progress
from restore_cli.engine.psfs import FoundPsf, derive_psf
from restore_cli.engine.subject import Conditions, Subject, subject_of
from restore_cli.errors import DataError
from restore_cli.files import Picture, Psf
from restore_cli.jobs.request import Request
from restore_cli.pixels.units import Gamma
from restore_cli.policy import choose


@dataclass(frozen=True)
class Opened:
    """`request` has nothing left for `auto` to choose."""

    picture: Picture
    request: Request
    psf: FoundPsf
    subject: Subject


def open_subject(path: Path, picture: Picture, request: Request, memory: int, progress: Progress) -> Opened:
    picture = arranged_for(request.psf, picture, path)
    conditions = conditions_of(request, picture, memory, progress.warn)

    def find_psf(spec: Psf, conditions: Conditions) -> FoundPsf:
        found = psf_for(spec, picture, request.gamma, conditions, progress)
        progress.enter("choosing")
        return found

    if request.wishes:
        given = request.psf.spec if request.psf.derived else request.psf.spec and find_psf(request.psf, conditions)
        progress.enter("choosing")
        plan, psf = choose(
            picture.series(request.gamma),
            conditions,
            request.wishes,
            given or None,
            lambda spec, conditions: find_psf(request.psf.deriving(spec), conditions),
        )
        request, conditions = request.following(plan), plan.applied_to(conditions)
    else:
        psf = find_psf(request.psf, conditions)
    if request.voxel and not (psf.is_volume or request.psf.derived):
        progress.warn("--voxel-size has no effect with a 2-D PSF, which takes each plane alone.")
    conditions = replace(conditions, is_blind=psf.is_blind)
    subject = subject_of(picture.series(request.gamma), psf.kernels, conditions, request.settings)
    return Opened(picture, request, psf, subject)


def arranged_for(psf: Psf, picture: Picture, path: Path) -> Picture:
    """With its depth named, if the PSF has one or can have."""
    files.require_developed(picture, path)
    may_be_deep = psf.derived is not None and psf.derived.may_be_deep and bool(picture.stack_axes)
    return files.as_volume(picture, path) if may_be_deep or psf.suited_to(picture).is_volume else picture


def conditions_of(request: Request, picture: Picture, memory: int, warn: files.Warn) -> Conditions:
    mask, variance, background = request.mask, request.variance, request.background
    return Conditions(
        boundary=request.boundary,
        mask=files.read_mask(mask, picture, memory, warn) if isinstance(mask, Path) else mask,
        saturation=request.saturation,
        variance=None if variance is None else files.read_map(variance, picture, memory, "variance", warn),
        background=files.read_map(background, picture, memory, "background", warn)
        if isinstance(background, Path)
        else background,
        voxel=request.voxel,
        shares_weight=request.shared_weight,
    )


def psf_for(psf: Psf, picture: Picture, gamma: Gamma, conditions: Conditions, progress: Progress) -> FoundPsf:
    if psf.derived:
        return derive_psf(psf.derived, picture.series(gamma), conditions, psf.adjustments, progress)
    suited = psf.suited_to(picture)
    if len(suited.kernels) not in (1, picture.channels):
        raise DataError(
            f"The PSF {psf.spec} has {len(suited.kernels)} channels and the image has {picture.channels}. "
            "Give a grey PSF, or one with a channel for each of the image's."
        )
    if suited.is_volume and picture.size_of("Z") == 1:
        remedy = "Give its focal plane, or its sum over z for a projected image"
        if picture.stack_axes:
            remedy = f"Its axes are {picture.axes}: if one of them is the depth, name it Z with --axes"
        raise DataError(f"The PSF {psf.spec} is 3-D, but the image has no depth. {remedy}.")
    return FoundPsf(suited.kernels, [*(suited.warnings if psf.other else []), *suited.warnings_for(picture)])
