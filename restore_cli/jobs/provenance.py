"""Record in an output's metadata how the output was made."""

from restore_cli import files
from restore_cli.files import ImageFile
from restore_cli.model.psf.figures import width_of
from restore_cli.options.arguments import arguments_of
from restore_cli.pipeline.records import Result


def with_restoration_noted(
    image_file: ImageFile, result: Result, *, is_all_restored: bool = True, is_input: bool = False
) -> ImageFile:
    """Return the file with the command added to its metadata, and with a note if the image was sharpened.

    If the whole output was restored to `--target-fwhm`, the note holds the PSF's width before and after.

    `is_all_restored` is false if the output reaches beyond the restored region. `is_input` says that the input's pixels
    are saved in place of the result's.
    """
    request = result.request
    psf = result.prepared.psf
    image_file = files.with_provenance(image_file, arguments_of(request))
    # `amount` is the fraction of the change that is kept. None means all of it.
    if is_input or psf.found_no_blur or request.amount == 0:
        return image_file
    target_widths = [solve["target_fwhm"] for solve in result.solves if "target_fwhm" in solve]
    has_target_width_everywhere = target_widths and is_all_restored and request.amount in (None, 1)
    if not has_target_width_everywhere:
        return files.with_sharpening(image_file)
    widths = [width_of(kernel) for kernel in psf.every_kernel]
    return files.with_sharpening(image_file, old_fwhm=sum(widths) / len(widths), new_fwhm=target_widths[0])
