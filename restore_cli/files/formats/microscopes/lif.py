"""Leica LIF, through liffile. Its lengths are in metres, and its emission is a band."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import liffile

from restore_cli.files import storage
from restore_cli.files.channels import channel_of, number_in, with_direction
from restore_cli.files.formats.archive import choose_image
from restore_cli.files.formats.microscopes.acquisition import gathered, reader_of
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.model.psf.channel import Channel

_SWEEPS = {"\N{GREEK SMALL LETTER LAMDA}": "wavelength", "\N{GREEK CAPITAL LETTER LAMDA}": "excitation"}
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"
_USUAL_PINHOLE_WAVELENGTH = 580  # nm, at which Leica gives the pinhole in Airy units unless the file names another
_SIGN_OF_Z = "The LIF file gives the sign of the step in Z, but not the side on which the coverslip lies."


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    with liffile.LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim]
        image = images[choose_image([each.path for each in images], part, path.name)]
        sizes = dict(image.sizes)
        if "S" in sizes:  # colours are put in order in place, which a map does not allow
            storage.require_size(image.shape, decoded_bytes=2 * image.nbytes, memory=memory)
        read = reader_of(image.asarray(out=None if "S" in sizes else "memmap"), "".join(sizes))
        return gathered("LIF", sizes, image.dtype, read, _metadata(image), memory, "".join(_SWEEPS))


def _metadata(image: Any) -> Metadata:
    steps = {axis: abs(float(at[1] - at[0])) for axis, at in image.coords.items() if axis in "TZYX" and len(at) > 1}
    channels = _channels(image.xml_element, image.sizes.get("C", 1))
    for axis, key in _SWEEPS.items():
        if axis in image.sizes:
            swept = [round(1e9 * float(at), 3) for at in image.coords[axis]]
            channels = [
                replace(each, name=f"{each.name} {at:g} nm".strip(), optics=each.optics | {key: at})
                for each in channels
                for at in swept
            ]
    if "Z" in steps:
        first, second = image.coords["Z"][:2]
        channels = [with_direction(each, runs_deeper=second >= first, doubt=_SIGN_OF_Z) for each in channels]
    across, down, deep = (PixelSize.of(steps.get(axis, 0), "m") for axis in "XYZ")
    return Metadata(
        pixel_size=across, row_spacing=down, slice_spacing=deep, frame_seconds=steps.get("T"), channels=tuple(channels)
    )


def _channels(image: Element, count: int) -> list[Channel]:
    """One for each active detector of each sequential scan, or for each of a camera's exposures."""
    settings = next((each for tag in (_CONFOCAL, _CAMERA) for each in image.iter(tag)), Element("none"))
    scans = image.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [settings]
    lights = [light for scan in scans for light in _detected(scan)]
    for each in () if lights else image.iter("WideFieldChannelInfo"):
        words = each.get("ContrastingMethodName", "").replace("TL-", "transmitted ")
        lights.append((each.get("UserDefName", ""), words, number_in(each.get("EmissionWavelength")), 0.0))
    kind = "sted" if settings.get("IsSTEDActive") == "1" else "confocal" if settings.tag == _CONFOCAL else ""
    airy_wavelength = number_in(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    airy_wavelength = airy_wavelength or _USUAL_PINHOLE_WAVELENGTH
    airy_units = number_in(settings.get("PinholeAiry"))
    channels = [
        channel_of(
            name,
            f"{words} {kind}",
            na=number_in(settings.get("NumericalAperture")),
            index=number_in(settings.get("RefractionIndex")),
            immersion=settings.get("Immersion", ""),
            magnification=number_in(settings.get("Magnification")),
            wavelength=wavelength,
            excitation=laser,
            pinhole=airy_units * airy_wavelength / (wavelength or math.inf),
        )
        for name, words, wavelength, laser in (lights if len(lights) == count else [("", "", 0.0, 0.0)] * count)
    ]
    # The diameter is only kept for the output. The magnification before a Leica's pinhole is not recorded.
    return [replace(channel, pinhole_um=1e6 * number_in(settings.get("Pinhole"))) for channel in channels]


def _detected(scan: Element) -> list[tuple[str, str, float, float]]:
    """The dye, words on the modality, the middle of the band, and the nearest lit laser below it, or else any."""
    lines = [each for each in scan.iter("LaserLineSetting") if number_in(each.get("IntensityDev")) > 0]
    lasers = sorted(number_in(each.get("LaserLine")) for each in lines)
    bands, found = {each.get("Channel"): each for each in scan.iter("MultiBand")}, []
    for detector in (each for each in scan.iter("Detector") if each.get("IsActive") == "1"):
        band = bands.get(detector.get("Channel"), Element("none"))
        middle = (number_in(band.get("LeftWorld")) + number_in(band.get("RightWorld"))) / 2
        is_transmitted = detector.get("ScanType") == "TLD" or "Trans" in detector.get("Name", "")
        laser = max((line for line in lasers if line < middle), default=lasers[-1] if lasers and middle else 0.0)
        found.append((band.get("DyeName", "").rpartition("/")[2], "transmitted" * is_transmitted, middle, laser))
    return found
