"""Photoshop's image resources, which JPEG and TIFF files carry."""

from collections.abc import Iterator
from typing import NamedTuple


class Resource(NamedTuple):
    """One image resource. `whole` is as it is stored, with its header and padding."""

    number: int
    data: bytes
    whole: bytes


def resources_in(block: bytes) -> Iterator[Resource]:
    """Yield each resource: "8BIM", a number, a counted name and counted data. The last two are padded to even sizes."""
    start = 0
    while block.startswith(b"8BIM", start):
        name_length = int.from_bytes(block[start + 6 : start + 7])
        name_end = start + 6 + 2 * (name_length // 2 + 1)
        size = int.from_bytes(block[name_end : name_end + 4])
        end = name_end + 4 + size + size % 2
        number = int.from_bytes(block[start + 4 : start + 6])
        yield Resource(number, block[name_end + 4 : name_end + 4 + size], block[start:end])
        start = end
