"""Do the work of the commands that restore nothing: `restore psf`, `restore degrade` and `restore compare`.

A kernel is the array of one PSF. A PSF that varies over the frame has a `field`, which holds a kernel for each node of
a grid. A PSF that does not vary is treated here as a single node. A derived PSF is one that is estimated from an image
or computed from optics.
"""

from contextlib import closing
from pathlib import Path

import numpy as np

from restore_cli import files
from restore_cli.data.degrade import AddedNoise, blurred
from restore_cli.data.stack import WHOLE
from restore_cli.errors import DataError, UsageError
from restore_cli.files import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.opening import open_image_file
from restore_cli.jobs.reference import planes_of, reference_for, white_of
from restore_cli.jobs.result_planes import blank_result
from restore_cli.jobs.views import mosaic
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf, stacked
from restore_cli.model.psf.optics import Voxel
from restore_cli.pipeline import preparing
from restore_cli.pipeline.machine import usable_cores, usable_memory
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Inspection, Run
from restore_cli.pipeline.workers import Workers
from restore_cli.stages.inspect.recordings import recordings_of
from restore_cli.stages.psf.derive import derive_psf, ignored_grid_warnings

_PREVIEW_SIDE = 384  # pixels, roughly, to which a PSF's preview is enlarged
_PREVIEW_GAP_GREY = 0.25  # the grey of the gaps between the parts of a preview, where 1 is white
_MOST_PHOTONS = 1e15  # in one pixel; a double holds whole numbers exactly only up to 9e15


def find_psf(loaded: LoadedRequest, source: Path | None, progress: Progress) -> tuple[Psf, Voxel | None]:
    """Return the request's PSF and the size of its voxels. With a `source` image, find the PSF for that image."""
    request = loaded.request
    psf = loaded.psf
    if source is not None:
        image_file, inspection, found = _open_and_find_psf(source, loaded, progress)
        progress.warn(*image_file.warnings)
        return found, inspection.image.voxel
    if psf.derived:
        computed = derive_psf(image=None, request=request, findings=[], watch=progress.watch("estimating"))
        return computed, request.voxel_size
    given = Psf(psf.kernels, field=psf.field)
    progress.warn(*ignored_grid_warnings(given, request))
    # Use the voxel size in the PSF's file if it includes a slice spacing, and --psf-scale has not resampled the PSF.
    is_file_voxel_valid = psf.metadata.slice_spacing and not psf.adjustments.scale
    file_voxel = psf.metadata.voxel if is_file_voxel_valid else None
    return given, request.voxel_size or file_voxel


def _open_and_find_psf(source: Path, loaded: LoadedRequest, progress: Progress) -> tuple[ImageFile, Inspection, Psf]:
    """Open an image, and take it through the pipeline as far as its PSF."""
    memory = usable_memory()
    image_file = files.read_image_file(source, memory, loaded.request.axes)
    opened = open_image_file(source, image_file, loaded, memory, progress.warn)
    with closing(Workers(usable_cores(), memory)) as workers, workers.claim():
        run = Run(workers=workers, progress=progress, memory=memory)
        inspection = preparing.inspect(opened.image, loaded.request, opened.psf, run, keeps_all_channels=True)
        return opened.image_file, inspection, preparing.find_psf(inspection, inspection.request, run)


def save_psf(psf: Psf, path: Path, voxel: Voxel | None = None, *, enlarged: bool = False) -> list[str]:
    """Save a PSF, and return any warnings.

    If the format has floats, each kernel sums to 1. Otherwise the kernels are saved as integers, scaled so that the
    greatest value is the type's maximum. With `enlarged`, an 8-bit preview is saved instead, which is only for viewing.
    """
    field = psf.field
    nodes = field.kernels if field else stacked(psf.kernels)[None]  # (nodes, channels, depth, rows, columns)
    if enlarged:
        nodes = _preview(nodes, field.grid if field else (1, 1, 1), voxel)
        field = None
    if enlarged or not files.holds_floats(path):
        integer_type = np.uint16 if path.suffix.lower() == ".png" and not enlarged else np.uint8
        nodes = np.rint(nodes.clip(0) * (np.iinfo(integer_type).max / nodes.max())).astype(integer_type)
    warnings = []
    if field and field.nodes:  # the nodes have explicit positions in the frame
        warnings.append(f"{path} keeps the grid, but not its nodes' places, which become the centres of equal cells.")
    image_file = _psf_file(nodes, field.counts if field else None, voxel)
    planes = nodes.reshape(-1, *nodes.shape[3:]).astype(float)
    return warnings + files.write_image_file(path, image_file, planes, dtype=None, memory=usable_memory()).warnings


def _preview(nodes: Array, grid: tuple[int, ...], voxel: Voxel | None) -> Array:
    """Draw a PSF's nodes as an enlarged mosaic, of the shape (1, channels, 1, rows, columns)."""
    is_volume = nodes.shape[2] > 1
    # The square root brings out a 3-D PSF's cones of out-of-focus light, which are far fainter than its focus.
    shown = np.sqrt(nodes.clip(0)) if is_volume else nodes
    aspect = voxel[0] / voxel[2] if voxel else 1.0  # a voxel's depth over its width
    planes = mosaic(shown, grid, aspect, _PREVIEW_SIDE)
    return np.nan_to_num(planes, nan=_PREVIEW_GAP_GREY)[None, :, None]


def _psf_file(nodes: Array, grid: tuple[int, ...] | None, voxel: Voxel | None) -> ImageFile:
    """Describe a PSF's nodes as a file, with only the axes that they need. `grid` is None unless the PSF varies.

    The axes are N (nodes), C (channels), Z (depth), Y (rows), X (columns) and S (the samples of an RGB pixel).
    """
    _, channels, depth, _, _ = nodes.shape
    if channels > 1 and depth == 1 and grid is None:
        return ImageFile.of_samples(np.moveaxis(nodes[0, :, 0], 0, 2), "YXS" if channels == 3 else "YXC")
    metadata = Metadata(psf_grid=grid)
    if voxel and depth > 1:
        metadata = metadata.with_voxel(voxel)
    is_needed = {"N": grid is not None, "C": channels > 1, "Z": depth > 1, "Y": True, "X": True}
    axes = "".join(axis for axis in "NCZYX" if is_needed[axis])
    shape = [nodes.shape["NCZYX".index(axis)] for axis in axes]
    return ImageFile(pixels=nodes.reshape(shape), axes=axes, metadata=metadata)


def degrade_file(source: Path, output: Path, loaded: LoadedRequest, noise: AddedNoise, seed: int) -> list[str]:
    """Blur an image with the request's PSF, add noise, and save it as `output`. Return any warnings."""
    request = loaded.request
    derived = loaded.psf.derived
    memory = usable_memory()
    if derived and derived.is_estimated:
        raise UsageError(f"--psf {derived.name} is for restoring. To blur an image, give a shape or a file.")
    progress = Progress()
    image_file, inspection, psf = _open_and_find_psf(source, loaded, progress)
    files.check_output(output, image_file, request.dtype, memory)
    white = white_of(image_file)  # 1, or the greatest value if the file has floats above 1
    # `noise.photons` is the mean count of photons in a pixel of value 1.
    if (noise.photons or 0) * white > _MOST_PHOTONS:
        raise UsageError(f"--poisson {noise.photons:g} is more photons than can be counted in {source}. Give fewer.")

    random = np.random.default_rng(seed)
    result = blank_result(image_file, request.dtype, memory)
    # A recording is a plane or volume that is blurred as a unit, together with its PSF and the units of its values.
    for recording in recordings_of(inspection.image, psf, request).items:
        degraded = blurred(recording.volume[WHOLE], recording.psf, request.boundary, recording.psf_field)
        degraded = noise.add_to(degraded, white, random)
        # `over` selects the same planes in the result. They are still zero, so adding to them sets them.
        planes_in_result = recording.volume.over(result)
        planes_in_result.add(WHOLE, recording.as_result(degraded, WHOLE))  # `as_result` converts to stored values
    written = files.write_image_file(output, image_file, result, request.dtype, memory)
    return [*image_file.warnings, *progress.warnings, *written.warnings]


def compare_file(path: Path, reference: Path, margin: int, axes: str | None, warn: files.Warn) -> tuple[float, float]:
    """Return an image's PSNR in dB and its SSIM against a sharp original, without `margin` pixels at each edge."""
    memory = usable_memory()
    image_file = files.read_image_file(path, memory, axes)
    if 2 * margin >= min(image_file.planes.shape[1:]):
        raise DataError(f"--margin {margin} leaves nothing of {path}. Give a smaller one.")
    for text in files.remarks_on(image_file, "image", path):
        warn(text)
    sharp = reference_for(image_file, reference, memory, warn)
    planes = planes_of(image_file)
    return sharp.psnr(planes, margin), sharp.ssim(planes, margin)
