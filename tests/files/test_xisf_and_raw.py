"""Reading and writing XISF files, and developing camera raw files."""

import hashlib
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile

from restore_cli.errors import DataError
from restore_cli.files import formats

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
    pixels = noise((colours, 9, 14), "uint16")
    write_xisf(pixels, codec)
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


def test_any_image_can_be_saved_as_xisf(noise, read, copy):
    pixels = noise((6, 7, 3))
    tifffile.imwrite("in.tif", pixels)
    copy("in.tif", "out.xisf")
    np.testing.assert_array_equal(read("out.xisf").pixels, pixels)


def test_an_xisf_mosaic_or_stump_is_refused(noise, read, restore):
    write_xisf(noise((1, 8, 8), "uint16"), inside='<ColorFilterArray pattern="RGGB" width="2" height="2"/>')
    assert "Bayer" in restore("auto in.xisf", 1).stderr
    Path("in.xisf").write_bytes(Path("in.xisf").read_bytes()[:-9])
    with pytest.raises(DataError, match="incomplete"):
        read("in.xisf")


def write_dng(name, light, *, is_mosaic, neutral=(1, 1) * 3, more_tags=()):
    """Grey, on a black level of 512, and to be turned by a quarter."""
    counts = np.uint16(512 + 4000 * light)
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (50714, "H", 1, 512), (50717, "H", 1, 4512), (274, "H", 1, 6)]
    tags += [
        *more_tags,
        (50728, "2I", 3, neutral),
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


@pytest.mark.parametrize("command", ["auto", "nncgm"])
def test_a_raw_file_says_that_it_cannot_be_linear(command, restore):
    write_dng("in.dng", np.linspace(0.1, 0.6, 32 * 48 * 3).reshape(32, 48, 3), is_mosaic=False)
    assert "--gamma linear has no effect" in restore(f"{command} in.dng --psf box:3 --gamma linear -o out.tif").stderr


def write_plain_xisf(pixels, attributes, block=None):
    """Planar and little-endian, unless the `attributes` and the stored `block` say otherwise."""
    block = block or pixels.tobytes()
    header = (
        f'<xisf version="1.0"><Image geometry="{":".join(map(str, pixels.shape[::-1]))}" {attributes} '
        f'sampleFormat="{"Float32" if pixels.dtype.kind == "f" else "UInt16"}" '
        f'location="attachment:2000:{len(block)}"/></xisf>'
    ).encode()
    Path("in.xisf").write_bytes((b"XISF0100" + len(header).to_bytes(8, "little") + header).ljust(2000, b"\0") + block)


@pytest.mark.parametrize(("dtype", "bounds"), [("<u2", "0:4095"), ("<f4", "-5000:5000")])
def test_xisf_keeps_its_own_bounds(dtype, bounds, copy):
    write_plain_xisf(np.full((1, 4, 5), 1000, dtype), f'bounds="{bounds}"')
    assert copy("in.xisf", "out.xisf") == []
    assert parts_of("out.xisf")[0].get("bounds") == bounds


@pytest.mark.parametrize("dtype", ["<u2", "<f4"])
def test_widened_xisf_bounds_are_told_with_their_factor(dtype, copy):
    write_plain_xisf(np.full((1, 4, 5), 1000, dtype), 'bounds="0:2000"')
    assert "divided by a further 2.5." in str(copy("in.xisf", "out.xisf", change=lambda plane: 5 * plane))
    assert parts_of("out.xisf")[0].get("bounds") == "0:5000"


@pytest.mark.parametrize(("word", "axis"), [("planar", 0), ("NORMAL", 2), ("tiled", 0)])
def test_xisf_pixel_storage_is_read_in_any_case(word, axis, noise, read):
    pixels = noise((3, 4, 5), "uint16")
    write_plain_xisf(pixels, f'colorSpace="RGB" pixelStorage="{word}"', np.moveaxis(pixels, 0, axis).tobytes())
    image_file = read("in.xisf")
    np.testing.assert_array_equal(image_file.pixels, np.moveaxis(pixels, 0, 2))
    assert ("pixelStorage" in str(image_file.warnings)) == (word == "tiled")


def test_an_xisf_subblock_that_did_not_shrink_is_stored_as_it_is(noise, read):
    pixels = noise((1, 8, 8), "uint16")
    pixels[:, 4:] = 0
    packed = imagecodecs.zlib_encode(bytes(64))
    attributes = f'compression="zlib:128" subblocks="64,64:{len(packed)},64"'
    write_plain_xisf(pixels, attributes, pixels.tobytes()[:64] + packed)
    np.testing.assert_array_equal(read("in.xisf").pixels, pixels[0])


@pytest.mark.parametrize(("name", "algorithm"), [("sha1", "sha1"), ("SHA-256", "sha256"), ("sha3-512", "sha3_512")])
def test_an_xisf_checksum_is_of_the_stored_block(name, algorithm, noise, read):
    pixels = noise((1, 8, 8), "uint16")
    packed = imagecodecs.zlib_encode(pixels.tobytes())
    for summed, is_told in ((packed, False), (b"other", True)):
        checksum = f"{name}:{hashlib.new(algorithm, summed).hexdigest()}"
        write_plain_xisf(pixels, f'compression="zlib:128" checksum="{checksum}"', packed)
        assert ("checksum" in str(read("in.xisf").warnings)) == is_told


def test_a_sensor_that_clips_early_has_grey_highlights_and_the_same_brightness(read):
    light = np.full((64, 64), 0.18)
    light[20:44, 20:44] = 4
    sensed = np.minimum(light * np.tile([[0.5, 1], [1, 0.5]], (32, 32)), 0.83)
    write_dng("in.dng", sensed, is_mosaic=True, neutral=(1, 2, 1, 1, 1, 2))
    pixels = read("in.dng").pixels / 65535
    np.testing.assert_allclose(pixels[32, 32], 0.921, atol=0.003)  # 0.83 under sRGB's curve
    np.testing.assert_allclose(pixels[8, 8], 0.461, atol=0.003)


def test_a_dngs_baseline_exposure_is_told(copy):
    write_dng("in.dng", np.full((40, 60), 0.18), is_mosaic=True, more_tags=[(50730, "2i", 1, (200, 100))])
    assert "BaselineExposure of +2.00 stops" in str(copy("in.dng", "out.tif"))


@pytest.mark.parametrize("suffix", [".KDC", ".rwl", ".erf", ".dcr", ".sr2", ".mos", ".mef"])
def test_other_makers_suffixes_go_to_libraw(suffix, read):
    write_dng(f"in{suffix}", np.full((40, 60), 0.18), is_mosaic=True)
    assert formats.by_name(Path(f"in{suffix}")) is formats.RAW
    assert read(f"in{suffix}").pixels.shape == (60, 40, 3)


@pytest.mark.parametrize(("name", "head"), [("in.crw", b"II\x1a\0\0\0HEAPCCDR"), ("in.mrw", b"\0MRM")])
def test_libraws_complaint_about_a_raw_file_that_is_no_tiff_is_plain_text(name, head, read):
    Path(name).write_bytes(head + bytes(600))
    with pytest.raises(DataError, match=r"camera raw file[^(]*\([A-Z]"):
        read(name)


def test_a_dng_in_jpeg_xl_is_refused_with_the_remedy(read):
    write_dng("in.dng", np.full((40, 60), 0.18), is_mosaic=True)
    with tifffile.TiffFile("in.dng", mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(52546)
    with pytest.raises(DataError, match=r"JPEG XL.*DNG Converter"):
        read("in.dng")
