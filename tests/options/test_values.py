"""Option values are read as people type them, and malformed ones are refused in a message that names the option."""

from contextlib import suppress
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from restore_cli.cli.terminal import printable
from restore_cli.errors import UsageError
from restore_cli.options import values

MEMORY = partial(values.memory, "--memory")
TILE = partial(values.tile, "--tile")
BANDWIDTH = partial(values.bandwidth, "--bandwidth")
PARSERS = [MEMORY, TILE, BANDWIDTH, partial(values.number_or_auto, "--gain")]


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (MEMORY, "1GB", 10**9),
        (MEMORY, " 1.5 g", 1_500_000_000),
        (MEMORY, "2GiB", 2**31),
        (MEMORY, "500000000", 500_000_000),
        (MEMORY, "Auto", None),
        (TILE, "OFF", "off"),
        (TILE, "256", 256),
        (BANDWIDTH, "3", (3, 3)),
        (BANDWIDTH, "1, 2", (1, 2)),
    ],
)
def test_values_are_read_as_people_type_them(parse, text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize("parse", PARSERS)
@pytest.mark.parametrize("text", ["", "lots", "1,2,3", "9" * 400 + "x"])
def test_the_error_for_nonsense_names_the_option(parse, text):
    with pytest.raises(UsageError, match=r"^--\w+ must be"):
        parse(text)


@given(st.sampled_from(PARSERS), st.text("0123456789.,-+ eEgGiIbB²", max_size=8))
def test_any_text_is_read_or_refused(parse, text):
    with suppress(UsageError):
        assert isinstance(parse(text), int | float | tuple)


@given(st.text(st.characters()))
def test_no_text_reaches_the_terminal_as_a_control_code(text):
    assert printable(text).isprintable()
