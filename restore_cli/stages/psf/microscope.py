"""Interprets what a microscope's file records: which channels can be restored, and with which optics.

A `spec` is the parsed value of `--psf`, such as `confocal:na=1.4,wavelength=520/600`. Its name is a kind of microscope,
or "optics" for the kind that the file records. Its values are said to be "typed", as opposed to "recorded" in the file.
`image.recorded` holds the file's metadata for each channel.
"""

from collections.abc import Sequence
from typing import NamedTuple

from restore_cli.data.image import Image
from restore_cli.errors import DataError, UsageError
from restore_cli.model.psf import Derived, derived_spec
from restore_cli.model.psf.channel import TRANSMITTED, Channel
from restore_cli.model.psf.optics import NEEDED
from restore_cli.model.psf.spec import FITTED
from restore_cli.options.request import Request


class ChannelOptics(NamedTuple):
    """One channel's kind of microscope, and the values of its PSF by their keys in `--psf`."""

    kind: str
    values: dict[str, float]


def unrestorable_channels(image: Image, request: Request) -> dict[int, str]:
    """Return the channels that a PSF from the optics cannot restore, each with the warning that says so.

    Those channels pass through unchanged. If no channel records fluorescence, the result is empty.
    """
    spec = derived_spec(request.psf) if request.psf else None
    if spec:
        uses_optics = not spec.is_estimated
    else:
        uses_optics = request.is_auto and not request.psf and request.scene in (None, "fluorescence")
    if not (uses_optics and any(channel.is_fluorescence for channel in image.recorded)):
        return {}

    # An excitation wavelength alone does not prove fluorescence, since Nikon records a laser for transmitted light too.
    # So if any channel records the wavelength that its PSF needs (usually the emission), the others must too.
    needs_wavelength = any(channel.has_wavelength for channel in image.recorded)
    if spec and spec.name == "two-photon":  # this PSF depends only on the excitation
        needs_wavelength = False
    is_wavelength_typed = spec is not None and "wavelength" in spec.values
    warnings = {}
    for index, channel in enumerate(image.recorded):
        name = _channel_name(index, channel)
        is_restorable = channel.has_wavelength if needs_wavelength else channel.is_fluorescence
        if channel.modality == TRANSMITTED:
            warnings[index] = f"{name} is transmitted light, which is not restored. It passes through."
        elif not (is_restorable or is_wavelength_typed):
            warnings[index] = f"{name} records no wavelength, and passes through. Give wavelength= in --psf."
    return warnings


def optics_of(image: Image | None, spec: Derived) -> list[ChannelOptics]:
    """Return each channel's optics, or a single entry if all are alike. Typed values override recorded values."""
    recorded = image.recorded if image and image.recorded else [Channel()]
    if spec.name == "optics":
        require_models(recorded)
    typed = _typed_values(image, spec)
    # If either list has a single entry, that entry applies to every channel.
    if len(recorded) == 1:
        recorded = list(recorded) * len(typed)
    if len(typed) == 1:
        typed *= len(recorded)
    optics = [
        ChannelOptics(_kind(channel, spec), channel.optics | values)
        for channel, values in zip(recorded, typed, strict=True)
    ]
    return optics[:1] if all(each == optics[0] for each in optics) else optics


def format_spec(spec: Derived) -> str:
    """Write a specification as it is typed after `--psf`."""
    items = []
    for key, value in spec.values.items():
        numbers = value if isinstance(value, tuple) else (value,)
        items.append(f"{key}=" + "/".join("fit" if number == FITTED else f"{number:.12g}" for number in numbers))
    return f"{spec.name}:{','.join(items)}"


def _typed_values(image: Image | None, spec: Derived) -> list[dict[str, float]]:
    """Return the typed values for each of the image's channels, or a single entry if every key has a single value.

    A key with several values, such as wavelength=520/600, must list either all the channels of the input file, or just
    the channels that are restored.
    """
    lists = {key: value for key, value in spec.values.items() if isinstance(value, tuple)}
    if not lists:
        return [spec.values]
    count = image.channels if image else max(map(len, lists.values()))
    for key, values in lists.items():
        # If `image` holds only some of the file's channels, `selected` has a flag for each channel of the file, and
        # `channel_numbers` lists those that were kept.
        if image and len(values) == len(image.selected):
            lists[key] = tuple(values[number] for number in image.channel_numbers)
        elif not image and len(values) != count:
            raise UsageError(f"{key}= has {len(values)} values in --psf, and another key has {count}. Give as many.")
        elif image and len(values) != count:
            channels = len(image.selected) or count
            noun = "channels" if channels > 1 else "channel"
            raise DataError(
                f"{key}= has {len(values)} values in --psf, but the image has {channels} {noun}. "
                "Give one value for each, or one for all. If the channels lie along an axis that the file does not "
                "name, call that C in --axes."
            )
    return [spec.values | {key: values[index] for key, values in lists.items()} for index in range(count)]


def doubts_about_optics(image: Image | None, spec: Derived) -> list[str]:
    """Return a warning for each value of the optics that the file leaves unclear, unless `spec` gives that value."""
    warnings = []
    for channel in image.recorded if image else ():
        doubts = dict(channel.doubts)  # the warnings of the file's reader, by the name of the unclear value
        if channel.modality == "confocal" and "pinhole" not in channel.optics:
            doubts.setdefault(
                "pinhole", "The file gives no pinhole size, so 1 Airy unit is assumed. Give pinhole= in --psf."
            )
        if _kind(channel, spec) != "confocal":
            doubts.pop("pinhole", None)
        if "sample-index" not in spec.values:  # the PSF is then symmetric in depth, so the stack's direction is moot
            doubts.pop("direction", None)
        warnings += [text for key, text in doubts.items() if key not in spec.values]
    return list(dict.fromkeys(warnings))


def require_models(recorded: Sequence[Channel]) -> None:
    """Refuse a channel whose kind of microscopy has no model of its PSF."""
    for index, channel in enumerate(recorded):
        if channel.modality not in NEEDED:  # `NEEDED` has a key for each kind of microscope that has a model
            raise DataError(
                f"{_channel_name(index, channel)} is {channel.modality} microscopy, for which there is no model of the "
                "PSF. Give --psf a measured one, or beads if the image has some. A bright-field plane may take "
                "--scene photo."
            )


def _kind(channel: Channel, spec: Derived) -> str:
    """Return the kind of microscope: the typed one, or the recorded one if the user typed `--psf optics`."""
    return channel.modality if spec.name == "optics" else spec.name


def _channel_name(index: int, channel: Channel) -> str:
    return f"Channel {index + 1} ({channel.name})" if channel.name else f"Channel {index + 1}"
