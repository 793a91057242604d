"""Each damaged copy of a valid file is either read and written again, or refused, within a memory limit.

FUZZ_ROUNDS=1000 in the environment makes the run longer, and FUZZ_SEED changes the random damage.
"""

import json
import os
import re
import shutil
import struct
import tracemalloc
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from restore_cli import files
from restore_cli.errors import RestoreError
from tests.files import codes
from tests.files.test_xisf_and_raw import write_xisf
from tests.jobs.test_stores import write_store
from tests.reference import ome_xml

pytestmark = pytest.mark.filterwarnings("ignore")

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 12))
SEED = int(os.environ.get("FUZZ_SEED", 0))
MEMORY = 50 * 10**6
EXTREME_NUMBERS = [
    b"0",
    b"-1",
    b"1",
    b"2",
    b"255",
    b"65536",
    b"4294967296",
    b"9" * 30,
    b"1e-320",
    b"1e999",
    b"nan",
    b"0.5",
    b"",
]
JSON_VALUES = [
    None,
    True,
    0,
    -1,
    3,
    2**31,
    2**70,
    0.5,
    1e308,
    "",
    "x",
    "../x",
    "0",
    [],
    [0],
    [[]],
    [1, 1, 1],
    {},
    {"a": 1},
]
COUNTS = np.arange(2 * 6 * 8, dtype=np.uint16).reshape(2, 6, 8)


def damaged(data, random):
    """Make one to three random changes: replace a number, overwrite bytes, or delete or repeat a run of bytes."""
    for _ in range(random.integers(1, 4)):
        at = random.integers(len(data) or 1)
        kind = random.integers(7)
        numbers = list(re.finditer(rb"\d+(\.\d+)?", data))
        if kind < 3 and numbers:  # replace a number
            start, end = numbers[random.integers(len(numbers))].span()
            data = data[:start] + EXTREME_NUMBERS[random.integers(len(EXTREME_NUMBERS))] + data[end:]
        elif kind < 5:  # overwrite bytes
            new = (random.bytes(1), b"\0\0", b"\xff\xff")[random.integers(3)]
            data = data[:at] + new + data[at + len(new) :]
        else:  # delete (kind 5) or repeat (kind 6) a run of bytes
            end = at + int(random.geometric(0.05))
            data = data[:at] + data[end:] if kind == 5 else data[:end] + data[at:]
    return data


def damaged_tree(tree, random):
    """Delete or replace one value, at any depth of a JSON document."""
    key = list(tree if isinstance(tree, dict) else range(len(tree)))[random.integers(len(tree))]
    if tree[key] and isinstance(tree[key], dict | list) and random.random() < 0.85:
        damaged_tree(tree[key], random)
    elif random.random() < 0.2:
        del tree[key]
    else:
        tree[key] = JSON_VALUES[random.integers(len(JSON_VALUES))]
    return tree


# pnm, xisf, png, jpeg, ome and store each write one damaged file, and return its name.


def pnm(random):
    valid = [b"P2\n# by hand\n3 2\n9\n1 2 3 4 5 6\n", b"P1 2 2 0 1 1 0", b"P4\n9 2\n\x80\0\x7f\0"]
    valid.append(b"P6\n2 2\n1023\n" + COUNTS.astype(">u2").tobytes()[:24])
    Path("in.pnm").write_bytes(damaged(valid[random.integers(len(valid))], random))
    return "in.pnm"


def xisf(random):
    write_xisf(COUNTS[:1], [None, "zlib", "lz4hc", "zstd"][random.integers(4)])
    data = Path("in.xisf").read_bytes()
    # The XML header starts at byte 16, and is padded up to the data at byte 2000.
    header = damaged(data[16:2000].rstrip(b"\0"), random)
    Path("in.xisf").write_bytes((data[:8] + struct.pack("<Q", len(header)) + header).ljust(2000, b"\0") + data[2000:])
    return "in.xisf"


def with_metadata(name, **more):
    exif = Image.Exif()
    image = Image.fromarray(COUNTS[0].astype(np.uint8)).convert("RGB")
    exif.update({codes.ORIENTATION: 6, codes.MAKE: "Maker", codes.X_RESOLUTION: 72})
    image.save(name, exif=exif, dpi=(300, 300), icc_profile=b"profile 12", append_images=[image], **more)
    return Path(name).read_bytes()


def png(random):
    """Damage one chunk and recompute the checksums, since the decoder would otherwise refuse nearly every file."""
    text = PngImagePlugin.PngInfo()
    text.add_text("Comment", "7 of 9")
    data = with_metadata("in.png", pnginfo=text, save_all=random.random() < 0.3)
    # After the 8-byte signature, each chunk has its length, type, data and checksum. All but the data take 4 bytes.
    chunks = []  # the type and data of each
    at = 8
    while at < len(data):
        end = at + 8 + int.from_bytes(data[at : at + 4])
        chunks.append(data[at + 4 : end])
        at = end + 4
    chosen = random.integers(len(chunks))
    chunks[chosen] = chunks[chosen][:4] + damaged(chunks[chosen][4:], random)
    packed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    Path("in.png").write_bytes(data[:8] + b"".join(packed))
    return "in.png"


def jpeg(random):
    data = with_metadata("in.jpg", xmp=b'<x hdrgm:Version="1.0"/>', comment=b"3 of 4")
    Path("in.jpg").write_bytes(data[:3] + damaged(data[3:400], random) + data[400:])
    return "in.jpg"


def ome(random):
    channel = 'Name="a" EmissionWavelength="520" PinholeSize="60" Color="255" AcquisitionMode="SpinningDiskConfocal"'
    xml = damaged(ome_xml((2, 1, 6, 8), channel, channel).encode(), random)
    tifffile.imwrite("in.ome.tif", COUNTS, description=xml, metadata=None, photometric="minisblack")
    return "in.ome.tif"


def store(random):
    version = int(random.integers(2, 4))
    valid = f"sound{version}"
    if not Path(valid).exists():
        write_store(COUNTS, version, valid)
    name = "in.ome.zarr"
    shutil.rmtree(name, ignore_errors=True)
    shutil.copytree(valid, name)
    documents = sorted(file for file in Path(name).rglob("*") if file.name.startswith((".z", "zarr.json")))
    file = documents[random.integers(len(documents))]
    file.write_text(json.dumps(damaged_tree(json.loads(file.read_bytes()) or {"a": 1}, random)))
    return name


def within_memory(work):
    """Run `work`, which may raise a RestoreError, and tell whether its peak allocation is at most MEMORY."""
    tracemalloc.start()
    try:
        with suppress(RestoreError):
            work()
        return tracemalloc.get_traced_memory()[1] <= MEMORY
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("make", [pnm, xisf, png, jpeg, ome, store])
def test_a_damaged_image_is_copied_or_refused(make, read, copy):
    def work():
        # Absent chunks are legal in a Zarr store, so a damaged shape can describe a valid but huge image.
        if read(name, memory=MEMORY).pixels.size <= 10**5:
            copy(name, name.replace("in", "out"), memory=MEMORY)
            copy(name, "other.ome.tif", memory=MEMORY)

    for number in range(ROUNDS):
        name = make(np.random.default_rng([SEED, number]))
        assert within_memory(work), number


def test_a_damaged_table_is_a_psf_or_refused():
    valid = [b"# PSF\n1 2 1\n2 4.5 2\n1 2 1\n", b'x;"a";b\n1;0,5;1\n2;1,5;2\n', b"[[1e-3, 2], [3, 4]]"]
    valid.append(",0,1,2\n0,1,2,1\n1,2,9,2\n2,1,2,1".encode("utf-16"))

    def work():
        [kernel] = files.load_psf("psf.txt").kernels
        assert kernel.sum() == pytest.approx(1)

    for number in range(4 * ROUNDS):
        random = np.random.default_rng([SEED, number])
        Path("psf.txt").write_bytes(damaged(valid[number % len(valid)], random))
        assert within_memory(work), number


def test_ome_xml_with_an_absurd_width_is_ignored_with_a_warning(read):
    xml = ome_xml((2, 1, 6, 2**32), "", "")
    tifffile.imwrite("in.ome.tif", COUNTS, description=xml, metadata=None, photometric="minisblack")
    image_file = read("in.ome.tif")
    np.testing.assert_array_equal(image_file.pixels, COUNTS)
    assert "does not fit" in image_file.warnings[0]


def test_a_store_whose_codec_cannot_write_is_refused_before_the_solve(restore, monkeypatch):
    write_store(COUNTS, 2)
    file = Path("in.ome.zarr/s0/.zarray")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"compressor": {"id": "blosc", "cname": None}}))
    monkeypatch.setattr("restore_cli.jobs.image_job.restore_image", pytest.fail)
    assert "no valid store" in restore("nncgm in.ome.zarr --psf box:3", 1).stderr
