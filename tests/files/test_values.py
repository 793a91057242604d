"""How restored values are scaled, rounded and clamped to the output's type."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.files import codes


def test_integers_are_rounded_and_clamped(copy):
    np.save("in.npy", np.zeros((1, 4), "u1"))
    (warning,) = copy("in.npy", "out.npy", change=lambda _: np.array([[-9, 0.9, 255.4, 300]]))
    assert "1 bright pixel was clamped" in warning
    assert np.load("out.npy").tolist() == [[0, 1, 255, 255]]


@pytest.mark.parametrize(
    ("values", "source", "target", "dtype", "expected"),
    [
        ([0, 3000], "u2", "out.tif", "float32", [0, 3000]),
        ([0, 3000], "f4", "out.tif", "uint16", [0, 3000]),
        ([0, 3000], "i4", "out.png", None, [0, 3000]),
        ([0, 255], "i8", "out.png", None, [0, 65535]),
        ([0, 0.8], "f4", "out.png", None, [0, 52428]),
        ([0, 255], "f4", "out.png", None, [0, 65535]),
        ([0, 1e-20], "f8", "out.png", None, [0, 65535]),
        ([-1, 1], "f8", "out.png", None, [0, 65535]),
        ([-100, 3000], "i2", "out.png", None, [0, 3100]),
        ([800, 4000], "u2", "out.bmp", None, [51, 255]),
        ([0, 200], "u1", "out.tif", "uint16", [0, 51400]),
        ([1e300, 2e300], "f8", "out.tif", "float32", [1, 2]),
        ([1e-300, 2e-300], "f8", "out.tif", "float32", [1, 2]),
    ],
)
def test_values_are_scaled_only_to_fit_the_type_and_with_a_warning(values, source, target, dtype, expected, copy):
    np.save("in.npy", np.array([values], source))
    warnings = copy("in.npy", target, dtype=dtype)
    assert np.asarray(Image.open(target)).tolist() == [expected]
    assert ("factor" in str(warnings)) == (values != expected)


def test_the_scale_factor_is_logged(restore, log_of, photograph):
    np.save("in.npy", 1e-9 * photograph()[0])
    restore("nncgm in.npy --psf gaussian:1.5 -o out.png")
    restore("nncgm in.npy --psf gaussian:1.5 -o out.npy")
    scaled = np.load("out.npy") * log_of("out.png")["output_scale"]
    np.testing.assert_allclose(Image.open("out.png"), scaled, atol=0.51)


def test_no_data_pixels_stay_no_data(copy):
    pixels = np.array([[np.nan, np.inf, -np.inf, 0.5]], "f4")
    np.save("in.npy", pixels)
    copy("in.npy", "out.npy")
    np.testing.assert_array_equal(np.load("out.npy"), pixels, strict=True)
    assert "no-data" in str(copy("in.npy", "out.png"))
    copy("in.npy", "out.tif", dtype="uint8")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.pages[0].tags[codes.GDAL_NODATA].value, file.asarray().tolist()) == ("0", [[0, 0, 0, 128]])


def test_a_restored_pixel_never_becomes_no_data(copy):
    tifffile.imwrite("in.tif", np.array([[0, 5]], "u1"), extratags=[(codes.GDAL_NODATA, "s", 0, "0")])
    copy("in.tif", "out.tif", change=lambda plane: plane - 9)
    assert tifffile.imread("out.tif").tolist() == [[0, 1]]


@pytest.mark.parametrize(("bias", "words"), [(0, "loses 100% of the flux."), (500, "100% of the flux above 500.")])
def test_rounding_that_loses_flux_draws_a_warning(bias, words, copy):
    np.save("in.npy", np.full((9, 9), bias, "u2"))
    (warning,) = copy("in.npy", "out.npy", change=lambda plane: plane + 0.3)
    assert words in warning
    assert "--dtype float32" in warning


def test_a_photographs_rounding_and_overshoot_give_no_warning(copy, noise):
    Image.fromarray(noise((50, 50, 3))).save("in.png")
    assert copy("in.png", "out.png", change=lambda plane: 1.02 * plane + 0.3) == []


def test_clamping_says_how_much_flux_it_loses(copy):
    np.save("in.npy", np.uint16([[10, 20]]))
    (warning,) = copy("in.npy", "out.npy", change=lambda _: 65535.0 * np.array([[1, 3]]))
    assert "loses 50% of the flux. Use --dtype float32" in warning


def test_a_clamped_pixel_keeps_its_hue_unless_the_camera_clipped_it(copy):
    Image.fromarray(np.uint8([[[200, 120, 40], [255, 120, 40], [60, 30, 10]]])).save("in.png")
    copy("in.png", "out.png", change=lambda plane: 3 * plane)
    # The first pixel is scaled as a whole, by 255 / 200. The second was clipped, so each colour is clamped by itself.
    assert np.asarray(Image.open("out.png")).tolist() == [[[255, 153, 51], [255, 255, 120], [180, 90, 30]]]
