"""What only a real process shows: its imports, its terminal and its signals."""

import os
import pty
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
ENDLESS = "--psf gaussian:1.5 --weight 1e-3 --algorithm alternating --tol 1e-14 --max-iter 1000000"


def python(*arguments, **variables):
    return subprocess.run(
        [sys.executable, *arguments], env=ENVIRONMENT | variables, capture_output=True, text=True, check=True
    )


def imported_by(line):
    listing = python("-X", "importtime", "-m", "restore_cli", *line.split()).stderr
    return {row.rpartition("|")[2].strip().partition(".")[0] for row in listing.splitlines()}


def on_a_terminal(line, *, interrupt_at=None):
    """The exit code and all that was shown."""
    screen, device = pty.openpty()
    command = [sys.executable, "-m", "restore_cli", *line.split()]
    # A shell's background job ignores Ctrl-C, and its children inherit that.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, env=ENVIRONMENT, stdout=device, stderr=device, preexec_fn=listen) as process:
        os.close(device)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while select.select([screen], [], [], 60)[0] and (more := os.read(screen, 4096)):
                shown += more
                if interrupt_at and interrupt_at in shown:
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


@pytest.mark.parametrize("names", [["[bold]a"], ["a", "b"]])
def test_ctrl_c_keeps_the_log_so_far_and_writes_no_image(names, restore, photograph, log_of):
    for name in names:
        np.save(name, photograph(40)[0])
    inputs = " ".join(f"{name}.npy" for name in names)
    code, shown = on_a_terminal(f"nncgm {inputs} {ENDLESS} -o out/ --jobs 2", interrupt_at=b"objective")
    assert code == 130
    assert f"{names[0]}.npy" in shown
    assert "Traceback" not in shown
    assert {path.suffix for path in Path("out").iterdir()} == {".json"}
    logs = [log_of(path.with_suffix("")) for path in Path("out").iterdir()]
    assert {log["status"] for log in logs} == {"interrupted"}
    assert any(solve["iterations"] for log in logs for solve in log["solves"])
