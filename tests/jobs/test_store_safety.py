"""A run that reads or writes a Zarr store never destroys an input, a user's other files, or another run's work."""

import errno
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr

from restore_cli import files
from restore_cli.files import locks
from restore_cli.files.formats.ome_zarr import blocks
from tests.jobs.test_stores import write_store

RUN = "nncgm --psf gaussian:1.5 --weight 1e-3 --algorithm first-order --max-iter 3"
PIXELS = np.random.default_rng(0).integers(1000, 2000, (2, 40, 40), np.uint16)

HOLD_LOCK = """
import pathlib, sys
from restore_cli.files.locks import store_lock
with store_lock(pathlib.Path(sys.argv[1])):
    print("locked", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def input_store(restore):
    write_store(PIXELS)


def folder_contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def link(name, target):
    try:
        Path(name).symlink_to(Path(target).absolute(), target_is_directory=True)
    except OSError:
        pytest.skip("This account may not make symbolic links.")
    if not Path(name).is_symlink():
        pytest.skip("This system has no symbolic links.")


@pytest.mark.parametrize("output", ["out.zarr", "out.ozx"])
def test_a_second_run_is_refused_until_the_first_is_killed(output, restore):
    line = [sys.executable, "-c", HOLD_LOCK, str(Path(output).absolute())]
    checkout = Path(files.__file__).parents[2]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=checkout) as holder:
        assert holder.stdout.readline() == "locked\n"
        before = set(Path().rglob("*"))
        for command in (RUN, "degrade --psf box:3"):
            assert "another run" in restore(f"{command} in.ome.zarr -o {output}", 1).stderr
        assert set(Path().rglob("*")) == before
        holder.kill()
        holder.wait()
    restore(f"{RUN} in.ome.zarr -o {output}")
    assert not list(Path().glob(".*"))


def test_a_file_system_without_locks_gets_a_warning(restore, monkeypatch):
    def unsupported(descriptor):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks, "_lock_without_waiting", unsupported)
    assert "has no locks" in restore(f"{RUN} in.ome.zarr -o out.zarr").stderr
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    "line",
    [
        f"{RUN} linked -o project.zarr",
        f"{RUN} linked -o linked/out.zarr",
        f"{RUN} linked -o project.zarr/raw/s0/out.tif",
        f"{RUN} linked -o project.zarr/out.tif",
        f"{RUN} linked in.ome.zarr -o linked/batch/",
        f"{RUN} linked -o out.tif --log linked/zarr.json",
        f"{RUN} linked -o out.tif --report linked/report.png",
        f"{RUN} in.ome.zarr --mask linked -o project.zarr",
        f"{RUN} in.ome.zarr --reference linked -o linked/out.tif",
        f"{RUN} borrower.zarr -o project.zarr",
        f"{RUN} borrower.zarr -o out.tif --log project.zarr/raw/s0/zarr.json",
        "nncgm in.ome.zarr --psf ./linked -o project.zarr",
        "degrade linked --psf box:3 -o project.zarr",
        "degrade linked --psf box:3 -o linked/out.tif",
        "psf ./linked --preview linked/psf.png",
        "psf blind --from linked -o project.zarr",
        "plot project.zarr/raw/zarr.json -o project.zarr",
    ],
)
def test_a_store_that_is_read_is_never_changed(line, restore):
    write_store(PIXELS, name="project.zarr")
    write_store(PIXELS, name="project.zarr/raw")
    link("linked", "project.zarr/raw")
    # borrower.zarr is a store whose finest level is a link into project.zarr.
    shutil.copytree("in.ome.zarr", "borrower.zarr", ignore=shutil.ignore_patterns("s0"))
    link("borrower.zarr/s0", "project.zarr/raw/s0")
    before = folder_contents()
    assert "never written to" in restore(line, 2).stderr
    assert folder_contents() == before


def test_an_input_in_the_work_folder_is_not_cleared_away(restore):
    shutil.copytree("in.ome.zarr", ".out.zarr.part/old")
    assert "never written to" in restore(f"{RUN} .out.zarr.part/old -o out.zarr", 2).stderr


def test_a_store_as_the_reference_is_one_image_and_not_a_folder_of_images(restore, log_of):
    shutil.copytree("in.ome.zarr", "sharp")
    restore(f"{RUN} in.ome.zarr --reference sharp -o out.zarr")
    assert log_of("out.zarr")["psnr"] > 20


def test_stores_of_any_name_get_outputs(restore, monkeypatch):
    shutil.copytree("in.ome.zarr", "scan.v2")
    restore(f"{RUN} scan.v2 -o out/")
    monkeypatch.chdir("in.ome.zarr")
    restore(f"{RUN} .")
    assert files.is_store(Path("../out/scan.ome.zarr"))
    assert files.is_store(Path("../in.restored.ome.zarr"))


def test_an_image_of_a_plate_is_restored_beside_the_plate(restore):
    zarr.create_group("plate.zarr").create_group("A/1")
    shutil.copytree("in.ome.zarr", "plate.zarr/A/1/0")
    before = set(Path("plate.zarr").rglob("*"))
    record = json.loads(restore(f"{RUN} plate.zarr/A/1/0 --json").stdout)
    assert record["output"] == "plate.A-1-0.restored.ome.zarr"
    assert set(Path("plate.zarr").rglob("*")) == before


@pytest.mark.parametrize("added", ["notes.txt", "s0/notes.txt", "labels/zarr.json", "1/0/0", "OME/scan.xml"])
def test_a_file_that_was_added_to_an_output_stops_its_replacement(added, restore):
    restore(f"{RUN} in.ome.zarr -o out.zarr")
    file = Path("out.zarr", added)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("{}")
    before = folder_contents()
    for command in (RUN, f"{RUN} --resume", "degrade --psf box:3"):
        assert added in restore(f"{command} in.ome.zarr -o out.zarr", 1).stderr
    assert folder_contents() == before


def test_a_file_that_is_added_during_the_run_survives(restore, monkeypatch):
    shutil.copytree("in.ome.zarr", "out.zarr")
    fill = blocks.fill

    def fill_and_add(level, *arguments):
        if ".out.zarr.part" in level.parts:
            Path("out.zarr/notes.txt").touch()
        fill(level, *arguments)

    monkeypatch.setattr(blocks, "fill", fill_and_add)
    assert "notes.txt" in restore(f"{RUN} in.ome.zarr -o out.zarr", 1).stderr
    assert Path("out.zarr/notes.txt").exists()


def test_further_images_and_files_in_an_archive_are_not_replaced(restore):
    zarr.create_group("series.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    for number in range(2):
        write_store(PIXELS, version=2, name=f"series.zarr/{number}")
    # The message names a file of the second image, which the output would not have.
    assert "(1/" in restore(f"{RUN} in.ome.zarr -o series.zarr", 1).stderr
    restore(f"{RUN} in.ome.zarr -o out.ozx")
    restore(f"{RUN} in.ome.zarr -o out.ozx")
    with zipfile.ZipFile("out.ozx", "a") as archive:
        archive.writestr("notes.txt", "mine")
    assert "notes.txt" in restore(f"{RUN} in.ome.zarr -o out.ozx", 1).stderr


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_holds_only_an_image_is_replaced_whoever_wrote_it(version, restore):
    write_store(np.ones_like(PIXELS), version, "out.zarr")
    Path("out.zarr/.DS_Store").touch()
    restore(f"{RUN} in.ome.zarr -o out.zarr")
    assert zarr.open_array("out.zarr/s0")[:].mean() > 1000


@pytest.mark.parametrize("failing", ["numpy.save", "restore_cli.files.formats.ome_zarr.writer._shrink_window"])
def test_a_failed_write_names_the_output_and_the_cause(failing, restore, monkeypatch):
    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    shutil.copytree("in.ome.zarr", "out.zarr")
    monkeypatch.setattr(failing, full_disk)
    assert "out.zarr cannot be written (No space left" in restore(f"{RUN} in.ome.zarr -o out.zarr", 1).stderr
    np.testing.assert_array_equal(zarr.open_array("out.zarr/s0"), PIXELS)
    assert not Path(".out.zarr.part/new").exists()
