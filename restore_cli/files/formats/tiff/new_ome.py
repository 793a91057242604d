"""Make OME's XML for an image that had none: its axes, calibration, channels and optics.

OME's images have exactly the axes X, Y, Z, T and C. A leading axis R (stage positions) becomes several images. Any
other axis that OME lacks is stored as whichever of Z, T and C the image does not use. `ome.py` outlines the XML.
"""

import math
from xml.etree.ElementTree import Element, SubElement

from restore_cli.files.channels import airy_disc
from restore_cli.files.formats.tiff import ome, ome_optics
from restore_cli.files.image_file import ImageFile
from restore_cli.model.psf.channel import TRANSMITTED, Channel

_STACK_AXES = "ZTC"
# The schema's AcquisitionMode for each modality.
_ACQUISITION_MODES = {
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
    """Say whether OME has the image's type, and enough axes for it."""
    stack_axes = image_file.stack_axes.removeprefix("R")
    return image_file.dtype.name in ome.STORED_TYPES and len(stack_axes) <= len(_STACK_AXES)


def description_of(image_file: ImageFile, *, is_tiff: bool = True) -> bytes:
    """Return the XML for an image that OME can hold. The planes' pages are listed only if `is_tiff`."""
    sizes = _stack_sizes(image_file)
    planes_per_image = math.prod(sizes.values())
    channels = image_file.metadata.channels
    if len(channels) != sizes["C"]:
        channels = ()
    annotations = [ome_optics.annotation_of(channel, f"Annotation:{index}") for index, channel in enumerate(channels)]

    root = Element("OME", xmlns=ome.NAMESPACE)
    # The first channel that has an NA gives the objective for all.
    lens_channel = next((channel for channel in channels if "na" in channel.optics), None)
    if lens_channel:
        objective = _attributes(LensNA=lens_channel.optics["na"], NominalMagnification=lens_channel.magnification)
        instrument = SubElement(root, "Instrument", ID="Instrument:0")
        SubElement(instrument, "Objective", objective, ID="Objective:0")

    image_count = image_file.frames // planes_per_image  # `frames` counts the planes along all the stack axes
    for number in range(image_count):
        image = SubElement(root, "Image", ID=f"Image:{number}")
        if lens_channel:
            SubElement(image, "InstrumentRef", ID="Instrument:0")
            settings = _attributes(RefractiveIndex=lens_channel.optics.get("index"))
            SubElement(image, "ObjectiveSettings", settings, ID="Objective:0")
        pixels = SubElement(image, "Pixels", _pixels_attributes(image_file, sizes), ID=f"Pixels:{number}")
        for index in range(sizes["C"]):
            attributes = _attributes(SamplesPerPixel=image_file.size_of("S"))
            if channels:
                attributes |= _channel_attributes(channels[index])
            element = SubElement(pixels, "Channel", attributes, ID=f"Channel:{number}:{index}")
            if channels and annotations[index] is not None:
                SubElement(element, "AnnotationRef", ID=f"Annotation:{index}")
        if is_tiff:
            SubElement(pixels, "TiffData", IFD=str(number * planes_per_image), PlaneCount=str(planes_per_image))
        else:
            SubElement(pixels, "MetadataOnly")

    present = [annotation for annotation in annotations if annotation is not None]
    if present:
        SubElement(root, "StructuredAnnotations").extend(present)
    return ome.as_bytes(root)


def _stack_sizes(image_file: ImageFile) -> dict[str, int]:
    """Return the sizes of OME's axes Z, T and C, in order from the one that changes fastest."""
    own_axes = image_file.stack_axes.removeprefix("R")
    unused = [axis for axis in _STACK_AXES if axis not in own_axes]
    sizes = {}
    for axis in reversed(own_axes):
        ome_axis = axis if axis in _STACK_AXES else unused.pop(0)
        sizes[ome_axis] = image_file.size_of(axis)
    return sizes | dict.fromkeys(unused, 1)


def _pixels_attributes(image_file: ImageFile, sizes: dict[str, int]) -> dict[str, str]:
    """Return the attributes of the Pixels element. `sizes` are those of `_stack_sizes`."""
    metadata = image_file.metadata
    samples = image_file.size_of("S")
    # OME's SizeC counts every sample of a colour plane.
    counts = sizes | {"C": sizes["C"] * samples, "X": image_file.size_of("X"), "Y": image_file.size_of("Y")}
    voxel = dict(zip("ZYX", metadata.voxel or (), strict=False))
    if not metadata.slice_spacing:  # the voxel's depth is then only a copy of its width
        voxel.pop("Z", None)
    return _attributes(
        DimensionOrder="XY" + "".join(sizes),
        Type=ome.type_name(image_file.dtype),
        Interleaved="true" if samples > 1 and not image_file.axes.endswith("SYX") else None,
        TimeIncrement=metadata.frame_seconds,
        **{f"Size{axis}": count for axis, count in counts.items()},
        **{f"PhysicalSize{axis}": round(size, 9) for axis, size in voxel.items()},
    )


def _channel_attributes(channel: Channel) -> dict[str, str]:
    """Return the attributes of a Channel element, in the schema's default units."""
    optics = channel.optics
    mode = "SpinningDiskConfocal" if channel.is_spinning_disc else _ACQUISITION_MODES.get(channel.modality, "Other")
    # OME wants the pinhole's diameter in micrometres. If the input gave only Airy units, convert them, and assume
    # that there is no magnification between the objective and the pinhole.
    pinhole_um = channel.pinhole_um or optics.get("pinhole", 0) * airy_disc(optics, channel.magnification)
    # OME's Color is 0xRRGGBBAA, read as a signed integer of 32 bits.
    opaque_rgba = int.from_bytes(channel.colour.to_bytes(3) + b"\xff", signed=True) if channel.colour else None
    return _attributes(
        Name="".join(character for character in channel.name if character.isprintable()),
        AcquisitionMode=mode if optics else None,
        EmissionWavelength=optics.get("wavelength"),
        ExcitationWavelength=optics.get("excitation"),
        PinholeSize=round(pinhole_um, 6),
        Color=opaque_rgba,
    )


def _attributes(**values: object) -> dict[str, str]:
    """Return the values as XML attributes, without those that are zero, empty or None."""
    return {name: str(value) for name, value in values.items() if value}
