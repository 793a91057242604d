"""The manual lists every option of the command line, and mentions none that does not exist."""

import re
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import pytest
import typer

from restore_cli.cli.app import app
from restore_cli.cli.commands import GUIDES
from restore_cli.options.request import Request, options_of
from restore_cli.settings import flag_of
from tools import option_tables

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FLAG = re.compile(r"(?<![\w-])--[a-zA-Z][\w-]*")
PROGRAM = typer.main.get_command(app)

# The flags of other programs that the manual mentions, with the program that has each.
FOREIGN_FLAGS = {"--editable": "pip", "--host": "dask"}


def flags_of(command):
    flags = {"--help"}
    for parameter in command.params:
        flags.update(name for name in [*parameter.opts, *parameter.secondary_opts] if name.startswith("--"))
    return flags


def test_the_tables_of_options_are_up_to_date():
    page = option_tables.PAGE.read_text(encoding="utf-8")
    assert page == option_tables.updated(page), "Run: python tools/option_tables.py"


def test_the_page_has_a_table_for_every_option_of_every_command():
    page = option_tables.PAGE.read_text(encoding="utf-8")
    assert set(re.findall(r"<!-- options: (\S+) -->", page)) == {*option_tables.SECTIONS, *option_tables.TOOLS}
    assert set(PROGRAM.commands) == {*option_tables.RESTORING_COMMANDS, *option_tables.TOOLS}
    tabulated_panels = {panel for panels in option_tables.SECTIONS.values() for panel in panels}
    for command in option_tables.RESTORING_COMMANDS:
        assert {entry.section for entry in option_tables.entries_of(command)} <= tabulated_panels
    assert flags_of(PROGRAM) <= set(FLAG.findall(page))


def choices_in(annotation):
    """List the values of every `Literal` within a type."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for member in get_args(annotation) for choice in choices_in(member)]


# GUIDES is keyed by the methods' classes. None stands for `auto`.
@pytest.mark.parametrize("method", [None, *GUIDES], ids=lambda method: method.name if method else "auto")
def test_the_help_names_every_choice_of_an_option(method):
    entries = option_tables.entries_of(method.name if method else "auto")
    request_types = get_type_hints(Request)
    types_by_flag = {option.flag: request_types[option.name] for option in options_of(is_auto=method is None)}
    if method:
        types_by_flag |= {flag_of(name): annotation for name, annotation in get_type_hints(method).items()}
    for flag, annotation in types_by_flag.items():
        shown = " ".join(f"{entry.names} {entry.text}" for entry in entries if flag in FLAG.findall(entry.names))
        for choice in choices_in(annotation):
            assert re.search(rf"\b{choice}\b", shown), (flag, choice)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_flag_that_a_page_mentions_exists(page):
    known = flags_of(PROGRAM) | FOREIGN_FLAGS.keys()
    for command in PROGRAM.commands.values():
        known |= flags_of(command)
    unknown = set(FLAG.findall(page.read_text(encoding="utf-8"))) - known
    assert not unknown, "Correct the page, or add another program's flag to FOREIGN_FLAGS."
