"""What only a real process shows: its imports, its terminal and its signals."""

import os
import re
import select
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "TERM": "xterm", "COLUMNS": "100"}
# Options for a solve that runs until it is interrupted.
ENDLESS = "--psf gaussian:1.5 --weight 1e-3 --algorithm alternating --tol 1e-14 --max-iter 1000000"
# Runs the command line, and raises the signal named by its first argument once every input's solve has begun.
SIGNALLED_RUN = """
import signal, sys, threading, time, traceback
from restore_cli.cli import main

def is_solving(frame):
    codes = [caller.f_code for caller, _ in traceback.walk_stack(frame)]
    functions = [code.co_name for code in codes if code.co_filename.endswith("alternating.py")]
    return bool(functions) and "<module>" not in functions

def interrupt(number, solves):
    while sum(is_solving(frame) for frame in sys._current_frames().values()) < solves:
        time.sleep(0.2)
    signal.raise_signal(number)

signal.signal(signal.SIGINT, signal.default_int_handler)
number = getattr(signal, sys.argv.pop(1))
solves = sum(word.endswith(".npy") for word in sys.argv)
threading.Thread(target=interrupt, args=[number, solves], daemon=True).start()
main()
"""


def python(*arguments, **variables):
    return subprocess.run(
        [sys.executable, *arguments], env=ENVIRONMENT | variables, capture_output=True, text=True, check=True
    )


def imported_by(line):
    """Return the top-level packages that a command imports."""
    listing = python("-X", "importtime", "-m", "restore_cli", *line.split()).stderr
    return {row.rpartition("|")[2].strip().partition(".")[0] for row in listing.splitlines()}


def on_a_terminal(line, *, interrupt_at=None):
    """Run a command on a pseudo-terminal, and return (exit code, output).

    Ctrl-C is sent once the output matches the pattern `interrupt_at`.
    """
    screen, device = os.openpty()
    command = [sys.executable, "-m", "restore_cli", *line.split()]
    # A shell's background job ignores Ctrl-C, and its children inherit that.
    enable_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=device, stderr=device, preexec_fn=enable_ctrl_c) as process:
        os.close(device)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while select.select([screen], [], [], 60)[0] and (more := os.read(screen, 4096)):
                shown += more
                if interrupt_at and re.search(interrupt_at, shown):
                    process.send_signal(signal.SIGINT)
                    interrupt_at = None
        try:
            return process.wait(10), shown.decode()
        finally:
            process.kill()
            os.close(screen)


def test_help_loads_no_numpy():
    assert "numpy" not in imported_by("--help")


def test_a_plain_run_loads_nothing_that_it_does_not_use(restore, photograph):
    np.save("in.npy", photograph()[0])
    heavy = {"scipy", "PIL", "tifffile", "imagecodecs", "rich", "distributed", "dask", "matplotlib", "astropy"}
    assert not heavy & imported_by("nncgm in.npy --psf gaussian:1.5 --weight 1e-3")


def test_a_run_on_the_numpy_kernels_says_so(restore, photograph, log_of):
    np.save("in.npy", photograph(16)[0])
    run = python("-m", "restore_cli", "nncgm", "in.npy", "--psf=box:3", "--weight=1e-3", RESTORE_KERNELS="numpy")
    assert "C compiler" in run.stderr
    assert log_of("in.restored.npy")["kernels"] == "numpy"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminal devices")
@pytest.mark.parametrize("names", [["[bold]a"], ["a", "b"]])
def test_ctrl_c_keeps_the_log_so_far_and_writes_no_image(names, restore, photograph, log_of):
    for name in names:
        np.save(name, photograph(40)[0])
    inputs = " ".join(f"{name}.npy" for name in names)
    code, shown = on_a_terminal(f"nncgm {inputs} {ENDLESS} -o out/ --jobs 2", interrupt_at=rb"step \d+, residual")
    assert code == 130
    assert f"{names[0]}.npy" in shown
    assert "Traceback" not in shown
    assert {path.suffix for path in Path("out").iterdir()} == {".json"}
    logs = [log_of(path.with_suffix("")) for path in Path("out").iterdir()]
    assert {log["status"] for log in logs} == {"interrupted"}
    assert any(solve["iterations"] for log in logs for solve in log["solves"])


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows runs its signal handlers on another thread")
@pytest.mark.parametrize(
    ("signal_name", "inputs"), [("SIGINT", "a.npy"), ("SIGINT", "a.npy b.npy"), ("SIGBREAK", "a.npy")]
)
def test_ctrl_c_and_ctrl_break_end_a_run_on_windows(signal_name, inputs, restore, photograph, log_of):
    for name in inputs.split():
        np.save(name, photograph(40)[0])
    arguments = f"{signal_name} nncgm {inputs} {ENDLESS} -o out/ --jobs 2".split()
    command = [sys.executable, "-c", SIGNALLED_RUN, *arguments]
    run = subprocess.run(command, env=ENVIRONMENT, capture_output=True, timeout=90)
    assert run.returncode == 130, run.stderr
    statuses = [log_of(path.with_suffix(""))["status"] for path in Path("out").iterdir()]
    assert statuses == ["interrupted"] * len(inputs.split())
