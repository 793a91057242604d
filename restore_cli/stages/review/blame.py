"""Rewrites the suggestion of a doubtful review, so that it names the likeliest cause.

The diagnostics show that the model does not explain the image, but not why. Two other causes leave the same marks as a
wrong PSF: a flaw of the sensor, such as a hot pixel, that stayed in the fit, and true signal that was masked as a flaw.
The advice about a PSF also depends on whether the PSF was computed from a microscope's optics.
"""

from collections.abc import Iterable
from dataclasses import replace

from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.stages.review.advice import harmful_flaws, how_to_mask_flaws
from restore_cli.stages.review.verdict import Review

# If more than this fraction of a specimen's pixels is left out as hot or dead, those pixels are more likely signal. A
# scientific camera has about a tenth as many bad pixels.
_MOST_HOT_SHARE = 0.01

_FIT_THE_APERTURE = "The effective NA is often below the nominal one: try na=fit in --psf."
_CHECK_THE_STACK_IS_RAW = "Make sure that the stack has not been deconvolved before."


def with_blame(review: Review, request: Request, psf: Psf, flaws: Iterable[str], hot_share: float) -> Review:
    """Return the review with the suggestion that suits this run.

    `flaws` are the kinds that the calibration has found, and `hot_share` is the number of pixels that `--mask auto` has
    left out as hot or dead, as a fraction of those that were fitted.
    """
    # Only the marks of a wrong PSF have several causes: ringing, or dark rims around the bright objects of a z-stack.
    if not (review.has_misfit_or_ghosts or review.diagnostic == "rims"):
        return review
    if review.diagnostic == "rims":
        review = replace(review, suggestion=_suggestion_for_rims(psf))
    elif review.diagnostic == "unexplained" and psf.origin == "optics" and not psf.aperture:
        # "unexplained" means that the residual holds some of the image's detail.
        # `psf.aperture` is set only if the numerical aperture (NA) has been fitted to the image.
        # An aperture that is far too large leaves residuals of both signs, which the test for dark rims misses.
        review = replace(review, suggestion=f"{review.suggestion} {_FIT_THE_APERTURE}")

    flaw_names = "" if request.masks_flaws else harmful_flaws(flaws, request)
    if flaw_names:
        cause = f"The fit includes {flaw_names}, which may be the cause. {how_to_mask_flaws(request)} first."
    elif hot_share > _MOST_HOT_SHARE and (request.scene == "fluorescence" or psf.origin == "optics"):
        cause = f"{hot_share:.0%} of the pixels were left out as hot or dead, and may be signal. Try --mask none first."
    else:
        return review
    return replace(review, suggestion=f"{cause} {review.suggestion}")


def _suggestion_for_rims(psf: Psf) -> str:
    """Say how to get a PSF that spreads less flux beside bright bodies."""
    if psf.origin != "optics":
        return (
            "Check the PSF's voxel size, and remove any pedestal under it with --psf-background auto. "
            f"{_CHECK_THE_STACK_IS_RAW}"
        )
    if psf.aperture:
        advice = "The aperture has been fitted, so check the other optics or give a measured PSF."
        return f"{advice} {_CHECK_THE_STACK_IS_RAW}"
    return f"{_FIT_THE_APERTURE} {_CHECK_THE_STACK_IS_RAW}"
