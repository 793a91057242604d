"""Turn a file that has been read into what the pipeline takes: an `Image`, and the PSF if one was given.

The request holds the user's options. The `Image` includes the companion files that the request names: the mask, the
variance, the background and the region.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from restore_cli import files
from restore_cli.data.image import Image
from restore_cli.data.region import Region
from restore_cli.files import ImageFile, LoadedPsf, own_parts
from restore_cli.jobs.fits_extensions import with_extensions
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.stages.psf.derive import require_suited

_UNNAMED_AXES = (
    "The file does not name its axes, so each plane is restored on its own. If it is a z-stack, give its optics, as in "
    "--psf widefield:na=1.4,wavelength=520,index=1.515 --voxel-size 0.3,0.1,0.1."
)


class Opened(NamedTuple):
    """One input, ready for the pipeline."""

    image_file: ImageFile  # describes the output too, and has any axes and voxel size that the request gave
    image: Image
    psf: Psf | None  # None if it is to be estimated, or computed from the optics


def open_image_file(path: Path, image_file: ImageFile, loaded: LoadedRequest, memory: int, warn: files.Warn) -> Opened:
    """Name the axes of the input at `path` to suit the request's PSF, and read the request's companion files."""
    request = loaded.request
    image_file = _arranged_for(loaded.psf, image_file, path)
    lacks_scene_and_psf = request.is_auto and not (request.scene or request.psf)
    has_unnamed_planes = not image_file.names_axes and len(image_file.planes) > image_file.channels
    if lacks_scene_and_psf and has_unnamed_planes and image_file.metadata.instrument != "telescope":
        warn(_UNNAMED_AXES)
    psf = _given_psf(loaded.psf, image_file) if loaded.psf.kernels else None

    # The kind of instrument is inferred from the metadata. Read it before adding --voxel-size to them, because a voxel
    # size would make any file look like a microscope's.
    instrument = image_file.metadata.instrument
    if request.voxel_size:
        metadata = replace(image_file.metadata.with_voxel(request.voxel_size), is_recalibrated=True)
        image_file = replace(image_file, metadata=metadata)
    image = replace(image_file.to_image(), instrument=instrument, is_srgb=image_file.is_srgb)
    image = _with_companions(image, path, image_file, request, memory, warn)
    return Opened(image_file, image, psf)


def _with_companions(
    image: Image, path: Path, image_file: ImageFile, request: Request, memory: int, warn: files.Warn
) -> Image:
    """Return the image with the mask, variance, background and region that the request gives it."""
    if isinstance(request.mask, Path):
        image = replace(image, mask=files.read_mask(request.mask, image_file, memory, warn))
    image = with_extensions(image, path, image_file, request, memory, warn)
    if isinstance(request.variance, Path):
        for doubt in own_parts.doubts_about_variance(request.variance):
            warn(doubt)
        image = replace(image, variance=files.read_map(request.variance, image_file, memory, "variance", warn))
    if isinstance(request.background, Path):
        image = replace(image, background=files.read_map(request.background, image_file, memory, "background", warn))
    if isinstance(request.region, Path):
        region_mask = files.read_mask(request.region, image_file, memory, warn, "region")
        image = replace(image, region=Region.of_mask(region_mask))
    elif request.region:
        image = replace(image, region=Region.of_box(request.region, image.stack.shape))
    return image


def _arranged_for(psf: LoadedPsf, image_file: ImageFile, path: Path) -> ImageFile:
    """Return the file with its axes named for the PSF: as a volume if the PSF is 3-D, or may turn out to be."""
    files.require_developed(image_file, path)  # refuses a raw Bayer mosaic
    # A derived PSF is yet to be estimated or computed, and has no kernels (arrays) so far.
    psf_may_be_3d = psf.derived is not None and psf.derived.may_be_volume
    has_three_unnamed_planes = image_file.pixels.shape[:-2] == (3,) and not image_file.names_axes
    is_from_telescope = image_file.metadata.instrument == "telescope"
    if is_from_telescope and has_three_unnamed_planes and not (psf.kernels or psf_may_be_3d):
        return files.with_axes(image_file, "CYX", path)  # such planes are usually colours, each with its own blur
    has_more_axes = bool(image_file.stack_axes)  # beyond the rows, the columns and the colours
    if (psf_may_be_3d and has_more_axes) or psf.suited_to(image_file).is_volume:
        return files.as_volume(image_file, path)
    return image_file


def _given_psf(loaded: LoadedPsf, image_file: ImageFile) -> Psf:
    """Return the given PSF for this image, and refuse a PSF whose axes do not match the image's.

    The planes of a PSF file may be either channels or z-slices. The interpretation that suits the image is taken.
    """
    suited = loaded.suited_to(image_file)
    suggestion = "Give its focal plane, or its sum over z for a projected image."
    if image_file.stack_axes:
        suggestion = f"Its axes are {image_file.axes}: if one of them is the depth, name it Z with --axes."
    psf = Psf(suited.kernels, field=suited.field)
    require_suited(psf, image_file.to_image(), f"The PSF {loaded.spec}", suggestion)
    # `other` is the second interpretation, if there are two. If there is only one, its warnings were already shown at
    # the start of the run.
    is_ambiguous = loaded.other is not None
    unshown_warnings = suited.warnings if is_ambiguous else []
    return replace(psf, warnings=[*unshown_warnings, *suited.warnings_for(image_file)])
