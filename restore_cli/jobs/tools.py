"""The work of the helper commands: save a PSF, degrade a picture, score one."""

from contextlib import closing
from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.data.degrade import AddedNoise, blurred
from restore_cli.data.stack import WHOLE
from restore_cli.errors import DataError, UsageError
from restore_cli.files import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.jobs import pictures
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.opening import open_image_file
from restore_cli.jobs.views import mosaic
from restore_cli.model.psf import Psf, stacked
from restore_cli.model.psf.optics import Voxel
from restore_cli.pipeline import preparing
from restore_cli.pipeline.machine import usable_cores, usable_memory
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Inspection, Run
from restore_cli.pipeline.workers import Workers
from restore_cli.stages.inspect.recordings import recordings_of
from restore_cli.stages.psf.derive import derive_psf, idle_grid_warnings

_PREVIEW_SIDE = 384
_MOST_PHOTONS = 1e15  # in one pixel


def find_psf(loaded: LoadedRequest, source: Path | None, progress: Progress) -> tuple[Psf, Voxel | None]:
    """Return the PSF as a restoration of the `source` would get it, if there is one, and the size of its voxels."""
    request, psf = loaded.request, loaded.psf
    if source is not None:
        image_file, inspection, found = _with_psf(source, loaded, progress)
        progress.warn(*image_file.warnings)
        return found, inspection.image.voxel
    if psf.derived:
        return derive_psf(None, request, [], progress.watch("estimating")), request.voxel_size
    given = Psf(psf.kernels, field=psf.field)
    progress.warn(*idle_grid_warnings(given, request))
    has_own_voxels = psf.metadata.slice_spacing and not psf.adjustments.scale
    return given, request.voxel_size or (psf.metadata.voxel if has_own_voxels else None)


def _with_psf(source: Path, loaded: LoadedRequest, progress: Progress) -> tuple[ImageFile, Inspection, Psf]:
    """Open an image, and take it through the pipeline as far as its PSF."""
    memory = usable_memory()
    image_file = files.read_image_file(source, memory, loaded.request.axes)
    opened = open_image_file(source, image_file, loaded, memory, progress.warn)
    with closing(Workers(usable_cores(), memory)) as workers, workers.claim():
        run = Run(workers=workers, progress=progress, memory=memory)
        inspection = preparing.inspect(opened.image, loaded.request, opened.psf, run, keeps_all_channels=True)
        return opened.image_file, inspection, preparing.find_psf(inspection, inspection.request, run)


def save_psf(psf: Psf, path: Path, voxel: Voxel | None = None, *, enlarged: bool = False) -> list[str]:
    """Floats that sum to 1 where the format has them; otherwise, or if `enlarged`, a white peak. Returns warnings."""
    field, warnings = psf.field, []
    nodes = field.kernels if field else stacked(psf.kernels)[None]
    if enlarged:
        # A volume's cones are far fainter than its focus.
        shown = nodes if nodes.shape[2] == 1 else np.sqrt(nodes.clip(0))
        planes = mosaic(shown, field.grid if field else (1, 1, 1), voxel[0] / voxel[2] if voxel else 1.0, _PREVIEW_SIDE)
        nodes, field = np.nan_to_num(planes, nan=0.25)[None, :, None], None
    if enlarged or not files.holds_floats(path):
        depth = np.uint16 if path.suffix.lower() == ".png" and not enlarged else np.uint8
        nodes = np.rint(nodes.clip(0) * (np.iinfo(depth).max / nodes.max())).astype(depth)
    if field and field.nodes:
        warnings.append(f"{path} keeps the grid, but not its nodes' places, which become the centres of equal cells.")
    is_volume, channels = nodes.shape[2] > 1, nodes.shape[1]
    metadata = Metadata(psf_grid=field.counts if field else None)
    metadata = metadata.with_voxel(voxel) if voxel and is_volume else metadata
    if channels > 1 and not (is_volume or field):
        image_file = ImageFile.of_samples(np.moveaxis(nodes[0, :, 0], 0, 2), "YXS" if channels == 3 else "YXC")
    else:
        axes = "N" * bool(field) + "C" * (channels > 1) + "Z" * is_volume + "YX"
        image_file = ImageFile(
            pixels=nodes.reshape([nodes.shape["NCZYX".index(axis)] for axis in axes]), axes=axes, metadata=metadata
        )
    planes = nodes.reshape(-1, *nodes.shape[3:]).astype(float)
    return warnings + files.write_image_file(path, image_file, planes, None, usable_memory()).warnings


def degrade_file(source: Path, output: Path, loaded: LoadedRequest, noise: AddedNoise, seed: int) -> list[str]:
    """Returns warnings."""
    request, derived, memory, dtype = loaded.request, loaded.psf.derived, usable_memory(), loaded.request.dtype
    if derived and derived.is_estimated:
        raise UsageError(f"--psf {derived.name} is for restoring. To blur a picture, give a shape or a file.")
    progress = Progress()
    image_file, inspection, found = _with_psf(source, loaded, progress)
    files.check_output(output, image_file, dtype, memory)
    white, random = pictures.white_of(image_file), np.random.default_rng(seed)
    if (noise.photons or 0) * white > _MOST_PHOTONS:
        raise UsageError(f"--poisson {noise.photons:g} is more photons than can be counted in {source}. Give fewer.")
    result = pictures.blank_result(image_file, dtype, memory)
    for each in recordings_of(inspection.image, found, request).items:
        degraded = noise.add_to(blurred(each.volume[WHOLE], each.psf, request.boundary, each.psf_field), white, random)
        each.volume.over(result).add(WHOLE, each.as_result(degraded, WHOLE))
    return [
        *image_file.warnings,
        *progress.warnings,
        *files.write_image_file(output, image_file, result, dtype, memory).warnings,
    ]


def compare_file(path: Path, reference: Path, margin: int, axes: str | None, warn: files.Warn) -> tuple[float, float]:
    """PSNR and SSIM."""
    memory = usable_memory()
    image_file = files.read_image_file(path, memory, axes)
    if 2 * margin >= min(image_file.planes.shape[1:]):
        raise DataError(f"--margin {margin} leaves nothing of {path}. Give a smaller one.")
    for text in files.remarks_on(image_file, "image", path):
        warn(text)
    sharp, planes = pictures.reference_for(image_file, reference, memory, warn), pictures.planes_of(image_file)
    return sharp.psnr(planes, margin), sharp.ssim(planes, margin)
