"""TIFF and its dialects: their pixels, tags and descriptions survive being read and written."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from restore_cli import DataError
from restore_cli.files import storage
from restore_cli.files.formats.tiff import writer
from tests.files import codes

# A limit of 100 bytes forces every array on to the disk.
MEMORIES = pytest.mark.parametrize("memory", [2**30, 100], ids=["in memory", "piece by piece"])


@MEMORIES
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "layout",
    [{}, {"byteorder": ">"}, {"compression": "lzw", "byteorder": ">"}, {"compression": "zstd", "tile": (16, 16)}],
)
def test_types_and_layouts_round_trip(dtype, layout, memory, copy, noise):
    pixels = noise((5, 37, 21), dtype)
    tifffile.imwrite("in.tif", pixels, rowsperstrip=8, metadata=None, **layout)
    assert copy("in.tif", "out.tif", memory=memory) == []
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels, strict=True)


@MEMORIES
@pytest.mark.parametrize("compression", [None, "deflate"])
@pytest.mark.parametrize(("shape", "planar"), [((4, 9, 7), "separate"), ((9, 7, 4), "contig")])
def test_premultiplied_alpha_is_kept_when_the_colours_change(shape, planar, compression, memory, copy, noise):
    options = {"photometric": "rgb", "planarconfig": planar, "extrasamples": ["assocalpha"], "metadata": None}
    pixels = noise(shape, "u2")
    tifffile.imwrite("in.tif", pixels, compression=compression, **options)
    assert copy("in.tif", "out.tif", memory=memory, change=np.zeros_like) == []
    np.moveaxis(pixels, shape.index(4), 0)[:3] = 0  # expect black, with the alpha unchanged
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), pixels)
        assert file.pages[0].extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,)


@MEMORIES
def test_a_palette_is_looked_up(memory, copy, noise):
    table = 257 * noise((3, 256)).astype("u2")  # 257 scales 8 bits to 16
    indices = noise((9, 7))
    tifffile.imwrite("in.tif", indices, photometric="palette", colormap=table)
    copy("in.tif", "out.tif", memory=memory)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), table.T[indices] // 257)


def test_white_is_zero_keeps_its_values_in_a_tiff_and_is_inverted_for_a_png(copy, noise):
    pixels = noise((9, 7), "u2")
    tifffile.imwrite("in.tif", pixels, photometric="miniswhite")
    copy("in.tif", "out.tif")
    copy("in.tif", "out.png")
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
        np.testing.assert_array_equal(file.asarray(), pixels)
    np.testing.assert_array_equal(Image.open("out.png"), 65535 - pixels)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied(orientation, copy, noise):
    pixels = noise((9, 7))
    tifffile.imwrite("in.tif", pixels, extratags=[(codes.ORIENTATION, "H", 1, orientation, True)])
    copy("in.tif", "out.tif")
    stored = Image.fromarray(pixels)
    stored.getexif()[codes.ORIENTATION] = orientation
    np.testing.assert_array_equal(tifffile.imread("out.tif"), ImageOps.exif_transpose(stored))


def test_a_leading_thumbnail_is_not_the_image(copy, noise):
    with tifffile.TiffWriter("in.tif") as file:
        file.write(noise((3, 2)), subfiletype=1, metadata=None)
        pixels = noise((9, 7))
        file.write(pixels, metadata=None)
    assert "thumbnail" in str(copy("in.tif", "out.tif"))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels)


@MEMORIES
def test_pages_written_one_by_one_are_a_stack(memory, copy, noise):
    with tifffile.TiffWriter("in.tif") as file:
        pixels = noise((3, 9, 7))
        for plane in pixels:
            file.write(plane)
    copy("in.tif", "out.tif", memory=memory)
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal([page.asarray() for page in file.pages], pixels)


@MEMORIES
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_imagej_keeps_axes_labels_and_calibration(dtype, memory, copy, noise):
    metadata = {"axes": "TZCYX", "unit": "\\u00B5m", "spacing": 0.2, "Info": "Größe", "Labels": list("abcdefghijkl")}
    pixels = noise((2, 2, 3, 9, 7), "u2")
    tifffile.imwrite("in.tif", pixels, imagej=True, byteorder=">", resolution=(10, 5), metadata=metadata)
    assert copy("in.tif", "out.tif", dtype=dtype, memory=memory) == []
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert after.imagej_metadata == before.imagej_metadata
        assert (after.series[0].axes, after.pages[0].resolution) == ("TZCYX", (10, 5))
        np.testing.assert_array_equal(after.asarray(), pixels)


def test_imagejs_colour_table_is_kept_but_not_applied_to_the_pixels(copy, noise):
    pixels = noise((9, 7))
    tifffile.imwrite("in.tif", pixels, imagej=True, colormap=noise((3, 256), "u2"))
    copy("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), pixels)
        np.testing.assert_array_equal(file.pages[0].colormap, noise((3, 256), "u2"))


@pytest.mark.parametrize("positions", [1, 2])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_ome_keeps_its_xml_with_the_new_type(dtype, positions, copy, noise):
    metadata = {"axes": "CZYX", "PhysicalSizeX": 0.1, "PhysicalSizeXUnit": "µm", "Channel": {"Name": ["Grün", "<b>"]}}
    with tifffile.TiffWriter("in.ome.tif") as file:
        pixels = noise((positions, 2, 3, 9, 7), "u2")
        for stack in pixels:
            file.write(stack, photometric="minisblack", metadata=metadata)
    assert copy("in.ome.tif", "out.tif", dtype=dtype) == []
    with tifffile.TiffFile("out.tif") as file:
        layouts = [(series.kind, series.axes, series.dtype) for series in file.series]
        assert layouts == [("ome", "CZYX", dtype)] * positions
        np.testing.assert_array_equal([series.asarray() for series in file.series], pixels)
        image = np.ravel(tifffile.xml2dict(file.ome_metadata)["OME"]["Image"])[-1]["Pixels"]
    assert (image["PhysicalSizeX"], image["PhysicalSizeXUnit"]) == (0.1, "µm")
    assert [channel["Name"] for channel in image["Channel"]] == ["Grün", "<b>"]


@pytest.mark.parametrize(
    ("dtype", "text"), [("i2", "-9999"), ("f4", "-3.4028234663852886e+38"), ("f4", "-3.40282e+38")]
)
def test_geotiff_keeps_its_georeferencing_and_its_no_data_value(dtype, text, copy):
    tags = [
        (codes.MODEL_PIXEL_SCALE, "d", 3, (30, 30, 0)),
        (codes.GEO_KEY_DIRECTORY, "H", 4, (1, 1, 0, 0)),
        (codes.GEO_ASCII_PARAMS, "s", 0, "WGS 84|"),
        (codes.GDAL_NODATA, "s", 0, text),
    ]
    pixels = np.full((9, 7, 5), 10, dtype)
    pixels[2, 3] = float(text)
    tifffile.imwrite("in.tif", pixels, photometric="minisblack", planarconfig="contig", extratags=tags, byteorder=">")
    assert copy("in.tif", "out.tif", change=lambda plane: plane + 1) == []
    with tifffile.TiffFile("out.tif") as file:
        assert [file.pages[0].tags[code].value for code, *_ in tags] == [value for *_, value in tags]
        np.testing.assert_array_equal(file.asarray(), np.where(pixels == 10, 11, pixels))
    assert "georeferencing" in str(copy("in.tif", "out.npy"))


def test_an_ome_name_makes_an_ome_file(copy, noise):
    pixels = noise((5, 2, 9, 7), "u2")
    np.save("in.npy", pixels)
    assert copy("in.npy", "out.ome.tif", axes="QCYX") == []
    with tifffile.TiffFile("out.ome.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == ("ome", "ZCYX")
        np.testing.assert_array_equal(file.asarray(), pixels)


@pytest.mark.parametrize("layout", [{}, {"compression": "lzw"}, {"tile": (16, 16)}])
@pytest.mark.parametrize(("shape", "axes"), [((1, 9, 7, 1), None), ((9, 7, 1), None), ((9, 7, 2), "YXC")])
def test_unusual_shapes_round_trip(shape, axes, layout, copy, noise):
    pixels = noise(shape)
    tifffile.imwrite("in.tif", pixels, **layout)
    copy("in.tif", "out.tif", axes=axes)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels, strict=True)


def test_tags_are_kept_or_their_loss_is_reported(copy, noise):
    tags = [(codes.ARTIST, "s", 0, "Ångström".encode()), (codes.UNKNOWN_PRIVATE, "I", 2, (8, 9))]
    tifffile.imwrite(
        "in.tif", noise((9, 7)), description="Größe".encode(), software="Scope", metadata=None, extratags=tags
    )
    (warning,) = copy("in.tif", "out.tif")
    assert "65000" in warning
    with tifffile.TiffFile("out.tif") as file:
        page = file.pages[0]
        assert (page.description, page.software, page.tags[codes.ARTIST].value) == ("Größe", "Scope", "Ångström")


def test_a_stack_saved_as_colour_gets_a_warning_unless_the_axes_are_given(read, noise):
    tifffile.imwrite("in.tif", noise((4, 9, 7)), photometric="rgb", planarconfig="separate")
    assert "--axes ZYX" in str(read("in.tif").warnings)
    assert (len(read("in.tif", "zyx").planes), read("in.tif", "zyx").warnings) == (4, ())


@MEMORIES
@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {"metadata": None}, {"compression": "lzw"}])
@pytest.mark.parametrize("fraction_kept", [0.1, 0.5, 0.8])
def test_a_truncated_stack_is_refused(kind, fraction_kept, memory, read, noise):
    tifffile.imwrite("in.tif", noise((6, 64, 64), "u2"), **kind)
    data = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(data[: int(fraction_kept * len(data))])
    with pytest.raises(DataError, match=r"in\.tif is a damaged"):
        read("in.tif", memory=memory)


def test_large_files_stay_on_disk_and_become_bigtiff(copy, read, noise, monkeypatch):
    monkeypatch.setattr(writer, "_LARGEST_CLASSIC_BYTES", 1000)
    pixels = noise((700, 600))
    tifffile.imwrite("in.tif", pixels, compression="deflate")
    assert storage.is_mapped(read("in.tif", memory=10**5).pixels)
    copy("in.tif", "out.tif", memory=10**5)
    with tifffile.TiffFile("out.tif") as file:
        assert file.is_bigtiff
        np.testing.assert_array_equal(file.asarray(), pixels)
