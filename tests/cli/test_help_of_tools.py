"""The subcommands that restore nothing have no short help, since that lists options which they lack."""

import pytest


@pytest.mark.parametrize("tool", ["psf", "degrade", "compare", "plot"])
def test_a_tool_shows_its_full_help_under_either_flag(tool, restore):
    assert restore(f"{tool} -h").stdout == restore(f"{tool} --help").stdout
