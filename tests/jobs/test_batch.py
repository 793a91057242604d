"""Batches: how inputs are found and outputs named, what `--resume` skips, and what becomes of a file that fails."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from restore_cli import files
from restore_cli.cli.app import app
from restore_cli.jobs.naming import Destination, plan_jobs

RUN = "nncgm --psf gaussian:1.5 --weight 1e-3 --json"


@pytest.fixture
def save(restore, photograph):
    """Write in/a.png, in/b.png and in/c.png, and return a function that writes more.

    The first name of every call gets the same crop of the photograph, as does the second, and so on.
    """

    def save(*names):
        for shift, path in enumerate(map(Path, names)):
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(np.uint8(200 * photograph(32, 30 * shift)[0].clip(0, 1))).save(path)

    save("in/a.png", "in/b.png", "in/c.png")
    return save


def statuses(result):
    return {Path(line["input"]).as_posix(): line["status"] for line in map(json.loads, result.stdout.splitlines())}


def images_under(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.*") if path.suffix != ".json")


def test_a_bad_file_does_not_stop_the_rest(restore, save):
    Path("in/b.png").write_text("damaged")
    result = restore(f"{RUN} in gone.png -o out", 1)
    assert statuses(result) == {
        "in/a.png": "converged",
        "in/b.png": "failed",
        "in/c.png": "converged",
        "gone.png": "failed",
    }
    assert images_under("out") == ["a.png", "c.png"]
    assert "2 failed" in result.stderr


def test_an_internal_error_on_one_file_does_not_stop_the_rest(save, monkeypatch):
    read = files.read_image_file

    def read_with_a_bug(path, *options):
        if path.stem == "a":
            raise KeyError(0)
        return read(path, *options)

    monkeypatch.setattr(files, "read_image_file", read_with_a_bug)
    result = CliRunner().invoke(app, f"{RUN} in -o out")
    assert (result.exit_code, images_under("out")) == (1, ["b.png", "c.png"])
    assert f"{Path('in/a.png')}: This is a defect" in result.stderr


def test_recursion_keeps_the_tree(restore, save):
    save("in/deep/a.jpg", "in/.cache/x.png")
    restore(f"{RUN} in -o flat")
    restore(f"{RUN} in -o tree --recursive --format tif")
    assert images_under("flat") == ["a.png", "b.png", "c.png"]
    assert images_under("tree") == ["a.tif", "b.tif", "c.tif", "deep/a.tif"]


def test_outputs_logs_and_the_psf_are_not_taken_for_inputs(restore, save):
    restore("psf gaussian:1.5 -o in/psf.png")
    line = "nncgm in --psf in/psf.png --weight 1e-3 --json --recursive"
    runs = [restore(f"{line} {output}") for output in ("", "-o in/first", "-o in/second")]
    assert [sorted(statuses(run)) for run in runs] == [["in/a.png", "in/b.png", "in/c.png"]] * 3


@pytest.mark.parametrize("arguments", ["in other -o out", "in -o in", "in -o out.png", "in -o out --log one.json"])
def test_clashing_names_are_caught_before_any_work(arguments, restore, save):
    save("other/c.png")
    before = images_under(".")
    restore(f"{RUN} {arguments} --overwrite", 2)
    assert images_under(".") == before


def test_an_empty_directory_is_an_error(restore):
    Path("in").mkdir()
    assert "--recursive" in restore(f"{RUN} in", 1).stderr


def test_earlier_outputs_stay_unless_overwritten(restore, save):
    save("out/a.png", "out/b.png")
    result = restore(f"{RUN} in -o out", 1)
    assert statuses(result) == {"in/a.png": "exists", "in/b.png": "exists", "in/c.png": "converged"}
    assert result.stderr.count("--overwrite") == 1
    assert set(statuses(restore(f"{RUN} in -o out --overwrite")).values()) == {"converged"}


@pytest.mark.parametrize(
    "change",
    [
        lambda: Path("out/b.png").unlink(),
        lambda: Path("out/b.png.json").unlink(),
        lambda: Path("out/b.png.json").write_text("{"),
        lambda: Path("out/b.png").write_bytes(Path("out/a.png").read_bytes()),
        lambda: Path("in/b.png").write_bytes(Path("in/a.png").read_bytes()),
    ],
)
def test_resume_redoes_only_what_is_missing_or_changed(change, restore, save):
    restore(f"{RUN} in -o out")
    change()
    resumed = restore(f"{RUN} in -o out --resume --jobs 1")
    assert statuses(resumed) == {"in/a.png": "skipped", "in/b.png": "converged", "in/c.png": "skipped"}


@pytest.mark.parametrize("option", ["--weight 2e-3", "--psf gaussian:1.4", "--boundary reflect", "--dtype uint16"])
def test_resume_redoes_an_output_that_was_made_with_other_settings(option, restore, save):
    restore(f"{RUN} in/a.png")
    assert statuses(restore(f"{RUN} in/a.png --resume {option}")) == {"in/a.png": "converged"}


@pytest.mark.parametrize("option", ["--psf-scale 2", "--psf-center peak", "--scene photo", "--weight 0.01"])
def test_resume_sees_the_options_of_auto(option, restore, save):
    line = "auto in/a.png --no-refine --resume --json"
    runs = [restore(f"{line} {more}") for more in ("", "", option, option)]
    assert [statuses(run)["in/a.png"] for run in runs] == ["converged", "skipped", "converged", "skipped"]


def test_strict_still_fails_when_resume_skips_an_unconverged_result(restore, save):
    line = f"{RUN} in/a.png --tol 1e-8 --max-iter 1 --resume"
    restore(f"{line} --strict", 3)
    again = restore(f"{line} --strict", 3)
    assert statuses(again) == {"in/a.png": "skipped"}
    assert "stopped short" in again.stderr
    restore(line)


@pytest.mark.parametrize(
    ("line", "stored"),
    [
        ("nncgm in.npy --psf box:3 --weight 0.01", "8ade98069dec6d838575154b30a8c67d4df142efc6f0f6237adb66eef48da64a"),
        (
            "lmn in.npy --psf box:3 --preconditioner fsip --background 0.01 --refine",
            "48bdc326109e3f45d9bee51b3ed138df4c2653d2e2bfe69a70e92bc2fbb756f5",
        ),
        ("auto in.npy --no-refine --scene photo", "ceb99d4b1a3389ea3612fd722cf5f9d3102228bb86ed31b2925a0fb91609e6fd"),
    ],
)
def test_fingerprints_of_earlier_versions_stay_valid(line, stored, restore, photograph, log_of):
    np.save("in.npy", photograph()[0])
    restore(f"{line} -o out.npy")
    log = log_of("out.npy")
    log["fingerprints"]["settings"] = stored
    Path("out.npy.json").write_text(json.dumps(log))
    assert statuses(restore(f"{line} -o out.npy --resume --json")) == {"in.npy": "skipped"}
    assert statuses(restore(f"{line} -o out.npy --resume --json --psf-scale 2")) == {"in.npy": "converged"}


def test_a_batch_shares_one_weight_on_request(restore, save, log_of):
    Path("in/0.png").write_text("damaged")
    line = "nncgm in --psf gaussian:1.5 -o out --shared-weight --json"
    restore(line, 1)
    solves = [log_of(f"out/{name}.png")["solves"][0] for name in "abc"]
    assert len({(solve["weight"], solve["smoothing"]) for solve in solves}) == 1
    assert statuses(restore(f"{line} --resume", 1))["in/a.png"] == "skipped"


def test_a_shared_weight_does_not_warn_that_the_weight_rule_has_no_effect(restore, save, log_of):
    restore("nncgm in --psf gaussian:1.5 -o out --shared-weight --weight-rule gcv")
    assert "no effect" not in str(log_of("out/a.png")["warnings"])


def test_references_are_matched_by_name(restore, save, log_of):
    # The order is reversed, so only b.png is the same crop as its input.
    save("sharp/c.png", "sharp/b.png", "sharp/a.png")
    restore(f"{RUN} in -o out --reference sharp")
    assert log_of("out/a.png")["input_psnr"] < 30
    assert log_of("out/b.png")["input_psnr"] is None  # the same image: infinite


def test_a_file_too_large_for_its_share_of_memory_runs_alone(restore, save, monkeypatch):
    monkeypatch.setattr("restore_cli.pipeline.tile_sizes.bytes_per_pixel", lambda *_, **__: 10**6)
    result = restore(f"{RUN} in -o out --jobs 2 --tile off --memory 3GB")
    assert list(statuses(result).values()) == ["converged"] * 3


@pytest.mark.parametrize(
    ("source", "output", "suffix", "expected"),
    [
        ("a.fits.gz", None, None, "a.restored.fits"),
        ("a.FIT.fz", "out/", ".tif", "out/a.tif"),
        ("a.fits.gz[SCI, 2]", "out/", None, "out/a.SCI-2.fits"),
        ("a.npz[x]", None, None, "a.x.restored.npy"),
        ("a.ome.tif", None, None, "a.restored.ome.tif"),
        ("a.ome.tif", "out/", ".tif", "out/a.ome.tif"),
        ("a.ome.tif", "out/", ".png", "out/a.png"),
        ("a.ome.tiff", "out/", ".ome.tif", "out/a.ome.tif"),
        ("a [1].v2.png", None, None, "a [1].v2.restored.png"),
    ],
)
def test_default_output_names(source, output, suffix, expected):
    plan = plan_jobs(
        [source], Destination(output=output, suffix=suffix), recursive=False, reference=None, companions=[]
    )
    assert plan.jobs[0].output == Path(expected)
