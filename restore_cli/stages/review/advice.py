"""Writes the warnings about data that the model cannot fit, options with no effect, and solves that stop short.

A suggestion names only options that the user's command accepts, and that agree with its other settings. Flaws are
pixels that do not show the scene, such as hot or dead ones. `request.choices` is set only under `restore auto`.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from restore_cli.errors import UsageError
from restore_cli.methods import objective_of, smoothness_setting
from restore_cli.methods.outcome import Status
from restore_cli.options import parts
from restore_cli.options.request import Request
from restore_cli.settings import flag_of
from restore_cli.stages.inspect.calibration import FLAW_NAMES, Calibration, blank_slices

_NOTABLY_NEGATIVE = 0.01  # a warning is given if more than this share of the image is negative; a heuristic

_WHY_STOPPED = {
    Status.ITERATION_LIMIT: "at the iteration limit; raise --max-iter or loosen --tol",
    Status.STALLED: "as the steps no longer help; loosen --tol or raise --max-inner",
}


def flaw_warnings(calibration: Calibration, request: Request) -> list[str]:
    """Warn of blank slices, and of any flaws that stay in the fit."""
    is_masked = request.masks_flaws
    warnings = []
    for recording in calibration.recordings.items:
        # A recording is one volume of the input. `flaws.lost` lists the blank slices of the whole file.
        depths = blank_slices(recording) if recording.flaws.lost else []
        if depths:
            fate = "left out of the fit, and filled in" if is_masked else "fitted as darkness"
            numbers = ", ".join(str(depth + 1) for depth in depths)
            warnings.append(f"Blank slices, as if never recorded, are {fate}: {numbers} of {recording.shape[1]}.")
    names = harmful_flaws(calibration.flaws, request)
    if names and not is_masked:
        suggestion = how_to_mask_flaws(request)
        warnings.append(f"The image seems to have {names}, which will ring. {suggestion} to leave them out.")
    return warnings


def how_to_mask_flaws(request: Request) -> str:
    """Say how to leave flaws out of the fit, as the start of a sentence."""
    is_part_of_input = parts.name_in(request.mask)  # the mask is a named part of the input file, such as [DQ]
    return f"Give --mask '{request.mask}+auto'" if is_part_of_input else "Add --mask auto"


def harmful_flaws(kinds: Iterable[str], request: Request) -> str:
    """Name those of these flaws that would mislead the request's fit, or return an empty string if none would."""
    harmful = set(kinds)
    if not objective_of(request.settings).fit.is_smooth:  # a fit of absolute values, as in `lad`, ignores outliers
        harmful.discard("hot_or_dead")
    return " and ".join(name for kind, name in FLAW_NAMES.items() if kind in harmful)


def negative_data_warnings(share: float, request: Request, *, has_background: bool) -> list[str]:
    """Warn if a notable `share` of the data lies clearly below the least value that the result may have."""
    if share <= _NOTABLY_NEGATIVE:
        return []
    name = request.settings.name
    if has_background:
        return [
            f"About {share:.0%} of the image is clearly below the background, but {name} keeps the result at or "
            "above it. Give a lower --background."
        ]
    return [
        f"About {share:.0%} of the image is clearly negative, but {name} keeps the result at or above zero. "
        f"If negative values are meant, {how_to_allow_negatives(request)}. If the black level is too high, add "
        "--background auto."
    ]


def how_to_allow_negatives(request: Request) -> str:
    """Say how to get a result with negative values, as a phrase that starts with a verb."""
    other_method = "use the command `restore tv-saddle`"
    if request.choices:  # `auto` has no --no-nonneg
        return other_method
    signed: dict[str, Any] = {"nonneg": False}
    try:  # only a trial: it raises if the method has no --no-nonneg, or if another setting rules that out
        replace(request.settings, **signed)
    except (UsageError, TypeError):
        return other_method
    return "add --no-nonneg"


def idle_option_warnings(request: Request) -> list[str]:
    """Warn of the options that ask for work on an image that was found to be sharp, and so was only copied."""
    is_asked = {
        "--refine": request.settings.refine,
        "--penalty": request.penalty,
        "--channels": request.channels,
        "--noise-model": request.noise_model,
        "--point-sources": request.point_sources,
        "--add-residual": request.add_residual,
        "--amount": request.fixed_amount != 1,
        "A multiple in --weight": request.weight_factor,
    }
    weight_flag = flag_of(smoothness_setting(request.settings))
    suggestion = f"To restore the image anyway, give its --psf, or a number for {weight_flag}."
    return [f"{flag} has no effect, since no blur was found. {suggestion}" for flag, asked in is_asked.items() if asked]


def stopping_warnings(statuses: Sequence[Status], request: Request, *, explained_stalls: int = 0) -> list[str]:
    """Warn of the solves that did not converge. `explained_stalls` counts stalls that already have a warning."""
    where = " in the explicit command that auto prints" if request.choices else ""
    warnings = []
    unexplained = Counter(statuses) - Counter({Status.STALLED: explained_stalls})
    for status, count in unexplained.items():
        if status != Status.CONVERGED:
            which = f"{count} of {len(statuses)} solves" if len(statuses) > 1 else "The solve"
            warnings.append(f"{which} stopped short of --tol {_WHY_STOPPED[status]}{where}.")
    return warnings
