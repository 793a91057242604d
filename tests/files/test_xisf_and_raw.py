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
from tests.files import codes

CODECS = {"zlib": imagecodecs.zlib_encode, "lz4hc": imagecodecs.lz4_encode, "zstd": imagecodecs.zstd_encode}
KEYWORDS = (
    """<FITSKeyword name="EGAIN" value="0.8" comment="e/ADU"/><FITSKeyword name="OBJECT" value="'M &lt;1&gt;'"/>"""
)


def write_xisf(pixels, codec=None, inside=KEYWORDS):
    """Write in.xisf, planar and big-endian, with an ICC profile at byte 2000. `inside` is XML to go in the Image."""
    block = pixels.astype(">u2").tobytes()
    packing = ""
    if codec:
        packing = f'compression="{codec}+sh:{len(block)}:2"'
        block = CODECS[codec](block[::2] + block[1::2])  # "+sh" shuffles the bytes: all high ones, then all low ones
    header = (
        '<?xml version="1.0" encoding="UTF-8"?><xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">'
        f'<Image geometry="{":".join(map(str, pixels.shape[::-1]))}" sampleFormat="UInt16" byteOrder="big" {packing} '
        f'colorSpace="{"RGB" if len(pixels) == 3 else "Gray"}" location="attachment:2007:{len(block)}">{inside}'
        '<ICCProfile location="attachment:2000:7"/></Image></xisf>'
    ).encode()
    start = b"XISF0100" + len(header).to_bytes(8, "little") + header
    Path("in.xisf").write_bytes(start.ljust(2000, b"\0") + b"profile" + block)


def parse_xisf(name):
    """Return the Image element, and a function that gives any element's data block, without using restore's reader."""
    data = Path(name).read_bytes()

    def block(element):
        start, size = map(int, element.get("location").split(":")[1:])
        return data[start : start + size]

    return ElementTree.fromstring(data[16:][: int.from_bytes(data[8:12], "little")]).find("{*}Image"), block


@pytest.mark.parametrize("codec", [None, *CODECS])
@pytest.mark.parametrize("colours", [1, 3])
def test_xisf_keeps_its_pixels_keywords_and_icc_profile(codec, colours, noise, read, copy):
    pixels = noise((colours, 9, 14), "uint16")
    write_xisf(pixels, codec)
    assert (read("in.xisf").metadata.camera.gain, read("in.xisf").metadata.instrument) == (0.8, "telescope")
    assert copy("in.xisf", "out.xisf") == []
    image, block = parse_xisf("out.xisf")
    assert (block(image), block(image.find("{*}ICCProfile"))) == (pixels.astype("<u2").tobytes(), b"profile")
    assert (image.get("geometry"), image.findall("{*}FITSKeyword")[1].get("value")) == (f"14:9:{colours}", "'M <1>'")


def test_xisf_floats_declare_bounds_that_hold_them(noise, copy):
    write_xisf(noise((1, 4, 4), "uint16") | 0x8000)
    copy("in.xisf", "out.xisf", dtype="float32", change=lambda plane: 3 * plane)
    image, block = parse_xisf("out.xisf")
    assert image.get("bounds") == f"0:{np.frombuffer(block(image), '<f4').max():.0f}"


def test_any_image_can_be_saved_as_xisf(noise, read, copy):
    pixels = noise((6, 7, 3))
    tifffile.imwrite("in.tif", pixels)
    copy("in.tif", "out.xisf")
    np.testing.assert_array_equal(read("out.xisf").pixels, pixels)


def test_a_bayer_or_truncated_xisf_is_refused(noise, read, restore):
    write_xisf(noise((1, 8, 8), "uint16"), inside='<ColorFilterArray pattern="RGGB" width="2" height="2"/>')
    assert "Bayer" in restore("auto in.xisf", 1).stderr
    Path("in.xisf").write_bytes(Path("in.xisf").read_bytes()[:-9])
    with pytest.raises(DataError, match="incomplete"):
        read("in.xisf")


def write_dng(name, intensity, *, is_mosaic, neutral=(1, 1) * 3, more_tags=()):
    """Write a DNG that needs a quarter turn. An `intensity` of 0 is the black level, and 1 is the white level.

    `neutral` is the camera's red, green and blue response to grey, each as a numerator and a denominator.
    """
    counts = np.uint16(512 + 4000 * intensity)
    identity_as_rationals = [number for entry in (1, 0, 0, 0, 1, 0, 0, 0, 1) for number in (entry, 1)]
    tags = [
        (codes.DNG_VERSION, "B", 4, (1, 4, 0, 0)),
        (codes.BLACK_LEVEL, "H", 1, 512),
        (codes.WHITE_LEVEL, "H", 1, 4512),
        (codes.ORIENTATION, "H", 1, 6),
        *more_tags,
        (codes.AS_SHOT_NEUTRAL, "2I", 3, neutral),
        (codes.COLOR_MATRIX_1, "2i", 9, identity_as_rationals),
    ]
    if is_mosaic:
        tags += [(codes.CFA_REPEAT_PATTERN_DIM, "H", 2, (2, 2)), (codes.CFA_PATTERN, "B", 4, (0, 1, 1, 2))]  # RGGB
        tifffile.imwrite(name, counts, photometric="cfa", extratags=tags, metadata=None)
    else:
        rgb = np.dstack([counts] * 3)
        tifffile.imwrite(name, rgb, photometric="linear_raw", planarconfig="contig", extratags=tags, metadata=None)


@pytest.mark.parametrize(("name", "is_mosaic"), [("in.dng", True), ("in.dng", False), ("in.tif", False)])
def test_a_raw_file_is_developed_upright_to_srgb_without_auto_brightness(name, is_mosaic, read):
    write_dng(name, np.full((40, 60), 0.18), is_mosaic=is_mosaic)
    pixels = read(name).pixels
    assert (pixels.shape, pixels.dtype) == ((60, 40, 3), np.uint16)
    assert np.median(pixels) / 65535 == pytest.approx(0.461, abs=0.005)  # 0.18 under sRGB's curve


def test_a_raw_file_is_restored_in_linear_light(restore, log_of):
    write_dng("in.dng", np.repeat([[0.05, 0.6]] * 40, 30, axis=1), is_mosaic=True)
    restore("nncgm in.dng --psf gaussian:1 --weight 1e-3")
    assert log_of("in.restored.tif")["gamma"] == "srgb"


@pytest.mark.parametrize("command", ["auto", "nncgm"])
def test_gamma_linear_on_a_raw_file_gets_a_warning(command, restore):
    write_dng("in.dng", np.linspace(0.1, 0.6, 32 * 48 * 3).reshape(32, 48, 3), is_mosaic=False)
    assert "--gamma linear has no effect" in restore(f"{command} in.dng --psf box:3 --gamma linear -o out.tif").stderr


def write_plain_xisf(pixels, attributes, block=None):
    """Write in.xisf with these XML `attributes`. Its data are `block` if that is given, or else the pixels' bytes."""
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
    assert parse_xisf("out.xisf")[0].get("bounds") == bounds


@pytest.mark.parametrize("dtype", ["<u2", "<f4"])
def test_widened_xisf_bounds_are_reported_with_their_factor(dtype, copy):
    write_plain_xisf(np.full((1, 4, 5), 1000, dtype), 'bounds="0:2000"')
    assert "divided by a further 2.5." in str(copy("in.xisf", "out.xisf", change=lambda plane: 5 * plane))
    assert parse_xisf("out.xisf")[0].get("bounds") == "0:5000"


@pytest.mark.parametrize(("word", "axis"), [("planar", 0), ("NORMAL", 2), ("tiled", 0)])
def test_xisf_pixel_storage_is_read_in_upper_or_lower_case(word, axis, noise, read):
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
    for summed, warns in ((packed, False), (b"other", True)):
        checksum = f"{name}:{hashlib.new(algorithm, summed).hexdigest()}"
        write_plain_xisf(pixels, f'compression="zlib:128" checksum="{checksum}"', packed)
        assert ("checksum" in str(read("in.xisf").warnings)) == warns


def test_a_sensor_that_clips_early_has_grey_highlights_and_the_same_brightness(read):
    intensity = np.full((64, 64), 0.18)
    intensity[20:44, 20:44] = 4
    # Red and blue have half of green's sensitivity, and the sensor clips at 0.83 of its declared white level.
    sensed = np.minimum(intensity * np.tile([[0.5, 1], [1, 0.5]], (32, 32)), 0.83)
    write_dng("in.dng", sensed, is_mosaic=True, neutral=(1, 2, 1, 1, 1, 2))
    pixels = read("in.dng").pixels / 65535
    np.testing.assert_allclose(pixels[32, 32], 0.921, atol=0.003)  # 0.83 under sRGB's curve
    np.testing.assert_allclose(pixels[8, 8], 0.461, atol=0.003)  # 0.18 likewise


def test_a_dngs_baseline_exposure_is_reported(copy):
    write_dng(
        "in.dng", np.full((40, 60), 0.18), is_mosaic=True, more_tags=[(codes.BASELINE_EXPOSURE, "2i", 1, (200, 100))]
    )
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


def test_a_dng_in_jpeg_xl_is_refused_with_advice_on_conversion(read):
    write_dng("in.dng", np.full((40, 60), 0.18), is_mosaic=True)
    with tifffile.TiffFile("in.dng", mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(52546)  # JPEG XL
    with pytest.raises(DataError, match=r"JPEG XL.*DNG Converter"):
        read("in.dng")
