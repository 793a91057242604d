from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile

from restore_cli.errors import DataError

CODECS = {"zlib": imagecodecs.zlib_encode, "lz4hc": imagecodecs.lz4_encode, "zstd": imagecodecs.zstd_encode}
KEYWORDS = (
    """<FITSKeyword name="EGAIN" value="0.8" comment="e/ADU"/><FITSKeyword name="OBJECT" value="'M &lt;1&gt;'"/>"""
)


def write_xisf(pixels, codec=None, inside=KEYWORDS):
    """Planar and big-endian, with a profile in a block of its own."""
    block, packing = pixels.astype(">u2").tobytes(), ""
    if codec:
        packing = f'compression="{codec}+sh:{len(block)}:2"'
        block = CODECS[codec](block[::2] + block[1::2])
    header = (
        '<?xml version="1.0" encoding="UTF-8"?><xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">'
        f'<Image geometry="{":".join(map(str, pixels.shape[::-1]))}" sampleFormat="UInt16" byteOrder="big" {packing} '
        f'colorSpace="{"RGB" if len(pixels) == 3 else "Gray"}" location="attachment:2007:{len(block)}">{inside}'
        '<ICCProfile location="attachment:2000:7"/></Image></xisf>'
    ).encode()
    start = b"XISF0100" + len(header).to_bytes(8, "little") + header
    Path("in.xisf").write_bytes(start.ljust(2000, b"\0") + b"profile" + block)


def parts_of(name):
    """By the specification alone: the image's element, and a way to get any element's block."""
    data = Path(name).read_bytes()

    def block(element):
        start, size = map(int, element.get("location").split(":")[1:])
        return data[start : start + size]

    return ElementTree.fromstring(data[16:][: int.from_bytes(data[8:12], "little")]).find("{*}Image"), block


@pytest.mark.parametrize("codec", [None, *CODECS])
@pytest.mark.parametrize("colours", [1, 3])
def test_xisf_comes_back_with_its_keywords_and_blocks(codec, colours, noise, read, copy):
    write_xisf(pixels := noise((colours, 9, 14), "uint16"), codec)
    assert (read("in.xisf").metadata.camera.gain, read("in.xisf").metadata.instrument) == (0.8, "telescope")
    assert copy("in.xisf", "out.xisf") == []
    image, block = parts_of("out.xisf")
    assert (block(image), block(image.find("{*}ICCProfile"))) == (pixels.astype("<u2").tobytes(), b"profile")
    assert (image.get("geometry"), image.findall("{*}FITSKeyword")[1].get("value")) == (f"14:9:{colours}", "'M <1>'")


def test_xisf_floats_declare_bounds_that_hold_them(noise, copy):
    write_xisf(noise((1, 4, 4), "uint16") | 0x8000)
    copy("in.xisf", "out.xisf", dtype="float32", change=lambda plane: 3 * plane)
    image, block = parts_of("out.xisf")
    assert image.get("bounds") == f"0:{np.frombuffer(block(image), '<f4').max():.0f}"


def test_any_picture_can_be_saved_as_xisf(noise, read, copy):
    tifffile.imwrite("in.tif", pixels := noise((6, 7, 3)))
    copy("in.tif", "out.xisf")
    np.testing.assert_array_equal(read("out.xisf").pixels, pixels)


def test_an_xisf_mosaic_or_stump_is_refused(noise, read, restore):
    write_xisf(noise((1, 8, 8), "uint16"), inside='<ColorFilterArray pattern="RGGB" width="2" height="2"/>')
    assert "Bayer" in restore("auto in.xisf", 1).stderr
    Path("in.xisf").write_bytes(Path("in.xisf").read_bytes()[:-9])
    with pytest.raises(DataError, match="incomplete"):
        read("in.xisf")


def write_dng(name, light, *, is_mosaic):
    """Grey, on a black level of 512, and to be turned by a quarter."""
    counts = np.uint16(512 + 4000 * light)
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (50714, "H", 1, 512), (50717, "H", 1, 4512), (274, "H", 1, 6)]
    tags += [
        (50728, "2I", 3, (1, 1) * 3),
        (50721, "2i", 9, np.c_[np.eye(3, dtype=int).ravel(), [1] * 9].ravel().tolist()),
    ]
    tags += [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))] * is_mosaic
    pixels, kind = (counts, "cfa") if is_mosaic else (np.dstack([counts] * 3), "linear_raw")
    layout = {} if is_mosaic else {"planarconfig": "contig"}
    tifffile.imwrite(name, pixels, photometric=kind, extratags=tags, metadata=None, **layout)


@pytest.mark.parametrize(("name", "is_mosaic"), [("in.dng", True), ("in.dng", False), ("in.tif", False)])
def test_a_raw_file_is_upright_and_of_fixed_brightness_under_srgb(name, is_mosaic, read):
    write_dng(name, np.full((40, 60), 0.18), is_mosaic=is_mosaic)
    pixels = read(name).pixels
    assert (pixels.shape, pixels.dtype) == ((60, 40, 3), np.uint16)
    assert np.median(pixels) / 65535 == pytest.approx(0.461, abs=0.005)


def test_a_raw_file_is_restored_in_linear_light(restore, log_of):
    write_dng("in.dng", np.repeat([[0.05, 0.6]] * 40, 30, axis=1), is_mosaic=True)
    restore("nncgm in.dng --psf gaussian:1 --weight 1e-3")
    assert log_of("in.restored.tif")["gamma"] == "srgb"
