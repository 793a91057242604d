"""Build the `Channel` record of a microscope's channel from the names and numbers that its maker's software saved.

The readers of OME-TIFF, Fiji's exports, CZI, ND2, LIF and DeltaVision all use these functions. A channel's `optics`
have the keys of the optical PSFs of --psf: `na`, `index` (of the immersion medium), `wavelength` (of the emission) and
`excitation` in nanometres, and `pinhole` in Airy units (diameters of the Airy disc). A channel's modality is its kind
of microscopy, such as confocal. A "doubt" is a warning about one uncertain value.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from restore_cli.model.psf.channel import TRANSMITTED, Channel

# For each modality, a pattern of the makers' words for it, in lower case. The first pattern that matches decides.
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
# The names that users give to a channel of transmitted light, in lower case.
_TRANSMITTED_NAME = r"\b(dic|bf|td|dia|bright.?field|transmitted|transmission)\b|^phase"

# The customary refractive index of each immersion medium, by a part of its name. "sil" comes first because the
# name "silicone oil" also contains "oil".
_IMMERSION_INDICES = {"sil": 1.405, "oil": 1.515, "water": 1.333, "glyc": 1.47, "air": 1.0, "dry": 1.0}

# The Airy disc's diameter is 1.22 wavelength / NA. This factor also converts nanometres to micrometres.
_AIRY_DIAMETER_FACTOR = 1.22e-3

_DECIMALS = 6  # recorded numbers are rounded to this many, so that 1.399999976 becomes 1.4

# Two heuristics. A file that records one laser for all its dyes is probably wrong, if it has at least this many dyes.
_FEWEST_DYES_TO_DOUBT_LASER = 3
# A dye then keeps that laser only if its emission wavelength <= this * the shortest emission wavelength of any dye.
_SAME_LASER_EMISSION_RATIO = 1.1


def channel_of(
    name: str,
    description: str,
    *,
    immersion: str = "",
    magnification: float = 0.0,
    pinhole_um: float = 0.0,
    relay: float = 1.0,
    colour: int | None = None,
    **numbers: float | None,
) -> Channel:
    """Build a channel's record from the maker's `description` of its modality, and from its optical `numbers`.

    `numbers` are keywords such as na=1.4, and are zero or None if unknown. If they include no `pinhole` in Airy units,
    it is computed from `pinhole_um`, the pinhole's diameter in micrometres:

        pinhole = pinhole_um / (the Airy disc's diameter in the specimen * magnification * relay)

    `magnification` is the objective's, and `relay` is the further magnification between the objective and the pinhole.
    `immersion` names the medium, and sets the `index` if none is given. `colour` is for display, as 0xRRGGBB.
    """
    optics = {key: round(float(value), _DECIMALS) for key, value in numbers.items() if value and 0 < value < math.inf}
    for medium, index in _IMMERSION_INDICES.items():
        if medium in immersion.lower():
            optics.setdefault("index", index)
            break

    if not 0 < pinhole_um < math.inf:
        pinhole_um = 0.0
    airy_um = airy_disc(optics, magnification * relay)
    if pinhole_um and airy_um:
        optics.setdefault("pinhole", round(pinhole_um / airy_um, _DECIMALS))

    modality = _modality(name, description, optics, has_pinhole=bool(pinhole_um) or "pinhole" in optics)
    is_spinning_disc = modality == "confocal" and "spinning" in description.lower()
    return Channel(name, modality, optics, magnification, colour, is_spinning_disc, pinhole_um)


def _modality(name: str, description: str, optics: dict[str, float], *, has_pinhole: bool) -> str:
    """Return the modality that the maker's description gives, corrected by the channel's name and wavelengths."""
    has_only_a_laser = "excitation" in optics and "wavelength" not in optics
    if has_only_a_laser and re.search(_TRANSMITTED_NAME, name.lower()):
        return TRANSMITTED  # Nikon flags such a channel as fluorescence, and even gives it a laser
    default = "confocal" if has_pinhole else "widefield"
    matches = (kind for kind, pattern in _MODALITIES.items() if re.search(pattern, description.lower()))
    modality = next(matches, default)
    if modality == "confocal" and optics.get("excitation", 0) > optics.get("wavelength", math.inf):
        return "two-photon"  # a single photon cannot excite an emission of a shorter wavelength than its own
    return modality


def with_doubt(channel: Channel, key: str, warning: str) -> Channel:
    """Return the channel with a warning about its value for `key`. The warning is shown if a PSF uses that value."""
    return replace(channel, doubts=channel.doubts | {key: warning})


def with_direction(channel: Channel, *, runs_deeper: bool, doubt: str = "") -> Channel:
    """Return the channel with the direction of its z-stack.

    `runs_deeper` means that the first slice is the nearest to the coverslip. If the direction is uncertain, `doubt` is
    a sentence that says why.
    """
    if not runs_deeper:
        channel = replace(channel, optics=channel.optics | {"direction": -1})
    if not doubt:
        return channel
    nearest_slice = "first" if runs_deeper else "last"
    other_direction = -1 if runs_deeper else 1
    return with_doubt(
        channel,
        "direction",
        f"{doubt} The {nearest_slice} slice is taken to be the nearest to the coverslip. If it is not, give "
        f"direction={other_direction} in --psf.",
    )


def airy_disc(optics: dict[str, float], magnification: float) -> float:
    """Return the magnified Airy disc's diameter in micrometres, or zero if that is not known."""
    if "na" not in optics or not 0 < magnification < math.inf:
        return 0.0
    return _AIRY_DIAMETER_FACTOR * optics.get("wavelength", 0) / optics["na"] * magnification


def without_implausible_lasers(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """Return the channels without any excitation wavelengths that are implausible.

    Some programs record the same laser for every dye. That laser is then kept only for the dyes with the shortest
    emission wavelengths. A laser whose wavelength is longer than some dye's emission suggests two-photon excitation,
    which does excite several dyes at once. Such a laser is kept for all the dyes.
    """
    dyes = [channel.optics for channel in channels if {"wavelength", "excitation"} <= channel.optics.keys()]
    if len(dyes) < _FEWEST_DYES_TO_DOUBT_LASER:
        return tuple(channels)
    lasers = {optics["excitation"] for optics in dyes}
    shortest_emission = min(optics["wavelength"] for optics in dyes)
    suggests_two_photon = min(lasers) > shortest_emission
    if len(lasers) > 1 or suggests_two_photon:
        return tuple(channels)

    corrected = []
    for channel in channels:
        if channel.optics.get("wavelength", 0) > _SAME_LASER_EMISSION_RATIO * shortest_emission:
            optics = {key: value for key, value in channel.optics.items() if key != "excitation"}
            channel = replace(channel, optics=optics)
        corrected.append(channel)
    return tuple(corrected)


def number_in(text: object) -> float:
    """Return the finite number in a metadata value, or zero if the value is missing or is not such a number."""
    try:
        number = float(str(text))
    except ValueError:
        return 0.0
    return number if math.isfinite(number) else 0.0
