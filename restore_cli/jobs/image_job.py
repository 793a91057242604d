"""Restore one file: read it, run the pipeline, and write the result, any estimated PSF, the log and the report.

A job is one input with the paths of its outputs, and a request holds the user's options. A store is an OME-Zarr image.
A large image is solved in tiles, and a result that is to become a store is first kept as a folder of tile files. A
companion is a further image that goes with the input, such as its mask or variance. A fingerprint is a hash by which
`--resume` recognises an input, a request or an output.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from restore_cli import files
from restore_cli.data.stack import Stack
from restore_cli.data.tile_files import Perform, in_turn
from restore_cli.files import ImageFile, formats
from restore_cli.jobs.failures import FAILURES
from restore_cli.jobs.fingerprint import fingerprint, was_made_by
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log, digest, read_log, write_log
from restore_cli.jobs.log_entries import log_of
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import Opened, open_image_file
from restore_cli.jobs.reference import reference_for
from restore_cli.jobs.result_planes import blank_result, blank_tile_files, memory_left, scratch_planes
from restore_cli.jobs.saved_pixels import SavedPixels
from restore_cli.jobs.saving import image_file_to_save, save_result
from restore_cli.jobs.star_files import check_star_files
from restore_cli.jobs.store_work import tile_folder
from restore_cli.pipeline.order import restore_image
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Interrupted, Result, Run
from restore_cli.pipeline.workers import Workers

if TYPE_CHECKING:
    from restore_cli.jobs.page.report_page import ReportPage

# A fixed part of `--memory` is reserved for the program and one large library, such as Astropy for FITS. These formats
# need no such library. The reserve then covers SciPy, which would otherwise be charged to the rest of the memory.
_FORMATS_WITHOUT_LARGE_LIBRARY = ("PNG", "JPEG", "TIFF", "NumPy", "WebP", "BMP", "PNM")


def restore_file(
    job: Job,
    loaded: LoadedRequest,
    workers: Workers,
    memory: int,
    progress: Progress,
    *,
    resumes: bool = False,
    page: "ReportPage | None" = None,
) -> Log:
    """Restore the job's input within `memory` bytes, and return the log that was written.

    The result is also added to the web report `page`, if there is one. An interruption of the solve, or of the search
    for the penalty's weight, leaves a partial log and no image. A store's finished tiles are kept, and a later run
    reuses them if `resumes` is true.
    """
    request = loaded.request
    image_file = files.read_image_file(job.input, memory, request.axes)
    fingerprints = {"input": digest(job.input, is_cropped=request.crop), "settings": fingerprint(loaded)}
    opened = _open_and_check_outputs(job, image_file, loaded, memory, progress)
    if request.voxel_size and opened.psf and not opened.psf.is_volume:
        progress.warn("--voxel-size has no effect on the solve with a 2-D PSF, which takes each plane alone.")
    reference = reference_for(opened.image_file, job.reference, memory, progress.warn) if job.reference else None
    progress.warn(*opened.image_file.warnings)

    has_report = bool(job.report or page)
    run = Run(
        workers=workers,
        progress=progress,
        memory=memory,
        reference=reference,
        keeps_residual=has_report,
        star_flags=tuple(job.star_files),
    )
    if _needs_no_large_library(job.input) and _needs_no_large_library(job.output):
        run = replace(run, scipy_bytes=0)
    pixels, run = _with_place_for_result(job, opened, request.dtype, run, fingerprints, resumes=resumes)
    try:
        result = restore_image(opened.image, request, opened.psf, pixels, run)
        result, outputs = save_result(job, opened, result, run, memory)
    except Interrupted as interruption:
        write_log(job.log, log_of(job, loaded, interruption.so_far, progress, outputs=None))
        raise

    if not result.is_withheld:  # a withheld result is a doubtful one that `--if-doubtful fail` did not save
        fingerprints = fingerprints | {"output": digest(job.output)}
    outputs["fingerprints"] = fingerprints
    log = log_of(job, loaded, result, progress, outputs)
    write_log(job.log, log)

    if has_report and _are_tile_files_deleted(job, opened, result):  # the report must read the saved output instead
        result = replace(result, pixels=SavedPixels.read(job.output, opened.image_file, log, memory))
    if job.report:
        from restore_cli.jobs.report import draw_report  # imported late, because only a chart needs it

        draw_report(job.report, result, log)
    if page:
        progress.enter("reporting")
        page.add_result(job, loaded, opened, result, log)
    return log


def finished_log(job: Job, loaded: LoadedRequest) -> Log | None:
    """Return the job's log if `--resume` may skip the job, and otherwise None.

    The log's fingerprints must match the present input, request and output, and every requested file must exist.
    """
    log = read_log(job.log)
    has_output = job.output.is_file() or files.is_store(job.output)
    if log is None or not (has_output and files.file_of(job.input).exists()):
        return None
    if _lacks_a_requested_product(job, log):
        return None
    stored = log.get("fingerprints")
    if not isinstance(stored, dict) or not was_made_by(log, loaded):
        return None
    input_digest = digest(job.input, is_cropped=loaded.request.crop)
    is_untouched = stored.get("input") == input_digest and stored.get("output") == digest(job.output)
    return log if is_untouched else None


def plane_shapes_of(jobs: Iterable[Job], axes: str | None, memory: int) -> Iterator[tuple[int, ...]]:
    """Yield each input's (rows, columns). An unreadable input is skipped here, and reported when it is restored."""
    for job in jobs:
        with suppress(*FAILURES):
            yield files.read_image_file(job.input, memory, axes).planes.shape[1:]


def _open_and_check_outputs(
    job: Job, image_file: ImageFile, loaded: LoadedRequest, memory: int, progress: Progress
) -> Opened:
    """Open the input for the pipeline, and refuse now any output that could not be saved after the solve."""
    request = loaded.request
    if not job.is_output_named:  # the output's name was derived from the input's, so its folder may not exist yet
        job.output.parent.mkdir(parents=True, exist_ok=True)
    if not request.crop:  # the output has the input's size, so it can be checked before any companion is read
        files.check_output(job.output, image_file, request.dtype, memory)
    files.require_writable(job.log)
    opened = open_image_file(job.input, image_file, loaded, memory, progress.warn)
    if request.crop:  # the size of a crop is known only once its region has been read
        files.check_output(job.output, image_file_to_save(opened, request), request.dtype, memory)
    if job.star_files:
        check_star_files(job, image_file_to_save(opened, request), request.dtype, memory)
    return opened


def _lacks_a_requested_product(job: Job, log: Log) -> bool:
    """Tell whether the chart, the PSNR, the saved PSF or a file of stars is missing after the run that wrote `log`."""
    lacks_report = job.report is not None and not job.report.is_file()
    lacks_scores = job.reference is not None and "psnr" not in log
    lacks_estimate = "psf_estimate" in log and not job.estimated_psf.is_file()
    has_star_files = all(flag.removeprefix("--") in log and path.is_file() for flag, path in job.star_files.items())
    # No star files are written if `--if-doubtful keep-input` saved the input in place of the result.
    lacks_stars = not has_star_files and not log.get("kept_input")
    return lacks_report or lacks_scores or lacks_estimate or lacks_stars


def _are_tile_files_deleted(job: Job, opened: Opened, result: Result) -> bool:
    """Tell whether a result's pixels lay in a store's folder of tiles, which is removed once the store is written."""
    return files.is_store_name(job.output) and opened.image.region is None and not result.is_withheld


def _needs_no_large_library(path: Path) -> bool:
    file_format = formats.by_name(files.file_of(path))
    return file_format is not None and file_format.name in _FORMATS_WITHOUT_LARGE_LIBRARY


def _with_place_for_result(
    job: Job, opened: Opened, dtype: str | None, run: Run, fingerprints: Log, *, resumes: bool
) -> tuple[Stack | None, Run]:
    """Make the stack of planes that receives the result. Return it, and the run with the memory that is then left.

    - Under `--region` the stack is None. Its size depends on the PSF, so the pipeline makes it later.
    - If the output is a store, the stack is a folder of tiles. A cluster's workers fill that folder themselves if they
      can see both it and the input.
    - Otherwise the stack is an array or a scratch file.
    """
    image_file = opened.image_file
    image = opened.image
    reference_planes = run.reference.planes.stack if run.reference else None
    companions = [reference_planes, image.mask, image.variance, image.background]
    perform: Perform = in_turn  # runs the tasks that pass over all the pixels; by default one by one, on this machine
    # The pipeline calls `allocate_pixels` for a second stack if it solves the image again. That stack is on disk.
    allocate_pixels: Callable[[tuple[int, ...]], Stack] = partial(scratch_planes, image_file, dtype)
    pixels: Stack | None
    if image.region:
        pixels = None
    elif files.is_store_name(job.output):
        folder = tile_folder(job.output, fingerprints, resumes=resumes)
        reads_only_a_store = image_file.store is not None and all(companion is None for companion in companions)
        workers_see_files = reads_only_a_store and run.workers.sees(folder, files.file_of(job.input).absolute())
        if workers_see_files:
            perform = partial(run.workers.perform, progress=run.progress)

        def allocate_pixels(shape: tuple[int, ...]) -> Stack:
            return blank_tile_files(image_file, dtype, folder, is_shared=workers_see_files)

        pixels = allocate_pixels(image.stack.shape)
    else:
        pixels = blank_result(image_file, dtype, run.memory)

    has_only_a_share = run.memory < run.workers.memory  # other files of the batch are running beside this one
    free_memory = memory_left(run.memory, image_file.planes, pixels, *companions, is_share=has_only_a_share)
    return pixels, replace(
        run, memory=free_memory, memory_is_share=has_only_a_share, perform=perform, allocate_pixels=allocate_pixels
    )
