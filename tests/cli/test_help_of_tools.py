"""The short help lists the common options of the restoring commands, which do not suit the tools."""

import pytest


@pytest.mark.parametrize("tool", ["psf", "degrade", "compare", "plot"])
def test_a_tool_shows_its_full_help_under_either_flag(tool, restore):
    assert restore(f"{tool} -h").stdout == restore(f"{tool} --help").stdout
