"""The closing summary, the help and the completion, as a user of a terminal of 80 by 24 sees them."""

import math
import os
import re
import sys
import threading
from contextlib import redirect_stderr, suppress
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from typer.testing import CliRunner

from restore_cli.cli.app import app
from restore_cli.cli.terminal import table

# The size of the terminal.
COLUMNS = 80
ROWS = 24
SAMPLES = Path(__file__).parents[2] / "sample_images"
RUN = "--psf gaussian:1.5 --weight 1e-3 --algorithm first-order --jobs 1"


@pytest.fixture
def on_screen(restore, monkeypatch):
    """Provide `on_screen(line)`, which runs a command with a pseudo-terminal as stderr, and returns its plain lines."""
    if sys.platform == "win32":
        pytest.skip("Windows has no pseudo-terminal devices")
    import termios

    monkeypatch.setenv("TERM", "dumb")  # which leaves out the live bars; they erase themselves anyway

    def run(line, code=0):
        screen, device = os.openpty()
        termios.tcsetwinsize(device, (ROWS, COLUMNS))
        shown = bytearray()

        def read():
            with suppress(OSError):  # how Linux says that the other end has closed
                while more := os.read(screen, 4096):
                    shown.extend(more)

        reader = threading.Thread(target=read)
        reader.start()
        stream = os.fdopen(device, "w", encoding="utf-8")
        with stream, redirect_stderr(stream), pytest.raises(SystemExit) as ending:
            app(line.split(), prog_name="restore")
        reader.join()
        os.close(screen)
        assert ending.value.code == code, shown.decode()
        return re.sub(r"\x1b\[[\d;]*m", "", shown.decode()).splitlines()

    return run


def rows_taken(lines):
    return sum(max(1, math.ceil(len(line) / COLUMNS)) for line in lines)


# Each of these three saves a small input, and returns the arguments that go with it.
def small_photograph():
    Image.open(SAMPLES / "photo.jpg").crop((90, 150, 154, 214)).save("in.png")
    return "in.png --psf disk:2"


def small_sky():
    fits.writeto("in.fits", fits.getdata(SAMPLES / "sky.fits")[150:214, 150:214])
    return "in.fits --psf moffat:5"


def small_stack():
    tifffile.imwrite(
        "in.ome.tif", tifffile.imread(SAMPLES / "stack.ome.tif")[8:16, 28:60, 12:44], metadata={"axes": "ZYX"}
    )
    return "in.ome.tif --psf gaussian:1.5 --scene fluorescence"


@pytest.mark.parametrize("make_input", [small_photograph, small_sky, small_stack])
def test_the_summary_is_short_and_ends_with_the_verdict(make_input, on_screen, log_of):
    lines = on_screen(f"auto {make_input()} --jobs 1 -o out.tif")
    first_line = next(place for place, line in enumerate(lines) if line.startswith("restored "))
    summary = lines[first_line:]
    log = log_of("out.tif")
    assert rows_taken(summary) <= 13
    assert " ".join(" ".join(summary).split()).endswith(f"{log['review']['verdict']}: {log['review']['reason']}")
    assert any(line.startswith(f"  method  {log['method']} ({log['algorithm']}") for line in summary)
    assert any(line.startswith(f"  flux    {log['flux_ratio'][0]:.1%}") for line in summary)
    assert [line for line in lines if len(line) > COLUMNS and not line.startswith("  restore ")] == []
    assert not any(choice["reason"] in line for choice in log["auto"]["choices"] for line in summary)


def test_verbose_adds_every_choice_and_still_ends_with_the_verdict(restore, log_of):
    shown = restore(f"auto {small_photograph()} --no-refine --verbose -o out.png").stderr
    log = log_of("out.png")
    assert [choice for choice in log["auto"]["choices"] if choice["reason"] not in shown] == []
    assert "out.png.json" in shown
    assert shown.splitlines()[-1].startswith(log["review"]["verdict"])
    assert "Give one of them" in restore("auto in.png --verbose --quiet", 2).stderr


def test_an_unchanged_image_claims_no_solve(restore, photograph):
    np.save("in.npy", photograph(24)[0])
    shown = restore(f"nncgm in.npy {RUN} --amount 0").stderr
    assert "no step was needed" in shown
    assert "converged" not in shown


@pytest.fixture
def bright_sky():
    """A 16-bit sky whose stars outgrow 16 bits when they are sharpened."""
    rows, columns = np.indices((64, 64)) % 32 - 16
    stars = 50_000 * np.exp(-(rows**2 + columns**2) / (2 * 1.5**2))
    return np.random.default_rng(0).poisson(stars + 1000).astype(np.uint16)


@pytest.mark.parametrize("given", ["", "--dtype uint16", "--dtype float32"])
def test_the_summary_names_the_pixel_type_only_if_auto_changed_it(given, restore, bright_sky):
    fits.writeto("in.fits", bright_sky)
    shown = restore(f"auto in.fits --scene sky --psf gaussian:1.5 --jobs 1 -o out.fits {given}").stderr
    assert fits.getdata("out.fits").dtype.name == ("uint16" if "uint16" in given else "float32")
    rows = re.findall(r"^  type +(.*)", shown, re.MULTILINE)
    assert rows == ([] if given else ["float32, as the input's integers cannot hold the brightest sources"])


def test_a_batch_counts_the_files_that_auto_saved_as_floats(restore, bright_sky):
    fits.writeto("integers.fits", bright_sky)
    fits.writeto("floats.fits", np.float32(bright_sky))
    shown = restore("auto integers.fits floats.fits --scene sky --psf gaussian:1.5 --jobs 1 -o out").stderr
    assert "Saved 1 file as float32" in shown


def test_a_warning_wraps_between_words_on_a_screen_and_stays_one_line_in_a_pipe(on_screen, restore, photograph):
    np.save("in.npy", photograph(48)[1])  # already sharp, which draws a warning
    command = f"nncgm in.npy {RUN} --quiet -o out.npy"
    wrapped = on_screen(command)
    piped = restore(command).stderr.splitlines()
    assert all(line.startswith("warning: ") for line in piped)
    assert max(map(len, wrapped)) <= COLUMNS < max(map(len, piped))
    assert " ".join(wrapped).split() == " ".join(piped).split()


def test_a_long_batch_lists_failed_and_doubtful_files_and_ends_with_the_counts(on_screen, photograph):
    blurred, sharp = photograph(48)
    Path("in").mkdir()
    for number in range(9):
        np.save(f"in/{number}.npy", blurred)
    np.save(f"in/{'long-' * 20}sharp.npy", sharp)
    Path("in/broken.npy").write_text("no image")
    lines = on_screen(f"nncgm in {RUN} --if-doubtful keep-input -o out", 1)
    heading, broken, doubtful, more, algorithm, counts = lines[-6:]
    assert heading.split() == ["input", "time", "flux", "verdict"]
    assert broken.split() == ["in/broken.npy", "failed"]
    assert re.fullmatch(r"\.\.\..*long-sharp\.npy .* doubtful, input kept", doubtful) and len(doubtful) <= COLUMNS
    assert more.startswith("and 9 more")
    assert algorithm == "Solved by nncgm (first-order)."
    assert counts.startswith("11 files: 9 improved, 1 doubtful (input kept), 1 failed in ")


def test_a_table_allows_for_wide_characters():
    assert table([["\u5199\u771f", "x"], ["abcde", "y"]]) == ["\u5199\u771f   x", "abcde  y"]


@pytest.mark.parametrize("command", ["auto", "sweep", "lad"])
def test_the_short_help_fits_a_screen_and_the_long_help_has_the_rest(command, restore, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(COLUMNS))
    short, long = (re.sub(r"\x1b\[[\d;]*m", "", restore(f"{command} {flag}").stdout) for flag in ("-h", "--help"))
    assert rows_taken(short.splitlines()) < ROWS
    assert "--region" in short and "--boundary" not in short
    assert "--region" in long and "--boundary" in long
    assert short.splitlines()[-1].endswith(f"restore {command} --help")


@pytest.mark.parametrize(("typed", "offered"), [("sw", "sweep"), ("auto --if", "--if-doubtful")])
def test_the_shell_is_offered_commands_and_options(typed, offered):
    environment = {"_RESTORE_COMPLETE": "complete_bash", "COMP_WORDS": f"restore {typed}"}
    environment["COMP_CWORD"] = str(len(typed.split()))
    assert CliRunner().invoke(app, prog_name="restore", env=environment).stdout.split() == [offered]
