"""From a maker's words and figures to the record of a channel."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from restore_cli.model.psf.channel import TRANSMITTED, Channel

# The first that matches decides.
_MODALITIES = {
    TRANSMITTED: r"transmit|bright.?field|dark.?field|\bphase|\bdic\b|dicontrast|hoffman|polarized",
    "STED": r"\bsted\b",
    "structured-illumination": r"structured|\bi?sim\b|apotome",
    "Airyscan": r"airyscan",
    "localisation": r"\bpalm\b|\bstorm\b|singlemolecule",
    "near-field": r"nearfield",
    "slit-scanning": r"slit",
    "light-sheet": r"\bspim\b|light.?sheet|lattice",
    "two-photon": r"multi.?photon|nonlinear|harmonic",
    "confocal": r"confocal|spinning",
    "widefield": r"wide.?field|tirf|totalinternal",
}
_TRANSMITTED_NAME = r"\b(dic|bf|td|dia|bright.?field|transmitted|transmission)\b|^phase"
_INDICES = {"sil": 1.405, "oil": 1.515, "water": 1.333, "glyc": 1.47, "air": 1.0, "dry": 1.0}
_AIRY_DISC = 1.22e-3  # micrometres across, for each nanometre of the wavelength over the aperture


def channel_of(
    name: str,
    words: str,
    *,
    immersion: str = "",
    magnification: float = 0.0,
    pinhole_um: float = 0.0,
    relay: float = 1.0,
    colour: int | None = None,
    **figures: float | None,
) -> Channel:
    """Build a channel's record from the `words` that say how it was recorded, and from its figures.

    `figures` have the keys of the optical PSFs, and are zero or None if unknown. A `pinhole` among them is in Airy
    units. Without it, `pinhole_um` is converted by the objective's `magnification` times `relay`, which is the further
    magnification between the objective and the pinhole.
    """
    optics = {key: round(float(value), 6) for key, value in figures.items() if value and 0 < value < math.inf}
    if index := next((index for medium, index in _INDICES.items() if medium in immersion.lower()), None):
        optics.setdefault("index", index)
    if not 0 < pinhole_um < math.inf:
        pinhole_um = 0.0
    disc = airy_disc(optics, magnification * relay)
    if pinhole_um and disc:
        optics.setdefault("pinhole", round(pinhole_um / disc, 6))
    unsaid = "confocal" if pinhole_um or "pinhole" in optics else "widefield"
    modality = next((kind for kind, pattern in _MODALITIES.items() if re.search(pattern, words.lower())), unsaid)
    has_only_a_laser = "excitation" in optics and "wavelength" not in optics
    if has_only_a_laser and re.search(_TRANSMITTED_NAME, name.lower()):
        modality = TRANSMITTED  # Nikon flags such a channel as fluorescence, and even gives it a laser
    if modality == "confocal" and optics.get("excitation", 0) > optics.get("wavelength", math.inf):
        modality = "two-photon"  # no one photon gives light that is bluer than itself
    is_spinning_disc = modality == "confocal" and "spinning" in words.lower()
    return Channel(name, modality, optics, magnification, colour, is_spinning_disc, pinhole_um)


def with_doubt(channel: Channel, key: str, warning: str) -> Channel:
    """Return the channel with a warning, which is told if its value for `key` comes to shape a PSF."""
    return replace(channel, doubts=channel.doubts | {key: warning})


def with_direction(channel: Channel, *, runs_deeper: bool, doubt: str = "") -> Channel:
    """Return the channel with the direction of its stack. `doubt` names the cause if that is uncertain."""
    if not runs_deeper:
        channel = replace(channel, optics=channel.optics | {"direction": -1})
    if not doubt:
        return channel
    end, other = ("first", -1) if runs_deeper else ("last", 1)
    return with_doubt(
        channel,
        "direction",
        f"{doubt} The {end} slice is taken to be the nearest to the coverslip. If it is not, give direction={other} "
        "in --psf.",
    )


def airy_disc(optics: dict[str, float], magnification: float) -> float:
    """Return the magnified Airy disc's diameter in micrometres, or zero if that is not known."""
    is_known = "na" in optics and 0 < magnification < math.inf
    return _AIRY_DISC * optics.get("wavelength", 0) / optics["na"] * magnification if is_known else 0.0


def believed(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Some programs record one laser for every dye. It is believed of the bluest only."""
    dyes = [channel.optics for channel in channels if {"wavelength", "excitation"} <= channel.optics.keys()]
    bluest = min((optics["wavelength"] for optics in dyes), default=0)
    if len(dyes) < 3 or {optics["excitation"] for optics in dyes} != {min(dyes[0]["excitation"], bluest)}:
        return tuple(channels)
    return tuple(
        replace(channel, optics={key: value for key, value in channel.optics.items() if key != "excitation"})
        if channel.optics.get("wavelength", 0) > 1.1 * bluest
        else channel
        for channel in channels
    )


def number_in(text: object) -> float:
    """Zero if it is none."""
    try:
        return number if math.isfinite(number := float(str(text))) else 0.0
    except ValueError:
        return 0.0
