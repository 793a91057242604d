"""Cropping keeps each pixel's world coordinates. astropy, tifffile, Pillow and zarr check the outputs."""

import base64
import io
import pickle
import struct
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from PIL import Image

from restore_cli import files
from tests.files import codes

MEMORY = 2**30
# The box that is cropped, in pixels.
TOP = 7
LEFT = 13
HEIGHT = 20
WIDTH = 24
BOX = slice(TOP, TOP + HEIGHT), slice(LEFT, LEFT + WIDTH)
SHAPE = (40, 50)


class ReadOnlyStack:
    """A stack of results with only the interface that the writers may rely on."""

    def __init__(self, planes):
        self._planes = planes
        self.shape = planes.shape
        self.dtype = np.dtype(float)

    def __len__(self):
        return self.shape[0]

    def __getitem__(self, key):
        values = self._planes[key].astype(float)
        values.flags.writeable = False
        return values


def crop(source, target, box=BOX):
    """Save a box of `source` as `target`, and return the warnings as one string."""
    image_file = files.cropped(files.read_image_file(Path(source), MEMORY), *box)
    return " ".join(
        files.write_image_file(Path(target), image_file, ReadOnlyStack(image_file.planes), None, MEMORY).warnings
    )


@pytest.mark.parametrize("suffix", ["png", "tif", "ome.tif", "fits", "xisf", "npy", "pgm", "bmp", "zarr", "ozx"])
def test_every_lossless_format_gets_the_box(suffix, noise, read):
    pixels = noise(SHAPE)
    np.save("in.npy", pixels)
    crop("in.npy", f"whole.{suffix}", (slice(0, SHAPE[0]), slice(0, SHAPE[1])))
    crop(f"whole.{suffix}", f"out.{suffix}")
    assert np.array_equal(read(f"out.{suffix}").planes[0, :, :], pixels[BOX])


def test_a_crop_is_a_view(noise, read):
    np.save("in.npy", noise((3, *SHAPE)))
    image_file = read("in.npy", "ZYX")
    assert np.shares_memory(files.cropped(image_file, *BOX).pixels, image_file.pixels)
    with pytest.raises(ValueError, match="not a part"):
        files.cropped(image_file, slice(0, 41), slice(0, 5))


@pytest.mark.parametrize(
    ("dtype", "no_data", "special_value"), [("int16", -9, -9), ("uint64", 0, 2**63 + 1), ("f4", 5, np.inf)]
)
@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_unchanged_pixels_keep_their_exact_values(dtype, no_data, special_value, suffix, noise, read):
    pixels = noise(SHAPE, dtype)
    pixels[10, 20] = special_value
    tifffile.imwrite("in.tif", pixels, extratags=[(codes.GDAL_NODATA, "s", 0, str(no_data))])
    crop("in.tif", f"out.{suffix}")
    assert np.array_equal(read(f"out.{suffix}").planes[0, :, :], pixels[BOX])


def sky_header():
    header = fits.Header({"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 30.0, "CRVAL2": 60.0})
    header.update(CRPIX1=21.5, CRPIX2=9.0, CD1_1=-1e-3, CD1_2=2e-4, CD2_1=2e-4, CD2_2=1e-3)
    header.update(A_ORDER=2, B_ORDER=2, A_2_0=1e-3, B_1_1=-2e-3)
    return header


def assert_same_sky(before, after):
    np.testing.assert_allclose(
        after.all_pix2world([[3, 5]], 0), before.all_pix2world([[3 + LEFT, 5 + TOP]], 0), rtol=1e-12
    )


@pytest.mark.filterwarnings("ignore")
def test_fits_coordinates_are_shifted_and_the_other_image_hdus_are_cropped(noise):
    header = sky_header()
    header.update(CTYPE1A="X", CTYPE2A="Y", CD1_1A=2.0, CD2_2A=1.0, LTV1=-100.0, DATASEC="[1:50,1:40]")
    flags = noise(SHAPE, "uint16")
    hdus = [
        fits.PrimaryHDU(),
        fits.ImageHDU(noise((2, *SHAPE), "f4"), name="ERR"),
        fits.ImageHDU(noise(SHAPE, "f4"), header, name="SCI"),
        fits.CompImageHDU(flags, sky_header(), name="DQ"),
        fits.ImageHDU(flags, name="FLAGS"),
        fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0])], name="STARS"),
    ]
    fits.HDUList(hdus).writeto("in.fits", checksum=True)
    warnings = crop("in.fits[SCI]", "out.fits")
    assert "DATASEC" in warnings
    assert "not cropped: STARS." in warnings
    with fits.open("out.fits", checksum=True) as file:
        file.verify("exception")
        assert all(hdu.verify_checksum() for hdu in file)
        moved = file["SCI"].header
        assert_same_sky(WCS(header), WCS(moved))
        assert_same_sky(WCS(header["*A"], key="A"), WCS(moved["*A"], key="A"))
        assert_same_sky(WCS(sky_header()), WCS(file["DQ"].header))
        assert (moved["LTV1"], moved["LTV2"]) == (-100 - LEFT, -TOP)
        assert "DATASEC" not in moved
        assert np.array_equal(file["DQ"].data, flags[BOX])
        assert np.array_equal(file["FLAGS"].data, flags[BOX])
        assert np.array_equal(file["ERR"].data, hdus[1].data[:, *BOX])
        assert file["STARS"].data["x"] == [1]


def test_the_fits_cards_of_a_plate_scan_and_a_camera_subframe_are_updated(noise):
    fits.writeto("in.fits", noise(SHAPE), fits.Header({"CNPIX1": 500, "CNPIX2": 600, "YORGSUBF": 8, "IMAGEW": 50}))
    crop("in.fits", "out.fits")
    moved = [fits.getval("out.fits", key) for key in ("CNPIX1", "CNPIX2", "YORGSUBF", "IMAGEW")]
    assert moved == [500 + LEFT, 600 + TOP, 8 + TOP, WIDTH]


@pytest.mark.filterwarnings("ignore")
def test_fits_distortion_tables_are_shifted(noise):
    wcs = WCS(sky_header())
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(noise((9, 9), "f4"), (1, 1), (1, 1), (7, 7))
    hdus = wcs.to_fits(relax=True)
    hdus[0].data = noise(SHAPE, "f4")
    hdus.writeto("in.fits")
    assert not crop("in.fits[0]", "out.fits")
    with fits.open("in.fits") as before, fits.open("out.fits") as after:
        assert_same_sky(WCS(before[0].header, before), WCS(after[0].header, after))


# In PixInsight's FITS keywords, rows are counted from the bottom.
@pytest.mark.parametrize(("creator", "rows_before"), [("N.I.N.A.", TOP), ("PixInsight 1.9", SHAPE[0] - TOP - HEIGHT)])
def test_xisf_coordinates_are_shifted(creator, rows_before, noise):
    def encoded(data):
        return base64.b64encode(data).decode()

    header = f"""<xisf xmlns="http://www.pixinsight.com/xisf" version="1.0">
        <Image geometry="50:40:1" sampleFormat="UInt8" location="embedded">
        <Data encoding="base64">{encoded(noise(SHAPE))}</Data>
        <FITSKeyword name="CRPIX1" value="20.5"/><FITSKeyword name="CRPIX2" value="30"/>
        <Property id="PCL:AstrometricSolution:ReferenceImageCoordinates" type="F64Vector" length="2"
            location="inline:base64">{encoded(struct.pack("<2d", 20, 10.5))}</Property>
        <Property id="PCL:AstrometricSolution:SplineWorldTransformation:Version" type="String">2</Property>
        </Image><Metadata><Property id="XISF:CreatorApplication">{creator}</Property></Metadata></xisf>""".encode()
    Path("in.xisf").write_bytes(b"XISF0100" + len(header).to_bytes(8, "little") + header)
    assert "distortion" in crop("in.xisf", "out.xisf")
    data = Path("out.xisf").read_bytes()
    image = ElementTree.fromstring(data[16 : 16 + int.from_bytes(data[8:12], "little")]).find("{*}Image")
    cards = {card.get("name"): card.get("value") for card in image.findall("{*}FITSKeyword")}
    assert (float(cards["CRPIX1"]), float(cards["CRPIX2"])) == (20.5 - LEFT, 30 - rows_before)
    (point,) = image.findall("{*}Property")
    assert struct.unpack("<2d", base64.b64decode(point.text)) == (20 - LEFT, 10.5 - TOP)


@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (
            {codes.MODEL_PIXEL_SCALE: (2, 3, 0), codes.MODEL_TIEPOINT: (0, 0, 0, 500, 900, 0)},
            {codes.MODEL_TIEPOINT: (0, 0, 0, 500 + 2 * LEFT, 900 - 3 * TOP, 0)},
        ),
        ({codes.MODEL_TIEPOINT: (0, 0, 0, 5, 9, 0) * 2}, {codes.MODEL_TIEPOINT: (-LEFT, -TOP, 0, 5, 9, 0) * 2}),
        (
            {codes.MODEL_TRANSFORMATION: (2, 1, 0, 500, 1, -3, 0, 900, *[0] * 7, 1)},
            {codes.MODEL_TRANSFORMATION: (2, 1, 0, 500 + 2 * LEFT + TOP, 1, -3, 0, 900 + LEFT - 3 * TOP, *[0] * 7, 1)},
        ),
        (
            {codes.RPC_COEFFICIENTS: (0, 0, 20, 25, *[1] * 88)},
            {codes.RPC_COEFFICIENTS: (0, 0, 20 - TOP, 25 - LEFT, *[1] * 88)},
        ),
    ],
)
def test_georeferencing_is_shifted(given, expected, byte_order, noise):
    tags = [(code, "d", len(values), values) for code, values in given.items()]
    tifffile.imwrite("in.tif", noise(SHAPE), extratags=tags, byteorder=byte_order)
    assert not crop("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert {code: tuple(file.pages.first.tags[code].value) for code in given} == given | expected


@pytest.mark.parametrize("byte_order", "<>")
def test_imagej_keeps_its_origin_and_info_but_not_its_overlay(byte_order, noise):
    metadata = {"axes": "ZYX", "xorigin": 4, "Info": "kept", "Overlays": [b"Iout" * 16] * 2, "Labels": ["a", "b"]}
    tifffile.imwrite("in.tif", noise((2, *SHAPE)), imagej=True, metadata=metadata, byteorder=byte_order)
    assert "overlay" in crop("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        imagej = file.imagej_metadata
        assert file.asarray().shape == (2, HEIGHT, WIDTH)
    assert (imagej["xorigin"], imagej["yorigin"], imagej["Info"], imagej["Labels"]) == (
        4 - LEFT,
        -TOP,
        "kept",
        ["a", "b"],
    )
    assert "Overlays" not in imagej


def test_ome_stage_positions_are_shifted_in_their_own_units(noise):
    plane = {"PositionX": [1.0] * 2, "PositionXUnit": ["mm"] * 2, "PositionY": [5.0] * 2}
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "Plane": plane}
    pixels = noise((2, *SHAPE))
    tifffile.imwrite("in.ome.tif", pixels, metadata=metadata)
    xml = tifffile.tiffcomment("in.ome.tif").replace("</Image>", '<ROIRef ID="ROI:0"/></Image><ROI ID="ROI:0"/>')
    tifffile.tiffcomment("in.ome.tif", xml.encode())
    warnings = crop("in.ome.tif", "out.ome.tif")
    assert "regions of interest" in warnings
    assert "no unit" in warnings
    assert np.array_equal(tifffile.imread("out.ome.tif"), pixels[:, *BOX])
    xml = tifffile.tiffcomment("out.ome.tif")
    assert "ROI" not in xml
    for plane in tifffile.xml2dict(xml)["OME"]["Image"]["Pixels"]["Plane"]:
        assert (plane["PositionX"], plane["PositionY"]) == pytest.approx((1 + LEFT * 0.5e-3, 5 + TOP * 0.25))


def test_every_level_of_a_zarr_pyramid_is_cropped_and_shifted(noise, read):
    pixels = noise(SHAPE, "uint16")
    datasets = [
        {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [0.5, 0.25]}]},
        {"path": "1", "coordinateTransformations": [{"type": "scale", "scale": [1.0, 0.5]}]},
    ]
    datasets[1]["coordinateTransformations"].append({"type": "translation", "translation": [0.25, 0.125]})
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    attributes = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": datasets}]}
    group = zarr.create_group("in.zarr", zarr_format=2, attributes=attributes)
    group.create_array("0", data=pixels, chunks=(8, 8))
    group.create_array("1", data=pixels[::2, ::2])
    Path("in.zarr/0/4.6").write_bytes(b"a chunk outside the box is never read")
    assert not crop("in.zarr", "out.zarr")
    output = zarr.open_group("out.zarr")
    assert np.array_equal(output["0"], pixels[BOX])
    np.testing.assert_allclose(output["1"], pixels[BOX].reshape(HEIGHT // 2, 2, -1, 2).mean((1, 3)), atol=0.5)
    moved = [level["coordinateTransformations"][1] for level in output.attrs["multiscales"][0]["datasets"]]
    assert moved[0]["translation"] == [TOP * 0.5, LEFT * 0.25]
    assert moved[1]["translation"] == [TOP * 0.5 + 0.25, LEFT * 0.25 + 0.125]
    sent_to_a_worker = pickle.loads(pickle.dumps(files.cropped(read("in.zarr"), *BOX).planes))
    assert np.array_equal(sent_to_a_worker[0, 2:, :5], pixels[BOX][2:, :5])


def test_a_rotated_jpeg_is_cropped_as_it_is_displayed(noise):
    exif = Image.Exif()
    exif[codes.ORIENTATION] = 6
    exif.get_ifd(codes.EXIF_IFD).update(
        {
            codes.PIXEL_X_DIMENSION: 40,
            codes.PIXEL_Y_DIMENSION: 50,
            codes.SUBJECT_AREA: (20, 10, 4),
            codes.SUBJECT_LOCATION: (1, 1),
            codes.LENS_MODEL: "lens",
        }
    )
    xmp = (
        b'<x:xmpmeta><rdf:Description exif:PixelXDimension="50" GPano:CroppedAreaLeftPixels="100" xmp:Rating="5">'
        b"<mwg-rs:Regions><face/></mwg-rs:Regions></rdf:Description></x:xmpmeta>"
    )
    # Two Photoshop resources: a thumbnail (number 0x040C) and IPTC data (0x0404 = 1028).
    resources = b"Photoshop 3.0\0" + b"8BIM\x04\x0c\0\0\0\0\0\x04tiny" + b"8BIM\x04\x04\0\0\0\0\0\x04iptc"
    app13_segment = b"\xff\xed" + (len(resources) + 2).to_bytes(2) + resources
    Image.fromarray(noise(SHAPE[::-1])).save("in.jpg", exif=exif, xmp=xmp, extra=app13_segment)
    warnings = crop("in.jpg", "out.jpg")
    assert all(name in warnings for name in ("XMP regions", "subject's place", "Photoshop's thumbnail"))
    with Image.open("in.jpg") as before, Image.open("out.jpg") as after:
        np.testing.assert_allclose(np.array(after, float), np.rot90(before, -1)[BOX], atol=10)
        tags = after.getexif().get_ifd(codes.EXIF_IFD)
        assert tags == {
            codes.PIXEL_X_DIMENSION: WIDTH,
            codes.PIXEL_Y_DIMENSION: HEIGHT,
            codes.SUBJECT_AREA: (20 - LEFT, 10 - TOP, 4),
            codes.LENS_MODEL: "lens",
        }
        assert after.info["photoshop"] == {1028: b"iptc"}
        assert after.info["xmp"] == (
            b'<x:xmpmeta><rdf:Description exif:PixelXDimension="24" GPano:CroppedAreaLeftPixels="113" xmp:Rating="5">'
            b"</rdf:Description></x:xmpmeta>"
        )


def test_the_thumbnail_of_the_whole_frame_is_erased(noise):
    thumbnail = io.BytesIO()
    Image.fromarray(noise((8, 8))).save(thumbnail, "jpeg")
    # A directory is a count of entries, the entries, and the next directory's offset (0 for none). An entry is
    # (tag, type, count, value), where type 3 is SHORT and 4 is LONG.
    second_offset = 26
    thumbnail_offset = 56
    main = struct.pack("<HHHII", 1, codes.ORIENTATION, 3, 1, 1) + struct.pack("<I", second_offset)
    offset_entry = struct.pack("<HHII", codes.JPEG_OFFSET, 4, 1, thumbnail_offset)
    length_entry = struct.pack("<HHII", codes.JPEG_LENGTH, 4, 1, thumbnail.tell())
    second = struct.pack("<H", 2) + offset_entry + length_entry + struct.pack("<I", 0)
    block = b"II*\0\x08\0\0\0" + main + second + thumbnail.getvalue()
    Image.fromarray(noise((*SHAPE, 4))).save("in.png", exif=block)
    assert "EXIF thumbnail" in crop("in.png", "out.png")
    with Image.open("out.png") as after:
        assert np.array_equal(after, noise((*SHAPE, 4))[BOX])
        assert b"JFIF" not in after.info["exif"]
