"""Record an image's restorations in OME's XML. Each is a MapAnnotation that names the program and the command."""

import itertools
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from restore_cli.files.formats.tiff import ome
from restore_cli.files.metadata import Step

_NAMESPACE = "restore/history"


def with_history(xml: bytes, steps: Sequence[Step]) -> bytes:
    """Return the XML with these restorations appended to its annotations. Every image refers to each of them."""
    if not steps:
        return xml
    root = ElementTree.fromstring(xml)
    annotations = root.find("{*}StructuredAnnotations")
    if annotations is None:
        annotations = Element("StructuredAnnotations")
        regions = root.findall("{*}ROI")  # the schema puts the annotations before the regions of interest
        root.insert(list(root).index(regions[0]) if regions else len(root), annotations)
    taken = {element.get("ID") for element in root.iter()}
    candidates = (f"Annotation:restore:{number}" for number in itertools.count())
    identifiers = (identifier for identifier in candidates if identifier not in taken)
    for step, identifier in zip(steps, identifiers, strict=False):
        annotation = SubElement(annotations, "MapAnnotation", ID=identifier, Namespace=_NAMESPACE)
        pairs = SubElement(annotation, "Value")
        SubElement(pairs, "M", K="Program").text = step.program
        SubElement(pairs, "M", K="Command").text = step.command
        for image in root.findall("{*}Image"):
            SubElement(image, "AnnotationRef", ID=identifier)
    return ome.as_bytes(root)
