"""A chunk or a shard that is cut short is refused, whatever its codec and wherever it is cut."""

import shutil

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, ShardingCodec, ZstdCodec

from restore_cli.errors import DataError
from restore_cli.files import read_image_file

# Blosc stores incompressible noise as it is, and its decoder then does not notice a truncation.
NOISE = np.random.default_rng(0).integers(0, 2**16, (32, 32), np.uint16)


def sharded(chunk_side, *codecs, **options):
    inner = [BytesCodec(), *codecs]
    return {"serializer": ShardingCodec(chunk_shape=(chunk_side,) * 2, codecs=inner, **options), "compressors": None}


STORAGE = {
    **{
        f"zarr 2 {name}": {"zarr_format": 2, "compressors": numcodecs.get_codec({"id": name})}
        for name in ("blosc", "zstd", "lz4", "zlib", "gzip", "bz2", "lzma")
    },
    "zarr 2 raw": {"zarr_format": 2, "compressors": None},
    "zarr 2 blosc as a filter": {"zarr_format": 2, "compressors": None, "filters": [numcodecs.Blosc()]},
    "blosc": {"compressors": BloscCodec()},
    "zstd": {"compressors": ZstdCodec()},
    "gzip": {"compressors": GzipCodec()},
    "raw": {"compressors": None},
    "index at the end": sharded(16, BloscCodec()),
    "index at the start": sharded(16, BloscCodec(), index_location="start"),
    "index without a checksum": sharded(16, BloscCodec(), index_codecs=[BytesCodec()]),
    "raw shard": sharded(16, index_location="start"),
    "one chunk in a shard": sharded(32, BloscCodec(), index_location="start"),
}


def read(path):
    return read_image_file(path, 10**8).planes[0, :, :]


@pytest.mark.filterwarnings("ignore:overflow encountered")  # zarr takes other bytes for the lost shard index
@pytest.mark.parametrize("is_zipped", [False, True])
@pytest.mark.parametrize("pixels", [NOISE, NOISE // 2**13], ids=["noise", "compressible"])
@pytest.mark.parametrize("storage", STORAGE)
def test_a_truncated_file_is_refused(storage, pixels, is_zipped, tmp_path):
    folder = tmp_path / "in.zarr"
    array = zarr.create_array(folder, data=pixels, chunks=pixels.shape, **STORAGE[storage])
    file = folder / array.metadata.encode_chunk_key((0, 0))
    whole = file.read_bytes()

    def store():
        return tmp_path / shutil.make_archive(str(folder), "zip", folder) if is_zipped else folder

    np.testing.assert_array_equal(read(store()), pixels)
    for length in (0, 10, 68, len(whole) // 2, len(whole) - 512, len(whole) - 1):
        file.write_bytes(whole[: max(length, 0)])
        with pytest.raises(DataError, match="damaged chunk"):
            read(store())
