"""Make a Zarr array refuse chunks that are cut short, in the cases that the zarr package lets through.

A chunk is a box of the array that is compressed as one, and a shard is a file of several chunks with an index.

The decoder of the compressor Blosc is never told the length of its input. It trusts the chunk's header and reads on
past the end, which gives garbage or a crash. Also, zarr treats an empty shard, or a chunk that lies beyond the end of
its shard, as never written. The other codecs, and chunks without compression, raise their own errors.
"""

from dataclasses import dataclass, replace
from typing import Any

import numcodecs  # type: ignore[import-untyped]
import numpy as np
import zarr
from zarr.abc.codec import BytesBytesCodec
from zarr.abc.store import RangeByteRequest, SuffixByteRequest

# From c-blosc's README_CHUNK_FORMAT: the header has 16 bytes, of which the last four are the length of the whole chunk.
_BLOSC_HEADER_BYTES = 16
_BLOSC_LENGTH_FIELD = slice(12, 16)

# A damaged index can ask for terabytes. Before reading more bytes than this, check that the last of them exists.
_LARGEST_TRUSTED_RANGE = 2**24


def checked(array: Any) -> Any:
    """Return a second handle on the array, for reading, that raises `ValueError` on a truncated chunk."""
    metadata = array.metadata
    if metadata.zarr_format == 2:
        filters = metadata.filters and tuple(map(_checked_numcodec, metadata.filters))
        metadata = replace(metadata, compressor=_checked_numcodec(metadata.compressor), filters=filters)
    else:
        metadata = replace(metadata, codecs=_checked_codecs(metadata.codecs))
    store_path = zarr.storage.StorePath(_LengthCheckingStore(array.store), array.path)
    return zarr.Array(zarr.AsyncArray(metadata, store_path))


def _require_whole_blosc(chunk: Any) -> None:
    """Raise ValueError if a Blosc chunk is shorter than its header says."""
    stored = np.frombuffer(chunk, np.uint8)
    declared = int.from_bytes(stored[_BLOSC_LENGTH_FIELD].tobytes(), "little")
    needed = max(declared, _BLOSC_HEADER_BYTES)
    if stored.size < needed:
        raise ValueError(f"it is cut short, at {stored.size:,} of {needed:,} bytes")


def _checked_numcodec(codec: Any) -> Any:
    """Return the codec of a Zarr 2 array, with the check if it is Blosc."""
    if not isinstance(codec, numcodecs.Blosc):
        return codec
    return _CheckedBlosc()  # decoding needs no settings, as they are in each chunk's header


def _checked_codecs(codecs: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the codecs of a Zarr 3 array, with a length check after each Blosc codec.

    Decoding runs through the codecs from last to first, so the check comes before Blosc decodes.
    """
    result = []
    for codec in codecs:
        name = codec.to_dict()["name"]
        if name == "sharding_indexed":
            codec = replace(codec, codecs=_checked_codecs(codec.codecs))
        result.append(codec)
        if name in ("blosc", "numcodecs.blosc"):
            result.append(_BloscLengthCheck())
    return tuple(result)


class _CheckedBlosc(numcodecs.Blosc):  # type: ignore[misc]
    """Zarr 2's Blosc codec, which checks a chunk's length before decoding it."""

    def decode(self, buf: Any, out: Any = None) -> Any:
        """Decompress a chunk, or raise ValueError if it is cut short."""
        _require_whole_blosc(buf)
        return super().decode(buf, out)


@dataclass(frozen=True)
class _BloscLengthCheck(BytesBytesCodec):  # type: ignore[misc]
    """A Zarr 3 codec that checks a Blosc chunk's length, and passes the chunk on unchanged."""

    is_fixed_size = True

    async def _decode_single(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        _require_whole_blosc(chunk_bytes.as_numpy_array())
        return chunk_bytes

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        """Return the size unchanged, since this codec changes no byte."""
        return input_byte_length


class _LengthCheckingStore(zarr.storage.WrapperStore):  # type: ignore[misc]
    """A store that raises if a file is empty, or ends before the bytes that were asked for."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Read a file of the store or a range of its bytes. Return None if there is no such file."""
        needed = 1  # bytes; a file that is read whole must at least not be empty
        if isinstance(byte_range, RangeByteRequest):
            needed = byte_range.end - byte_range.start
        elif isinstance(byte_range, SuffixByteRequest):
            needed = byte_range.suffix
        if isinstance(byte_range, RangeByteRequest) and needed > _LARGEST_TRUSTED_RANGE:
            # Ask for the last byte alone, which raises an error if the file is too short.
            await self.get(key, prototype, RangeByteRequest(byte_range.end - 1, byte_range.end))
        found = await super().get(key, prototype, byte_range)
        if found is not None and not 0 < needed <= len(found):
            raise ValueError(f"the file {key} is cut short")
        return found
