"""FITS files of one image, and NumPy's .npy files: their types, scaling and axes."""

import sys

import numpy as np
import pytest
from astropy.io import fits

from restore_cli import DataError, UsageError


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "f4", "f8"])
def test_fits_keeps_type_header_and_checksum(dtype, copy, read, noise):
    cards = {"OBJECT": "M13", "CRVAL1": 250.42, "HIERARCH ESO DET DIT": 3.0}
    pixels = noise((2, 9, 7), dtype)
    fits.writeto("in.fits", pixels, fits.Header(cards), checksum=True)
    np.testing.assert_array_equal(read("in.fits").pixels, pixels, strict=True)
    assert copy("in.fits", "out.fits") == []
    with fits.open("out.fits") as (hdu,):
        assert hdu.verify_checksum() == 1
        np.testing.assert_array_equal(hdu.data, pixels)
        assert hdu.data.dtype.name == pixels.dtype.name
        assert {key: hdu.header[key] for key in cards} == cards


def test_bscale_bzero_and_blank_are_kept(copy, read):
    hdu = fits.PrimaryHDU(np.array([[1, 2], [-99, 4]], "i2"))
    hdu.header.update(BSCALE=0.5, BZERO=100, BLANK=-99)
    hdu.writeto("in.fits")
    np.testing.assert_array_equal(read("in.fits").pixels, [[100.5, 101], [np.nan, 102]])
    assert copy("in.fits", "out.fits", change=lambda plane: plane + 1) == []
    with fits.open("out.fits", do_not_scale_image_data=True) as (hdu,):
        assert [hdu.header[key] for key in ("BITPIX", "BSCALE", "BZERO", "BLANK")] == [16, 0.5, 100, -99]
        assert hdu.data.tolist() == [[3, 4], [-99, 6]]
    copy("in.fits", "floats.fits", dtype="float32")
    np.testing.assert_array_equal(fits.getdata("floats.fits"), [[100.5, 101], [np.nan, 102]])


def test_an_unsigned_blank_is_no_data(copy):
    hdu = fits.PrimaryHDU(np.array([[0, 7]], "u2"))
    hdu.header["BLANK"] = -32768
    hdu.writeto("in.fits")
    copy("in.fits", "out.fits", change=lambda plane: plane + 1)
    with fits.open("out.fits", do_not_scale_image_data=True) as (hdu,):
        # FITS stores uint16 as value - 32768. So the 0 is blank, and 7 + 1 is stored as -32760.
        assert (hdu.header["BLANK"], hdu.data.tolist()) == (-32768, [[-32768, -32760]])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_other_extensions_are_unchanged(kind, copy, noise):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="STARS")
    flags = fits.ImageHDU(noise((9, 7), "u2"), name="DQ")
    fits.HDUList([fits.PrimaryHDU(), kind(noise((9, 7), "i4"), name="SCI"), flags, table]).writeto("in.fits")
    assert "first of the file's 2" in str(copy("in.fits", "out.fits", change=np.ones_like))
    with fits.open("out.fits") as file:
        assert (file["SCI"].data == 1).all()
        np.testing.assert_array_equal(file["DQ"].data, noise((9, 7), "u2"))
        assert file["STARS"].data["flux"].tolist() == [1, 2]


def test_a_missing_optional_dependency_names_its_install_command(read, noise, monkeypatch):
    fits.writeto("in.fits", noise((9, 7)))
    monkeypatch.setitem(sys.modules, "astropy", None)
    monkeypatch.delitem(sys.modules, "restore_cli.files.formats.fits", raising=False)
    with pytest.raises(UsageError, match=r"pip install .*\[fits\]"):
        read("in.fits")


@pytest.mark.parametrize("memory", [2**30, 100])
@pytest.mark.parametrize("arrange", [np.array, np.asfortranarray, lambda array: array.astype(">f4")])
def test_npy_is_read_in_any_memory_order_and_byte_order(arrange, memory, copy, noise):
    pixels = noise((2, 90, 70), "f4")
    np.save("in.npy", arrange(pixels))
    copy("in.npy", "out.npy", memory=memory)
    np.testing.assert_array_equal(np.load("out.npy"), pixels, strict=True)


@pytest.mark.parametrize(
    ("shape", "axes", "planes"),
    [
        ((9, 7, 3), None, (3, 9, 7)),
        ((3, 9, 7), None, (3, 9, 7)),
        ((9, 7, 4), "YXC", (4, 9, 7)),
        ((9, 7, 6), "YXZ", (6, 9, 7)),
    ],
)
def test_axes_are_given_or_guessed_with_a_warning(shape, axes, planes, read, copy, noise):
    pixels = noise(shape)
    np.save("in.npy", pixels)
    assert read("in.npy", axes).planes.shape == planes
    assert ("--axes" in str(copy("in.npy", "out.npy", axes=axes))) == (axes is None)
    np.testing.assert_array_equal(np.load("out.npy"), pixels)


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.array([[{}]]), "pickled"),
        (np.ones((3, 3), complex), "real"),
        (np.ones(9), "rows"),
        (np.ones((0, 3)), "no pixels"),
    ],
)
def test_an_array_that_is_not_an_image_is_refused(array, words, read):
    np.save("in.npy", array)
    with pytest.raises(DataError, match=words):
        read("in.npy")
