"""TIFFs whose pages differ in palette, compression, orientation or tags."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from restore_cli import DataError
from tests.files import codes

MEMORIES = pytest.mark.parametrize("memory", [2**30, 100], ids=["in memory", "piece by piece"])


def save(*pages, **options):
    """Write in.tif. Each page is a pair of its pixels and its options for tifffile."""
    with tifffile.TiffWriter("in.tif", **options) as file:
        for pixels, page_options in pages:
            file.write(pixels, metadata=None, **page_options)


@MEMORIES
def test_each_page_has_its_palette(memory, read, noise):
    indices = noise((9, 7))
    tables = noise((2, 3, 256))
    colours = noise((9, 7, 3))
    save(*[(indices, {"colormap": 257 * table.astype("u2")}) for table in tables], (colours, {}))
    expected = [*(table.T[indices] for table in tables), colours]
    np.testing.assert_array_equal(read("in.tif", memory=memory).pixels, expected)


@MEMORIES
@pytest.mark.parametrize("other_layout", [{"compression": "lzw"}, {"tile": (16, 16)}, {"rowsperstrip": 2}])
@pytest.mark.parametrize("count", [4, 12])
def test_a_page_with_another_layout_keeps_its_place_in_the_stack(count, other_layout, memory, read, noise):
    pixels = noise((count, 9, 7), "u2")
    save(*((plane, other_layout if number == 2 else {}) for number, plane in enumerate(pixels)))
    image_file = read("in.tif", memory=memory)
    np.testing.assert_array_equal(image_file.pixels, pixels)
    assert image_file.warnings == ()


def test_each_page_has_its_own_orientation_and_photometric_interpretation(read, noise):
    plane = noise((9, 7))
    turned = {"extratags": [(codes.ORIENTATION, "H", 1, 6)]}
    save((plane, {}), (np.rot90(plane), turned), (255 - plane, {"photometric": "miniswhite"}))
    np.testing.assert_array_equal(read("in.tif").pixels, [plane] * 3)


@pytest.mark.parametrize("layout", [{}, {"compression": "lzw"}, {"tile": (16, 16)}])
def test_each_page_keeps_its_tags(layout, copy, noise):
    def options_for(number):
        tags = [
            (codes.PAGE_NAME, "s", 0, f"dye {number}"),
            (codes.MODEL_TIEPOINT, "d", 6, (0, 0, 0, 100 * number, 5, 0)),
        ]
        return layout | {"extratags": tags, "description": f"time {number}", "resolution": (number + 1, 9)}

    pixels = noise((3, 9, 7), "u2")
    save(*((plane, options_for(number)) for number, plane in enumerate(pixels)), byteorder=">")
    assert copy("in.tif", "out.tif") == []
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), pixels)
        found = [
            (page.tags[codes.PAGE_NAME].value, page.tags[codes.MODEL_TIEPOINT].value[3], page.description)
            for page in file.pages
        ]
        assert found == [(f"dye {number}", 100 * number, f"time {number}") for number in range(3)]
        assert [page.resolution[0] for page in file.pages] == [1, 2, 3]
    assert "later pages" in str(copy("in.tif", "stack.ome.tif"))


def test_the_loss_of_a_later_pages_private_tag_is_reported(copy, noise):
    save((noise((9, 7)), {}), (noise((9, 7)), {"extratags": [(codes.UNKNOWN_PRIVATE, "I", 1, 8)]}))
    assert "65000" in str(copy("in.tif", "out.tif"))


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"bigtiff": True}])
def test_rational_tags_keep_their_type_count_and_value(options, copy, noise):
    # Type 5 is RATIONAL, and 10 is SRATIONAL. Each value is a numerator and a denominator.
    tags = [
        (codes.Y_POSITION, 5, 1, (7, 2)),
        (codes.PRIMARY_CHROMATICITIES, 5, 6, tuple(range(1, 13))),
        (codes.EXPOSURE_BIAS, 10, 1, (-1, 3)),
    ]
    save((noise((9, 7)), {"extratags": tags}), **options)
    assert copy("in.tif", "out.tif") == []
    with tifffile.TiffFile("out.tif") as file:
        written = [file.pages[0].tags[code] for code, *_ in tags]
        assert [(tag.code, tag.dtype, tag.count, tag.value) for tag in written] == tags


@MEMORIES
@pytest.mark.parametrize("layout", [{}, {"compression": "lzw"}, {"compression": "packbits"}, {"tile": (16, 16)}])
def test_a_truncated_last_page_is_noticed(layout, memory, read, noise):
    save(*((plane, layout) for plane in noise((3, 64, 64))))
    Path("in.tif").write_bytes(Path("in.tif").read_bytes()[:-100])
    with pytest.raises(DataError, match=r"damaged.*ends before its last pixel"):
        read("in.tif", memory=memory)


@MEMORIES
def test_a_short_strip_inside_the_file_is_noticed(memory, read, noise):
    save(*((plane, {"compression": "lzw"}) for plane in noise((3, 64, 64))))
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages[1].tags[codes.STRIP_BYTE_COUNTS].overwrite(1000)
    with pytest.raises(DataError, match="damaged"):
        read("in.tif", memory=memory)


@MEMORIES
def test_the_tiles_that_a_sparse_file_leaves_out_are_no_data(memory, read):
    no_data = float(np.finfo("f4").min)
    tile = np.ones((16, 16), "f4")
    options = {
        "shape": (16, 32),
        "dtype": "f4",
        "tile": (16, 16),
        "extratags": [(codes.GDAL_NODATA, "s", 0, repr(no_data))],
    }
    save((iter([tile, None]), options))
    assert read("in.tif", memory=memory).pixels[0, [0, 16]].tolist() == [1, no_data]


@MEMORIES
def test_an_internal_mask_is_kept(memory, copy, noise):
    valid = noise((20, 13)) > 99
    pixels = noise((20, 13, 3))
    save((pixels, {}), (valid, {"photometric": "mask", "subfiletype": 4}))
    assert copy("in.tif", "out.tif", memory=memory) == []
    with tifffile.TiffFile("out.tif") as file:
        assert [page.is_mask for page in file.pages] == [False, True]
        np.testing.assert_array_equal(file.pages[0].asarray(), pixels)
        np.testing.assert_array_equal(file.pages[1].asarray(), valid)
    assert "mask" in str(copy("in.tif", "out.png"))


def test_masked_pixels_are_left_out_of_the_fit(restore):
    valid = np.tile(np.arange(32) > 9, (32, 1))
    pixels = np.uint8(150 * valid)
    save((pixels, {}), (valid, {"photometric": "mask", "subfiletype": 4}))
    restore("nncgm in.tif --psf gaussian:1.5 --weight 1e-4 -o out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif"), pixels)


@pytest.mark.parametrize("sidecar", ["in.tfw", "in.TFW", "in.prj", "in.tif.aux.xml", "in.tif.msk", "in_RPC.TXT"])
def test_a_sidecar_file_is_mentioned_in_a_warning(sidecar, copy, noise):
    save((noise((9, 7)), {}))
    Path(sidecar).write_text("1")
    (warning,) = copy("in.tif", "out.tif")
    assert sidecar.lower() in warning.lower()


def test_a_display_palette_is_left_out_with_its_description(copy, read, noise):
    """A transposed image loses its OME XML, without which the palette would turn its intensities into colours."""
    pixels = noise((9, 7))
    xml = tifffile.OmeXml()
    xml.addimage("uint8", (9, 7), (1, 1, 1, 9, 7, 1), axes="YX")
    table = 257 * noise((3, 256)).astype("u2")
    save((pixels, {"description": xml.tostring(), "colormap": table, "extratags": [(codes.ORIENTATION, "H", 1, 6)]}))
    copy("in.tif", "out.tif")
    np.testing.assert_array_equal(read("out.tif").pixels, np.rot90(pixels, -1))
