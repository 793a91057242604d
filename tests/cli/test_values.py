from contextlib import suppress
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from restore_cli.cli import values
from restore_cli.cli.terminal import printable
from restore_cli.errors import UsageError

PARSERS = [values.memory, values.tile, values.bandwidth, partial(values.number_or_auto, "--weight")]


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (values.memory, "1GB", 10**9),
        (values.memory, " 1.5 g", 1_500_000_000),
        (values.memory, "2GiB", 2**31),
        (values.memory, "500000000", 500_000_000),
        (values.memory, "Auto", None),
        (values.tile, "OFF", "off"),
        (values.tile, "256", 256),
        (values.bandwidth, "3", (3, 3)),
        (values.bandwidth, "1, 2", (1, 2)),
    ],
)
def test_values_are_read_as_people_type_them(parse, text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize("parse", PARSERS)
@pytest.mark.parametrize("text", ["", "lots", "1,2,3", "9" * 400 + "x"])
def test_nonsense_is_refused_by_the_option_s_name(parse, text):
    with pytest.raises(UsageError, match=r"^--\w+ must be"):
        parse(text)


@given(st.sampled_from(PARSERS), st.text("0123456789.,-+ eEgGiIbB²", max_size=8))
def test_any_text_is_read_or_refused(parse, text):
    with suppress(UsageError):
        assert isinstance(parse(text), int | float | tuple)


@given(st.text(st.characters()))
def test_no_text_reaches_the_terminal_as_a_control_code(text):
    assert printable(text).isprintable()
