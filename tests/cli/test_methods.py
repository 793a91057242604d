"""The subcommands of the six methods, from their options to their outputs and exit codes."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

METHODS = ["nncgm", "lad", "lmn", "halfquad", "tv-saddle", "trust-region"]
BLUR = "--psf gaussian:1.5"
RUN = f"nncgm in.npy {BLUR} --weight 1e-3"


@pytest.fixture
def sharp(restore, photograph):
    """Save a blurred photograph as in.npy, and return its sharp original."""
    blurred, sharp = photograph()
    np.save("in.npy", blurred)
    return sharp


def as_bytes(image):
    return np.uint8(np.clip(image, 0, 1) * 255 + 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_the_psf_is_all_that_a_method_needs(method, restore, sharp, log_of, psnr):
    result = restore(f"{method} in.npy {BLUR}")
    assert psnr(np.load("in.restored.npy"), sharp) > psnr(np.load("in.npy"), sharp) + 1
    assert result.stdout == ""
    assert "in.restored.npy" in result.stderr
    log = log_of("in.restored.npy")
    assert (log["method"], log["status"], log["boundary"]) == (method, "converged", "free")
    assert log["searches"][0]["trials"] or log["searches"][0]["decided_by"] == "model"
    assert {"objective", "residual", "inner_iterations", "seconds"} <= log["solves"][0]["iterations"][0].keys()


@pytest.mark.parametrize("command", [*METHODS, "auto", "psf", "degrade", "compare", "plot"])
def test_help_shows_an_example_and_the_manual_has_every_option(command, restore):
    text = re.sub(r"\x1b\[[\d;]*m", "", restore(f"{command} --help").stdout)
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text()
    assert f"Example: restore {command}" in text
    assert [flag for flag in re.findall(r"--[a-z][a-z0-9-]+", text) if flag not in manual] == []


def test_options_reach_the_solver(restore, sharp, log_of):
    restore(f"lad in.npy {BLUR} --weight .1 --algorithm path-following --bandwidth 1,2 --order 2 --no-nonneg -o o.npy")
    expected = {"weight": 0.1, "algorithm": "path-following", "bandwidth": [1, 2], "order": 2, "nonneg": False}
    assert log_of("o.npy")["settings"].items() >= expected.items()


def test_an_option_without_effect_draws_a_warning(restore, sharp, log_of):
    result = restore(f"{RUN} --preconditioner none --bandwidth 2 --quiet -o o.npy")
    assert result.stderr == "warning: --bandwidth has no effect without --preconditioner fsip.\n"
    assert len(log_of("o.npy")["warnings"]) == 1


@pytest.mark.parametrize(
    "options",
    [
        "--weight -1",
        "--weight heavy",
        "--weight 1e300",
        "--tol 2",
        "--tile 0",
        "--jobs 0",
        "--memory 5MB",
        "--saturation nan",
        "--algorithm mehrotra",
        "--dtype complex64",
        "--report sheet.doc",
        "--format xyz",
        "--overwrite --resume",
    ],
)
def test_bad_usage_names_the_option_and_writes_nothing(options, restore, sharp):
    flag, value = options.split()
    message = restore(f"{RUN} {options}", 2).stderr
    assert flag[2:] in message or value in message
    assert [path.name for path in Path().iterdir()] == ["in.npy"]


@pytest.mark.parametrize(
    "options", ["-o ./in.npy", "-o link.npy", "-o psf.npy", "--log in.npy", "-o o.npy --log o.npy"]
)
def test_no_output_may_replace_an_input_or_another_output(options, restore, sharp):
    np.save("psf.npy", np.ones((3, 3)))
    if "link.npy" in options:
        Path("link.npy").symlink_to("in.npy")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    restore(f"nncgm in.npy --psf psf.npy --overwrite {options}", 2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("option", ["-o", "--log", "--report"])
def test_a_destination_that_cannot_be_written_is_refused_before_the_solve(option, restore, sharp, monkeypatch):
    monkeypatch.setattr("restore_cli.pipeline.tile_job.restore_tile", pytest.fail)
    assert str(Path("in.npy/x.png")) in restore(f"{RUN} {option} in.npy/x.png", 1).stderr


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no pipes among its files")
def test_a_pipe_receives_the_log_and_is_never_replaced(restore, sharp):
    os.mkfifo("pipe.npy")
    with os.fdopen(os.open("pipe.npy", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert "pipe" in restore(f"{RUN} -o pipe.npy", 2).stderr
        restore(f"{RUN} --log pipe.npy")
        assert json.load(reader)["status"] == "converged"
    assert Path("pipe.npy").is_fifo()


def test_an_empty_name_is_not_the_working_directory(restore, sharp):
    assert "empty" in restore(f"nncgm '' {BLUR}", 2).stderr


def test_an_existing_output_is_replaced_only_if_the_user_named_it(restore, sharp):
    Path("in.restored.npy").write_text("precious")
    assert "--overwrite" in restore(RUN, 1).stderr
    assert Path("in.restored.npy").read_text() == "precious"
    restore(f"{RUN} -o in.restored.npy")
    assert np.load("in.restored.npy").shape == sharp.shape


def test_stopping_short_is_a_warning_unless_strict(restore, sharp):
    line = f"{RUN} --max-iter 1 --tol 1e-9 -o o.npy --json"
    result = restore(line)
    assert "--max-iter" in result.stderr
    assert json.loads(result.stdout)["status"] == "iteration-limit"
    restore(f"{line} --strict", 3)


def test_a_reference_scores_every_step_in_its_own_units(restore, sharp, log_of, psnr):
    Image.fromarray(as_bytes(sharp)).save("sharp.png")
    restore(f"{RUN} -o o.npy --reference sharp.png")
    log = log_of("o.npy")
    expected = pytest.approx(psnr(np.load("o.npy"), sharp), abs=0.01)
    assert log["psnr"] == log["solves"][0]["iterations"][-1]["psnr"] == expected
    assert log["input_psnr"] == pytest.approx(psnr(np.load("in.npy"), sharp))


def test_masked_and_saturated_pixels_are_filled_in_and_nan_stays_nan(restore, sharp):
    image = np.load("in.npy")
    mask = np.zeros(sharp.shape, np.uint8)
    mask[10, 10] = 1
    image[10, 10] = -5  # masked
    image[20, 20] = 9  # saturated
    image[30, 30] = np.nan
    np.save("in.npy", image)
    np.save("mask.npy", mask)
    restore(f"{RUN} --mask mask.npy --saturation 2 -o o.npy")
    result = np.load("o.npy")
    assert np.argwhere(np.isnan(result)).tolist() == [[30, 30]]
    assert np.nanmax(abs(result - sharp)) < 0.5


def test_an_image_with_nothing_to_fit_is_refused(restore, sharp):
    assert "nothing to fit" in restore(f"{RUN} --saturation -1 -o o.npy", 1).stderr
    assert not Path("o.npy").exists()


def test_negative_data_draw_a_warning_until_they_are_allowed(restore, sharp):
    np.save("in.npy", np.load("in.npy") - 0.5)
    assert "--no-nonneg" in restore(f"{RUN} -o o.npy").stderr
    assert "warning" not in restore(f"{RUN} -o o.npy --no-nonneg").stderr


def test_colours_share_a_weight_and_alpha_passes_through(restore, photograph, log_of):
    image = as_bytes(np.dstack([photograph(shift=shift)[0] for shift in (0, 20, 40, 60)]))
    Image.fromarray(image).save("in.png")
    restore(f"nncgm in.png {BLUR} -o o.png")
    assert (np.asarray(Image.open("o.png"))[..., 3] == image[..., 3]).all()
    weights = [solve["weight"] for solve in log_of("o.png")["solves"]]
    assert weights == weights[:1] * 3


@pytest.mark.parametrize(("option", "count"), [("", 2), ("--shared-weight", 1)])
def test_the_planes_of_a_stack_share_a_weight_on_request(option, count, restore, photograph, log_of):
    tifffile.imwrite("in.tif", np.float32([photograph()[0], 3 * photograph()[0]]), photometric="minisblack")
    restore(f"nncgm in.tif {BLUR} -o o.tif {option}")
    assert len({solve["weight"] for solve in log_of("o.tif")["solves"]}) == count


def test_an_srgb_image_is_restored_better_with_gamma_srgb(restore, photograph, psnr):
    sharp = photograph(64)[1]
    np.save("sharp.npy", sharp)
    restore(f"degrade sharp.npy {BLUR} --gamma srgb -o in.npy")
    restore(f"nncgm in.npy {BLUR} --weight 1e-5 -o linear.npy")
    restore(f"nncgm in.npy {BLUR} --weight 1e-5 -o srgb.npy --gamma srgb")
    assert psnr(np.load("srgb.npy"), sharp) > psnr(np.load("linear.npy"), sharp) + 1


def test_the_report_is_not_blank(restore, sharp):
    restore(f"{RUN} --report sheet.png")
    assert np.asarray(Image.open("sheet.png").convert("L")).std() > 20


def test_a_file_s_name_is_neither_markup_nor_a_control_code(restore, sharp):
    # Windows forbids the escape character in a name, but not the one-character form of "escape [".
    control, shown = ("\x9b", "\\x9b") if os.name == "nt" else ("\x1b[", "\\x1b[")
    Path("in.npy").rename(f"[bold]{control}2J.npy")
    assert f"[bold]{shown}2J.npy" in restore(f"nncgm '[bold]{control}2J.npy' {BLUR} --weight 1e-3").stderr
