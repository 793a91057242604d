"""Damaged inputs and failed writes give clear errors, and leave any earlier output as it was."""

import errno
import shutil
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from restore_cli import DataError, UsageError, files


@pytest.mark.parametrize("fraction_kept", [0, 0.002, 0.5, 0.9])
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".gif", ".bmp", ".pgm", ".tif", ".fits", ".npy"])
def test_a_truncated_file_is_refused_with_its_file_name(suffix, fraction_kept, copy, read, noise):
    np.save("whole.npy", noise((300, 300)))
    path = Path("cut" + suffix)
    copy("whole.npy", path)
    path.write_bytes(path.read_bytes()[: int(fraction_kept * path.stat().st_size)])
    with pytest.raises(DataError, match=f"cut{suffix} "):
        read(path)


def test_a_file_with_the_wrong_suffix_is_read_by_its_content(read, noise):
    pixels = noise((9, 7))
    Image.fromarray(pixels).save("in.jpg", "png")
    np.testing.assert_array_equal(read("in.jpg").pixels, pixels)
    assert "holds PNG" in str(read("in.jpg").warnings)


@pytest.mark.parametrize(("side", "words"), [(900_000, "beyond the limits"), (50_000, "Raise --memory")])
def test_size_is_checked_from_the_header(side, words, read):
    Image.new("L", (8, 8)).save("in.png")
    data = bytearray(Path("in.png").read_bytes())
    data[16:24] = struct.pack(">II", side, side)  # the width and the height in the IHDR chunk
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))  # that chunk's checksum
    Path("in.png").write_bytes(data)
    with pytest.raises(DataError, match=words):
        read("in.png")


@pytest.mark.parametrize(
    ("shape", "target", "dtype", "error", "words"),
    [
        ((9, 7), "out.xyz", None, UsageError, "suffix"),
        ((9, 7), "out.png", "float32", UsageError, "cannot hold"),
        ((5, 9, 7), "out.png", None, DataError, "5 planes"),
        ((1, 20000), "out.webp", None, DataError, "a side"),
        ((9, 7), "nowhere/out.png", None, DataError, "does not exist"),
    ],
)
def test_an_impossible_output_is_refused_before_writing(shape, target, dtype, error, words):
    image_file = files.ImageFile(pixels=np.zeros(shape), axes="ZYX"[-len(shape) :])
    with pytest.raises(error, match=words):
        files.check_output(Path(target), image_file, dtype, memory=2**30)


def test_a_full_disk_is_noticed_before_writing(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(DataError, match="Free some space"):
        files.check_output(Path("out.npy"), files.ImageFile(pixels=np.zeros((9, 7))), dtype=None, memory=2**30)


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else():
    path = Path("out.tif")
    path.write_text("earlier")
    with pytest.raises(DataError, match=r"out\.tif.*No space"), files.atomic_path(path) as temporary:
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("out.tif", "earlier")]


def test_a_mask_marks_a_pixel_in_every_colour(read, noise):
    Image.fromarray(noise((2, 2, 3))).save("in.png")
    Image.fromarray(np.uint8([[[9, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 1]]])).save("mask.png")
    mask = files.read_mask(Path("mask.png"), read("in.png"), 2**30, pytest.fail)
    assert [mask[plane, :, :].tolist() for plane in range(3)] == [[[True, False], [False, True]]] * 3
    np.save("other.npy", np.zeros((3, 2)))
    with pytest.raises(DataError, match="2x3 pixels"):
        files.read_mask(Path("other.npy"), read("in.png"), 2**30, pytest.fail)
