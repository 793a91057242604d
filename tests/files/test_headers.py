"""Files with misleading or unusual headers, which a literal reading would get wrong."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from pydicom import uid
from scipy import ndimage

from restore_cli import files
from restore_cli.errors import DataError
from tests.files.test_read_only_formats import save_dicom
from tests.reference import gaussian, ome_xml

GREY = {"photometric": "minisblack", "metadata": None}


def test_ome_wins_over_a_second_description(noise, read):
    xml = ome_xml((1, 5, 8, 8), 'EmissionWavelength="5200" EmissionWavelengthUnit="\N{ANGSTROM SIGN}"')
    tifffile.imwrite("in.tif", noise((5, 8, 8), "uint16"), description=xml.encode(), photometric="minisblack")
    metadata = read("in.tif").metadata
    assert (metadata.voxel, metadata.channels[0].optics["wavelength"]) == (pytest.approx((0.25, 0.1, 0.1)), 520)


def test_a_file_of_only_pixels_has_its_calibration_in_a_companion(noise, read):
    whole = ome_xml((1, 5, 8, 8), "").replace(
        "<TiffData/>", '<TiffData><UUID FileName="in.tif">urn:1</UUID></TiffData>'
    )
    Path("run.companion.ome").write_text(whole, encoding="utf-8")
    own = whole.partition("><Instrument")[0] + ' UUID="urn:1"><BinaryOnly MetadataFile="run.companion.ome"/></OME>'
    tifffile.imwrite("in.tif", noise((5, 8, 8), "uint16"), description=own, **GREY)
    assert (read("in.tif").axes, read("in.tif").metadata.voxel) == ("ZYX", pytest.approx((0.25, 0.1, 0.1)))


@pytest.mark.parametrize("unit", ["micron", "Micrometers", "micrometre", "um", "\\u00B5m"])
def test_imagej_leaves_out_a_spacing_of_one_and_takes_any_spelling(unit, noise, read):
    description = f"ImageJ=1.54f\nimages=5\nslices=5\nunit={unit}\n"
    tifffile.imwrite("in.tif", noise((5, 8, 8)), description=description, resolution=(5, 5), resolutionunit=1, **GREY)
    assert read("in.tif").metadata.voxel == pytest.approx((1, 0.2, 0.2))


@pytest.mark.parametrize(
    ("brightest", "cards", "source"),
    [(1200, {"GAIN": 120}, "assumed"), (2.4e5, {"EGAIN": 1.0, "RDNOISE": 0.1, "BLKLEVEL": 200}, "header")],
)
def test_a_cameras_settings_are_not_its_gain_or_offset(brightest, cards, source, restore, log_of):
    random, sky = np.random.default_rng(0), np.zeros((160, 160))
    sky[tuple(random.integers(8, 152, (2, 20)))] = random.uniform(0.05, 1, 20) * brightest
    fits.writeto("in.fits", np.uint16(random.poisson(ndimage.gaussian_filter(sky, 1.6) + 200) + 25), fits.Header(cards))
    restore("nncgm in.fits --psf gaussian:1.6 --noise-model poisson --weight 0.01 --max-iter 1 -o out.fits")
    camera = log_of("out.fits")["camera"]
    assert camera["source"] in (source, "picture" if source == "assumed" else source)
    assert (camera["gain"], camera["offset"] < 100) == (pytest.approx(1, abs=0.5), True)


def test_a_mosaic_may_be_marked_by_a_number(noise, read):
    fits.writeto("in.fits", noise((8, 8), "uint16"), fits.Header({"COLORTYP": 2}))
    fits.writeto("grey.fits", noise((8, 8), "uint16"), fits.Header({"COLORTYP": 0}))
    assert (bool(read("in.fits").mosaic), read("grey.fits").mosaic) == (True, None)


def test_white_stays_white_in_a_deep_heic(read):
    white = np.full((16, 16, 3), 65535, np.uint16)
    pillow_heif.from_bytes("RGB;16", (16, 16), white.tobytes()).save("in.heic", quality=-1, chroma=444)
    np.testing.assert_array_equal(read("in.heic").pixels, white)


def test_a_turned_jpeg_has_its_new_sides_and_no_thumbnail(noise, copy):
    exif = Image.Exif()
    exif[274], exif[34665] = 6, {40962: 24, 40963: 16}
    data = bytearray(exif.tobytes())
    end = 6 + 8 + 2 + 12 * 2  # of the first directory, where it points to the thumbnail's
    data[end : end + 4] = (len(data) - 6).to_bytes(4)
    Image.fromarray(noise((16, 24, 3))).save("in.jpg", exif=bytes(data) + b"\0\1\1\3\0\3\0\0\0\1\0\6" + bytes(6))
    copy("in.jpg", "out.jpg")
    before, after = (Image.open(name).getexif() for name in ("in.jpg", "out.jpg"))
    assert (before.get_ifd(-1), after.get_ifd(-1), after.get_ifd(34665)) == ({259: 6}, {}, {40962: 16, 40963: 24})


def test_an_enhanced_dicom_has_its_rescale_by_frame(read):
    groups = [pydicom.Dataset() for _ in range(2)]
    for slope, group in enumerate(groups, 2):
        rescale = pydicom.Dataset()
        group.PixelValueTransformationSequence = [rescale]
        rescale.RescaleSlope, rescale.RescaleIntercept = slope, -1000
    save_dicom("in.dcm", np.full((2, 5, 6), 100, np.uint16), PerFrameFunctionalGroupsSequence=groups)
    assert read("in.dcm").pixels[:, 0, 0].tolist() == [-800, -700]


def test_a_big_endian_dicom_palette(read):
    file, levels = pydicom.Dataset(), np.arange(256) * 200 + 1
    file.SOPClassUID = uid.SecondaryCaptureImageStorage
    file.set_pixel_data(np.uint8([[1, 2]] * 2), "PALETTE COLOR", 8)
    for hue in ("Red", "Green", "Blue"):
        file.add_new(f"{hue}PaletteColorLookupTableDescriptor", "US", [256, 0, 16])
        file.add_new(f"{hue}PaletteColorLookupTableData", "OW", levels.astype(">u2").tobytes())
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    file.save_as("in.dcm", enforce_file_format=True)
    assert read("in.dcm").pixels[0, :, 0].tolist() == [201, 401]


@pytest.mark.parametrize(
    ("syntax", "encode", "error"),
    [
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode, 0),
        (uid.JPEGLosslessSV1, lambda pixels: imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=12), 0),
        (uid.JPEGExtended12Bit, lambda pixels: imagecodecs.jpeg8_encode(pixels, 100, bitspersample=12), 2),
        (uid.HTJ2KLossless, imagecodecs.htj2k_encode, 0),
    ],
)
def test_compressed_dicom(syntax, encode, error, noise, read):
    pixels = noise((16, 24), "uint16") >> 4
    save_dicom("in.dcm", pixels, BitsStored=12, HighBit=11)
    file = pydicom.dcmread("in.dcm")
    file.PixelData, file.file_meta.TransferSyntaxUID = pydicom.encaps.encapsulate([bytes(encode(pixels))]), syntax
    file.save_as("in.dcm")
    np.testing.assert_allclose(read("in.dcm").pixels, pixels, atol=error)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits"])
def test_a_last_strip_that_is_too_long_is_no_damage(compression, noise, read):
    """It is filled up to the height of the others, or only counted so."""
    for spare_rows, spare_bytes in ((3, 0), (0, 0 if compression else 90)):
        pixels = noise((16, 10))
        tifffile.imwrite("in.tif", pixels, rowsperstrip=8, compression=compression, **GREY)
        with tifffile.TiffFile("in.tif", mode="r+") as file:
            tags = file.pages[0].tags
            tags["ImageLength"].overwrite(16 - spare_rows)
            tags["StripByteCounts"].overwrite(np.add(tags["StripByteCounts"].value, (0, spare_bytes)).tolist())
        np.testing.assert_array_equal(read("in.tif").pixels, pixels[: 16 - spare_rows])


@pytest.mark.parametrize("rows", [16, 8])
def test_old_style_jpeg_in_a_tiff_is_no_damage(rows, noise, read):
    """One whole JPEG, whatever the file says of strips."""
    jpeg = io.BytesIO()
    Image.fromarray(noise((16, 24, 3))).save(jpeg, "JPEG", subsampling=0)
    tifffile.imwrite("in.tif", noise((16, 24, 3)), metadata=None, extratags=[(510, "I", 1, 0), (511, "I", 1, 0)])
    # Recent versions of tifffile refuse to write the tags 513 and 514, so two others are renumbered.
    for stand_in, code in ((510, 513), (511, 514)):
        entries = [struct.pack("<HHI", number, 4, 1) for number in (stand_in, code)]
        Path("in.tif").write_bytes(Path("in.tif").read_bytes().replace(*entries))
    start, size = Path("in.tif").stat().st_size, len(jpeg.getvalue())
    Path("in.tif").write_bytes(Path("in.tif").read_bytes() + jpeg.getvalue())
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        for code, value in {259: 6, 262: 6, 273: start, 278: rows, 279: size, 513: start, 514: size}.items():
            file.pages[0].tags[code].overwrite(value)
    np.testing.assert_allclose(read("in.tif").pixels, np.asarray(Image.open(jpeg)), atol=2)


def test_the_psf_is_not_taken_for_an_image_that_is_pickled(read):
    np.savez("in.npz", image=np.array({"pixels": [[1]]}), psf=gaussian(1, 5))
    with pytest.raises(DataError, match=r"pickled.*in\.npz\[psf\]"):
        read("in.npz")


def test_a_psf_of_four_bands_keeps_them():
    np.save("psf.npy", np.dstack([gaussian(sigma, 13) for sigma in (1, 1.2, 1.4, 0.6)]))
    assert len(files.load_psf("psf.npy").kernels) == 4
