"""An unchanged image is not encoded again, a TIFF keeps a camera's data, and a warning's advice helps."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin
from PIL.TiffImagePlugin import IFDRational

from restore_cli import files
from restore_cli.files.metadata import Native
from tests.files import codes

NOTE = b"a maker's note, with offsets of its own"
CAPTION = b"\x1c\x02\x78\x00\x07Harbour"  # IPTC's field (2, 120), with a length of 7


def brighter(plane):
    return plane + 1


def save_photograph(name, pixels, byte_order="<", orientation=1):
    exif = Image.Exif()
    exif.endian = byte_order
    exif.update(
        {
            codes.DESCRIPTION: "Boats",
            codes.MAKE: "Maker",
            codes.MODEL: "Model 7",
            codes.ORIENTATION: orientation,
            codes.RATING: 4,
            codes.COPYRIGHT: "Nobody",
        }
    )
    exif[codes.EXIF_IFD] = {
        codes.EXPOSURE_TIME: IFDRational(1, 250),
        codes.ISO_SPEED: 400,
        codes.MAKER_NOTE: NOTE,
        codes.INTEROPERABILITY_IFD: {1: "R98"},
    }
    exif[codes.GPS_IFD] = {1: "N", 2: (IFDRational(43), IFDRational(28), IFDRational(281, 100))}
    # Two Photoshop resources: one of odd length, with its byte of padding, and then the IPTC data.
    resources = b"Photoshop 3.0\0" + b"8BIM\x03\xed\0\0\0\0\0\1x\0" + b"8BIM\4\4\0\0\0\0\0\x0c" + CAPTION
    app13_segment = b"\xff\xed" + struct.pack(">H", len(resources) + 2) + resources
    Image.fromarray(pixels).save(name, exif=exif.tobytes(), extra=app13_segment)


def assert_has_camera_data(name):
    with Image.open(name) as image:
        exif = image.getexif()
        assert (exif[codes.MAKE], exif[codes.MODEL], exif[codes.RATING], exif[codes.COPYRIGHT]) == (
            "Maker",
            "Model 7",
            4,
            "Nobody",
        )
        assert exif.get(codes.ORIENTATION, 1) == 1
        assert [
            exif.get_ifd(codes.EXIF_IFD)[tag] for tag in (codes.EXPOSURE_TIME, codes.ISO_SPEED, codes.MAKER_NOTE)
        ] == [1 / 250, 400, NOTE]
        assert exif.get_ifd(codes.INTEROPERABILITY_IFD) == {1: "R98"}
        assert exif.get_ifd(codes.GPS_IFD) == {1: "N", 2: (43, 28, 2.81)}


@pytest.mark.parametrize("suffix", [".jpg", ".webp", ".gif"])
@pytest.mark.parametrize("orientation", [1, 6])
def test_an_unchanged_image_of_a_lossy_format_is_copied(suffix, orientation, copy, noise):
    save_photograph(f"in{suffix}", noise((24, 32, 3)), orientation=orientation)
    assert copy(f"in{suffix}", f"out{suffix}", allow_byte_copy=True) == []
    assert Path(f"out{suffix}").read_bytes() == Path(f"in{suffix}").read_bytes()


def test_one_changed_pixel_is_enough_to_encode_again(copy, noise):
    def with_one_inverted(plane):
        plane[3, 4] = 255 - plane[3, 4]
        return plane

    Image.fromarray(noise((24, 32))).save("in.jpg")
    copy("in.jpg", "out.jpg", change=with_one_inverted, allow_byte_copy=True)
    before, after = (Image.open(name).getpixel((4, 3)) for name in ("in.jpg", "out.jpg"))
    assert after == pytest.approx(255 - before, abs=5)
    assert Path("out.jpg").read_bytes() != Path("in.jpg").read_bytes()


def test_a_warning_about_a_jpegs_appended_data_says_whether_they_were_copied(copy, noise):
    Image.fromarray(noise((24, 32))).save("in.jpg")
    Path("in.jpg").write_bytes(Path("in.jpg").read_bytes() + b"more" * 300)
    [warning] = copy("in.jpg", "out.jpg", allow_byte_copy=True)
    assert "copied with its appended data" in warning
    assert "appended data" in copy("in.jpg", "out.jpg", change=brighter, allow_byte_copy=True)[0]


@pytest.mark.parametrize("source", ["in.jpg", "in.png", "in.webp"])
@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("output", ["out.tif", "out.ome.tif"])
def test_a_tiff_keeps_exif_and_gps(source, byte_order, output, copy, read, noise):
    save_photograph(source, noise((24, 32, 3)), byte_order, orientation=6)
    assert not any("EXIF" in warning for warning in copy(source, output))
    assert_has_camera_data(output)
    assert np.array_equal(tifffile.imread(output), read(source).pixels)
    # A maker's note holds absolute offsets, so it must not move.
    assert Path(output).read_bytes().index(NOTE) == read(source).metadata.exif.index(NOTE)


def test_a_tiff_keeps_a_jpegs_description_and_iptc(copy, noise):
    save_photograph("in.jpg", noise((24, 32, 3)))
    assert copy("in.jpg", "out.tif") == []
    with Image.open("out.tif") as image:
        assert image.getexif()[codes.DESCRIPTION] == "Boats"
        assert IptcImagePlugin.getiptcinfo(image) == {(2, 120): b"Harbour"}


@pytest.mark.parametrize("output", ["out.tif", "out.jpg", "out.png"])
@pytest.mark.parametrize("byte_order", "<>")
def test_a_tiffs_exif_and_gps_are_passed_on(output, byte_order, copy, noise):
    save_photograph("in.jpg", noise((24, 32, 3)), byte_order)
    copy("in.jpg", "in.tif", dtype="uint16")
    assert not any(re.search("exif|gps", warning, re.IGNORECASE) for warning in copy("in.tif", output))
    assert_has_camera_data(output)


def test_a_compressed_bigtiff_keeps_exif_and_gps(copy, read, noise):
    save_photograph("in.jpg", noise((24, 32, 3)))
    copy("in.jpg", "in.tif")
    image_file = read("in.tif")
    content = replace(image_file.metadata.native.content, is_big=True, compression=8)  # 8 is Deflate
    big = Native(format="TIFF", names=(), content=content)
    image_file = replace(image_file, metadata=replace(image_file.metadata, native=big))
    files.write_image_file(Path("big.tif"), image_file, image_file.planes, dtype=None, memory=2**30)
    with tifffile.TiffFile("big.tif") as file:
        assert file.is_bigtiff
        assert file.pages.first.tags[codes.EXIF_IFD].value["ExposureTime"] == (1, 250)
    copy("big.tif", "out.png")
    assert_has_camera_data("out.png")


@pytest.mark.parametrize("exif", [b"nonsense", b"II*\0\x08\0\0\0\x09\0", b"MM\0*"])
def test_damaged_exif_is_left_out_of_a_tiff_with_a_warning(exif, copy, read, noise):
    Image.fromarray(noise((24, 32))).save("in.png", exif=b"Exif\0\0" + exif)
    assert "EXIF data are damaged" in copy("in.png", "out.tif")[0]
    assert np.array_equal(tifffile.imread("out.tif"), read("in.png").pixels)


@pytest.mark.parametrize("source", ["in.jpg", "in.png", "in.webp", "in.avif", "in.gif"])
@pytest.mark.parametrize("output", ["out.tif", "out.png", "out.jpg", "out.bmp", "out.npy"])
def test_the_suggested_format_differs_from_the_outputs_and_loses_less_metadata(source, output, copy, noise):
    def losses(name):
        warnings = copy(source, name, change=brighter)
        return next((warning for warning in warnings if "cannot keep the" in warning), "")

    save_photograph(source, noise((24, 32, 3)))
    warning = losses(output)
    if source != "in.gif" and output in ("out.bmp", "out.npy"):
        assert "Save as" in warning
    for advised in re.findall(r"Save as (\w+)", warning):
        assert not warning.startswith(advised)
        # Each lost item in a warning begins with "the".
        assert losses(f"advised.{advised.lower()}").count(" the ") < warning.count(" the ")


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "int64", "uint64", "float32", "float64"])
@pytest.mark.parametrize("suffix", [".npy", ".tif", ".fits"])
def test_unchanged_pixels_keep_every_bit(dtype, suffix, copy, read, noise):
    pixels = noise((9, 7), dtype)
    if dtype.endswith("int64"):
        pixels = 1000 * pixels + 1  # more bits than a float has
    np.save("in.npy", pixels)
    copy("in.npy", f"out{suffix}")
    assert read(f"out{suffix}").pixels.tolist() == pixels.tolist()
