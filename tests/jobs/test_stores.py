"""OME-Zarr from end to end. The zarr package is the independent reader."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from distributed import LocalCluster

from restore_cli.files.formats.ome_zarr import chunks
from restore_cli.pipeline import tile_job
from tests.jobs.test_cluster import LOOPBACK
from tests.reference import ome_xml

RUN = "nncgm --psf gaussian:1.5 --weight 1e-3 --algorithm first-order --tile 50"


def write_store(pixels, version=3, name="in.ome.zarr", **array_options):
    """Write an OME-Zarr store of two channels, with the levels s0 (100 nm pixels) and s1 (200 nm)."""
    axes = [{"name": "c", "type": "channel"}, *({"name": axis, "type": "space", "unit": "nanometer"} for axis in "yx")]
    steps = ([{"type": "scale", "scale": [1, size, size]}] for size in (100, 200))
    levels = [{"path": f"s{at}", "coordinateTransformations": step} for at, step in enumerate(steps)]
    ome = {"multiscales": [{"axes": axes, "datasets": levels}], "omero": {"channels": [{"label": "a"}, {"label": "b"}]}}
    attributes = {"ome": ome | {"version": "0.5"}} if version == 3 else ome
    group = zarr.create_group(name, zarr_format=version, attributes=attributes | {"mine": 1})
    for at in range(2):
        group.create_array(f"s{at}", data=pixels[:, :: 1 + at, :: 1 + at], chunks=(2, 32, 16), **array_options)
    return group


@pytest.fixture
def counts(restore, photograph):
    return np.uint16([4e4 * photograph(100, shift)[0][:, :98].clip(0) for shift in (0, 40)])


def finest(name):
    return zarr.open_group(name, mode="r")["s0"][:]


@pytest.mark.parametrize(("version", "array_options"), [(2, {}), (3, {}), (3, {"shards": (2, 64, 32)})])
def test_a_store_keeps_its_layout_and_gets_the_same_result_as_an_npy_file(version, array_options, counts, restore):
    source = write_store(counts, version, **array_options)
    np.save("in.npy", counts)
    restore(f"{RUN} in.npy -o out.npy")
    restore(f"{RUN} in.ome.zarr")
    result = zarr.open_group("in.restored.ome.zarr", mode="r")
    np.testing.assert_array_equal(result["s0"], np.load("out.npy"))
    np.testing.assert_allclose(result["s1"], np.load("out.npy").reshape(2, 50, 2, 49, 2).mean(axis=(2, 4)), atol=0.5)
    attributes = dict(result.attrs)
    assert len(attributes.pop("restore.history")) == 1
    assert (attributes, result.metadata.zarr_format) == (dict(source.attrs), version)
    assert (result["s0"].chunks, result["s0"].shards) == (source["s0"].chunks, source["s0"].shards)
    assert not list(Path().glob(".*"))


def test_a_zipped_store_gets_the_voxel_size_from_the_command_line(counts, restore):
    write_store(counts)
    shutil.make_archive("in.ome.zarr", "zip", ".", "in.ome.zarr")
    restore(f"{RUN} in.ome.zarr.zip --voxel-size 1,0.3,0.3")
    result = zarr.open_group(zarr.storage.ZipStore("in.restored.ome.zarr.zip"), mode="r")
    image = result.attrs["ome"]["multiscales"][0]
    assert [level["coordinateTransformations"][0]["scale"] for level in image["datasets"]] == [
        [1, 0.3, 0.3],
        [1, 0.6, 0.6],
    ]
    assert (image["axes"][2]["unit"], result["s0"].shape) == ("micrometer", counts.shape)


def test_the_optics_cross_from_tiff_to_a_store_and_back(counts, restore):
    xml = ome_xml((1, 2, 100, 98), 'Name="GFP" EmissionWavelength="520"')
    tifffile.imwrite("in.tif", counts, description=xml, metadata=None)
    restore(f"{RUN} in.tif -o a.ome.zarr")
    restore(f"{RUN} a.ome.zarr -o b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as file:
        assert file.series[0].axes == "ZYX"
        for attribute in ('LensNA="1.4"', 'Name="GFP"', 'EmissionWavelength="520.0"', 'PhysicalSizeZ="0.25"'):
            assert attribute in file.ome_metadata


def test_the_layout_of_bioformats2raw_is_kept_and_a_plate_is_explained(counts, restore):
    zarr.create_group("in.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    write_store(counts, version=2, name="in.zarr/0")
    restore(f"{RUN} in.zarr -o out.zarr")
    assert (finest("out.zarr/0").shape, Path("out.zarr/OME/METADATA.ome.xml").is_file()) == (counts.shape, True)
    assert "never written to" in restore(f"{RUN} in.zarr/0 -o in.zarr", 2).stderr
    zarr.create_group("plate.zarr", zarr_format=2, attributes={"plate": {"wells": [{"path": "A/1"}]}})
    assert "plate.zarr/A/1/0" in restore(f"{RUN} plate.zarr", 1).stderr


def test_a_run_that_dies_leaves_no_store_and_resumes_from_its_tiles(counts, restore, log_of, monkeypatch):
    write_store(counts)
    restore(f"{RUN} in.ome.zarr -o whole.zarr")
    solve = tile_job.restore_tile
    calls = []

    def dying(*arguments, **options):
        calls.append(1)
        if len(calls) == 6:
            raise MemoryError
        return solve(*arguments, **options)

    monkeypatch.setattr(tile_job, "restore_tile", dying)
    restore(f"{RUN} in.ome.zarr -o out.zarr --jobs 1", 1)
    assert not Path("out.zarr").exists()
    restore(f"{RUN} in.ome.zarr -o out.zarr --jobs 1 --resume")
    # Of the 8 tiles, 5 were saved before the sixth call failed. The resumed run solves the other 3.
    assert (len(calls), sum("resumed" in entry for entry in log_of("out.zarr")["solves"])) == (9, 5)
    np.testing.assert_array_equal(finest("out.zarr"), finest("whole.zarr"))
    assert json.loads(restore(f"{RUN} in.ome.zarr -o out.zarr --resume --json").stdout)["status"] == "skipped"
    zarr.open_array("in.ome.zarr/s0")[0, 0, 0] += 1
    assert json.loads(restore(f"{RUN} in.ome.zarr -o out.zarr --resume --json").stdout)["status"] == "converged"


def test_a_batch_finds_the_stores_in_a_directory_and_reports_a_damaged_chunk(counts, restore):
    for name in "ab":
        write_store(counts, name=f"in/{name}.ome.zarr")
    Path("in/b.ome.zarr/s0/c/0/1/1").write_bytes(b"junk")
    assert "b.ome.zarr has a damaged chunk" in restore(f"{RUN} in -o out/", 1).stderr
    assert [path.name for path in Path("out").glob("[!.]*.zarr")] == ["a.ome.zarr"]


def test_workers_that_see_the_store_read_and_write_it_themselves(counts, restore, monkeypatch):
    write_store(counts)
    restore(f"{RUN} in.ome.zarr -o here.zarr")
    windows = []  # those that this process reads, as opposed to the worker
    read = chunks.ChunkedPlanes.__getitem__

    def recording_read(self, key):
        windows.append(key)
        return read(self, key)

    monkeypatch.setattr(chunks.ChunkedPlanes, "__getitem__", recording_read)
    with LocalCluster(n_workers=1, **LOOPBACK) as cluster:
        restore(f"{RUN} in.ome.zarr -o there.zarr --scheduler {cluster.scheduler_address}")
    assert len(windows) == 2  # the sample for tuning
    np.testing.assert_array_equal(finest("there.zarr"), finest("here.zarr"))
