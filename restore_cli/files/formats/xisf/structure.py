"""What the XISF reader and writer share: the file's fixed layout, and a record of all but one image's pixels."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

# A file begins with the signature, the header's length in 4 little-endian bytes, and 4 reserved bytes.
SIGNATURE = b"XISF0100"
HEADER_LENGTH_FIELD = slice(8, 12)
HEADER_START = 16
# NumPy's code for each `sampleFormat`, except the complex ones.
SAMPLE_FORMATS = {"UInt8": "u1", "UInt16": "u2", "UInt32": "u4", "UInt64": "u8", "Float32": "f4", "Float64": "f8"}


@dataclass(frozen=True)
class Surroundings:
    """Everything in an XISF file except the pixels of the image that is restored."""

    header: bytes  # the XML
    image_number: int  # among the header's images, from 0
    blocks: dict[str, bytes]  # the other attached blocks, by their `location` attributes
    bounds: tuple[float, float] | None  # the values of black and white, if the image declares them
    dtype: np.dtype[np.generic] | None  # of the input's pixels; None if the input was not an XISF file


def card_values(image: Element) -> dict[str, str]:
    """Return an image's FITS keywords, with their values as text."""
    return {card.get("name", ""): card.get("value", "").strip("' ") for card in image.findall("{*}FITSKeyword")}
