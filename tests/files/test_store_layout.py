"""The layout and metadata of an output OME-Zarr store. The zarr package is the independent reader."""

import json
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import zarr

from restore_cli.files import ImageFile, read_image_file, write_image_file
from restore_cli.files.formats.ome_zarr import blocks
from restore_cli.files.formats.ome_zarr.axes import set_pixel_size
from restore_cli.files.metadata import Metadata, PixelSize

MEMORY = 10**9
TIME = {"name": "t", "type": "time", "unit": "minute"}
PLANE = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
XML = (
    '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0" Name="Zellkern ä">'
    '<Pixels ID="Pixels:0" Type="uint16"><Channel ID="Channel:0:0"/><MetadataOnly/><Plane TheT="0"/></Pixels></Image>'
    '<StructuredAnnotations><TagAnnotation ID="Annotation:0"/></StructuredAnnotations></OME>'
)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noise(*shape):
    return np.random.default_rng(0).integers(1, 4000, shape, np.uint16)


def write_store(pixels, axes=PLANE, coarser=None, scale=None, version=2, **storage):
    """Write in.zarr. If `coarser` is given, add an empty second level with that shape and the given `scale`."""
    scales = [[1.0] * pixels.ndim] + ([scale] if coarser else [])
    transforms = ([{"type": "scale", "scale": each}] for each in scales)
    datasets = [{"path": str(level), "coordinateTransformations": each} for level, each in enumerate(transforms)]
    attributes = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    attributes = {"ome": attributes | {"version": "0.5"}} if version == 3 else attributes
    group = zarr.create_group("in.zarr", zarr_format=version, attributes=attributes)
    group.create_array("0", data=pixels, **storage)
    if coarser:
        group.create_array("1", shape=coarser, dtype=pixels.dtype, **storage)
    return group


def save(image_file, name="out.zarr", dtype=None):
    """Save the image's own values, and return the warnings."""
    planes = np.array([image_file.planes[plane, :, :] for plane in range(len(image_file.planes))], np.float64)
    return write_image_file(Path(name), image_file, planes, dtype, MEMORY).warnings


def read(name="in.zarr"):
    return read_image_file(Path(name), MEMORY)


@pytest.mark.parametrize("axes", ["RTYX", "TRYX"])  # R is the axis of stage positions
def test_each_position_becomes_an_image(axes):
    pixels = noise(3, 2, 8, 8)
    image_file = ImageFile(pixels=pixels, axes=axes, metadata=Metadata(frame_seconds=8.0))
    save(image_file)
    save(image_file)  # the store holds nothing but these images, so a second save may replace it
    by_position = np.moveaxis(pixels, axes.index("R"), 0)
    for number, expected in enumerate(by_position):
        np.testing.assert_array_equal(zarr.open_array(f"out.zarr/{number}/0"), expected)
    assert len(ElementTree.parse("out.zarr/OME/METADATA.ome.xml").findall("{*}Image")) == len(by_position)
    assert zarr.open_group("out.zarr/OME").attrs["series"] == [str(number) for number in range(len(by_position))]
    assert (read("out.zarr[1]").axes, read("out.zarr[1]").metadata.frame_seconds) == ("TYX", 8)


@pytest.mark.parametrize(
    ("side", "coarse_side", "scale"), [(96, 64, 1.5), (96, 64, 1), (97, 48, 2), (97, 49, 2), (9, 3, 4)]
)
def test_a_coarser_level_holds_area_weighted_means_at_any_scale(side, coarse_side, scale, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VOXELS", 500)
    pixels = np.float32(noise(side, side))
    write_store(pixels, coarser=(coarse_side, coarse_side), scale=[scale, scale], chunks=(20, 28))
    save(read())
    halves = pixels.repeat(2, axis=0).repeat(2, axis=1)  # on a grid of half pixels
    # A coarse pixel's width in half pixels. A scale of 1 is ignored in favour of the ratio of the sides, 96 / 64 = 1.5.
    width = int(2 * scale) if scale > 1 else 3
    spans = [slice(width * at, width * (at + 1)) for at in range(coarse_side)]
    expected = [[halves[rows, cols].mean() for cols in spans] for rows in spans]
    np.testing.assert_allclose(zarr.open_array("out.zarr/1"), expected, rtol=1e-5)


def test_each_level_of_a_new_pyramid_is_translated_to_its_pixel_centres():
    save(ImageFile(pixels=noise(8, 600), metadata=Metadata(pixel_size=PixelSize(0.2e-6, "m"))))
    datasets = zarr.open_group("out.zarr").attrs["multiscales"][0]["datasets"]
    shifts = [level["coordinateTransformations"][1]["translation"] for level in datasets]
    # (binning - 1) / 2 pixels of 0.2 um, for binnings of 1, 2 and 4.
    assert shifts == [[0, 0], [0.1, 0.1], [0.3, 0.3]]


def test_a_new_pixel_size_keeps_the_time_step_and_the_origin():
    def transforms(scale, translation):
        pair = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": translation}]
        return {"coordinateTransformations": pair}

    image = transforms([30, 100], [5, 7000]) | {
        "axes": [dict(TIME), dict(PLANE[1])],
        "datasets": [transforms([1, 1], [0, 10]), transforms([1, 2], [0, 10.5])],
    }
    set_pixel_size(image, axis_index=1, micrometres=0.2)
    # The origin was 7000 + 10 * 100 nm = 8 um, and is now 7 + 1 um. The second level stays half a pixel further on.
    assert image == transforms([30, 1], [5, 7]) | {
        "axes": [TIME, PLANE[1] | {"unit": "micrometer"}],
        "datasets": [transforms([1, 0.2], [0, 1]), transforms([1, 0.4], [0, 1.1])],
    }


@pytest.mark.parametrize(
    ("axes", "letters"),
    [
        ({"frame": "time", "stain": "channel", "row": "space", "column": "space"}, "TCYX"),
        ({"angle": "view", "depth": "space", "y": "space", "x": "space"}, "QZYX"),
        ({"t": None, "Z": None, "y": None, "x": None}, "TZYX"),
    ],
)
def test_axes_are_known_by_their_types(axes, letters):
    write_store(noise(2, 3, 8, 8), [{"name": name, "type": kind} for name, kind in axes.items()])
    save(read())
    assert read("out.zarr").axes == letters


def test_the_time_step_is_read():
    write_store(noise(2, 8, 8), [TIME, *PLANE])
    save(read(), "out.ome.tif")
    assert read("out.ome.tif").metadata.frame_seconds == 60


@pytest.mark.parametrize("shards", [(32, 512, 512), (2, 32, 64)])
def test_shards_are_kept_and_written_a_block_at_a_time(shards, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VOXELS", 2**11)
    pixels = noise(3, 70, 100)
    pixels[1, :40] = 0
    write_store(
        pixels, [TIME, *PLANE], coarser=(3, 35, 50), scale=[1, 2, 2], version=3, chunks=(1, 16, 32), shards=shards
    )
    save(read())
    result = zarr.open_group("out.zarr")
    assert (result["0"].shards, result["1"].shards) == (shards, shards)
    np.testing.assert_array_equal(result["0"], pixels)
    np.testing.assert_allclose(result["1"], pixels.reshape(3, 35, 2, 50, 2).mean(axis=(2, 4)), atol=0.5)


def test_a_chunk_of_a_whole_camera_frame_is_kept():
    write_store(noise(8, 8), chunks=(2160, 2560))
    save(read())
    assert zarr.open_array("out.zarr/0").chunks == (2160, 2560)


def test_the_ome_xml_is_kept_and_the_loss_of_other_groups_is_reported():
    group = write_store(noise(8, 8))
    for name in ("OME", "tables", "labels"):
        group.create_group(name)
    Path("in.zarr/OME/METADATA.ome.xml").write_text(XML, encoding="utf-8")
    (warning,) = save(read(), dtype="float32")
    assert "not labels, tables." in warning
    root = ElementTree.parse("out.zarr/OME/METADATA.ome.xml")
    pixels = root.find("{*}Image/{*}Pixels")
    assert (root.find("{*}Image").get("Name"), pixels.get("Type")) == ("Zellkern ä", "float")
    assert [child.tag.partition("}")[2] for child in pixels] == ["Channel", "MetadataOnly", "Plane"]
    assert root.find(".//{*}TagAnnotation") is not None
    assert any("OME XML" in warning for warning in save(read(), "out.tif"))


@pytest.mark.parametrize("source", ["array", "zarr 2", "zarr 3"])
def test_an_ozx_is_always_of_zarr_3(source):
    pixels = noise(8, 8)
    if source != "array":
        write_store(pixels, version=int(source[-1]))
    save(ImageFile(pixels=pixels) if source == "array" else read(), "out.ozx")
    with zipfile.ZipFile("out.ozx") as archive:
        assert archive.namelist()[:2] == ["zarr.json", "0/zarr.json"]
        assert json.loads(archive.comment)["ome"]["version"] == "0.5"
    with zarr.storage.ZipStore("out.ozx") as store:
        group = zarr.open_group(store, mode="r")
        assert group.attrs["ome"]["version"] == "0.5"
        assert "version" not in group.attrs["ome"]["multiscales"][0]
        np.testing.assert_array_equal(group["0"], pixels)
