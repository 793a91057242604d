"""Split the block of Photoshop's image resources that JPEG and TIFF files carry.

The layout is in the Adobe Photoshop File Formats Specification, under "Image Resource Blocks".
"""

from collections.abc import Iterator
from typing import NamedTuple


class Resource(NamedTuple):
    """One image resource. `whole` is all of its bytes: the header, the `data` and the padding."""

    number: int
    data: bytes
    whole: bytes


def resources_in(block: bytes) -> Iterator[Resource]:
    """Yield each resource of a block.

    A resource has this layout. The name with its length byte is padded to an even size, and so are the data.

        "8BIM" | number (2 bytes) | name's length (1 byte) | name | data's length (4 bytes) | data
    """
    start = 0
    while block.startswith(b"8BIM", start):
        name_start = start + 6
        number = int.from_bytes(block[start + 4 : name_start])
        name_length = int.from_bytes(block[name_start : name_start + 1])
        name_end = name_start + 2 * (name_length // 2 + 1)  # 1 + name_length bytes, rounded up to even
        data_start = name_end + 4
        size = int.from_bytes(block[name_end:data_start])
        end = data_start + size + size % 2
        yield Resource(number, block[data_start : data_start + size], block[start:end])
        start = end
