"""OME's XML for a picture that had none: its axes, calibration, channels and optics."""

import math
from xml.etree.ElementTree import Element, SubElement

from restore_cli.files.channels import airy_disc
from restore_cli.files.formats.tiff import ome, ome_optics
from restore_cli.files.image_file import ImageFile
from restore_cli.model.psf.channel import TRANSMITTED, Channel

_STACK_AXES = "ZTC"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "STED": "STED",
    "structured-illumination": "StructuredIllumination",
    "localisation": "SingleMoleculeImaging",
    "slit-scanning": "SlitScanConfocal",
    "near-field": "NearFieldScanningOpticalMicroscopy",
    TRANSMITTED: "BrightField",
}


def can_hold(image_file: ImageFile) -> bool:
    return image_file.dtype.name in ome.STORED_TYPES and len(image_file.stack_axes.removeprefix("R")) <= len(
        _STACK_AXES
    )


def description_of(image_file: ImageFile, *, is_tiff: bool = True) -> bytes:
    """A first axis R becomes several images. Other axes that OME lacks become those that are still free."""
    own = image_file.stack_axes.removeprefix("R")
    free = [axis for axis in _STACK_AXES if axis not in own]
    sizes = {axis if axis in _STACK_AXES else free.pop(0): image_file.size_of(axis) for axis in reversed(own)}
    sizes |= dict.fromkeys(free, 1)
    root, channels, pages = Element("OME", xmlns=ome.NAMESPACE), image_file.metadata.channels, math.prod(sizes.values())
    channels = channels if len(channels) == sizes["C"] else ()
    lens = next((channel for channel in channels if "na" in channel.optics), None)
    if lens:
        objective = _texts(LensNA=lens.optics["na"], NominalMagnification=lens.magnification)
        SubElement(SubElement(root, "Instrument", ID="Instrument:0"), "Objective", objective, ID="Objective:0")
    annotations = [ome_optics.annotation_of(channel, f"Annotation:{at}") for at, channel in enumerate(channels)]
    for number in range(image_file.frames // pages):
        image = SubElement(root, "Image", ID=f"Image:{number}")
        if lens:
            SubElement(image, "InstrumentRef", ID="Instrument:0")
            SubElement(image, "ObjectiveSettings", _texts(RefractiveIndex=lens.optics.get("index")), ID="Objective:0")
        pixels = SubElement(image, "Pixels", _of_pixels(image_file, sizes), ID=f"Pixels:{number}")
        for at in range(sizes["C"]):
            said = _texts(SamplesPerPixel=image_file.size_of("S")) | (_of_channel(channels[at]) if channels else {})
            element = SubElement(pixels, "Channel", said, ID=f"Channel:{number}:{at}")
            if channels and annotations[at] is not None:
                SubElement(element, "AnnotationRef", ID=f"Annotation:{at}")
        if is_tiff:
            SubElement(pixels, "TiffData", IFD=str(number * pages), PlaneCount=str(pages))
        else:
            SubElement(pixels, "MetadataOnly")
    written = [annotation for annotation in annotations if annotation is not None]
    if written:
        SubElement(root, "StructuredAnnotations").extend(written)
    return ome.as_text(root).encode("ascii", "xmlcharrefreplace")


def _of_pixels(image_file: ImageFile, sizes: dict[str, int]) -> dict[str, str]:
    """`sizes` run from the axis that changes fastest."""
    metadata, samples = image_file.metadata, image_file.size_of("S")
    counts = sizes | {"C": sizes["C"] * samples, "X": image_file.size_of("X"), "Y": image_file.size_of("Y")}
    voxel = dict(zip("ZYX", metadata.voxel or (), strict=False)) | ({} if metadata.slice_spacing else {"Z": 0})
    return _texts(
        DimensionOrder="XY" + "".join(sizes),
        Type=ome.type_name(image_file.dtype),
        Interleaved="true" if samples > 1 and not image_file.axes.endswith("SYX") else None,
        TimeIncrement=metadata.frame_seconds,
        **{f"Size{axis}": count for axis, count in counts.items()},
        **{f"PhysicalSize{axis}": round(size, 9) for axis, size in voxel.items()},
    )


def _of_channel(channel: Channel) -> dict[str, str]:
    optics = channel.optics
    mode = "SpinningDiskConfocal" if channel.is_spinning_disc else _MODES.get(channel.modality, "Other")
    # OME wants the physical diameter. Where the file gave only Airy units, that behind the objective stands in.
    pinhole_um = channel.pinhole_um or optics.get("pinhole", 0) * airy_disc(optics, channel.magnification)
    return _texts(
        Name="".join(filter(str.isprintable, channel.name)),
        AcquisitionMode=mode if optics else None,
        EmissionWavelength=optics.get("wavelength"),
        ExcitationWavelength=optics.get("excitation"),
        PinholeSize=round(pinhole_um, 6),
        Color=channel.colour and int.from_bytes(channel.colour.to_bytes(3) + b"\xff", signed=True),
    )


def _texts(**values: object) -> dict[str, str]:
    return {name: str(value) for name, value in values.items() if value}
