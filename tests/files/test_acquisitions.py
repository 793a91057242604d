"""TIFFs as microscopes' software writes them."""

import json
import struct
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

from restore_cli import files
from tests.files import codes

ROWS = 9
COLS = 7
# The magic numbers that mark three blocks of a Micro-Manager file.
INDEX_OFFSET_MARKER = 54773648
SUMMARY_MARKER = 2355492
INDEX_MARKER = 3453623


def image_xml(number, planes, sizes):
    """Return an OME Image element. Each plane is (file, page, channel, time), and `sizes` is (channels, times)."""
    channels = "".join(f'<Channel ID="Channel:{number}:{at}" Name="dye {at}"/>' for at in range(sizes[0]))
    data = "".join(
        f'<TiffData IFD="{page}" FirstC="{c}" FirstT="{t}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for name, page, c, t in planes
    )
    times = "".join(f'<Plane TheC="{c}" TheT="{t}" TheZ="0" DeltaT="{10 * t + c}"/>' for *_, c, t in planes)
    return (
        f'<Image ID="Image:{number}" Name="site {number}"><Pixels ID="Pixels:{number}" DimensionOrder="XYCZT" '
        f'Type="uint16" SizeX="{COLS}" SizeY="{ROWS}" SizeZ="1" SizeC="{sizes[0]}" SizeT="{sizes[1]}" '
        f'PhysicalSizeX="0.25" PhysicalSizeY="0.25">{channels}{data}{times}</Pixels></Image>'
    )


def ome_xml(*images, file_uuid=None):
    uuid = f' UUID="urn:uuid:{file_uuid}"' if file_uuid else ""
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"{uuid}>{"".join(images)}</OME>'


def save(name, planes, xml):
    tifffile.imwrite(name, planes, photometric="minisblack", description=xml, metadata=None)


def save_micro_manager(name, planes, places, xml=None):
    """Write a Micro-Manager stack. `places` has the (channel, slice, time, position) of each plane.

    A dummy first page reserves room for Micro-Manager's header, which then overwrites that page.
    """
    with tifffile.TiffWriter(name, byteorder="<", ome=False) as file:
        file.write(np.zeros((40, 40), "u1"), metadata=None)
        for number, plane in enumerate(planes):
            tags = [(codes.MICRO_MANAGER, "s", 0, json.dumps({"Frame": number}))]
            file.write(plane, description=None if number else xml, metadata=None, extratags=tags)
    with tifffile.TiffFile(name) as file:
        offsets = [page.offset for page in file.pages][1:]
    data = bytearray(Path(name).read_bytes())
    summary = {"MicroManagerVersion": "2.0", "Frames": 9, "Positions": 2, "ChNames": ["red", "far red"]}
    summary = json.dumps(summary | {"PixelSize_um": 0.5, "z-step_um": -2.0}).encode()
    # The first real page, the index's offset, two absent blocks (display settings and comments), and the summary.
    fields = (offsets[0], INDEX_OFFSET_MARKER, len(data), 0, 0, 0, 0, SUMMARY_MARKER, len(summary))
    head = struct.pack("<9I", *fields) + summary
    data[4 : 4 + len(head)] = head
    index = [number for place, offset in zip(places, offsets, strict=True) for number in (*place, offset)]
    Path(name).write_bytes(data + struct.pack(f"<{2 + len(index)}I", INDEX_MARKER, len(places), *index))


def pixels_and_xml(name):
    with tifffile.TiffFile(name, is_mmstack=False) as file:
        return file.asarray(), ElementTree.fromstring(file.ome_metadata)


def attribute_values(root, tag, attribute):
    return [element.get(attribute) for element in root.iterfind(f".//{{*}}{tag}")]


def test_one_stage_position_keeps_its_metadata_without_the_other_positions(copy, noise):
    pixels = noise((2, 3, ROWS, COLS), "u2")
    names = ["a_MMStack_0.ome.tif", "a_MMStack_1.ome.tif"]
    images = [image_xml(at, [(name, t, 0, t) for t in range(3)], sizes=(1, 3)) for at, name in enumerate(names)]
    xml = ome_xml(*images)
    for at, name in enumerate(names):
        save_micro_manager(name, pixels[at], [(0, 0, t, at) for t in range(3)], xml)
    assert copy(names[1], "once.ome.tif") == []
    assert copy("once.ome.tif", "twice.ome.tif") == []
    stack, root = pixels_and_xml("twice.ome.tif")
    np.testing.assert_array_equal(stack, pixels[1])
    assert (attribute_values(root, "Image", "Name"), attribute_values(root, "Pixels", "PhysicalSizeX")) == (
        ["site 1"],
        ["0.25"],
    )
    with tifffile.TiffFile("twice.ome.tif", is_mmstack=False) as file:
        assert [page.tags[codes.MICRO_MANAGER].value["Frame"] for page in file.pages] == [0, 1, 2]


@pytest.mark.parametrize("xml", [None, ome_xml('<BinaryOnly MetadataFile="first.ome.tif"/>'), "<OME><Image</OME>"])
def test_micro_manager_without_usable_xml_is_read_by_its_index(xml, read, copy, noise):
    pixels = noise((2, 3, ROWS, COLS), "u2")
    places = [(channel, depth, 0, 1) for channel, depth in np.ndindex(2, 3)]
    save_micro_manager("in.tif", pixels.reshape(-1, ROWS, COLS), places, xml)
    assert (read("in.tif").axes, read("in.tif").metadata.voxel) == ("ZCYX", pytest.approx((2, 0.5, 0.5)))
    copy("in.tif", "out.tif")
    stack, root = pixels_and_xml("out.tif")
    np.testing.assert_array_equal(stack, pixels.swapaxes(0, 1))
    assert attribute_values(root, "Channel", "Name") == ["red", "far red"]


@pytest.mark.parametrize(("name", "file_uuid"), [("c1.ome.tif", None), ("renamed.ome.tif", "c1.ome.tif")])
def test_the_file_of_one_channel_keeps_that_channels_metadata(name, file_uuid, copy, noise):
    planes = [(f"c{c}.ome.tif", t, c, t) for c in range(2) for t in range(3)]
    pixels = noise((3, ROWS, COLS), "u2")
    save(name, pixels, ome_xml(image_xml(0, planes, sizes=(2, 3)), file_uuid=file_uuid))
    assert "only part of its acquisition" in str(copy(name, "out.ome.tif"))
    stack, root = pixels_and_xml("out.ome.tif")
    np.testing.assert_array_equal(stack, pixels)
    assert (attribute_values(root, "Channel", "Name"), attribute_values(root, "Plane", "DeltaT")) == (
        ["dye 1"],
        ["1", "11", "21"],
    )
    assert attribute_values(root, "Plane", "TheC") == ["0"] * 3


def test_a_renamed_file_gives_its_own_pixels_and_not_those_of_the_file_that_its_xml_names(copy, noise):
    xml = ome_xml(image_xml(0, [("old.ome.tif", t, 0, t) for t in range(2)], sizes=(1, 2)))
    save("old.ome.tif", np.zeros((2, ROWS, COLS), "u2"), xml)
    pixels = noise((2, ROWS, COLS), "u2")
    save("new.ome.tif", pixels, xml)
    assert copy("new.ome.tif", "out.ome.tif") == []
    np.testing.assert_array_equal(pixels_and_xml("out.ome.tif")[0], pixels)


@pytest.mark.parametrize(("count", "axes", "words"), [(4, "TCYX", "stopped early"), (5, "IYX", "plain stack")])
def test_an_acquisition_that_was_stopped_early_is_read_with_a_warning(count, axes, words, read, noise):
    xml = ome_xml(image_xml(0, [("in.tif", page, page % 2, page // 2) for page in range(count)], sizes=(2, 50)))
    pixels = noise((count, ROWS, COLS), "u2")
    save("in.tif", pixels, xml)
    image_file = read("in.tif")
    np.testing.assert_array_equal(image_file.pixels.reshape(pixels.shape), pixels)
    assert image_file.axes == axes
    assert words in str(image_file.warnings)


def test_a_page_taken_out_of_an_imagej_stack_is_read_with_a_warning(read, noise):
    pixels = noise((90, 70), "u2")
    save("in.tif", pixels, "ImageJ=1.54\nimages=20\nslices=20\n")
    np.testing.assert_array_equal(read("in.tif").pixels, pixels)
    assert "does not fit" in str(read("in.tif").warnings)


@pytest.mark.parametrize(("planar", "axes"), [("separate", "ZSYX"), ("contig", "ZYXS")])
def test_rgb_samples_that_bio_formats_describes_as_channels_are_read_as_rgb(planar, axes, read, copy, noise):
    pixels = noise([{"Z": 2, "S": 3, "Y": ROWS, "X": COLS}[axis] for axis in axes])
    text = "ImageJ=\nimages=6\nchannels=3\nslices=2\nframes=1"
    tifffile.imwrite("in.tif", pixels, photometric="rgb", planarconfig=planar, description=text, metadata=None)
    assert (read("in.tif").axes, read("in.tif").colour) == (axes, "rgb")
    assert copy("in.tif", "out.tif") == []
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal([page.asarray() for page in file.pages], pixels)


def test_a_new_ome_file_has_each_pixel_size(copy, noise):
    metadata = {"axes": "ZYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite("in.tif", noise((5, ROWS, COLS)), imagej=True, resolution=(1 / 50, 1 / 80), metadata=metadata)
    copy("in.tif", "out.ome.tif")
    root = pixels_and_xml("out.ome.tif")[1]
    assert [float(*attribute_values(root, "Pixels", f"PhysicalSize{axis}")) for axis in "XYZ"] == [0.05, 0.08, 0.3]


@pytest.mark.parametrize(
    ("target", "dtype", "photometric"),
    [("out.tif", None, "MINISWHITE"), ("out.tif", "float32", "MINISWHITE"), ("out.ome.tif", None, "MINISBLACK")],
)
def test_imagejs_inverting_lookup_table_changes_no_pixel_value(target, dtype, photometric, read, copy):
    pixels = np.uint16([[0, 10, 0], [10, 60, 10], [0, 10, 0]])
    tifffile.imwrite("in.tif", pixels, photometric="miniswhite", description="ImageJ=1.54\n", metadata=None)
    # The PSF is scaled to a sum of 1.
    np.testing.assert_allclose(files.load_psf("in.tif").kernels[0], pixels / 100)
    copy("in.tif", target, dtype=dtype)
    np.testing.assert_array_equal(read(target).pixels, pixels)
    with tifffile.TiffFile(target) as file:
        assert file.pages[0].photometric.name == photometric


def test_an_ome_files_colour_table_is_not_applied_to_the_pixels(read, noise):
    options = {"photometric": "palette", "colormap": noise((3, 256), "u2")}
    pixels = noise((ROWS, COLS))
    tifffile.imwrite("in.ome.tif", pixels, **options)
    np.testing.assert_array_equal(read("in.ome.tif").pixels, pixels)


def test_white_is_zero_at_12_bits_is_inverted_about_4095(copy):
    tifffile.imwrite("in.tif", np.uint16([[0, 100, 4000, 4095]]), photometric="miniswhite", bitspersample=12)
    assert "clamped" in str(copy("in.tif", "out.tif", change=lambda plane: plane + 50))
    assert tifffile.imread("out.tif").tolist() == [[0, 50, 3950, 4045]]
    assert "4095 minus" in str(copy("in.tif", "out.npy"))
    assert np.load("out.npy").tolist() == [[4095, 3995, 95, 0]]


def test_a_white_is_zero_mask_marks_by_its_stored_values(read):
    np.save("in.npy", np.zeros((1, 3)))
    tifffile.imwrite("mask.tif", np.uint8([[0, 1, 255]]), photometric="miniswhite")
    assert files.read_mask(Path("mask.tif"), read("in.npy"), 2**30, pytest.fail)[0, :, :].tolist() == [[0, 1, 1]]
