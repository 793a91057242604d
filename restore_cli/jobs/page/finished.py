"""Read back, for the report, an image that `--resume` has found finished.

A job is one input with the paths of its outputs. A comparison lines up the versions of an image, which here are the
input and the saved output.
"""

from pathlib import Path

from restore_cli import files
from restore_cli.data.views import Box
from restore_cli.errors import DataError
from restore_cli.files import ImageFile
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import open_image_file
from restore_cli.jobs.page.comparison import Comparison, Version
from restore_cli.jobs.page.evidence import Figure, psf_figure
from restore_cli.jobs.saved_pixels import SavedPixels
from restore_cli.model.psf import Adjustments, Psf


def read_finished(
    job: Job, loaded: LoadedRequest, log: Log, memory: int, side: int
) -> tuple[ImageFile, Comparison, list[Figure]]:
    """Return a job's input, its comparison with the saved output, and a figure of its PSF if that was given or saved.

    `log` is the earlier run's log, `memory` is in bytes, and `side` is the greatest width of the figure, in pixels.
    """
    memory_each = memory // 2  # for each of the input and the output
    image_file = files.read_image_file(job.input, memory_each, loaded.request.axes)
    opened = open_image_file(job.input, image_file, loaded, memory_each, _ignore_warning)
    image = opened.image
    saved = SavedPixels.read(job.output, opened.image_file, log, memory_each)
    plane_count, height, width = saved.shape
    is_cropped = log["options"].get("crop")
    has_expected_size = is_cropped or (height, width) == image.stack.shape[1:]
    if plane_count != len(image.stack) or not has_expected_size:
        raise DataError(
            f"{job.output} has {saved.output.summary}, unlike its input. Add --overwrite to restore it again."
        )

    region = _region_of(log)
    corner = region.corner if region and is_cropped else (0, 0)
    versions = [Version(image.stack, corner, image.no_data, image.fill_from), Version(saved)]
    scene = log.get("auto", {}).get("scene")
    restored = None if is_cropped else region  # a cropped output shows nothing but the region, so it needs no outline
    comparison = Comparison(image, versions, (height, width), scene=scene, corner=corner, restored=restored)
    psf = _saved_psf(job.estimated_psf, opened.image_file) if "psf_estimate" in log else opened.psf
    figures = [psf_figure(psf, comparison.aspect, side)] if psf else []
    return opened.image_file, comparison, figures


def _region_of(log: Log) -> Box | None:
    """Return the bounding box of the region that was restored, or None if that was the whole frame."""
    region = log.get("region")
    if region is None:
        return None
    return Box.of((region["height"], region["width"])).moved(region["y"], region["x"])


def _saved_psf(path: Path, image_file: ImageFile) -> Psf:
    """Load the PSF that the earlier run estimated and saved."""
    loaded = files.load_psf(str(path), Adjustments()).suited_to(image_file)
    return Psf(loaded.kernels, field=loaded.field)


def _ignore_warning(warning: str) -> None:
    """Drop a warning. The earlier run gave the same warnings about these files, and its log has them."""
