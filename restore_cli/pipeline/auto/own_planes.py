"""Names in the request the variance and the mask that come from the input's own file, such as its FITS extensions.

The command that `auto` prints then uses the same ones.
"""

from dataclasses import replace

from restore_cli.data.image import Image
from restore_cli.options.parts import AND_AUTO
from restore_cli.options.request import Request


def choose_own_planes(request: Request, image: Image) -> Request:
    """Return the request with the file's own variance and bad-pixel flags, the latter joined to any `--mask auto`."""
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
    others = tuple(choice for choice in request.choices if choice.topic != "mask")
    return replace(request, choices=others).with_choice("mask", mask, reason, mask=mask)
