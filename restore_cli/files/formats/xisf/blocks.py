"""Find, verify and decompress the data blocks of an XISF file.

An element's attributes say how its block is stored:

    location      "attachment:OFFSET:SIZE", or "embedded" for text in a `Data` child, or a reference to another file
    checksum      "ALGORITHM:DIGEST", of the bytes as they are stored
    compression   "CODEC:SIZE", or "CODEC+sh:SIZE:ITEM_SIZE" if the bytes were shuffled first
    subblocks     "COMPRESSED_SIZE,SIZE:...", if the block was compressed in pieces

Shuffling stores the first bytes of all the items, then all their second bytes, and so on.
"""

import base64
import hashlib
import re
from collections.abc import Callable
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from restore_cli.errors import DataError

HOW_TO_CONVERT = "Save it as FITS in PixInsight or Siril."
LONGEST_QUOTE = 20  # characters; a message quotes at most this much of a header's text

# "attachment:OFFSET:SIZE". Any word that starts with "attach", such as "attached", is accepted too.
_ATTACHMENT = re.compile(r"attach\w+:(\d{1,18}):(\d{1,18})")
# The function of imagecodecs that decodes each codec.
_DECODERS = {"zlib": "zlib_decode", "lz4": "lz4_decode", "lz4hc": "lz4_decode", "zstd": "zstd_decode"}
_SHUFFLED = "+sh"
_HASHES = ("sha1", "sha256", "sha512", "sha3_256", "sha3_512")  # those of the specification, as hashlib names them


def is_attached(location: str) -> bool:
    """Say whether a `location` attribute points to a block after the header."""
    return _ATTACHMENT.fullmatch(location) is not None


def attached_block(location: str, data: bytes) -> bytes:
    """Return the block at an attachment's location, as it is stored. `data` is the whole file."""
    start, size = map(int, location.split(":")[1:])
    if start + size > len(data):
        raise EOFError("it ends before its last block")
    return data[start : start + size]


def pixel_bytes(image: Element, data: bytes, size: int, warn: Callable[[str], None]) -> bytes:
    """Return an image's block, decompressed to at most `size` bytes. `data` is the whole file."""
    location = image.get("location", "")
    embedded = image.find("{*}Data")
    if is_attached(location):
        holder = image  # the element whose attributes describe the block
        stored = attached_block(location, data)
    elif location == "embedded" and embedded is not None:
        holder = embedded
        text = embedded.text or ""
        stored = bytes.fromhex(text) if embedded.get("encoding") == "hex" else base64.b64decode(text)
    else:
        raise DataError(f"has its pixels in another file, which is not read. {HOW_TO_CONVERT}")
    _verify(stored, holder.get("checksum", image.get("checksum")), warn)
    return _decompress(stored, holder, size) if "compression" in holder.attrib else stored


def _decompress(stored: bytes, holder: Element, size: int) -> bytes:
    """Decompress and unshuffle a block as the attributes of `holder` say, refusing to make over `size` bytes."""
    method, _, *item_size = holder.attrib["compression"].lower().split(":")  # an item size follows only if shuffled
    codec = method.removesuffix(_SHUFFLED)
    if codec not in _DECODERS:
        raise DataError(f"is compressed by {method[:LONGEST_QUOTE]}, which cannot be read. {HOW_TO_CONVERT}")
    decode = getattr(imagecodecs, _DECODERS[codec])

    decoded = bytearray()
    start = 0
    for subblock in holder.get("subblocks", f"{len(stored)},{size}").split(":"):
        stored_size, decoded_size = map(int, subblock.split(","))
        if not 0 < decoded_size <= size - len(decoded):
            raise ValueError("its blocks are larger than its image")
        piece = stored[start : start + stored_size]
        # If compression would not shrink a subblock, PixInsight stores it uncompressed, and the two sizes are equal.
        decoded += piece if stored_size == decoded_size else decode(piece, out=decoded_size)
        start += stored_size

    # Shuffled bytes form a matrix whose row k holds byte k of every item, so its transpose has the items in order.
    # Bytes that were not shuffled are treated as items of one byte, whose order the transpose does not change.
    item_bytes = int(item_size[0]) if method.endswith(_SHUFFLED) else 1
    return np.frombuffer(decoded, np.uint8).reshape(item_bytes, -1).T.tobytes()


def _verify(stored: bytes, checksum: str | None, warn: Callable[[str], None]) -> None:
    """Warn if a block does not match its `checksum` attribute."""
    if not checksum:
        return
    name, _, digest = checksum.strip().lower().partition(":")
    algorithm = name.replace("sha-", "sha").replace("-", "_")  # sha-256 to sha256, and sha3-256 to sha3_256
    if algorithm not in _HASHES:
        warn(f"The XISF file's checksum is of an unknown kind, {name[:LONGEST_QUOTE]!r}, and is not verified.")
    elif hashlib.new(algorithm, stored, usedforsecurity=False).hexdigest() != digest:
        warn("The XISF file's pixels do not match their checksum, so they are probably damaged. Copy the file again.")
