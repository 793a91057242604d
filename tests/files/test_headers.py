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
from tests.files import codes
from tests.files.test_read_only_formats import save_dicom
from tests.reference import gaussian, ome_xml

GREY = {"photometric": "minisblack", "metadata": None}


def test_ome_xml_takes_precedence_over_a_second_description_tag(noise, read):
    xml = ome_xml((1, 5, 8, 8), 'EmissionWavelength="5200" EmissionWavelengthUnit="\N{ANGSTROM SIGN}"')
    tifffile.imwrite("in.tif", noise((5, 8, 8), "uint16"), description=xml.encode(), photometric="minisblack")
    metadata = read("in.tif").metadata
    assert (metadata.voxel, metadata.channels[0].optics["wavelength"]) == (pytest.approx((0.25, 0.1, 0.1)), 520)


def test_a_binary_only_ome_file_takes_its_calibration_from_the_companion_file(noise, read):
    companion_xml = ome_xml((1, 5, 8, 8), "").replace(
        "<TiffData/>", '<TiffData><UUID FileName="in.tif">urn:1</UUID></TiffData>'
    )
    Path("run.companion.ome").write_text(companion_xml, encoding="utf-8")
    binary_only_xml = (
        companion_xml.partition("><Instrument")[0]
        + ' UUID="urn:1"><BinaryOnly MetadataFile="run.companion.ome"/></OME>'
    )
    tifffile.imwrite("in.tif", noise((5, 8, 8), "uint16"), description=binary_only_xml, **GREY)
    assert (read("in.tif").axes, read("in.tif").metadata.voxel) == ("ZYX", pytest.approx((0.25, 0.1, 0.1)))


@pytest.mark.parametrize("unit", ["micron", "Micrometers", "micrometre", "um", "\\u00B5m"])
def test_imagejs_slice_spacing_defaults_to_one_and_micrometres_have_any_spelling(unit, noise, read):
    description = f"ImageJ=1.54f\nimages=5\nslices=5\nunit={unit}\n"
    tifffile.imwrite("in.tif", noise((5, 8, 8)), description=description, resolution=(5, 5), resolutionunit=1, **GREY)
    assert read("in.tif").metadata.voxel == pytest.approx((1, 0.2, 0.2))


@pytest.mark.parametrize(
    ("brightest", "cards", "source"),
    [(1200, {"GAIN": 120}, "assumed"), (2.4e5, {"EGAIN": 1.0, "RDNOISE": 0.1, "BLKLEVEL": 200}, "header")],
)
def test_a_cameras_gain_setting_and_black_level_setting_are_not_taken_for_gain_and_offset(
    brightest, cards, source, restore, log_of
):
    random = np.random.default_rng(0)
    sky = np.zeros((160, 160))
    fluxes = random.uniform(0.05, 1, 20) * brightest
    rows, cols = random.integers(8, 152, (2, 20))
    sky[rows, cols] = fluxes
    counts = random.poisson(ndimage.gaussian_filter(sky, 1.6) + 200) + 25  # the true gain is 1, and the offset is 25
    fits.writeto("in.fits", np.uint16(counts), fits.Header(cards))
    restore("nncgm in.fits --psf gaussian:1.6 --noise-model poisson --weight 0.01 --max-iter 1 -o out.fits")
    camera = log_of("out.fits")["camera"]
    # The log's source "picture" means that the gain was measured in the image.
    allowed_sources = ("assumed", "picture") if source == "assumed" else (source,)
    assert camera["source"] in allowed_sources
    assert camera["gain"] == pytest.approx(1, abs=0.5)
    assert camera["offset"] < 100


def test_a_bayer_mosaic_may_be_marked_by_a_numeric_colortyp(noise, read):
    fits.writeto("in.fits", noise((8, 8), "uint16"), fits.Header({"COLORTYP": 2}))
    fits.writeto("grey.fits", noise((8, 8), "uint16"), fits.Header({"COLORTYP": 0}))
    assert (bool(read("in.fits").mosaic), read("grey.fits").mosaic) == (True, None)


def test_white_stays_white_in_a_heic_of_more_than_8_bits(read):
    white = np.full((16, 16, 3), 65535, np.uint16)
    pillow_heif.from_bytes("RGB;16", (16, 16), white.tobytes()).save("in.heic", quality=-1, chroma=444)
    np.testing.assert_array_equal(read("in.heic").pixels, white)


def test_a_rotated_jpeg_gets_its_new_dimensions_and_loses_its_thumbnail(noise, copy):
    exif = Image.Exif()
    exif[codes.ORIENTATION] = 6
    exif[codes.EXIF_IFD] = {codes.PIXEL_X_DIMENSION: 24, codes.PIXEL_Y_DIMENSION: 16}
    data = bytearray(exif.tobytes())
    # Append a thumbnail's directory, and link it from the end of the first directory. That end comes after the prefix
    # "Exif\0\0" (6 bytes, which offsets do not count), the TIFF header (8), the count (2) and two entries (12 each).
    end = 6 + 8 + 2 + 12 * 2
    data[end : end + 4] = (len(data) - 6).to_bytes(4)
    thumbnail_directory = b"\0\1\1\3\0\3\0\0\0\1\0\6" + bytes(6)  # one entry: Compression = 6
    Image.fromarray(noise((16, 24, 3))).save("in.jpg", exif=bytes(data) + thumbnail_directory)
    copy("in.jpg", "out.jpg")
    before, after = (Image.open(name).getexif() for name in ("in.jpg", "out.jpg"))
    # Pillow gives the thumbnail's directory the number -1.
    assert (before.get_ifd(-1), after.get_ifd(-1), after.get_ifd(codes.EXIF_IFD)) == (
        {codes.COMPRESSION: 6},
        {},
        {codes.PIXEL_X_DIMENSION: 16, codes.PIXEL_Y_DIMENSION: 24},
    )


def test_each_frame_of_an_enhanced_dicom_has_its_own_rescale_slope(read):
    groups = [pydicom.Dataset() for _ in range(2)]
    for slope, group in enumerate(groups, start=2):
        rescale = pydicom.Dataset()
        group.PixelValueTransformationSequence = [rescale]
        rescale.RescaleSlope = slope
        rescale.RescaleIntercept = -1000
    save_dicom("in.dcm", np.full((2, 5, 6), 100, np.uint16), PerFrameFunctionalGroupsSequence=groups)
    assert read("in.dcm").pixels[:, 0, 0].tolist() == [-800, -700]  # 100 * slope - 1000


def test_a_big_endian_dicom_palette_is_applied(read):
    file = pydicom.Dataset()
    levels = np.arange(256) * 200 + 1
    file.SOPClassUID = uid.SecondaryCaptureImageStorage
    file.set_pixel_data(np.uint8([[1, 2]] * 2), "PALETTE COLOR", 8)
    for hue in ("Red", "Green", "Blue"):
        file.add_new(f"{hue}PaletteColorLookupTableDescriptor", "US", [256, 0, 16])
        file.add_new(f"{hue}PaletteColorLookupTableData", "OW", levels.astype(">u2").tobytes())
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
    file.save_as("in.dcm", enforce_file_format=True)
    assert read("in.dcm").pixels[0, :, 0].tolist() == [201, 401]


@pytest.mark.parametrize(
    ("syntax", "encode", "tolerance"),
    [
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode, 0),
        (uid.JPEGLosslessSV1, lambda pixels: imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=12), 0),
        (uid.JPEGExtended12Bit, lambda pixels: imagecodecs.jpeg8_encode(pixels, 100, bitspersample=12), 2),
        (uid.HTJ2KLossless, imagecodecs.htj2k_encode, 0),
    ],
)
def test_compressed_dicom_is_decoded(syntax, encode, tolerance, noise, read):
    pixels = noise((16, 24), "uint16") >> 4
    save_dicom("in.dcm", pixels, BitsStored=12, HighBit=11)
    file = pydicom.dcmread("in.dcm")
    file.PixelData = pydicom.encaps.encapsulate([bytes(encode(pixels))])
    file.file_meta.TransferSyntaxUID = syntax
    file.save_as("in.dcm")
    np.testing.assert_allclose(read("in.dcm").pixels, pixels, atol=tolerance)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits"])
def test_a_last_strip_that_is_too_long_is_accepted(compression, noise, read):
    """The last strip is padded with spare rows, or its byte count is overstated."""
    for spare_rows, spare_bytes in ((3, 0), (0, 0 if compression else 90)):
        pixels = noise((16, 10))
        tifffile.imwrite("in.tif", pixels, rowsperstrip=8, compression=compression, **GREY)
        with tifffile.TiffFile("in.tif", mode="r+") as file:
            tags = file.pages[0].tags
            tags["ImageLength"].overwrite(16 - spare_rows)
            tags["StripByteCounts"].overwrite(np.add(tags["StripByteCounts"].value, (0, spare_bytes)).tolist())
        np.testing.assert_array_equal(read("in.tif").pixels, pixels[: 16 - spare_rows])


@pytest.mark.parametrize("rows", [16, 8])
def test_old_style_jpeg_in_a_tiff_is_read(rows, noise, read):
    """The data are a single JPEG stream, whatever RowsPerStrip says."""
    jpeg = io.BytesIO()
    Image.fromarray(noise((16, 24, 3))).save(jpeg, "JPEG", subsampling=0)
    tifffile.imwrite("in.tif", noise((16, 24, 3)), metadata=None, extratags=[(510, "I", 1, 0), (511, "I", 1, 0)])
    # Recent versions of tifffile refuse to write these two JPEG tags, so two others are renumbered.
    for stand_in, code in ((510, codes.JPEG_OFFSET), (511, codes.JPEG_LENGTH)):
        entries = [struct.pack("<HHI", number, 4, 1) for number in (stand_in, code)]
        Path("in.tif").write_bytes(Path("in.tif").read_bytes().replace(*entries))
    start = Path("in.tif").stat().st_size
    size = len(jpeg.getvalue())
    Path("in.tif").write_bytes(Path("in.tif").read_bytes() + jpeg.getvalue())
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        for code, value in {
            codes.COMPRESSION: 6,
            codes.PHOTOMETRIC: 6,
            codes.STRIP_OFFSETS: start,
            codes.ROWS_PER_STRIP: rows,
            codes.STRIP_BYTE_COUNTS: size,
            codes.JPEG_OFFSET: start,
            codes.JPEG_LENGTH: size,
        }.items():
            file.pages[0].tags[code].overwrite(value)
    np.testing.assert_allclose(read("in.tif").pixels, np.asarray(Image.open(jpeg)), atol=2)


def test_an_npz_with_a_pickled_image_is_refused_and_its_psf_is_not_read_instead(read):
    np.savez("in.npz", image=np.array({"pixels": [[1]]}), psf=gaussian(1, 5))
    with pytest.raises(DataError, match=r"pickled.*in\.npz\[psf\]"):
        read("in.npz")


def test_a_psf_of_four_bands_gives_four_kernels():
    np.save("psf.npy", np.dstack([gaussian(sigma, 13) for sigma in (1, 1.2, 1.4, 0.6)]))
    assert len(files.load_psf("psf.npy").kernels) == 4
