"""Read each microscope manufacturer's optics from the keys that Bio-Formats gives them in Fiji's Info text.

The Info text is the list of keys and values that Fiji saves in a TIFF when it has opened a microscope's file.
Each public function returns a record for each of the acquisition's `count` channels, or an empty list if the text is
another manufacturer's. Wavelengths are in nanometres, and a number that is not known is zero. A band is the range of
wavelengths that a detector receives.

Three imported helpers are used throughout:

- `Info` looks values up by a regular expression, which must match the end of their key.
- `per_channel(values, expected)` assigns values to the channels. `expected` flags the channels that need a value.
- `channel_of(name, words, ...)` builds a channel's record, and finds its modality (confocal, say) in `words`.

Bio-Formats lets repeated keys overwrite each other, so much is lost. A number that is uncertain is left out, or comes
with a "doubt": a warning that is shown if a PSF is computed from that number.
"""

import re
from dataclasses import replace
from typing import Any

from restore_cli.files.channels import channel_of, number_in, with_doubt
from restore_cli.files.formats.tiff.fiji_info import Info, per_channel
from restore_cli.model.psf.channel import TRANSMITTED, Channel

_LEICA_PINHOLE_WAVELENGTH = 580  # nm, at which Leica gives the pinhole in Airy units unless the file names another
_LEICA_SPECTRAL_AXES = {"5", "9"}  # the DimID of an axis that scans the emission or the excitation wavelength
_LEICA_TRANSMISSION = "100"  # the number of the detector of transmitted light
# The width of one of an Airyscan's detector elements, in Airy units (Huff, "The Airyscan detector from ZEISS", 2015,
# doi:10.1038/nmeth.f.388).
_AIRYSCAN_ELEMENT = 0.2
# Zeiss's software, ZEN, names a channel after its detector by default. This name is taken to mean Airyscan.
_AIRYSCAN_DETECTOR = "ChA"
_AIRYSCAN_DOUBT = (
    "This is an Airyscan image, for which there is no model. It is taken for a confocal one with a pinhole of "
    f"{_AIRYSCAN_ELEMENT:g} Airy units. If ZEN has processed it, it is already deconvolved. A measured PSF is safer."
)
_LEICA_BAND_DOUBT = (
    "Fiji's record of a Leica image does not say which detectors were on, so each channel's band is inferred from its "
    "colour or its dye. Check the wavelengths in the log, or give wavelength= in --psf."
)
_NIKON_BAND_DOUBT = (
    "Fiji's record of a Nikon image has only one emission wavelength, which is taken for the last channel's. Check it "
    "in the log, or give wavelength= in --psf."
)
_TRANSMISSION_DETECTOR = re.compile(r"T-?PMT|ESID|\bChD\b|\bTD[0-9]?\b|PMT Trans")
# For each immersion medium, a pattern to look for in the objective's name. The first pattern that matches decides.
_IMMERSION_PATTERNS = {
    "silicone": r"\bSil|[0-9]\s?X ?S[0-9]?\b",
    "glycerol": r"\bGlyc",
    "oil": r"\bOil\b|[0-9]\s?X ?O(HR|TIRF|[0-9])?\b",
    "water": r"\bWater\b|\bWI?\b|[0-9]\s?X ?W",
    "": r"\bImm\b|\bMImm\b",  # a multi-immersion objective, whose medium is not known
}


def zeiss_czi(info: Info, count: int) -> list[Channel]:
    """Read the keys of a CZI file, which are paths in its XML, such as "Information|Image|Channel|Name"."""
    image = r"Information\|Image\|"
    if not info.keys(rf"{image}Channel\|.*"):
        return []

    def channel_values(key: str, expected: list[bool]) -> list[str]:
        """Return each channel's value of a key."""
        return per_channel(info.values(rf"{image}Channel\|{key}"), expected)

    def objective_value(key: str) -> str:
        """Return a value of the objective that was used, or else the value that all the objectives share."""
        prefix = r"Information\|Instrument\|Objective\|"
        identifiers = info.values(f"{prefix}Id")
        values = info.values(prefix + key)
        used = info.text(rf"{image}(ObjectiveSettings\|)?ObjectiveRef\|Id")
        if used in identifiers and len(values) == len(identifiers):
            return values[identifiers.index(used)]
        return info.text(prefix + key)

    all_channels = [True] * count
    names = channel_values("Name", all_channels)
    acquisitions = channel_values("AcquisitionMode", all_channels)
    illuminations = channel_values("IlluminationType", all_channels)
    contrasts = channel_values("ContrastMethod", all_channels)
    modalities = [
        f"{acquisition} {illumination} {contrast} {_transmitted_word(name)}"
        for acquisition, illumination, contrast, name in zip(acquisitions, illuminations, contrasts, names, strict=True)
    ]
    are_fluorescent = [channel_of("", words).modality != TRANSMITTED for words in modalities]
    emissions = channel_values("EmissionWavelength", are_fluorescent)
    lasers = channel_values("ExcitationWavelength", are_fluorescent)
    pinholes = channel_values("PinholeSizeAiry", are_fluorescent)
    modes = channel_values("Mode", are_fluorescent)
    refractive_index = info.number(rf"{image}(ObjectiveSettings\|)?RefractiveIndex")
    objective: dict[str, Any] = {
        "na": number_in(objective_value("LensNA")),
        "index": refractive_index or number_in(objective_value("ImmersionRefractiveIndex")),
        "immersion": objective_value("Immersion"),
        "magnification": number_in(objective_value("NominalMagnification")),
    }

    channels = []
    for index, name in enumerate(names):
        has_airyscan_name = are_fluorescent[index] and name.startswith(_AIRYSCAN_DETECTOR)
        is_airyscan = has_airyscan_name or "airyscan" in modes[index].lower()
        channel = channel_of(
            name,
            modalities[index],
            wavelength=number_in(emissions[index]),
            excitation=number_in(lasers[index]),
            pinhole=_AIRYSCAN_ELEMENT if is_airyscan else number_in(pinholes[index]),
            **objective,
        )
        channels.append(with_doubt(channel, "pinhole", _AIRYSCAN_DOUBT) if is_airyscan else channel)
    return channels


def zeiss_lsm(info: Info, count: int) -> list[Channel]:
    """Read the keys of an LSM file, which also lists the detectors and the lasers that were set up but not used."""
    if not info.keys("Recording Objective"):
        return []

    def acquired(block: str, key: str) -> list[str]:
        """Return a key's values for the detectors or lasers that were used. `block` is the key's first word."""
        values = info.values(f"{block} {key}")
        flags = info.values(f"{block} Acquire")
        if len(flags) != len(values):
            return values
        return [value for value, flag in zip(values, flags, strict=True) if flag.lower() not in ("false", "0")]

    names = per_channel(info.values("ChannelName"), [True] * count)
    are_fluorescent = [not _transmitted_word(name) for name in names]
    starts = per_channel(acquired("DetectionChannel", "SPI Wavelength Start"), are_fluorescent)
    ends = per_channel(acquired("DetectionChannel", "SPI Wavelength End"), are_fluorescent)
    diameters = per_channel(acquired("DetectionChannel", "Pinhole Diameter"), are_fluorescent)
    lasers = [number_in(laser) for laser in acquired("IlluminationChannel", "Wavelength")]
    objective = _objective_named(info.text("Recording Objective"))
    return [
        _point_scanner_channel(name, _band_centre(start, end), lasers, number_in(diameter), objective)
        for name, start, end, diameter in zip(names, starts, ends, diameters, strict=True)
    ]


def leica(info: Info, count: int) -> list[Channel]:
    """Read the keys of a LIF file, which are paths in its XML."""
    is_confocal = bool(info.keys(r"ATLConfocalSettingDefinition\|.*"))
    if not (is_confocal or info.keys(r"ATLCameraSettingDefinition\|.*")):
        return []
    settings = r"ATLConfocalSettingDefinition\|" if is_confocal else r"ATLCameraSettingDefinition\|"
    objective: dict[str, Any] = {
        "na": info.number(f"{settings}NumericalAperture"),
        "index": info.number(f"{settings}RefractionIndex"),
        "immersion": info.text(f"{settings}Immersion"),
        "magnification": info.number(f"{settings}Magnification"),
    }
    if not is_confocal:
        return _leica_widefield(info, count, objective)

    kind = "sted" if info.text(f"{settings}IsSTEDActive") == "1" else "confocal"
    reference_nm = info.number(f"{settings}EmissionWavelengthForPinholeAiryCalculation") or _LEICA_PINHOLE_WAVELENGTH
    airy_units = info.number(f"{settings}PinholeAiry")
    channels = []
    for name, wavelength in _leica_bands(info, count):
        # An Airy unit grows with the wavelength, so convert from Leica's reference to the channel's own.
        pinhole = airy_units * reference_nm / wavelength if wavelength else airy_units
        channel = channel_of(
            name, f"{kind} {_transmitted_word(name)}", wavelength=wavelength, pinhole=pinhole, **objective
        )
        channels.append(with_doubt(channel, "wavelength", _LEICA_BAND_DOUBT) if wavelength else channel)
    return channels


def _leica_widefield(info: Info, count: int, objective: dict[str, Any]) -> list[Channel]:
    """Return the channels of a LIF file that a camera recorded."""
    all_channels = [True] * count
    names = per_channel(info.values(r"WideFieldChannelInfo\|UserDefName"), all_channels)
    methods = per_channel(info.values(r"WideFieldChannelInfo\|ContrastingMethodName"), all_channels)
    emissions = per_channel(info.values(r"WideFieldChannelInfo\|EmissionWavelength"), all_channels)
    return [  # Leica's methods with transmitted light begin with "TL-"
        channel_of(name, method.replace("TL-", "transmitted "), wavelength=number_in(emission), **objective)
        for name, method, emission in zip(names, methods, emissions, strict=True)
    ]


def _leica_bands(info: Info, count: int) -> list[tuple[str, float]]:
    """Return the name of each confocal channel's dye, and the centre of its band.

    The keys do not say which detector recorded which channel. A channel is matched to the only detector that has the
    same display colour. If that fails for any channel, the detectors that have a dye are taken in order instead.
    """

    def by_detector(element: str, key: str) -> dict[str, str]:
        """Return each detector's value of a key.

        "MultiBand #0|Channel = 2" and "MultiBand #0|LeftWorld = 560" give {"2": "560"}. Leica's "Channel" is the
        detector. `info.numbered` indexes values by the "#0", which the keys of one XML element share.
        """
        detectors = info.numbered(rf"{element}\|Channel")
        values = info.numbered(rf"{element}\|{key}")
        return {detectors.get(element_index, ""): value for element_index, value in values.items()}

    starts = by_detector("MultiBand", "LeftWorld")  # LeftWorld and RightWorld are the ends of a band
    ends = by_detector("MultiBand", "RightWorld")
    dyes = by_detector("MultiBand", "DyeName")
    detector_colours = by_detector("LUT", "LutName")
    channel_colours = info.values(r"ChannelDescription\|LUTName")

    used = []
    for channel_colour in channel_colours:
        candidates = [detector for detector, colour in detector_colours.items() if colour == channel_colour]
        if len(candidates) == 1:
            used.append(candidates[0])
    if len(set(used)) != count or len(channel_colours) != count:
        used = [detector for detector, dye in dyes.items() if dye]
    is_spectral_scan = not _LEICA_SPECTRAL_AXES.isdisjoint(info.values(r"DimensionDescription\|DimID"))
    if len(used) != count or is_spectral_scan:
        return [("", 0.0)] * count

    bands = []
    for detector in used:
        if detector == _LEICA_TRANSMISSION:
            bands.append(("PMT Trans", 0.0))  # a name that `_transmitted_word` recognises
        else:
            dye = dyes.get(detector, "").rpartition("/")[2]  # without its folder in Leica's list of dyes
            bands.append((dye, _band_centre(starts.get(detector, ""), ends.get(detector, ""))))
    return bands


def nikon(info: Info, count: int) -> list[Channel]:
    """Read the keys of an ND2 file. Bio-Formats keeps only the last channel's wavelength."""
    if not info.keys("dObjectiveNA|wsObjectiveName|sObjective"):
        return []
    objective = _objective_named(info.text("wsObjectiveName") or info.text("sObjective"))
    objective["na"] = info.number("^Numerical Aperture") or info.number("dObjectiveNA")
    objective["index"] = info.number("^Refractive Index") or info.number("dRefractIndex1")
    # "Modality" and "Name" may have more values than there are channels, and nothing ties a value to its channel.
    # As a heuristic, the last `count` values are used.
    modalities = info.values("^Modality")[-count:]
    modalities += [""] * (count - len(modalities))
    names = per_channel(info.values("^Name")[-count:], [True] * count)
    # "Observation Mode" is a setting of a spinning-disc unit, such as the CSU-W1. "Confocal" means through the disc.
    observation_modes = {mode for mode in info.values("Observation Mode") if mode}
    is_spinning_disc = observation_modes == {"Confocal"}
    disc_word = "spinning" if is_spinning_disc else ""
    emissions = [0.0] * (count - 1) + [info.number("^EmWavelength")]
    channels = []
    for name, modality, emission in zip(names, modalities, emissions, strict=True):
        words = f"{modality} {disc_word}".lower()
        is_confocal = "confocal" in words or is_spinning_disc
        is_transmitted = re.fullmatch(r"DIC|BF|TD|DIA", name) is not None
        channel = channel_of(
            name,
            "transmitted" if is_transmitted else words,
            wavelength=emission,
            pinhole_um=info.number("dPinholeDiameter") if is_confocal else 0.0,
            relay=number_in(info.text("^Zoom").removesuffix("x")) or 1.0,  # magnifies the image at the pinhole
            **objective,
        )
        channels.append(with_doubt(channel, "wavelength", _NIKON_BAND_DOUBT) if emission and count > 1 else channel)
    return channels


def olympus_oif(info: Info, count: int) -> list[Channel]:
    """Read the keys of FluoView's OIF and OIB files, which begin with their section in brackets."""
    if not info.keys("ObjectiveLens NAValue"):
        return []
    objective = _objective_named(info.text("ObjectiveLens Name"))
    objective["na"] = info.number("ObjectiveLens NAValue")
    pinhole_um = info.number("PinholeDiameter") / 1000  # the file has nanometres
    channels = []
    for number in range(1, count + 1):
        section = rf"\[Channel {number} Parameters\] "
        name = info.text(f"{section}CH Name").strip('"')
        lasers = [info.number(f"{section}ExcitationWavelength")]
        channels.append(
            _point_scanner_channel(name, info.number(f"{section}EmissionWavelength"), lasers, pinhole_um, objective)
        )
    return channels


def olympus_oir(info: Info, count: int) -> list[Channel]:
    """Read the keys of an OIR file. A channel's keys contain its name, as in "Channel CH1 pinhole"."""
    if not info.keys("Objective Lens na"):
        return []
    objective: dict[str, Any] = {
        "na": info.number("Objective Lens na"),
        "index": info.number("Objective Lens refractive index"),
        "immersion": info.text("Objective Lens immersion"),
        "magnification": info.number("Objective Lens magnification"),
    }
    names = sorted({match[1] for match in info.keys("Channel (.+) (?:start wavelength|pinhole)")})
    channels = []
    for name in per_channel(names, [True] * count):
        prefix = f"Channel {re.escape(name)}"
        emission = _band_centre(info.text(f"{prefix} start wavelength"), info.text(f"{prefix} end wavelength"))
        pinhole_um = info.number(f"{prefix} pinhole")
        channels.append(_point_scanner_channel(name, emission, lasers=[], pinhole_um=pinhole_um, objective=objective))
    return channels


def _point_scanner_channel(
    name: str, emission: float, lasers: list[float], pinhole_um: float, objective: dict[str, Any]
) -> Channel:
    """Return a point scanner's channel.

    `emission` and `lasers` are wavelengths. The excitation is taken to be the longest laser line below `emission`. If
    no line is below it, the longest of all is taken, which implies two-photon excitation. If the emission is unknown,
    so is the excitation.
    """
    fallback = max(lasers, default=0.0) if emission else 0.0
    laser = max((line for line in lasers if line < emission), default=fallback)
    channel = channel_of(
        name, f"confocal {_transmitted_word(name)}", wavelength=emission, excitation=laser, **objective
    )
    if pinhole_um <= 0:
        return channel
    return with_doubt(
        replace(channel, pinhole_um=pinhole_um),
        "pinhole",
        "Fiji's record gives the pinhole in micrometres, but not the magnification before it, so 1 Airy unit is "
        "assumed. Give pinhole= in --psf, in Airy units.",
    )


def _objective_named(name: str) -> dict[str, Any]:
    """Return the keywords of `channel_of` that a name such as "Plan-Apochromat 63x/1.40 Oil DIC" gives."""
    magnification = re.search(r"([0-9.]+)\s?x", name, re.IGNORECASE)
    aperture = re.search(r"(?:x\s?/|NA:)\s?([0-9.]+)", name, re.IGNORECASE)
    na = number_in(aperture[1]) if aperture else 0.0
    media = [medium for medium, pattern in _IMMERSION_PATTERNS.items() if re.search(pattern, name, re.IGNORECASE)]
    default_medium = "air" if 0 < na < 1 else ""
    medium = media[0] if media else default_medium
    return {"na": na, "immersion": medium, "magnification": number_in(magnification[1]) if magnification else 0.0}


def _transmitted_word(name: str) -> str:
    """Return "transmitted" if a channel is named after a detector of transmitted light, or else an empty string."""
    return "transmitted" if _TRANSMISSION_DETECTOR.search(name) else ""


def _band_centre(start: str, end: str) -> float:
    """Return the wavelength midway between a band's ends, or zero if either is not known."""
    shortest = number_in(start)
    longest = number_in(end)
    return (shortest + longest) / 2 if shortest > 0 and longest > 0 else 0.0
