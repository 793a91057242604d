"""Records in the request any variance and mask that `auto` took from the input's own file, as from FITS extensions.

The command that `auto` prints then names them, as in `--variance [ERR] --mask [DQ]`, and so gives the same result.
"""

from dataclasses import replace

from restore_cli.data.image import Image
from restore_cli.options.parts import AND_AUTO
from restore_cli.options.request import Request


def choose_own_planes(request: Request, image: Image) -> Request:
    """Return the request with the file's own variance and mask. If `--mask auto` was chosen, both masks apply."""
    if image.own_variance:
        reason = "the file records each pixel's noise"
        request = request.with_choice("variance", image.own_variance, reason, variance=image.own_variance)
    if not image.own_mask:
        return request
    mask = image.own_mask
    reason = "the file flags its bad pixels"
    if request.masks_flaws:
        mask += AND_AUTO  # as in [DQ]+auto
        reason += "".join(f", and {choice.reason}" for choice in request.choices if choice.topic == "mask")
    # `choices` are the decisions that are shown to the user. This one replaces any earlier one about the mask.
    others = tuple(choice for choice in request.choices if choice.topic != "mask")
    return replace(request, choices=others).with_choice("mask", mask, reason, mask=mask)
