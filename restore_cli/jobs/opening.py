"""From a file and a request to what the pipeline takes: the picture's series, and any given PSF."""

from dataclasses import replace
from pathlib import Path

from restore_cli import files
from restore_cli.data.image import Image
from restore_cli.engine.request import Request
from restore_cli.errors import DataError
from restore_cli.files import LoadedPsf, Picture
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.model.psf import Psf


def open_picture(
    path: Path, picture: Picture, loaded: LoadedRequest, memory: int, warn: files.Warn
) -> tuple[Picture, Image, Psf | None]:
    request, picture = loaded.request, _arranged_for(loaded.psf, picture, path)
    psf = _suited(loaded.psf, picture) if loaded.psf.kernels else None
    mask, variance, sky = request.mask, request.variance, request.background
    instrument = picture.metadata.instrument
    is_unexplained = request.auto and not (request.auto.scene or request.psf) and instrument != "telescope"
    if is_unexplained and not picture.names_axes and len(picture.planes) > picture.channels:
        warn(
            "The file does not name its axes, so each plane is restored on its own. If it is a z-stack, give its "
            "optics, as in --psf widefield:na=1.4,wavelength=520,index=1.515 --voxel-size 0.3,0.1,0.1."
        )
    if request.voxel:
        picture = replace(picture, metadata=replace(picture.metadata.with_voxel(request.voxel), is_recalibrated=True))
    series = replace(
        picture.series(),
        instrument=instrument,
        mask=files.read_mask(mask, picture, memory, warn) if isinstance(mask, Path) else None,
        variance=files.read_map(variance, picture, memory, "variance", warn) if variance else None,
        background=files.read_map(sky, picture, memory, "background", warn) if isinstance(sky, Path) else None,
    )
    return picture, series, psf


def request_for(picture: Picture, request: Request) -> Request:
    """A picture that is known to be under sRGB's curve is restored in linear light."""
    if not picture.is_srgb:
        return request
    return replace(request, gamma="srgb", auto=request.auto and replace(request.auto, gamma=None))


def _arranged_for(psf: LoadedPsf, picture: Picture, path: Path) -> Picture:
    """With its depth named, if the PSF has one or can have."""
    files.require_developed(picture, path)
    is_cube = (
        picture.metadata.instrument == "telescope" and picture.pixels.shape[:-2] == (3,) and not picture.names_axes
    )
    if is_cube and not (psf.kernels or (psf.derived and psf.derived.may_be_deep)):
        return files.with_axes(picture, "CYX", path)  # most are colours, each with its own seeing
    may_be_deep = psf.derived is not None and psf.derived.may_be_deep and bool(picture.stack_axes)
    return files.as_volume(picture, path) if may_be_deep or psf.suited_to(picture).is_volume else picture


def _suited(psf: LoadedPsf, picture: Picture) -> Psf:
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
    return Psf(
        suited.kernels, [*(suited.warnings if psf.other else []), *suited.warnings_for(picture)], field=suited.field
    )
