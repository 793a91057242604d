"""Recover the optics of an ImageJ file's channels from what Fiji has kept of the microscope's own file.

`fiji_info.py` parses the text that Fiji keeps, and `fiji_makers.py` knows each manufacturer's keys in it. This module
matches the channels of the acquisition to those that the file still has.
"""

import re
from dataclasses import replace
from typing import Any

from restore_cli.files.channels import without_implausible_lasers
from restore_cli.files.formats.tiff import fiji_makers as makers
from restore_cli.files.formats.tiff.fiji_info import Info
from restore_cli.model.psf.channel import TRANSMITTED, Channel

_READERS = (makers.zeiss_czi, makers.zeiss_lsm, makers.leica, makers.nikon, makers.olympus_oif, makers.olympus_oir)
_CHANNEL_IN_LABEL = re.compile(r"c:(?P<number>[0-9]{1,4})/(?P<count>[0-9]{1,4})\b")  # as in "c:2/3 z:1/25 - cell 4"
_MOST_CHANNELS = 1024  # far beyond any spectral detector; a damaged count must not fill the memory
_WAVELENGTH_KEYS = ("wavelength", "excitation")
_LARGEST_APERTURE = 2.0  # no lens has a larger NA, but Olympus writes 9999 if the NA is not known


def channels_in(imagej: dict[str, Any]) -> tuple[Channel, ...]:
    """Return a record for each channel, or () if the optics are unknown. `imagej` is tifffile's `imagej_metadata`.

    The user may have split, dropped or reordered channels in Fiji. The slices' labels then say which channels remain.
    """
    text = imagej.get("Info")
    count = imagej.get("channels", 1)
    if not (isinstance(text, str) and isinstance(count, int) and 0 < count <= _MOST_CHANNELS):
        return ()
    labels = imagej.get("Labels") or [""]
    if isinstance(labels, str):
        labels = [labels]
    info = Info(text, labels[0])

    # ImageJ stores the channels of a plane one after another, so the first `count` labels cover every channel.
    matches = [_CHANNEL_IN_LABEL.match(label) for label in labels[:count]]
    labelled = [match for match in matches if match]
    acquired_count = int(labelled[0]["count"]) if labelled else (int(info.number("SizeC")) or count)
    if not 0 < acquired_count <= _MOST_CHANNELS:
        return ()
    acquired = _acquired_channels(info, acquired_count)
    if not acquired:
        return ()

    numbers = [int(match["number"]) for match in labelled]  # from 1
    if len(numbers) == count and all(0 < number <= acquired_count for number in numbers):
        channels = [acquired[number - 1] for number in numbers]
    elif count == acquired_count:
        channels = acquired
    else:  # it is not known which of the acquired channels remain
        channels = [_common_to(acquired)] * count
    # If only some channels had a wavelength, the others would be copied unrestored. So drop all the wavelengths, which
    # makes the program ask the user for them.
    if not all(channel.has_wavelength or channel.modality == TRANSMITTED for channel in channels):
        channels = [_without(channel, _WAVELENGTH_KEYS) for channel in channels]
    return tuple(channels)


def _acquired_channels(info: Info, count: int) -> list[Channel]:
    """Return the acquisition's `count` channels, from the first reader that recognises the keys, or else []."""
    for read_channels in _READERS:
        channels = read_channels(info, count)
        if channels:
            for index, channel in enumerate(channels):
                if channel.optics.get("na", 0) > _LARGEST_APERTURE:
                    channels[index] = _without(channel, ("na",))
            return list(without_implausible_lasers(channels))
    return []


def _common_to(channels: list[Channel]) -> Channel:
    """Return the optics that all the fluorescent channels share, for an image that could be any one of them."""
    first, *others = [channel for channel in channels if channel.modality != TRANSMITTED] or channels
    optics = {
        key: value for key, value in first.optics.items() if all(each.optics.get(key) == value for each in others)
    }
    return replace(first, name="", optics=optics)


def _without(channel: Channel, keys: tuple[str, ...]) -> Channel:
    """Return the channel without these keys of its optics, and without the warnings (doubts) about them."""
    optics = {key: value for key, value in channel.optics.items() if key not in keys}
    doubts = {key: text for key, text in channel.doubts.items() if key not in keys}
    return replace(channel, optics=optics, doubts=doubts)
