"""Each maker's optics, under the keys that Bio-Formats gives them in Fiji's Info text.

Every function returns a record for each of the acquisition's `count` channels, or none if the text is another maker's.
Bio-Formats lets repeated keys overwrite each other, so much is lost. What is uncertain is left out, or has a doubt.
"""

import re
from dataclasses import replace
from typing import Any

from restore_cli.files.channels import channel_of, number_in, with_doubt
from restore_cli.files.formats.tiff.fiji_info import Info, spread
from restore_cli.model.psf.channel import TRANSMITTED, Channel

_LEICA_PINHOLE_WAVELENGTH = 580  # nm, at which Leica gives the pinhole in Airy units unless the file names another
_LEICA_SWEEPS = {"5", "9"}  # the numbers of the axes along which the emission or the excitation changes
_LEICA_TRANSMISSION = "100"  # the number of that detector
# Airy units across one of an Airyscan's detectors (Huff, "The Airyscan detector from ZEISS").
_AIRYSCAN_ELEMENT = 0.2
_AIRYSCAN = (
    "This is an Airyscan image, for which there is no model. It is taken for a confocal one with a pinhole of "
    f"{_AIRYSCAN_ELEMENT:g} Airy units. If ZEN has processed it, it is already deconvolved. A measured PSF is safer."
)
_LEICA_BAND = (
    "Fiji's record of a Leica image does not say which detectors were on, so each channel's band is inferred from its "
    "colour or its dye. Check the wavelengths in the log, or give wavelength= in --psf."
)
_NIKON_BAND = (
    "Fiji's record of a Nikon image has only one emission wavelength, which is taken for the last channel's. Check it "
    "in the log, or give wavelength= in --psf."
)
_TRANSMISSION_DETECTOR = re.compile(r"T-?PMT|ESID|\bChD\b|\bTD[0-9]?\b|PMT Trans")
# How an objective's name gives its medium. The first that matches decides.
_MEDIA = {
    "silicone": r"\bSil|[0-9]\s?X ?S[0-9]?\b",
    "glycerol": r"\bGlyc",
    "oil": r"\bOil\b|[0-9]\s?X ?O(HR|TIRF|[0-9])?\b",
    "water": r"\bWater\b|\bWI?\b|[0-9]\s?X ?W",
    "": r"\bImm\b|\bMImm\b",  # for several media
}


def zeiss_czi(info: Info, count: int) -> list[Channel]:
    """Read the keys of a CZI file, which are the paths of its XML."""
    image, lens = r"Information\|Image\|", r"Information\|Instrument\|Objective\|"
    if not info.keys(rf"{image}Channel\|.*"):
        return []

    def of_channels(key: str, wanted: list[bool]) -> list[str]:
        return spread(info.each(rf"{image}Channel\|{key}"), wanted)

    def of_lens(key: str) -> str:
        identifiers, values = info.each(f"{lens}Id"), info.each(lens + key)
        used = info.text(rf"{image}(ObjectiveSettings\|)?ObjectiveRef\|Id")
        is_listed = used in identifiers and len(values) == len(identifiers)
        return values[identifiers.index(used)] if is_listed else info.text(lens + key)

    everyone = [True] * count
    names = of_channels("Name", everyone)
    kinds = [of_channels(key, everyone) for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")]
    words = [" ".join([*said, _transmitted(name)]) for name, *said in zip(names, *kinds, strict=True)]
    are_dyes = [channel_of("", said).modality != TRANSMITTED for said in words]
    emissions, lasers, pinholes, modes = (
        of_channels(key, are_dyes) for key in ("EmissionWavelength", "ExcitationWavelength", "PinholeSizeAiry", "Mode")
    )
    index = info.number(rf"{image}(ObjectiveSettings\|)?RefractiveIndex")
    objective: dict[str, Any] = {
        "na": number_in(of_lens("LensNA")),
        "index": index or number_in(of_lens("ImmersionRefractiveIndex")),
        "immersion": of_lens("Immersion"),
        "magnification": number_in(of_lens("NominalMagnification")),
    }
    channels = []
    for at in range(count):
        is_airyscan = "airyscan" in modes[at].lower() or (are_dyes[at] and names[at].startswith("ChA"))
        channel = channel_of(
            names[at],
            words[at],
            wavelength=number_in(emissions[at]),
            excitation=number_in(lasers[at]),
            pinhole=_AIRYSCAN_ELEMENT if is_airyscan else number_in(pinholes[at]),
            **objective,
        )
        channels.append(with_doubt(channel, "pinhole", _AIRYSCAN) if is_airyscan else channel)
    return channels


def zeiss_lsm(info: Info, count: int) -> list[Channel]:
    """Read the keys of an LSM file, which also lists the detectors and the lasers of tracks that were not recorded."""
    if not info.keys("Recording Objective"):
        return []

    def acquired(block: str, key: str) -> list[str]:
        values, flags = info.each(f"{block} {key}"), info.each(f"{block} Acquire")
        if len(flags) != len(values):
            return values
        return [value for value, flag in zip(values, flags, strict=True) if flag.lower() not in ("false", "0")]

    names = spread(info.each("ChannelName"), [True] * count)
    are_dyes = [not _transmitted(name) for name in names]
    starts, ends, diameters = (
        spread(acquired("DetectionChannel", key), are_dyes)
        for key in ("SPI Wavelength Start", "SPI Wavelength End", "Pinhole Diameter")
    )
    lasers = [number_in(laser) for laser in acquired("IlluminationChannel", "Wavelength")]
    objective = _objective_named(info.text("Recording Objective"))
    return [
        _scanned(name, _middle(start, end), lasers, number_in(diameter), objective)
        for name, start, end, diameter in zip(names, starts, ends, diameters, strict=True)
    ]


def leica(info: Info, count: int) -> list[Channel]:
    """Read the keys of a LIF file, which are the paths of its XML."""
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
        keys = "UserDefName", "ContrastingMethodName", "EmissionWavelength"
        exposures = zip(
            *(spread(info.each(rf"WideFieldChannelInfo\|{key}"), [True] * count) for key in keys), strict=True
        )
        return [
            channel_of(name, method.replace("TL-", "transmitted "), wavelength=number_in(emission), **objective)
            for name, method, emission in exposures
        ]
    kind = "sted" if info.text(f"{settings}IsSTEDActive") == "1" else "confocal"
    reference = info.number(f"{settings}EmissionWavelengthForPinholeAiryCalculation") or _LEICA_PINHOLE_WAVELENGTH
    airy_units = info.number(f"{settings}PinholeAiry")
    channels = []
    for name, wavelength in _leica_bands(info, count):
        pinhole = airy_units * reference / wavelength if wavelength else airy_units
        channel = channel_of(name, f"{kind} {_transmitted(name)}", wavelength=wavelength, pinhole=pinhole, **objective)
        channels.append(with_doubt(channel, "wavelength", _LEICA_BAND) if wavelength else channel)
    return channels


def _leica_bands(info: Info, count: int) -> list[tuple[str, float]]:
    """Return each channel's dye and the middle of its band. Its detector is the one with its colour, or with a dye."""

    def by_detector(element: str, key: str) -> dict[str, str]:
        detectors = info.numbered(rf"{element}\|Channel")
        return {detectors.get(place, ""): value for place, value in info.numbered(rf"{element}\|{key}").items()}

    starts, ends, dyes = (by_detector("MultiBand", key) for key in ("LeftWorld", "RightWorld", "DyeName"))
    colours = by_detector("LUT", "LutName")
    shown = info.each(r"ChannelDescription\|LUTName")
    candidates = [[detector for detector, own in colours.items() if own == colour] for colour in shown]
    used = [detectors[0] for detectors in candidates if len(detectors) == 1]
    if len(set(used)) != count or len(shown) != count:
        used = [detector for detector, dye in dyes.items() if dye]
    is_swept = not _LEICA_SWEEPS.isdisjoint(info.each(r"DimensionDescription\|DimID"))
    if len(used) != count or is_swept:
        return [("", 0.0)] * count
    return [
        (dyes.get(detector, "").rpartition("/")[2], _middle(starts.get(detector, ""), ends.get(detector, "")))
        if detector != _LEICA_TRANSMISSION
        else ("PMT Trans", 0.0)
        for detector in used
    ]


def nikon(info: Info, count: int) -> list[Channel]:
    """Read the keys of an ND2 file. Of its wavelengths only the last remains."""
    if not info.keys("dObjectiveNA|wsObjectiveName|sObjective"):
        return []
    objective = _objective_named(info.text("wsObjectiveName") or info.text("sObjective"))
    objective["na"] = info.number("^Numerical Aperture") or info.number("dObjectiveNA")
    objective["index"] = info.number("^Refractive Index") or info.number("dRefractIndex1")
    modalities = (info.each("^Modality")[-count:] + [""] * count)[:count]
    names = spread(info.each("^Name")[-count:], [True] * count)
    disc = "spinning" if set(info.each("Observation Mode")) - {""} == {"Confocal"} else ""
    channels = []
    emissions = [*[0.0] * (count - 1), info.number("^EmWavelength")]
    for name, modality, emission in zip(names, modalities, emissions, strict=True):
        words = f"{modality} {disc}".lower()
        is_confocal = "confocal" in words or bool(disc)
        is_transmitted = re.fullmatch(r"DIC|BF|TD|DIA", name) is not None
        channel = channel_of(
            name,
            "transmitted" if is_transmitted else words,
            wavelength=emission,
            pinhole_um=info.number("dPinholeDiameter") if is_confocal else 0.0,
            relay=number_in(info.text("^Zoom").removesuffix("x")) or 1.0,
            **objective,
        )
        channels.append(with_doubt(channel, "wavelength", _NIKON_BAND) if emission and count > 1 else channel)
    return channels


def olympus_oif(info: Info, count: int) -> list[Channel]:
    """Read the keys of FluoView's OIF and OIB files, which begin with their section in brackets."""
    if not info.keys("ObjectiveLens NAValue"):
        return []
    objective = _objective_named(info.text("ObjectiveLens Name"))
    objective["na"] = info.number("ObjectiveLens NAValue")
    diameter = info.number("PinholeDiameter") / 1000  # from nanometres
    channels = []
    for number in range(1, count + 1):
        section = rf"\[Channel {number} Parameters\] "
        name = info.text(f"{section}CH Name").strip('"')
        lasers = [info.number(f"{section}ExcitationWavelength")]
        channels.append(_scanned(name, info.number(f"{section}EmissionWavelength"), lasers, diameter, objective))
    return channels


def olympus_oir(info: Info, count: int) -> list[Channel]:
    """Read the keys of an OIR file, which have the name of each channel and laser in them."""
    if not info.keys("Objective Lens na"):
        return []
    objective: dict[str, Any] = {
        "na": info.number("Objective Lens na"),
        "index": info.number("Objective Lens refractive index"),
        "immersion": info.text("Objective Lens immersion"),
        "magnification": info.number("Objective Lens magnification"),
    }
    names = sorted({found[1] for found in info.keys("Channel (.+) (?:start wavelength|pinhole)")})
    channels = []
    for name in spread(names, [True] * count):
        start, end, diameter = (
            info.text(f"Channel {re.escape(name)} {key}") for key in ("start wavelength", "end wavelength", "pinhole")
        )
        channels.append(_scanned(name, _middle(start, end), [], number_in(diameter), objective))
    return channels


def _scanned(name: str, emission: float, lasers: list[float], pinhole_um: float, objective: dict[str, Any]) -> Channel:
    """Return a point scanner's channel. Its laser is the nearest below the emission, or else a two-photon one."""
    laser = max((line for line in lasers if line < emission), default=max(lasers, default=0.0) if emission else 0.0)
    channel = channel_of(name, f"confocal {_transmitted(name)}", wavelength=emission, excitation=laser, **objective)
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
    unnamed = "air" if 0 < na < 1 else ""
    medium = next((medium for medium, pattern in _MEDIA.items() if re.search(pattern, name, re.IGNORECASE)), unnamed)
    return {"na": na, "immersion": medium, "magnification": number_in(magnification[1]) if magnification else 0.0}


def _transmitted(name: str) -> str:
    """Return the word for the modality of a channel that is named after a detector of transmitted light, or none."""
    return "transmitted" if _TRANSMISSION_DETECTOR.search(name) else ""


def _middle(start: str, end: str) -> float:
    """Return the middle of a band, or zero if it is not known."""
    return (number_in(start) + number_in(end)) / 2 if number_in(start) > 0 and number_in(end) > 0 else 0.0
