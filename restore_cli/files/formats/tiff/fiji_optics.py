"""The optics of an ImageJ file's channels, from what Fiji has kept of the microscope's own file."""

import re
from dataclasses import replace
from typing import Any

from restore_cli.files.channels import believed
from restore_cli.files.formats.tiff import fiji_makers as makers
from restore_cli.files.formats.tiff.fiji_info import Info
from restore_cli.model.psf.channel import TRANSMITTED, Channel

_MAKERS = (makers.zeiss_czi, makers.zeiss_lsm, makers.leica, makers.nikon, makers.olympus_oif, makers.olympus_oir)
_CHANNEL_IN_LABEL = re.compile(r"c:([0-9]{1,4})/([0-9]{1,4})\b")  # as in "c:2/3 z:1/25 - cell 4"
_MOST_CHANNELS = 1024  # far beyond any spectral detector; a damaged count must not fill the memory
_WAVELENGTHS = ("wavelength", "excitation")
_LARGEST_APERTURE = 2.0  # no lens reaches it. Olympus writes 9999 for one that is not known.


def channels_in(imagej: dict[str, Any]) -> tuple[Channel, ...]:
    """Return a record for each channel, or none. `imagej` is the file's metadata as tifffile gives them.

    The user may have split, dropped or reordered channels in Fiji. The slices' labels then say which are left.
    """
    text, count = imagej.get("Info"), imagej.get("channels", 1)
    if not (isinstance(text, str) and isinstance(count, int) and 0 < count <= _MOST_CHANNELS):
        return ()
    labels = imagej.get("Labels") or [""]
    labels = [labels] if isinstance(labels, str) else labels
    info = Info(text, labels[0])
    places = [found for label in labels[:count] if (found := _CHANNEL_IN_LABEL.match(label))]
    acquired = int(places[0][2]) if places else int(info.number("SizeC")) or count
    if not 0 < acquired <= _MOST_CHANNELS:
        return ()
    recorded = next((channels for maker in _MAKERS if (channels := maker(info, acquired))), [])
    if not recorded:
        return ()
    recorded = [_without(each, ("na",)) if each.optics.get("na", 0) > _LARGEST_APERTURE else each for each in recorded]
    recorded = list(believed(recorded))
    if len(places) == count and all(0 < int(place[1]) <= acquired for place in places):
        channels = [recorded[int(place[1]) - 1] for place in places]
    elif count == acquired:
        channels = recorded
    else:
        channels = [_common_to(recorded)] * count
    # A channel without a wavelength would pass through unrestored beside those that have one, so ask for them all.
    if not all(channel.has_wavelength or channel.modality == TRANSMITTED for channel in channels):
        channels = [_without(channel, _WAVELENGTHS) for channel in channels]
    return tuple(channels)


def _common_to(channels: list[Channel]) -> Channel:
    """Return what is true of whichever of these channels an image has, unless it is of transmitted light."""
    first, *others = [channel for channel in channels if channel.modality != TRANSMITTED] or channels
    optics = {
        key: value for key, value in first.optics.items() if all(each.optics.get(key) == value for each in others)
    }
    return replace(first, name="", optics=optics)


def _without(channel: Channel, keys: tuple[str, ...]) -> Channel:
    optics = {key: value for key, value in channel.optics.items() if key not in keys}
    return replace(
        channel, optics=optics, doubts={key: text for key, text in channel.doubts.items() if key not in keys}
    )
