"""Read Leica LIF files, through liffile.

The file's lengths are in metres. A confocal channel records the range of wavelengths that its detector passes, and the
middle of that range is taken for the emission wavelength.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import liffile

from restore_cli.files import storage
from restore_cli.files.channels import channel_of, number_in, with_direction
from restore_cli.files.formats.archive import choose_image
from restore_cli.files.formats.microscopes.acquisition import band_reader, read_acquisition
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.model.psf.channel import Channel

# liffile's letters for the axes that sweep the emission and the excitation wavelength, and the key of `Channel.optics`
# that holds each wavelength.
_SWEEPS = {"\N{GREEK SMALL LETTER LAMDA}": "wavelength", "\N{GREEK CAPITAL LETTER LAMDA}": "excitation"}

# The XML tags of an instrument's settings.
_CONFOCAL = "ATLConfocalSettingDefinition"
_CAMERA = "ATLCameraSettingDefinition"

_USUAL_PINHOLE_WAVELENGTH = 580  # nm, at which Leica gives the pinhole in Airy units unless the file names another
_DIRECTION_DOUBT = "The LIF file gives the sign of the step in Z, but not the side on which the coverslip lies."


class _Detection(NamedTuple):
    """What one detector or one camera exposure recorded. An unknown wavelength is zero."""

    name: str = ""
    modality_words: str = ""  # text that names the kind of microscopy, such as "transmitted"
    emission: float = 0.0  # nm
    excitation: float = 0.0  # nm


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    """Read the image that `part` gives by its name or its number, or else the only one. FLIM data are skipped."""
    with liffile.LifFile(path) as file:
        images = [image for image in file.images if not image.is_flim]
        image = images[choose_image([each.path for each in images], part, path.name)]
        sizes = dict(image.sizes)
        if "S" in sizes:  # an RGB image. liffile reorders its colours in place, which a memory map does not allow
            storage.require_size(image.shape, decoded_bytes=2 * image.nbytes, memory=memory)
            pixels = image.asarray(out=None)
        else:
            pixels = image.asarray(out="memmap")
        read_band = band_reader(pixels, "".join(sizes))
        metadata = _metadata(image)
        return read_acquisition("LIF", sizes, image.dtype, read_band, metadata, memory, channel_axes="".join(_SWEEPS))


def _metadata(image: Any) -> Metadata:
    """Return the calibration and the channels of one of liffile's images."""
    steps = {
        axis: abs(float(coordinates[1] - coordinates[0]))
        for axis, coordinates in image.coords.items()
        if axis in "TZYX" and len(coordinates) > 1
    }
    channels = _channels(image.xml_element, image.sizes.get("C", 1))
    for axis, key in _SWEEPS.items():
        if axis in image.sizes:
            wavelengths = [round(1e9 * float(metres), 3) for metres in image.coords[axis]]
            channels = [_at_wavelength(channel, key, wavelength) for channel in channels for wavelength in wavelengths]
    if "Z" in steps:
        # Assume that Z grows away from the coverslip, and attach a warning that this is not certain.
        first, second = image.coords["Z"][:2]
        channels = [with_direction(each, runs_deeper=second >= first, doubt=_DIRECTION_DOUBT) for each in channels]
    return Metadata(
        pixel_size=PixelSize.of(steps.get("X", 0), "m"),
        row_spacing=PixelSize.of(steps.get("Y", 0), "m"),
        slice_spacing=PixelSize.of(steps.get("Z", 0), "m"),
        frame_seconds=steps.get("T"),
        channels=tuple(channels),
    )


def _at_wavelength(channel: Channel, key: str, nanometres: float) -> Channel:
    """Return the channel for one step of a spectral sweep. `key` is "wavelength" (the emission) or "excitation"."""
    name = f"{channel.name} {nanometres:g} nm".strip()
    return replace(channel, name=name, optics=channel.optics | {key: nanometres})


def _channels(image: Element, count: int) -> list[Channel]:
    """Return the records of an image's `count` channels.

    There is a channel for each active detector of each sequential scan, or for each of a camera's exposures. If those
    do not add up to `count`, no channel gets a name or a wavelength.
    """
    # The first confocal settings, or else the first camera settings, or else an empty element.
    settings = next((each for tag in (_CONFOCAL, _CAMERA) for each in image.iter(tag)), Element("none"))
    # A sequential acquisition scans the specimen several times, with other lasers and detectors each time.
    scans = image.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [settings]
    detections = [detection for scan in scans for detection in _detectors_of(scan)]
    if not detections:
        detections = [_exposure(element) for element in image.iter("WideFieldChannelInfo")]
    if len(detections) != count:
        detections = [_Detection()] * count
    return [_channel(detection, settings) for detection in detections]


def _channel(detection: _Detection, settings: Element) -> Channel:
    """Return a channel's record, from its detection and the instrument's settings."""
    instrument = "confocal" if settings.tag == _CONFOCAL else ""
    if settings.get("IsSTEDActive") == "1":
        instrument = "sted"
    # An Airy unit grows with the wavelength. The file gives the pinhole at `airy_wavelength`, so convert it to this
    # channel's emission. If that is not known, the pinhole becomes 0, which means unknown.
    airy_wavelength = number_in(settings.get("EmissionWavelengthForPinholeAiryCalculation"))
    airy_wavelength = airy_wavelength or _USUAL_PINHOLE_WAVELENGTH
    airy_units = number_in(settings.get("PinholeAiry"))
    channel = channel_of(
        detection.name,
        f"{detection.modality_words} {instrument}",
        na=number_in(settings.get("NumericalAperture")),
        index=number_in(settings.get("RefractionIndex")),
        immersion=settings.get("Immersion", ""),
        magnification=number_in(settings.get("Magnification")),
        wavelength=detection.emission,
        excitation=detection.excitation,
        pinhole=airy_units * airy_wavelength / (detection.emission or math.inf),
    )
    # The pinhole's diameter is only passed on to the output. It cannot be converted to Airy units, because the file
    # does not record the magnification at the pinhole.
    return replace(channel, pinhole_um=1e6 * number_in(settings.get("Pinhole")))


def _exposure(element: Element) -> _Detection:
    """Describe one of a widefield camera's exposures."""
    words = element.get("ContrastingMethodName", "").replace("TL-", "transmitted ")  # TL is transmitted light
    return _Detection(element.get("UserDefName", ""), words, number_in(element.get("EmissionWavelength")))


def _detectors_of(scan: Element) -> list[_Detection]:
    """Describe each detector that is active in a confocal scan."""
    lit_lines = [line for line in scan.iter("LaserLineSetting") if number_in(line.get("IntensityDev")) > 0]
    lasers = [number_in(line.get("LaserLine")) for line in lit_lines]
    bands = {band.get("Channel"): band for band in scan.iter("MultiBand")}
    detections = []
    for detector in scan.iter("Detector"):
        if detector.get("IsActive") != "1":
            continue
        band = bands.get(detector.get("Channel"), Element("none"))
        dye = band.get("DyeName", "").rpartition("/")[2]  # without its folder in Leica's list of dyes
        # LeftWorld and RightWorld are the ends of the detector's band, in nanometres.
        emission = (number_in(band.get("LeftWorld")) + number_in(band.get("RightWorld"))) / 2
        is_transmitted = detector.get("ScanType") == "TLD" or "Trans" in detector.get("Name", "")
        words = "transmitted" if is_transmitted else ""
        detections.append(_Detection(dye, words, emission, _exciting_laser(lasers, emission)))
    return detections


def _exciting_laser(lasers: list[float], emission: float) -> float:
    """Return the laser line that probably excited this emission, or 0 if that is not known.

    It is the nearest line below the emission wavelength. If there is none, as in two-photon excitation, it is the
    longest line.
    """
    shorter = [laser for laser in lasers if laser < emission]
    if shorter:
        return max(shorter)
    return max(lasers) if lasers and emission else 0.0
