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

    `side` is the greatest width of the figure, in pixels.
    """
    share = memory // 2  # for each of the input and the output
    image_file = files.read_image_file(job.input, share, loaded.request.axes)
    opened = open_image_file(job.input, image_file, loaded, share, _ignore)
    image = opened.image
    saved = SavedPixels.read(job.output, opened.image_file, log, share)
    count, height, width = saved.shape
    is_cropped = log["options"].get("crop")
    if count != len(image.stack) or not (is_cropped or (height, width) == image.stack.shape[1:]):
        raise DataError(
            f"{job.output} has {saved.output.summary}, unlike its input. Add --overwrite to restore it again."
        )

    region = _region_of(log)
    corner = region.corner if region and is_cropped else (0, 0)
    versions = [Version(image.stack, corner, image.no_data, image.fill_from), Version(saved)]
    scene = log.get("auto", {}).get("scene")
    comparison = Comparison(image, versions, (height, width), scene, corner, None if is_cropped else region)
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
    loaded = files.load_psf(str(path), Adjustments()).suited_to(image_file)
    return Psf(loaded.kernels, field=loaded.field)


def _ignore(warning: str) -> None:
    """Drop a warning. The earlier run gave the same warnings about these files, and its log has them."""
