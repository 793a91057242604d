"""The PSF stage: checks a PSF that was given, or derives the one that `--psf` names from the image."""

from collections.abc import Callable, Sequence

from restore_cli.data.image import Image
from restore_cli.errors import DataError, UsageError
from restore_cli.model.psf import Psf, derived_spec
from restore_cli.options.request import Request
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.psf.estimates import estimate_psf
from restore_cli.stages.psf.optics import psf_of_optics


def derive_psf(
    image: Image | None, request: Request, findings: Sequence[Findings], watch: Callable[[float], None]
) -> Psf:
    """Compute or estimate the PSF that `request.psf` names.

    A microscope's PSF needs no `image` if the request gives all the optical parameters. `findings` are each channel's
    noise and flaws. During long work, `watch` is called with the progress, from 0 to 1.
    """
    spec = derived_spec(request.psf)
    assert spec is not None, "the PSF is a file or a fixed shape, which needs no deriving"
    if not spec.is_estimated:
        return psf_of_optics(spec, image, request, findings, watch)
    if image is None:
        raise UsageError(f"The PSF {spec.name} is estimated from an image. Name one with --from IMAGE.")
    return estimate_psf(spec, image, request, findings, watch)


def ignored_grid_warnings(given: Psf, request: Request) -> list[str]:
    """Return a warning if `--psf-grid auto` has no effect, because the user gave a PSF that does not vary."""
    if request.psf_grid != "auto" or given.field:  # `field` holds the kernels of a PSF that varies over the frame
        return []
    return [
        "--psf-grid auto has no effect on a given PSF, which is the same everywhere. To let the PSF vary, estimate it "
        "with --psf blind, stars or beads, or give a file of PSFs and their grid."
    ]


def require_suited(psf: Psf, image: Image, name: str, suggestion_for_depth: str) -> None:
    """Refuse a given PSF if its number of channels does not suit the image, or if it is 3-D and the image is 2-D.

    `name` is what the message calls the PSF, and `suggestion_for_depth` ends the message in the second case.
    """
    if len(psf.kernels) not in (1, image.channels):
        raise DataError(
            f"{name} has {len(psf.kernels)} channels and the image has {image.channels}. "
            "Give a grey PSF, or one with a channel for each of the image's."
        )
    if psf.is_volume and image.depth == 1:
        raise DataError(f"{name} is 3-D, but the image has no depth. {suggestion_for_depth}")
