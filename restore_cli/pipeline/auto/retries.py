"""What `auto` tries after a doubtful result: another aperture, or the weight that the review suggests.

The "aperture" is the numerical aperture of a PSF that is computed from a microscope's optics, and the "weight" is the
factor on the penalty. A `Review` is a result's verdict, and its `diagnostic` names the check that failed.
Its `weight_factor` is the factor by which it suggests changing the weight, if it suggests that at all.
"""

from statistics import median_low

from restore_cli.options.request import Request
from restore_cli.pipeline.records import Result, Run
from restore_cli.stages.psf.optics import with_fitted_aperture
from restore_cli.stages.review import Review

MOST_RETRIES = 3  # each costs a whole solve


def next_request(first: Result, best: Result, run: Run) -> Request | None:
    """Return the request for the next attempt, or None if there is nothing to try.

    `first` is the result of the first attempt, and `best` is the best result so far.
    Either the aperture is changed once, or the weight is changed, perhaps several times.
    A weight that the user gave is never changed.
    """
    review = best.review
    prepared = best.prepared
    fault = first.review.reason
    # Dark rims, and data that the result does not explain, are the signs of too large an aperture.
    if best is first and prepared.psf.origin == "optics" and review.diagnostic in ("rims", "unexplained"):
        inspection = prepared.inspection
        on_progress = run.progress.watch("estimating")
        psf_option = with_fitted_aperture(inspection.image, first.request, inspection.findings, on_progress)
        if psf_option is None:
            return None
        reason = f"the PSF that you gave led to a doubtful result: {fault}"
        return first.request.with_choice("PSF", psf_option, reason, psf=psf_option)

    is_weight_given = first.request.weight is not None
    has_changed_aperture = best.request.psf != first.request.psf
    if review.weight_factor is None or is_weight_given or has_changed_aperture:
        return None
    present_weight = median_low(entry["weight"] for entry in best.solves)
    weight = float(f"{present_weight * review.weight_factor:.3g}")  # rounded, so that the printed command is short
    reason = f"the automatic weight led to a doubtful result: {fault}"
    return first.request.with_settings(weight=weight).with_choice("weight", weight, reason)


def has_helped(retry: Review, before: Review) -> bool:
    """Tell whether to keep a retry.

    Dark rims around bright objects and a change of flux are the worst faults. A retry that cures one is kept, even if
    it has a lesser fault instead. A cure of the flux does not count if it brings dark rims or amplified noise.
    """
    has_cured_rims = before.diagnostic == "rims" and retry.diagnostic != "rims"
    has_cured_flux = before.diagnostic == "flux" and retry.diagnostic not in ("flux", "noise_gain", "rims")
    return retry.is_better_than(before) or has_cured_rims or has_cured_flux
