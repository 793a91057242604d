"""Fixtures for the tests that use the product as its users do."""

import json
import os
import shlex
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from typer.testing import CliRunner

from restore_cli.cli.app import app


def words_of(line):
    """Split a command line as Bash does, except that on Windows a backslash belongs to a path."""
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""
    if sys.platform == "win32":
        lexer.escape = ""
    return list(lexer)


@pytest.fixture(scope="session", autouse=True)
def _skip_where_links_cannot_be_made(tmp_path_factory):
    """Skip a test at the moment when it asks for a symbolic link that this system cannot make."""

    def skip_test(_target, name, *_, **__):
        if Path(name).parent != tmp_path_factory.getbasetemp():  # pytest links to its newest folders there
            pytest.skip("Wine makes no symbolic links, and Windows only with a privilege")

    link = tmp_path_factory.mktemp("links") / "link"
    with suppress(OSError):
        link.symlink_to("target")
    with pytest.MonkeyPatch.context() as patches:
        if not link.is_symlink():
            patches.setattr(os, "symlink", skip_test)
        yield


@pytest.fixture
def restore(tmp_path, monkeypatch):
    """Provide `restore(line, code=0)`, which runs a command in this process and checks its exit code.

    The test works in an empty folder. The function returns Typer's result, with the command's output.
    """
    monkeypatch.chdir(tmp_path)
    # Progress lines are printed after a delay. Make it an hour, so that a slow machine adds none to the output.
    monkeypatch.setattr("restore_cli.cli.display._FIRST_PAUSE", 3600)

    def run(line, code=0):
        result = CliRunner().invoke(app, words_of(line), prog_name="restore", catch_exceptions=False)
        assert result.exit_code == code, result.output
        # The message for an unexpected exception calls it a defect.
        assert "defect" not in result.stderr
        return result

    return run


@pytest.fixture(scope="session")
def photograph():
    """Provide `photograph(side=48, shift=0)`, which returns a (blurred, sharp) pair of up to 300 pixels a side.

    The blur is `gaussian:1.5` on a larger scene, with noise of 0.005. `shift` moves the frame to the right, in pixels.
    """
    scene = data.camera() / 255
    blurred = ndimage.gaussian_filter(scene, 1.5) + 0.005 * np.random.default_rng(0).standard_normal(scene.shape)

    def crop(side=48, shift=0):
        window = np.s_[90 : 90 + side, 170 + shift : 170 + shift + side]
        return blurred[window].copy(), scene[window].copy()

    return crop


@pytest.fixture(scope="session")
def log_of():
    """Provide `log_of(output)`, which reads an output's log as strict JSON and fails the test on NaN or infinity."""
    return lambda output: json.loads(Path(f"{output}.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)


@pytest.fixture(scope="session")
def psnr():
    """Provide `psnr(image, sharp)`, which returns the PSNR in dB for a peak of 1."""
    return lambda image, sharp: -10 * np.log10(np.mean((image - sharp) ** 2))
