"""Sets aside the channels that "pass through", which means that they are copied to the output unchanged.

A channel passes through if it is not in `--only-channels`, or if no PSF can be computed for it from the optics.
"""

from dataclasses import replace
from typing import NamedTuple

from restore_cli.data.image import Image
from restore_cli.data.volume import Volume
from restore_cli.errors import DataError
from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.stages.psf.microscope import unrestorable_channels


class Selection(NamedTuple):
    """The channels of an image that are to be restored, with their PSF, and the others."""

    image: Image
    given_psf: Psf | None
    passing: list[Volume]  # for each channel that passes through, its planes in all the frames
    warnings: list[str]


def select_channels(image: Image, request: Request, given_psf: Psf | None) -> Selection:
    """Divide the image's channels into those to restore and those that pass through."""
    every_channel = range(image.channels)
    asked = sorted(request.only_channels or every_channel)
    if asked[-1] >= image.channels:
        available = "only channel 0" if image.channels == 1 else f"the channels 0 to {image.channels - 1}"
        raise DataError(
            f"--only-channels names channel {asked[-1]}, but the image has {available}. "
            "If its channels lie along an axis that the file does not name, call that C in --axes."
        )
    # For each channel whose PSF cannot be computed, a warning that says why.
    unrestorable = {} if given_psf else unrestorable_channels(image, request)
    warnings = [text for channel, text in unrestorable.items() if channel in asked]
    kept = [channel for channel in asked if channel not in unrestorable]
    if not kept:
        raise DataError(f"{warnings[0]} That leaves none of --only-channels, which counts from 0, to restore.")
    if len(kept) == image.channels:
        return Selection(image, given_psf, [], warnings)

    others = [channel for channel in every_channel if channel not in kept]
    # `volume(0)` supplies only the stack and its units. The planes are replaced by the channel's, from every frame.
    passing = [replace(image.volume(0), planes=image.planes[:, channel]) for channel in others]
    kept_psf = _psf_of(given_psf, kept) if given_psf else None
    return Selection(image.only(kept), kept_psf, passing, warnings)


def _psf_of(psf: Psf, channels: list[int]) -> Psf:
    """Keep the kernels of these channels, if the PSF has a kernel for each channel."""
    if len(psf.kernels) == 1:
        return psf
    field = replace(psf.field, kernels=psf.field.kernels[:, channels]) if psf.field else None
    return replace(psf, kernels=[psf.kernels[channel] for channel in channels], field=field)
