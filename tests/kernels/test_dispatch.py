"""The environment variable RESTORE_KERNELS, which chooses the kernels when the package is imported."""

import os
import subprocess
import sys

import pytest


def import_kernels(value):
    """Import the kernels in a new process with this value of RESTORE_KERNELS, and print which are in use."""
    command = [sys.executable, "-c", "from restore_cli.kernels.dispatch import backend; print(backend())"]
    environment = os.environ | {"RESTORE_KERNELS": value}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def test_a_mistyped_value_is_ignored_with_a_warning_that_names_the_valid_values():
    run = import_kernels("nmupy")
    assert "RESTORE_KERNELS='nmupy' is not valid" in run.stderr
    assert "avx512, avx2, baseline, numpy" in run.stderr
    assert run.stdout == import_kernels("").stdout


@pytest.mark.parametrize("value", ["", "avx512", "avx2", "baseline", "numpy"])
def test_a_valid_or_empty_value_draws_no_warning(value):
    assert "RESTORE_KERNELS" not in import_kernels(value).stderr
