"""Record and recover the parts of a channel's optics for which OME has no attribute.

OME gives a pinhole's diameter, but not the magnification of the "relay" optics between the objective and the pinhole.
OME also lacks some modalities, and a stack's direction. So restore writes a MapAnnotation on each channel,
with the pinhole in Airy units, the modality and the direction. In other programs' files, the relay's magnification is
guessed from the manufacturer. A channel's "doubts" are warnings about values that had to be assumed.
"""

import re
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement

from restore_cli.files.channels import number_in, with_doubt
from restore_cli.model.psf.channel import AXIAL_SECTION, Channel

_NAMESPACE = "restore/optics"
_ASSUMABLE = ("modality", "pinhole", "index", "direction")  # values that an annotation may flag as assumed
_MODALITIES_NOT_IN_OME = ("Airyscan", "raw Airyscan or structured-illumination")

_LEICA = re.compile(r"leica|\btcs\b|\bsp[258e]\b|stellaris|\bdmi ?(8|[0-9]000)|\bhcx? pl\b", re.IGNORECASE)
# Other microscopes that have a relay, whose magnification is not known.
_OTHER_RELAYS = re.compile(r"zeiss|\blsm|olympus|evident|fluoview|\bfv[0-9]", re.IGNORECASE)
# On a Leica TCS SP8 with a 63x/1.3 objective, one Airy unit at 580 nm is a pinhole of 102.77 um. The objective alone
# makes the Airy disc 34.3 um wide, so the relay magnifies by 102.77 / 34.3 = 3.
_LEICA_RELAY = 3.0


def annotation_of(channel: Channel, identifier: str) -> Element | None:
    """Return a MapAnnotation of what OME's attributes cannot say about a channel, or None if there is nothing."""
    values = {
        "Modality": channel.modality if channel.modality in _MODALITIES_NOT_IN_OME else None,
        "PinholeAiryUnits": channel.optics.get("pinhole"),
        "Direction": channel.optics.get("direction"),
        "Section": "XZ" if AXIAL_SECTION in channel.optics else None,
        "Assumed": " ".join(channel.doubts),
    }
    if not any(values.values()):
        return None
    annotation = Element("MapAnnotation", ID=identifier, Namespace=_NAMESPACE)
    pairs = SubElement(annotation, "Value")
    for key, value in values.items():
        if value:
            SubElement(pairs, "M", K=key).text = str(value)
    return annotation


def annotations_in(root: Element) -> dict[str, dict[str, str]]:
    """Return the keys and values of each annotation that `annotation_of` made, by its ID."""
    annotations = {}
    for annotation in root.iterfind("{*}StructuredAnnotations/{*}MapAnnotation"):
        if annotation.get("Namespace") == _NAMESPACE:
            pairs = annotation.iterfind("{*}Value/{*}M")
            annotations[annotation.get("ID", "")] = {pair.get("K", ""): pair.text or "" for pair in pairs}
    return annotations


def with_annotation(channel: Channel, values: dict[str, str]) -> Channel:
    """Return the channel as its annotation describes it."""
    optics = dict(channel.optics)
    pinhole = number_in(values.get("PinholeAiryUnits"))
    if pinhole > 0:
        optics["pinhole"] = pinhole
    if number_in(values.get("Direction")) < 0:
        optics["direction"] = -1  # the last slice is the nearest to the coverslip
    if values.get("Section") == "XZ":
        optics[AXIAL_SECTION] = 1  # a flag: the image's rows are depths
    modality = values["Modality"] if values.get("Modality") in _MODALITIES_NOT_IN_OME else channel.modality
    doubts = {
        key: f"The {key} in this file was assumed, since the microscope's file did not settle it. Give it in --psf."
        for key in values.get("Assumed", "").split()
        if key in _ASSUMABLE
    }
    return replace(channel, modality=modality, optics=optics, doubts=doubts)


def with_relay(channel: Channel, instrument: str) -> Channel:
    """Correct a point scanner's pinhole for its relay. `instrument` has the manufacturers' and the models' names."""
    if channel.is_spinning_disc or "pinhole" not in channel.optics:
        return channel
    if _LEICA.search(instrument):
        channel = replace(channel, optics=channel.optics | {"pinhole": channel.optics["pinhole"] / _LEICA_RELAY})
        assumption = f"A factor of {_LEICA_RELAY:g} is assumed, as in a Leica SP8, but other models have up to 4.5."
    elif _OTHER_RELAYS.search(instrument):
        assumption = "Only the objective's magnification is counted, so the pinhole may be taken too wide."
    else:
        return channel
    return with_doubt(
        channel,
        "pinhole",
        f"The OME file does not record the magnification between the objective and the pinhole. {assumption} "
        "Give pinhole= in --psf, in Airy units, or restore the microscope's own file.",
    )
