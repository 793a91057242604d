"""Save a result: its image as `--crop` and `--if-doubtful` ask, any estimated PSF, and any files of stars.

A result is doubtful if it failed the final check. Under `--if-doubtful fail` it is then withheld, which means that no
image is saved. Under `keep-input` the input's pixels are saved in its place. The request holds the run's options.
"""

from dataclasses import replace

from restore_cli import files
from restore_cli.data.quality import Reference
from restore_cli.data.stack import Stack
from restore_cli.data.units import Units
from restore_cli.data.views import Box
from restore_cli.data.volume import Volume
from restore_cli.files import ImageFile
from restore_cli.jobs.float_output import reason_for_floats
from restore_cli.jobs.log import Log
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import Opened
from restore_cli.jobs.provenance import with_restoration_noted
from restore_cli.jobs.reference import planes_of
from restore_cli.jobs.star_files import save_star_files, unit_range_warnings
from restore_cli.jobs.tools import save_psf
from restore_cli.options.request import Request
from restore_cli.pipeline.auto import policy
from restore_cli.pipeline.order import output_of
from restore_cli.pipeline.records import Interrupted, Result, Run


def save_result(job: Job, opened: Opened, result: Result, run: Run, memory: int) -> tuple[Result, Log]:
    """Write the result's files. Return the result with its final request, and the log's entries about those files.

    The request changes if `auto` chooses to save floats.
    """
    run.progress.enter("writing")
    try:
        image_file = image_file_to_save(opened, result.request)
        pixels = output_of(opened.image, result)
        entries = psnr_entries(run.reference, opened, result)
        if result.is_withheld:
            entries |= {"withheld": True, "dtype": result.request.dtype or image_file.dtype.name}
            if job.output.exists():
                run.progress.warn(f"{job.output} is from an earlier run. It is left as it was.")
        else:
            result = _with_floats_if_needed(result, image_file, pixels, job)
            is_all_restored = opened.image.region is None
            image_file = with_restoration_noted(
                image_file, result, is_all_restored=is_all_restored, is_input=result.keeps_input
            )
            written = files.write_image_file(job.output, image_file, pixels, result.request.dtype, memory, run.perform)
            run.progress.warn(*written.warnings, *unit_range_warnings(image_file, result, pixels, written.dtype))
            entries |= {"dtype": written.dtype, "output_scale": written.factor, "output_offset": written.offset}
        scale = entries.get("output_scale", 1.0)
        entries |= save_star_files(job, opened, image_file, result, scale, run, memory)
        if result.keeps_input:
            entries["kept_input"] = True
        psf = result.prepared.psf
        if psf.estimate:  # the log's record of the estimation, if the PSF was estimated
            save_psf(psf, job.estimated_psf, result.prepared.inspection.image.voxel)
            entries["psf_estimate"] = psf.estimate | {"file": job.estimated_psf}
    except KeyboardInterrupt:
        raise Interrupted(result) from None
    return result, entries


def _with_floats_if_needed(result: Result, image_file: ImageFile, pixels: Stack, job: Job) -> Result:
    """Let `auto` choose floats for the output if the input's integers would clip the peaks or lose faint shades."""
    if not policy.may_choose_floats(result.request):
        return result
    reason = reason_for_floats(image_file, pixels, result, job.output)
    return replace(result, request=policy.choose_floats(result.request, reason)) if reason else result


def image_file_to_save(opened: Opened, request: Request) -> ImageFile:
    """Return the file whose shape and metadata the output gets: the input, or under `--crop` its region."""
    region = opened.image.region
    return files.cropped(opened.image_file, *region.box) if region and request.crop else opened.image_file


def psnr_entries(reference: Reference | None, opened: Opened, result: Result) -> Log:
    """Return the log's entries for the PSNR of the input and of the output. Under `--crop`, only the crop counts."""
    if not reference:
        return {}
    region = opened.image.region
    box = region.box if region and result.request.crop else Box.of(opened.image.stack.shape)
    reference = reference.within(box)
    restored = Volume.of_all(output_of(opened.image, result), Units(opened.image_file.full_scale))
    blurred = planes_of(opened.image_file).within(box)
    return {"input_psnr": reference.psnr(blurred), "psnr": reference.psnr(restored)}
