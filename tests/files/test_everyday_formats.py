"""PNG, JPEG, WebP, GIF, BMP and PNM: their pixels and metadata survive being read and written."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from restore_cli import DataError, files
from tests.files import codes

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
def test_png_of_every_kind_round_trips(dtype, samples, copy, noise):
    pixels = noise((9, 7, *samples), dtype)
    Path("in.png").write_bytes(imagecodecs.png_encode(pixels))
    assert copy("in.png", "out.png") == []
    np.testing.assert_array_equal(imagecodecs.png_decode(Path("out.png").read_bytes()), pixels, strict=True)


def test_alpha_passes_through(copy, noise):
    pixels = noise((9, 7, 4))
    Image.fromarray(pixels).save("in.png")
    copy("in.png", "out.png", change=np.zeros_like)
    np.testing.assert_array_equal(Image.open("out.png"), pixels * [0, 0, 0, 1])
    assert "alpha" in str(copy("in.png", "out.jpg"))


@pytest.mark.parametrize("name", ["in.png", "in.gif"])
def test_a_palette_is_looked_up_with_its_transparency(name, copy, noise):
    Image.fromarray(noise((9, 7, 3))).quantize(8).save(name, transparency=2)
    copy(name, "out.png")
    np.testing.assert_array_equal(Image.open("out.png"), Image.open(name).convert("RGBA"))


@pytest.mark.parametrize("suffix", [".bmp", ".webp", ".ppm", ".tif"])
def test_lossless_formats_are_exact(suffix, copy, noise):
    pixels = noise((9, 7, 3))
    Image.fromarray(pixels).save("in" + suffix, lossless=True)
    assert copy("in" + suffix, "out" + suffix) == []
    np.testing.assert_array_equal(Image.open("out" + suffix), pixels)
    assert files.default_suffix(Path("in" + suffix)) == suffix


@pytest.mark.parametrize("name", ["in.jpg", "in.webp", "in.gif"])
def test_a_lossy_input_defaults_to_png(name, noise):
    Image.fromarray(noise((9, 7, 3))).save(name)
    assert files.default_suffix(Path(name)) == ".png"


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["in.jpg", "in.png", "in.webp"])
def test_exif_orientation_is_applied_once(name, orientation, copy, noise):
    exif = Image.Exif()
    exif.update({codes.ORIENTATION: orientation, codes.MAKE: "Maker"})
    Image.fromarray(noise((9, 7, 3))).save(name, exif=exif)
    copy(name, "out.png")
    output = Image.open("out.png")
    np.testing.assert_array_equal(output, ImageOps.exif_transpose(Image.open(name)))
    assert dict(output.getexif()) == {codes.ORIENTATION: 1, codes.MAKE: "Maker"}


@pytest.mark.parametrize("source", ["in.png", "in.jpg", "in.tif"])
@pytest.mark.parametrize("target", ["out.png", "out.jpg", "out.tif"])
def test_profile_and_resolution_cross_formats(source, target, copy, noise):
    Image.fromarray(noise((9, 7, 3))).save(source, icc_profile=PROFILE, dpi=(300, 150))
    assert copy(source, target) == []
    info = Image.open(target).info
    assert info["icc_profile"] == PROFILE
    assert tuple(map(float, info["dpi"])) == pytest.approx((300, 150), abs=0.02)


def test_png_text_is_kept_or_its_loss_is_reported(copy, noise):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "Größe [bold] \N{SNOWMAN}")
    Image.fromarray(noise((9, 7))).save("in.png", pnginfo=text, icc_profile=PROFILE)
    copy("in.png", "out.png")
    assert Image.open("out.png").text == {"Title": "Größe [bold] \N{SNOWMAN}"}
    (warning,) = copy("in.png", "out.bmp")
    assert "ICC profile" in warning
    assert "PNG text" in warning


def test_cmyk_stays_cmyk_or_becomes_the_same_colour(copy):
    Image.new("CMYK", (8, 8), (0, 255, 255, 0)).save("in.jpg")
    for target in ("out.jpg", "out.tif"):
        assert copy("in.jpg", target) == []
        assert Image.open(target).getpixel((3, 3)) == (0, 255, 255, 0)
    assert "CMYK" in str(copy("in.jpg", "out.png"))
    assert Image.open("out.png").getpixel((3, 3)) == (255, 0, 0)


@pytest.mark.parametrize("suffix", [".gif", ".png", ".webp"])
def test_every_frame_of_an_animation_is_kept(suffix, copy):
    first, *rest = (Image.new("RGB", (8, 6), (60 * number, 9, 200)) for number in range(3))
    first.save("in" + suffix, save_all=True, append_images=rest, duration=[50, 100, 200], lossless=True)
    copy("in" + suffix, "out" + suffix)
    output = Image.open("out" + suffix)
    output.seek(2)
    assert (output.n_frames, output.convert("RGB").getpixel((0, 0))) == (3, (120, 9, 200))
    assert output.info["duration"] == 200


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"P1 3 1 0 10", [[255, 0, 255]]),
        (b"P4\n3 1\n\x40", [[255, 0, 255]]),
        (b"P2\n# 7 7\n2 1\n100\n3 100\n", [[3, 100]]),
        (b"P5 2 1 255\n\n ", [[10, 32]]),
        (b"P6 1 1 4095\n\x00\x01\x01\x00\x0f\xff", [[[1, 256, 4095]]]),
    ],
)
def test_pnm_keeps_its_counts(data, expected, read):
    Path("in.pnm").write_bytes(data)
    assert read("in.pnm").pixels.tolist() == expected


def test_pnm_keeps_its_white_level(copy):
    Path("in.pgm").write_bytes(b"P2 2 1 1023 3 1000")
    assert "clamped" in str(copy("in.pgm", "out.pgm", change=lambda plane: 2 * plane))
    # The two 16-bit values are 2 * 3 = 6, and 2 * 1000 clamped to 1023.
    assert Path("out.pgm").read_bytes() == b"P5\n2 1\n1023\n\x00\x06\x03\xff"


@settings(
    derandomize=True, max_examples=200, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(st.integers(1, 6), st.lists(st.sampled_from([b" ", b"\n", b"#", b"1", b"2", b"0", b"-", b"\xff", b"9" * 20])))
def test_any_pnm_is_read_or_refused_with_its_file_name(read, kind, pieces):
    Path("in.pnm").write_bytes(b"P%d 2 " % kind + b"".join(pieces))
    try:
        assert read("in.pnm").pixels.size
    except DataError as error:
        assert "in.pnm" in str(error)


def write_jpeg(xmp=b"", trailer=b""):
    Image.new("RGB", (8, 8), "teal").save("in.jpg", xmp=xmp)
    Path("in.jpg").write_bytes(Path("in.jpg").read_bytes() + trailer)


def test_the_loss_of_a_jpegs_second_image_is_reported(copy):
    Image.new("RGB", (8, 8), "white").save("in.jpg", "MPO", save_all=True, append_images=[Image.new("RGB", (8, 8))])
    assert "further images" in str(copy("in.jpg", "out.png"))
    assert np.asarray(Image.open("out.png")).tolist() == np.full((8, 8, 3), 255).tolist()


def test_a_lost_gain_map_is_reported_and_removed_from_the_xmp(copy):
    write_jpeg()
    gain_map = Path("in.jpg").read_bytes()
    xmp = b'<r hdrgm:Version="1.0" xmp:Rating="4"><Container:Directory><i/></Container:Directory></r>'
    write_jpeg(xmp, trailer=gain_map)
    assert "gain map" in str(copy("in.jpg", "out.jpg"))
    assert Image.open("out.jpg").info["xmp"] == b'<r xmp:Rating="4"></r>'


@pytest.mark.parametrize(
    ("trailer", "lost"), [(b"\0\0\0\x18ftypmp42", "video"), (b"notes" * 999, "appended data"), (bytes(5000), None)]
)
def test_the_loss_of_data_appended_to_a_jpeg_is_reported(trailer, lost, copy):
    write_jpeg(trailer=trailer)
    expected = [f"Only the JPEG's main image is kept, without its {lost}."] if lost else []
    assert copy("in.jpg", "out.jpg") == expected


@pytest.mark.parametrize("exif", [b"Exif\0\0not what it should be", b"Exif\0\0II*\0\x08\0\0\0\x09\0", b"Exif\0\0MM\0*"])
@pytest.mark.parametrize("name", ["in.jpg", "in.webp"])
def test_an_image_with_malformed_exif_is_still_read(name, exif, read):
    Image.new("RGB", (8, 6)).save(name, exif=exif, dpi=(72, 72))
    assert read(name).pixels.shape == (6, 8, 3)


def test_an_animations_poster_image_is_not_taken_for_a_frame(copy):
    poster, *frames = (Image.new("RGBA", (8, 6), colour) for colour in ("red", (0, 0, 255, 0), (0, 255, 0, 255)))
    poster.save("in.png", save_all=True, append_images=frames, default_image=True, duration=[50, 70], blend=1)
    assert "poster" in str(copy("in.png", "out.png"))
    output = Image.open("out.png")
    assert (output.n_frames, output.info["duration"], output.getpixel((0, 0))[3]) == (2, 50, 0)
