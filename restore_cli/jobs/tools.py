"""The work of the helper commands: save a PSF, degrade a picture, score one."""

from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.engine.inspection import inspect_picture
from restore_cli.engine.machine import usable_cores, usable_memory
from restore_cli.engine.progress import Progress
from restore_cli.engine.psfs import derive_psf
from restore_cli.engine.subject import subject_of
from restore_cli.errors import DataError, UsageError
from restore_cli.files import Picture
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.jobs import pictures
from restore_cli.jobs.opening import Opened, open_picture
from restore_cli.jobs.order import Order
from restore_cli.jobs.views import sections
from restore_cli.kernels import Array, threads
from restore_cli.model.psf import Psf, stacked
from restore_cli.model.psf.optics import Voxel
from restore_cli.pixels.degrade import Noise, blurred
from restore_cli.pixels.stack import WHOLE

_PREVIEW_SIDE = 384
_MOST_PHOTONS = 1e15  # in one pixel


def find_psf(order: Order, source: Path | None, progress: Progress) -> tuple[Psf, Voxel | None]:
    """As a restoration of the `source` would get it, if there is one; and the size of its voxels."""
    request, psf = order.request, order.psf
    if source is not None:
        (picture, series, _), found = _opened(source, order, progress)
        progress.warn(*picture.warnings)
        return found, series.voxel
    if psf.derived is None:
        is_own = psf.metadata.slice_spacing and not psf.adjustments.scale
        return Psf(psf.kernels), request.voxel or (psf.metadata.voxel if is_own else None)
    if psf.derived.is_estimated:
        raise UsageError(f"The PSF {psf.derived.name} is estimated from a picture. Name one with --from IMAGE.")
    return derive_psf(None, request, [], progress), request.voxel


def _opened(source: Path, order: Order, progress: Progress) -> tuple[Opened, Psf]:
    request, memory = order.request, usable_memory()
    opened = open_picture(source, files.read_picture(source, memory, request.axes), order, memory, progress.warn)
    with threads(usable_cores()):
        return opened, opened.psf or derive_psf(
            opened.series, request, inspect_picture(opened.series, request), progress
        )


def save_psf(kernels: list[Array], path: Path, voxel: Voxel | None = None, *, enlarged: bool = False) -> list[str]:
    """Floats that sum to 1 where the format has them; otherwise, or if `enlarged`, a white peak. Returns warnings."""
    image = stacked(kernels)
    if enlarged:
        # A volume's cones are far fainter than its focus.
        shown = image if image.shape[1] == 1 else np.sqrt(image.clip(0))
        zoom = max(1, _PREVIEW_SIDE // max(image.shape))
        image = np.nan_to_num(sections(shown, voxel[0] / voxel[2] if voxel else 1.0, zoom), nan=shown.max() / 4)[
            :, None
        ]
    if enlarged or not files.holds_floats(path):
        depth = np.uint16 if path.suffix.lower() == ".png" and not enlarged else np.uint8
        image = np.rint(image.clip(0) * (np.iinfo(depth).max / image.max())).astype(depth)
    if image.shape[1] > 1:
        deep, down, across = (PixelSize.of(size, "um") for size in voxel) if voxel else [None] * 3
        metadata = Metadata(pixel_size=across, row_spacing=down, slice_spacing=deep)
        picture = (
            Picture(pixels=image, axes="CZYX", metadata=metadata)
            if len(image) > 1
            else Picture(pixels=image[0], axes="ZYX", metadata=metadata)
        )
    elif len(image) > 1:
        picture = Picture.of_samples(np.moveaxis(image[:, 0], 0, 2), "YXS" if len(image) == 3 else "YXC")
    else:
        picture = Picture(pixels=image[0, 0])
    planes = image.reshape(-1, *image.shape[2:]).astype(float)
    return files.write_picture(path, picture, planes, None, usable_memory()).warnings


def degrade_file(source: Path, output: Path, order: Order, noise: Noise, seed: int) -> list[str]:
    """Returns warnings."""
    request, derived, memory, dtype = order.request, order.psf.derived, usable_memory(), order.request.dtype
    if derived and derived.is_estimated:
        raise UsageError(f"--psf {derived.name} is for restoring. To blur a picture, give a shape or a file.")
    (picture, series, _), found = _opened(source, order, Progress())
    files.check_output(output, picture, dtype, memory)
    white, random = pictures.white_of(picture), np.random.default_rng(seed)
    if (noise.photons or 0) * white > _MOST_PHOTONS:
        raise UsageError(f"--poisson {noise.photons:g} is more photons than can be counted in {source}. Give fewer.")
    result = pictures.blank_result(picture, dtype, memory)
    for each in subject_of(series, found, request).sources:
        degraded = noise.add_to(blurred(each.volume[WHOLE], each.psf, request.boundary), white, random)
        each.volume.over(result).add(WHOLE, each.as_result(degraded, WHOLE))
    return [*picture.warnings, *found.warnings, *files.write_picture(output, picture, result, dtype, memory).warnings]


def compare_file(path: Path, reference: Path, margin: int, axes: str | None, warn: files.Warn) -> tuple[float, float]:
    """PSNR and SSIM."""
    memory = usable_memory()
    picture = files.read_picture(path, memory, axes)
    if 2 * margin >= min(picture.planes.shape[1:]):
        raise DataError(f"--margin {margin} leaves nothing of {path}. Give a smaller one.")
    for text in files.remarks_on(picture, "image", path):
        warn(text)
    sharp, planes = pictures.reference_for(picture, reference, memory, warn), pictures.planes_of(picture)
    return sharp.psnr(planes, margin), sharp.ssim(planes, margin)
